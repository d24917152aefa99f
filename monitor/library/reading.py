"""Read what a caller hands over, and say which rows could not be used."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from monitor.errors import UsageError
from monitor.inputs import table
from monitor.inputs.files import TransactionFile, read_opened, skipped_rows
from monitor.inputs.frames import open_frame
from monitor.inputs.mapping import FIELDS, REQUIRED, Reading
from monitor.library.arguments import in_keywords


class Reject(NamedTuple):
    """A row that is no usable transaction. `row` counts from 0; `reason` is one of the dead letters' reasons."""

    row: int
    reason: str
    detail: str


def read_frame(
    data: Any, reading: Reading, *, expected: Iterable[str] = (), as_messages: bool = False
) -> tuple[list[str], TransactionFile]:
    """With `as_messages`, each value is read by itself, and a field that is not mapped from the column of its name."""
    try:
        opened = open_frame(data, expected)
        names = opened(None).names
        if not names:
            raise UsageError("it has no columns")
        if names == [str(index) for index in range(len(names))]:  # as pandas reads a file with no header
            reading = replace(reading, columns={"source": "0", "target": "1", "time": "2"} | reading.named)
        if as_messages and all(field in reading.named for field in REQUIRED):
            reading = replace(reading, columns={it: it for it in FIELDS if it in names} | reading.named)
        file = read_opened(opened(reading.decimal_mark), reading, [], not as_messages)
        if file.reading.decimal_mark == "," != reading.decimal_mark:  # numbers among its text were written with a point
            file = read_opened(opened(","), file.reading, [])
        return names, replace(file, has_lines=False)
    except (pa.ArrowException, UnicodeError) as error:
        raise UsageError(f"a column cannot be used: {error}") from error
    except UsageError as error:
        raise UsageError(str(error).replace("line ", "row ")) from error


def reported(rejects: list[table.Reject], has_lines: bool, row_of: Callable[[int], int], depth: int) -> list[Reject]:
    """Also warns of them, at the place `depth` calls up."""
    if rejects:
        warnings.warn(f"ringwatch {in_keywords('; '.join(skipped_rows(rejects, has_lines)))}", stacklevel=depth + 1)
    return [Reject(row_of(reject.position), *reject[1:]) for reject in rejects]
