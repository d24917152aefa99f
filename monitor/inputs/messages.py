"""Kafka messages to transactions: JSON or Avro, bare or in Debezium's envelope."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from monitor.inputs.avro import AvroReader, UnknownSchemaError
from monitor.inputs.debezium import NoRowError, row_values
from monitor.inputs.mapping import FIELDS, PRESET_TIME_UNITS, RECORD_TIMESTAMP
from monitor.inputs.normalise import normalise
from monitor.inputs.records import (
    DECODE_ERRORS,
    MAX_NESTING,
    JsonColumns,
    Problem,
    decode_json,
    to_column,
    too_deep,
    value_at,
)
from monitor.inputs.table import Numbers, Reject, Table, text_buffers
from monitor.settings.connections import KafkaSource

_NOTHING_NEW = ("tombstone", "unchanged")


class Messages(NamedTuple):
    values: Any  # large binary; null for a tombstone
    positions: Numbers
    timestamps_ms: Any

    @staticmethod
    def of(values: Sequence[bytes | None], positions: ArrayLike, timestamps_ms: Sequence[int | None]) -> "Messages":
        return Messages(
            pa.array(values, pa.large_binary()), np.asarray(positions, np.int64), pa.array(timestamps_ms, pa.int64())
        )

    @staticmethod
    def joined(parts: Sequence["Messages"]) -> "Messages":
        values, positions, timestamps = zip(*parts, strict=True)
        return Messages(pa.concat_arrays(values), np.concatenate(positions), pa.concat_arrays(timestamps))


class Decoded(NamedTuple):
    table: Table  # with two more columns: `original` and `timestamp_ms`
    rejects: list[Reject]
    skipped: Counter[str]


class MessageDecoder:
    """A field that the mapping does not name is read from the key of its own name."""

    def __init__(self, settings: KafkaSource, avro: AvroReader | None = None) -> None:
        self._settings, self._avro = settings, avro
        reading = settings.reading()
        self._reading = replace(reading, time_unit=reading.time_unit or PRESET_TIME_UNITS.get(reading.preset or ""))
        named = {field: field for field in FIELDS} | reading.named
        self._fields = {field: [tuple(part.strip().split(".")) for part in named[field].split("+")] for field in FIELDS}
        self._paths = sorted({path for paths in self._fields.values() for path in paths} - {(RECORD_TIMESTAMP,)})
        self._json_columns = JsonColumns(self._paths)

    def _values(self, message: bytes) -> list[Any]:
        record = self._avro.read(message) if self._avro else decode_json(message)
        if self._settings.envelope == "debezium":
            return row_values(record, self._paths, self._fields["amount"][0], self._settings.decimal_scale)
        return [value_at(record, path) for path in self._paths]

    def _record_columns(self, messages: Any, problems: dict[int, Problem]) -> list[Any]:
        rows = [[None] * len(self._paths)] * len(messages)
        for row, message in enumerate(messages.to_pylist()):
            try:
                if row not in problems:
                    rows[row] = self._values(message)
            except NoRowError as error:
                problems[row] = error.args
            except DECODE_ERRORS as error:
                problems[row] = "unknown_schema" if isinstance(error, UnknownSchemaError) else "unreadable", str(error)
        return [to_column([row[index] for row in rows], path, problems) for index, path in enumerate(self._paths)]

    def decode(self, messages: Messages) -> Decoded:
        """Each message becomes a row, a reject or a skip. There must be at least one."""
        (originals, positions, timestamps), limit = messages, self._settings.max_message_size
        problems: dict[int, Problem] = {}
        if originals.null_count:
            problems |= dict.fromkeys(pc.indices_nonzero(originals.is_null()).to_pylist(), ("tombstone", ""))
        sizes = np.diff(text_buffers(originals)[0])
        for row in np.flatnonzero(sizes > limit).tolist():
            problems[row] = "oversized", f"{sizes[row]} bytes, over the limit of {limit}"
        for row in () if self._avro else too_deep(originals):
            problems.setdefault(row, ("too_deep", f"nested more than {MAX_NESTING} deep"))
        bare_json = not self._avro and self._settings.envelope == "none"
        read = self._json_columns if bare_json else self._record_columns
        columns = dict(zip(self._paths, read(originals, problems), strict=True))
        columns[RECORD_TIMESTAMP,] = timestamps.cast(pa.timestamp("ms", "UTC"))

        problem_rows = sorted(problems)
        rejects = [Reject(int(positions[row]), *problems[row]) for row in problem_rows]
        if problems:
            rows = np.delete(np.arange(len(originals)), problem_rows)
            columns = {path: column.take(rows) for path, column in columns.items()}
            positions, originals, timestamps = positions[rows], originals.take(rows), timestamps.take(rows)
        raw = {
            field: [columns[path] for path in paths]
            for field, paths in self._fields.items()
            if field in FIELDS[:3] or any(columns[path].null_count < len(positions) for path in paths)
        }
        table, unusable, usable = normalise(raw, positions, self._reading)
        for name, column in (("original", originals), ("timestamp_ms", timestamps)):
            table = table.append_column(name, column.filter(usable) if unusable else column)
        skipped = Counter(reject.reason for reject in rejects if reject.reason in _NOTHING_NEW)
        return Decoded(table, [reject for reject in rejects if reject.reason not in _NOTHING_NEW] + unusable, skipped)
