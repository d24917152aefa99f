"""CSV, TSV and whitespace-separated text: find the delimiter and the header, then read the wanted columns."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from monitor.errors import UsageError
from monitor.inputs.mapping import distinct_names
from monitor.inputs.table import Numbers
from monitor.inputs.text import arrow_reader, numbered_lines

WHITESPACE = " "
BROKEN_QUOTES = "broken quotes"
COMMENT_SIGNS = ("#", "%", "//")

_SAMPLE_LINES = 200
_TITLE_LINES = 30
_CHUNK_ROWS = 100_000

csv.field_size_limit(2**31 - 1)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]  # "1", "2", … where there is no header
    has_header: bool
    first_line: int  # of the data
    offset: int
    first_row: list[str]


@dataclass
class Cells:
    """The wanted columns of a file, the line on which each row starts, and the lines that are no row."""

    columns: dict[int, Any]
    lines: Numbers
    problems: list[tuple[int, str]]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        return (
            line.split() if '"' not in line else next(csv.reader([line.strip()], delimiter=" ", skipinitialspace=True))
        )
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def looks_like_data(cells: Sequence[str]) -> bool:
    return any(re.match(r"\s*[-+]?\.?\d|.*\d\d:\d\d|.*\b\d{4}$", cell[:100]) for cell in cells)


def find_layout(
    data: bytes, least_columns: int, is_header: Callable[[list[str]], bool], names_only: bool, notes: list[str]
) -> Layout:
    """`is_header` recognises column names. Failing that, a first row with no number or date in it is the header,
    unless `names_only` says that rows may hold nothing but names."""
    lines = list(islice((line for line in numbered_lines(data) if line[2].strip(" \t,;|")), 100 * _SAMPLE_LINES))
    sample = [line for line in lines if not line[2].lstrip().startswith(COMMENT_SIGNS)][:_SAMPLE_LINES]
    if not sample:
        raise UsageError("there are no rows in it")

    def fit(delimiter: str) -> tuple[float, int]:
        widths = Counter(len(_split(text, delimiter)) for _, _, text in sample)
        usable = {width: count for width, count in widths.items() if width >= least_columns}
        width = max(usable, key=usable.__getitem__, default=0)
        return (usable.get(width, 0) + sum(usable.values())) * (0.6 if delimiter == WHITESPACE else 1), width

    delimiter = max(("\t", ";", "|", ",", WHITESPACE), key=lambda candidate: fit(candidate)[0])
    if delimiter == "\t" and fit(WHITESPACE)[0] >= 0.6 * fit("\t")[0] and fit(WHITESPACE)[1] == fit("\t")[1]:
        delimiter = WHITESPACE if any(" " in text and "\t" not in text for _, _, text in sample) else delimiter
    width = fit(delimiter)[1]
    if not width:
        raise UsageError(f"line {sample[0][0]} and those after it have fewer than {least_columns} columns")
    rows = [(number, at, text, _split(text, delimiter)) for number, at, text in sample]
    full = [row for row in rows if sum(bool(cell.strip()) for cell in row[3]) >= least_columns] or rows
    header = next((row for row in full[:_TITLE_LINES] if is_header(distinct_names(row[3]))), None)
    first = next((row for row in full if len(row[3]) == width), full[0])
    if not header and not looks_like_data(first[3]) and not (names_only and not looks_like_data(full[-1][3][:2])):
        header = first
        notes.append(f"line {first[0]} was taken for a header")
    if not header:
        return Layout(delimiter, [str(index + 1) for index in range(width)], False, *sample[0][:2], first[3])
    number, at, text, names = header
    if sample[0][0] < number:
        notes.append(f"line {sample[0][0]}, and all else above the header on line {number}, was taken for a title")
    return Layout(delimiter, distinct_names(names), True, number + 1, at + len(text.encode()) + 1, [])


def _read_regular(data: bytes, layout: Layout, wanted: Sequence[int]) -> Cells | None:
    """Arrow's reader, where every line is exactly one full row and so line numbers follow from row numbers."""
    end = len(data) - data.endswith(b"\n")
    mixed = layout.delimiter == WHITESPACE and any(data.find(gap, layout.offset) >= 0 for gap in (b"\t", b"  ", b" \n"))
    odd = (b"\n#", b"\n%", b"\n/", b"\n ", b"\n" + layout.delimiter.encode() * (len(layout.names) - 1))
    if mixed or any(data.find(start, layout.offset) >= 0 for start in odd) or data.find(b' "', layout.offset) >= 0:
        return None
    names = [str(index) for index in range(len(layout.names))]
    included = [names[index] for index in wanted]
    try:
        table = pyarrow.csv.read_csv(
            arrow_reader(data, layout.offset),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter),
            pyarrow.csv.ConvertOptions(include_columns=included, column_types=dict.fromkeys(included, pa.string())),
        )
    except (pa.ArrowInvalid, IndexError):
        return None
    if table.num_rows != data.count(b"\n", layout.offset, end) + 1:
        return None
    return Cells(dict(zip(wanted, table.columns, strict=True)), np.arange(table.num_rows) + layout.first_line, [])


def _rows(
    data: bytes, layout: Layout, problems: list[tuple[int, str]], lenient: bool
) -> Iterator[tuple[int, list[str]]]:
    raw = io.BytesIO(data)
    raw.seek(layout.offset)
    lines = io.TextIOWrapper(raw, "utf-8", newline="\n")
    if layout.delimiter == WHITESPACE:
        for number, text in enumerate(lines, layout.first_line):
            if not text.lstrip().startswith(COMMENT_SIGNS):
                yield number, _split(text, WHITESPACE)
        return

    def uncommented(text: str) -> str:
        """A line that has all the columns is a row even if it starts like a comment: `#7` is a possible name."""
        comment = text.lstrip().startswith(COMMENT_SIGNS)
        return "\n" if comment and (text[1:2] == " " or text.count(layout.delimiter) < len(layout.names) - 1) else text

    def source() -> Iterator[str]:
        while (text := again.pop() if again else next(lines, None)) is not None:
            taken.append(text)
            yield uncommented(text)

    again, taken, number = list[str](), list[str](), layout.first_line
    while True:
        try:
            for row in csv.reader(source(), delimiter=layout.delimiter, skipinitialspace=True, strict=True):
                yield number, row
                number += len(taken)
                taken.clear()
            return
        except csv.Error as error:
            if len(taken) > 1 and not lenient:
                raise UsageError(f"line {number} opens a quote that is not properly closed ({error})") from error
            problems.append((number, f"{BROKEN_QUOTES} ({error})"))
            again += taken[:0:-1]
            number += 1
            taken.clear()


def read_cells(data: bytes, layout: Layout, wanted: Sequence[int], lenient: bool = False) -> Cells:
    """Blank lines and comments are passed over. A short row's last cells are empty; a long row is a problem.

    A quote that is not closed is an error, or if `lenient` a problem of its line alone.
    """
    if cells := _read_regular(data, layout, wanted):
        return cells
    problems: list[tuple[int, str]] = []
    width, rows = len(layout.names), _rows(data, layout, problems, lenient)
    chunks, lines = {index: list[Any]() for index in wanted}, [np.empty(0, np.int64)]
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        kept = []
        for number, row in chunk:
            if (
                len(row) > width
                and "".join(row[width:]).strip()
                and (layout.has_header or layout.delimiter != WHITESPACE)
            ):
                problems.append((number, f"{len(row)} cells where there are {width} columns"))
            elif "".join(row).strip():
                kept.append((number, row + [""] * (width - len(row))))
        lines.append(np.array([number for number, _ in kept], np.int64))
        for index in wanted:
            chunks[index].append(pa.array([row[index] for _, row in kept], pa.string()))
    columns = {index: pa.chunked_array(chunks[index], pa.string()) for index in wanted}
    return Cells(columns, np.concatenate(lines), problems)
