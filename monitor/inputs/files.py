"""Read a whole file of transactions, whatever its format, into a table in event order."""

import codecs
import contextlib
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from monitor.errors import UsageError, quote
from monitor.inputs.delimited import COMMENT_SIGNS, Cells, Layout, find_layout, read_cells
from monitor.inputs.mapping import PRESET_TIME_UNITS, REQUIRED, Reading, describe, locate, matching_preset, resolve
from monitor.inputs.normalise import joined_texts, normalise
from monitor.inputs.numbers import find_decimal_mark
from monitor.inputs.records import DECODE_ERRORS, JsonColumns, Problem, decode_json, leaf_paths
from monitor.inputs.table import KEPT, PARTITION_BITS, Reject, Table, concatenated, in_event_order
from monitor.inputs.text import arrow_reader, numbered_lines, to_utf8
from monitor.inputs.times import find_date_order, find_time_unit

_CHUNK_ROWS = 250_000
_SAMPLE_RECORDS = 20_000
_JSON_ARRAY = re.compile(rb"\s*\[\s*[{\]]")


@dataclass
class TransactionFile:
    """A row's position is its line (in Parquet or a JSON array, its number) shifted by `PARTITION_BITS`."""

    table: Table
    rejects: list[Reject]
    columns: dict[str, str]
    reading: Reading  # with what the file's evidence settled
    notes: list[str]
    has_lines: bool = True  # or else it is a table in memory, whose rows are numbered from 0
    extras: Table = None  # the further columns that were asked for, as text, and `position`; of bad rows too

    def check_usable(self) -> None:
        if not self.table.num_rows:
            raise UsageError("; ".join(["no row is usable", *skipped_rows(self.rejects, self.has_lines)]))


def skipped_rows(rejects: list[Reject], has_lines: bool = True) -> list[str]:
    by_reason: dict[str, list[Reject]] = {}
    for reject in rejects:
        by_reason.setdefault(reject.reason, []).append(reject)
    place = "on line" if has_lines else "in row"
    return [
        f"skipped {len(same):,} ({reason}), first {place} {same[0].position >> PARTITION_BITS}: {same[0].detail}"
        for reason, same in by_reason.items()
    ]


@dataclass
class Opened:
    """Columns by name, and a way to read the wanted ones. In those that are *loose*, any value will do."""

    names: list[str]
    read: Callable[[Sequence[int], Collection[int]], Cells]
    layout: Layout | None = None


@contextlib.contextmanager
def naming(path: str) -> Iterator[None]:
    """Put the file's name in front of an error about it."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{'standard input' if path == '-' else path}: {error}") from error


def flat(table: Table) -> Table:
    """With the fields of structs as columns named `outer.inner`."""
    return flat(table.flatten()) if any(pa.types.is_struct(kind) for kind in table.schema.types) else table


def plain_column(column: Any, name: str) -> Any:
    """An Arrow column in a type that `normalise` takes."""
    kind = column.type
    if pa.types.is_run_end_encoded(kind):
        return plain_column(pc.run_end_decode(column), name)
    is_span = pa.types.is_duration(kind) or pa.types.is_interval(kind)
    if is_span or pa.types.is_nested(kind) or getattr(kind, "extension_name", "").startswith("pandas."):
        raise UsageError(f"the column {quote(name)} holds {column.type}, not text, numbers or times")
    if pa.types.is_float16(kind):
        return column.cast(pa.float32())
    if pa.types.is_dictionary(column.type):
        chunks = [plain_column(chunk.dictionary, name).take(chunk.indices) for chunk in column.chunks]
        return pa.chunked_array(chunks, chunks[0].type if chunks else pa.string())
    if pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind):
        return column.cast(pa.binary())
    is_text = pa.types.is_large_string(kind) or pa.types.is_string_view(kind) or pa.types.is_null(kind)
    return column.cast(pa.string()) if is_text else column


def is_document(start: bytes) -> bool:
    """Whether a file that starts so is Parquet or one JSON array, whose rows are no lines."""
    return start.startswith(b"PAR1") or bool(_JSON_ARRAY.match(start.removeprefix(codecs.BOM_UTF8)))


def _open_parquet(data: bytes) -> Opened:
    import pyarrow.parquet

    def read(wanted: Sequence[int], loose: Collection[int]) -> Cells:
        table = flat(file.read(columns=[names[index] for index in wanted]))
        columns = {index: plain_column(table[names[index]], names[index]) for index in wanted}
        return Cells(columns, np.arange(1, table.num_rows + 1), [])

    file = pyarrow.parquet.ParquetFile(arrow_reader(data))
    names = flat(file.schema_arrow.empty_table()).column_names
    return Opened(names, read)


def _open_json(data: bytes) -> Opened:
    def messages() -> Iterator[tuple[int, bytes]]:
        if not _JSON_ARRAY.match(data):
            lines = enumerate(data.split(b"\n"), 1)
            return ((number, line) for number, line in lines if line.strip() and not line.startswith((b"#", b"//")))
        try:
            return enumerate(map(bytes, msgspec.json.decode(data, type=list[msgspec.Raw])), 1)
        except DECODE_ERRORS as error:
            raise UsageError(f"it starts like a JSON array, but: {error}") from error

    def read(wanted: Sequence[int], loose: Collection[int]) -> Cells:
        decode, remaining = (
            JsonColumns([paths[index] for index in wanted], [paths[index] for index in loose]),
            messages(),
        )
        chunks, lines, problems = list[list[Any]](), [], list[tuple[int, str]]()
        while chunk := list(islice(remaining, _CHUNK_ROWS)):
            failed: dict[int, Problem] = {}
            columns = decode(pa.array([message for _, message in chunk], pa.large_binary()), failed)
            kept = np.delete(np.arange(len(chunk)), list(failed))
            chunks.append([column.cast(pa.string()).take(kept) for column in columns])
            lines.append(np.array([number for number, _ in chunk])[kept])
            problems += [(chunk[row][0], detail) for row, (_, detail) in failed.items()]
        columns = [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)]
        return Cells(dict(zip(wanted, columns, strict=True)), np.concatenate(lines), problems)

    found: dict[tuple[str, ...], None] = {}
    for _, message in islice(messages(), _SAMPLE_RECORDS):
        with contextlib.suppress(*DECODE_ERRORS):
            record = decode_json(message)
            found |= dict.fromkeys(leaf_paths(record) if isinstance(record, dict) else ())
    paths = [path for path in found if path[0].isprintable() and not set(path[0]) & set('"\\')]
    if not paths:
        raise UsageError("it starts like JSON Lines, but no line is a whole JSON object")
    return Opened([".".join(path) for path in paths], read)


def open_table(
    data: bytes, reading: Reading, notes: list[str], least_columns: int, is_header: Callable[[list[str]], bool]
) -> Opened:
    if data.startswith(b"PAR1"):
        return _open_parquet(data)
    data = to_utf8(data, reading.encoding, notes)
    lines = (text for _, _, text in numbered_lines(data) if text.strip() and not text.startswith(COMMENT_SIGNS))
    if _JSON_ARRAY.match(data) or any(re.match(r'\s*\{\s*("[^"]*"\s*:|\}\s*$|$)', text) for text in islice(lines, 3)):
        return _open_json(data)
    layout = find_layout(data, least_columns, is_header, names_only=False, notes=notes)
    return Opened(layout.names, lambda wanted, _: read_cells(data, layout, wanted, reading.lenient), layout)


def _headerless(reading: Reading, layout: Layout) -> Reading:
    """No header means `source target time`, unless a later column looks more like a time than the third."""
    timelike = [bool(re.match(r"\s*(\d{9}|\d+[-/]\d+[-/]\d)", cell)) for cell in layout.first_row]
    if "time" not in reading.named and any(timelike[3:]) and not timelike[2]:
        raise UsageError(
            f"there is no header, and the third column ({quote(layout.first_row[2])}) looks less like a time than a "
            f"later one. Say which is which: --columns source=1,target=2,time={timelike.index(True, 3) + 1}"
        )
    return replace(reading, columns={"source": "1", "target": "2", "time": "3"} | reading.named)


def _settle(reading: Reading, opened: Opened, cells: Cells, fields: dict[str, list[int]]) -> Reading:
    """Fill in what was not given from the evidence of whole columns."""
    mark, order, time = reading.decimal_mark, reading.date_order, cells.columns[fields["time"][0]]
    unit = reading.time_unit or PRESET_TIME_UNITS.get(matching_preset(opened.names, reading) or "")
    semicolons = bool(opened.layout and opened.layout.delimiter == ";")
    for field in ("amount", "time"):
        column = cells.columns[fields[field][0]] if field in fields else None
        if not reading.decimal_mark and mark != "," and column is not None and column.type == pa.string():
            mark = find_decimal_mark(column, cells.lines, field, semicolons)
    if time.type == pa.string():
        order = order or find_date_order(time, cells.lines)
    if not unit and len(fields["time"]) == 1 and not pa.types.is_temporal(time.type):
        unit = find_time_unit(time)
    return replace(reading, decimal_mark=mark, date_order=order, time_unit=unit)


def _extra_column(names: list[str], purpose: str, wanted: str) -> list[int]:
    if not (indices := locate(names, wanted)):
        listing = ", ".join(quote(name) for name in names[:40])
        raise UsageError(f"{purpose}: there is no column {quote(wanted)}. The columns are {listing}")
    return indices


def read_opened(
    opened: Opened, reading: Reading, notes: list[str], settling: bool = True, extras: dict[str, str] | None = None
) -> TransactionFile:
    """In the order of its rows. Unless `settling`, each value is read by itself, as a message's is.

    `extras` are further columns to read, by what each is for.
    """
    if opened.layout and not opened.layout.has_header:
        reading = _headerless(reading, opened.layout)
    fields = resolve(opened.names, reading)
    further = {purpose: _extra_column(opened.names, purpose, wanted) for purpose, wanted in (extras or {}).items()}
    absent = [name for name in reading.keep if reading.lenient and not locate(opened.names, name)]
    kept = {(KEPT, name): _extra_column(opened.names, "--keep", name) for name in reading.keep if name not in absent}
    strict, loose = (
        {index for indices in some for index in indices}
        for some in (fields.values(), [*further.values(), *kept.values()])
    )
    cells = opened.read(sorted(strict | loose), loose - strict)
    rejects = [Reject(line << PARTITION_BITS, "unreadable", detail) for line, detail in cells.problems]
    reading, tables = _settle(reading, opened, cells, fields) if len(cells.lines) and settling else reading, []
    for start in range(0, len(cells.lines), _CHUNK_ROWS):
        chunk = {index: column.slice(start, _CHUNK_ROWS).combine_chunks() for index, column in cells.columns.items()}
        raw = {field: [chunk[index] for index in indices] for field, indices in (*fields.items(), *kept.items())}
        raw |= {(KEPT, name): [pa.nulls(len(raw["time"][0]), pa.string())] for name in absent}
        table, rejected, _ = normalise(raw, cells.lines[start : start + _CHUNK_ROWS] << PARTITION_BITS, reading)
        tables.append(table)
        rejects += rejected
    columns = {field: describe(opened.names, indices) for field, indices in fields.items()}
    file = TransactionFile(concatenated(tables), sorted(rejects), columns, reading, notes)
    if further:
        texts = {
            purpose: joined_texts([cells.columns[it].combine_chunks() for it in indices])
            for purpose, indices in further.items()
        }
        file.extras = pa.table(texts | {"position": cells.lines << PARTITION_BITS})
    return file


@contextlib.contextmanager
def damage_explained() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise UsageError(f"the file is damaged, or has a column of a type that cannot be used: {error}") from error


def read_transactions(data: bytes, reading: Reading, extras: dict[str, str] | None = None) -> TransactionFile:
    def is_header(names: list[str]) -> bool:
        by_name = {field: column for field, column in reading.columns.items() if not column.replace("+", "").isdigit()}
        try:
            return bool(resolve(names, replace(reading, columns=by_name)))
        except UsageError:
            return False

    notes: list[str] = []
    with damage_explained():
        file = read_opened(open_table(data, reading, notes, len(REQUIRED), is_header), reading, notes, extras=extras)
    file.table = in_event_order(file.table)
    return file
