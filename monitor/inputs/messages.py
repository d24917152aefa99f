"""Kafka messages to transactions: JSON, Avro or Protobuf, as rows or as Debezium's change events."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from monitor.inputs.avro import AVRO, AvroRecord
from monitor.inputs.connect import JSON_SCHEMA, JsonRecord
from monitor.inputs.debezium import Change, locate_row
from monitor.inputs.framing import Fetch, Format, Schemas, UnknownSchemaError, frame_of
from monitor.inputs.mapping import FIELDS, PRESET_TIME_UNITS, RECORD_TIMESTAMP, REQUIRED, MessageLayout
from monitor.inputs.normalise import normalise
from monitor.inputs.protobuf import PROTOBUF, ProtobufRecord
from monitor.inputs.records import (
    DECODE_ERRORS,
    MAX_NESTING,
    JsonColumns,
    Path,
    Problem,
    loose_text,
    to_column,
    too_deep,
)
from monitor.inputs.table import KEPT, Numbers, Reject, Table, text_buffers
from monitor.inputs.typed import BadValueError, Record, time_parts

_FORMATS: dict[str, tuple[Format, Callable[[Any, bytes, bool], Record]]] = {
    "json": (JSON_SCHEMA, JsonRecord),
    "avro": (AVRO, AvroRecord),
    "protobuf": (PROTOBUF, ProtobufRecord),
}

_Key = tuple[Any, Path]
"""A field, and the path of one of its parts."""


class Messages(NamedTuple):
    values: Any  # large binary; null for a tombstone
    positions: Numbers
    timestamps_ms: Any

    @staticmethod
    def of(values: Sequence[bytes | None], positions: ArrayLike, timestamps_ms: Sequence[int | None]) -> "Messages":
        return Messages(
            pa.array(values, pa.large_binary()), np.asarray(positions, np.int64), pa.array(timestamps_ms, pa.int64())
        )


class Decoded(NamedTuple):
    table: Table  # with the further columns `original` and `timestamp_ms`; from Debezium also `change` and `origin`
    rejects: list[Reject]
    tombstones: int


def _unframed(messages: Any) -> Any:
    """JSON needs no schema to be read. It cannot start with the bytes that a frame starts with."""
    offsets, data = text_buffers(messages)
    if not (data[offsets[:-1][np.diff(offsets) > 0]] < 2).any():
        return messages
    return pa.array([it and it[len(frame_of(it)) :] for it in messages.to_pylist()], pa.large_binary())


def _loosely(record: Record, path: Path) -> str | None:
    try:
        return loose_text(record.value(path))
    except BadValueError as error:
        return f"({error.args[1]})"


class MessageDecoder:
    """A field that the mapping does not name is read from the key of its own name."""

    def __init__(self, settings: MessageLayout, fetch: Fetch | None = None) -> None:
        self._settings, self._from_database = settings, settings.envelope == "debezium"
        self._is_json, (form, self._record) = settings.format == "json", _FORMATS[settings.format]
        self._is_bare_json = self._is_json and not self._from_database and settings.decimal_scale is None
        self.schemas = Schemas(form, fetch) if fetch and not self._is_bare_json else None
        reading = settings.reading
        self._reading = replace(reading, time_unit=reading.time_unit or PRESET_TIME_UNITS.get(reading.preset or ""))
        named = {field: field for field in FIELDS} | reading.named
        self._fields = {field: [tuple(part.strip().split(".")) for part in named[field].split("+")] for field in FIELDS}
        keys = [(field, path) for field, paths in self._fields.items() for path in paths if path != (RECORD_TIMESTAMP,)]
        self._time_paths = [path for field, path in keys if field == "time"]
        self._other_keys = [key for key in keys if key[0] != "time"]
        self._keys = self._other_keys + [("time", path) for path in self._time_paths]
        self._paths = sorted({path for _, path in keys})
        self._further = {(KEPT, name): tuple(name.split(".")) for name in reading.keep}
        self._loose = sorted({*self._further.values()} - {*self._paths})
        self._stamped = [field for field, paths in self._fields.items() if (RECORD_TIMESTAMP,) in paths]
        self._json_columns = JsonColumns(self._paths + self._loose, self._loose)

    async def learn(self, messages: Messages) -> None:
        """Call it before `decode`. It waits while a schema is needed and the registry is down."""
        if self.schemas:
            starts = pc.binary_slice(messages.values.drop_null(), 0, 17).to_pylist()
            await self.schemas.learn({frame_of(start) for start in set(starts)})

    def _row(self, message: bytes) -> tuple[list[Any], Change]:
        frame = frame_of(message)
        schema = self.schemas[frame] if self.schemas and (frame or not self._is_json) else None
        record = self._record(schema, message[len(frame) :], self._from_database)
        prefix, change = locate_row(record, self._paths) if self._from_database else ((), Change.INSERT)
        values = [
            record.amount(prefix + path, self._settings.decimal_scale)
            if field == "amount" and isinstance(record, JsonRecord)
            else record.value(prefix + path)
            for field, path in self._other_keys
        ]
        parts = [record.time(prefix + path) for path in self._time_paths]
        values += time_parts(parts, self._reading, self._from_database) if parts else []
        return values + [_loosely(record, prefix + path) for path in self._further.values()], change

    def _record_columns(self, messages: Any, problems: dict[int, Problem]) -> tuple[dict[_Key, Any], Numbers]:
        keys = [*self._keys, *self._further.items()]
        rows, changes = [[None] * len(keys)] * len(messages), np.zeros(len(messages), np.int64)
        for row, message in enumerate(messages.to_pylist()):
            try:
                if row not in problems:
                    rows[row], changes[row] = self._row(message)
            except BadValueError as error:
                problems[row] = error.args
            except DECODE_ERRORS as error:
                problems[row] = "unknown_schema" if isinstance(error, UnknownSchemaError) else "unreadable", str(error)
            except (TypeError, KeyError, AttributeError, OverflowError) as error:
                problems[row] = "unreadable", f"its schema is malformed ({type(error).__name__}: {error})"
        columns = zip(keys, zip(*rows, strict=True), strict=True)
        return {key: to_column(list(values), key[1], problems) for key, values in columns}, changes

    def _screen(self, originals: Any, texts: Any) -> dict[int, Problem]:
        """The messages that are not even parsed."""
        problems: dict[int, Problem] = {}
        if originals.null_count:
            problems |= dict.fromkeys(pc.indices_nonzero(originals.is_null()).to_pylist(), ("tombstone", ""))
        sizes, limit = np.diff(text_buffers(originals)[0]), self._settings.max_message_size
        for row in np.flatnonzero(sizes > limit).tolist():
            problems[row] = "oversized", f"{sizes[row]} bytes, over the limit of {limit}"
        for row in too_deep(texts) if self._is_json else ():
            problems.setdefault(row, ("too_deep", f"nested more than {MAX_NESTING} deep"))
        return problems

    def decode(self, messages: Messages) -> Decoded:
        """Each message becomes a row, a reject or a tombstone. There must be at least one."""
        originals, positions, timestamps = messages
        texts = _unframed(originals) if self._is_json else originals
        problems, extras = self._screen(originals, texts), {"original": originals, "timestamp_ms": timestamps}
        if self._is_bare_json:
            by_path = dict(zip(self._paths + self._loose, self._json_columns(texts, problems), strict=True))
            columns = {key: by_path[key[1]] for key in (*self._keys, *self._further.items())}
        else:
            columns, changes = self._record_columns(originals, problems)
            extras |= {"change": pa.array(changes), "origin": pa.array(positions)} if self._from_database else {}
        columns |= {(field, (RECORD_TIMESTAMP,)): timestamps.cast(pa.timestamp("ms", "UTC")) for field in self._stamped}

        problem_rows = sorted(problems)
        rejects = [Reject(int(positions[row]), *problems[row]) for row in problem_rows]
        if problems:
            rows = np.delete(np.arange(len(originals)), problem_rows)
            columns = {key: column.take(rows) for key, column in columns.items()}
            positions, extras = positions[rows], {name: column.take(rows) for name, column in extras.items()}
        raw: dict[Any, list[Any]] = {
            field: [columns[field, path] for path in paths]
            for field, paths in self._fields.items()
            if field in REQUIRED or any(columns[field, path].null_count < len(positions) for path in paths)
        }
        raw |= {purpose: [columns[purpose, path]] for purpose, path in self._further.items()}
        table, unusable, usable = normalise(raw, positions, self._reading)
        for name, column in extras.items():
            table = table.append_column(name, column.filter(usable) if unusable else column)
        kept = [reject for reject in rejects if reject.reason != "tombstone"]
        return Decoded(table, kept + unusable, len(rejects) - len(kept))
