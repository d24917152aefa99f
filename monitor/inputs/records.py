"""Nested records, from JSON or Avro, flattened into the columns that a mapping asks for."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from operator import attrgetter
from typing import Any
from uuid import UUID

import msgspec
import numpy as np
import pyarrow as pa

from monitor.inputs.table import text_buffers

Path = tuple[str, ...]
Problem = tuple[str, str]
"""A reason and a detail."""

MAX_NESTING = 64
DECODE_ERRORS = (ValueError, RecursionError)

decode_json: Callable[[bytes], Any] = msgspec.json.Decoder(float_hook=str).decode
"""Keeps the digits of a fraction, as text."""


def leaf_paths(record: dict[str, Any], prefix: Path = ()) -> Iterator[Path]:
    for key, value in record.items():
        if isinstance(value, dict) and len(prefix) < MAX_NESTING:
            yield from leaf_paths(value, (*prefix, key))
        else:
            yield (*prefix, key)


def value_at(record: Any, path: Path) -> Any:
    for key in path:
        record = record.get(key) if isinstance(record, dict) else None
    return record


def _as_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int | float | UUID) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, Decimal) and abs(value.adjusted()) < 1000:
        return f"{value:f}"
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bytes):
        return "0x" + value.hex()
    raise TypeError


def to_column(values: list[Any], path: Path, problems: dict[int, Problem]) -> Any:
    """An array of integers or of text. A value that is neither text nor a number marks its row in `problems`."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {str}:
        return pa.array(values, pa.string()) if kinds else pa.nulls(len(values), pa.string())
    if kinds == {int}:
        try:
            return pa.array(values, pa.int64())
        except OverflowError:
            pass
    texts: list[str | None] = []
    for row, value in enumerate(values):
        try:
            texts.append(_as_text(value))
        except (TypeError, ValueError):
            texts.append(None)
            problems.setdefault(row, ("bad_type", f"{'.'.join(path)} is neither text nor a number"))
    return pa.array(texts, pa.string())


def too_deep(messages: Any) -> list[int]:
    """The rows of a large-binary array of JSON texts that nest deeper than `MAX_NESTING`."""
    offsets, data = text_buffers(messages)
    openings = np.diff(np.searchsorted(np.flatnonzero(data | 32 == ord("{")), offsets))  # `[` is `{` less 32
    deep = []
    for row in np.flatnonzero(openings > MAX_NESTING).tolist():
        unescaped = messages[row].as_py().replace(b"\\\\", b"").replace(b'\\"', b"")
        outside_strings = np.frombuffer(b"".join(unescaped.split(b'"')[::2]), np.uint8) | 32
        if np.cumsum((outside_strings == ord("{")) * 1 - (outside_strings == ord("}"))).max(initial=0) > MAX_NESTING:
            deep.append(row)
    return deep


class JsonColumns:
    """Reads only the wanted paths of each JSON object, with a decoder compiled for them."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = paths
        self._keys = list(dict.fromkeys(path[0] for path in paths))
        fields = {f"field{index}": key for index, key in enumerate(self._keys)}
        shape = msgspec.defstruct("Message", [(field, Any, None) for field in fields], rename=fields, gc=False)
        self._decode, self._blank = msgspec.json.Decoder(shape, float_hook=str).decode, shape()

    def _decode_or_blank(self, row: int, message: bytes, problems: dict[int, Problem]) -> Any:
        if row not in problems:
            try:
                return self._decode(message.removeprefix(b"\xef\xbb\xbf"))
            except DECODE_ERRORS as error:
                problems[row] = "unreadable", f"not a JSON object: {error}"
        return self._blank

    def __call__(self, messages: Sequence[bytes], problems: dict[int, Problem]) -> list[Any]:
        """A column per path. Rows that are already in `problems` are not read."""
        try:
            records = [] if problems else list(map(self._decode, messages))
        except DECODE_ERRORS:
            records = []
        records = records or [self._decode_or_blank(row, message, problems) for row, message in enumerate(messages)]
        columns = []
        for path in self._paths:
            values = list(map(attrgetter(f"field{self._keys.index(path[0])}"), records))
            columns.append(to_column([value_at(v, path[1:]) for v in values] if path[1:] else values, path, problems))
        return columns
