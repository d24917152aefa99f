"""Cases as a table for a terminal, or as CSV for a spreadsheet."""

import csv
import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from typing import TextIO

from monitor.alerts.cases import WEIGHTS
from monitor.alerts.records import CaseSummary
from monitor.units import SECOND, format_duration, printable

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_CSV_FIELDS = ("first_time", "last_time", "alert_count", "amount", "asset", "returned_share", "duration_seconds")


def inert(cell: object) -> object:
    """A terminal obeys control characters. A spreadsheet runs a formula, unless an apostrophe leads it."""
    if not isinstance(cell, str) or (cell[:1].isalnum() and cell.isprintable()):
        return cell
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], cell)
    return f"'{text}" if cell.lstrip().startswith(("=", "+", "-", "@")) else text


def inert_writer(stream: TextIO) -> Callable[[Iterable[object]], object]:
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
    return lambda cells: writer.writerow(map(inert, cells))


def write_csv(cases: Sequence[CaseSummary], stream: TextIO) -> None:
    write = inert_writer(stream)
    has_values, factors = any(case.value for case in cases), [f"{name}_factor" for name in WEIGHTS]
    write(["case", "score", *_CSV_FIELDS, "ring", "accounts", "rules", *factors, *["value"] * has_values, "why"])
    for case in cases:
        ring = " > ".join(case.ring + case.ring[:1])
        cells = [case.id, case.score, *(getattr(case, name) for name in _CSV_FIELDS), ring]
        cells += [" | ".join(case.accounts), " | ".join(case.rules), *(case.factors[name] for name in WEIGHTS)]
        write([*cells, *[case.value] * has_values, case.why])


def write_table(cases: Sequence[CaseSummary], stream: TextIO) -> None:
    rows = [["score", "amount", "asset", "returned", "took", "alerts", "last", "ring"]]
    for case in cases:
        share = case.returned_share
        rows.append(
            [
                f"{case.score:.1f}",
                printable(case.amount or case.value or "-", 24),
                printable(case.asset or ("in value" if case.value and not case.amount else "-"), 13),
                "-" if share is None else f"{share:.0%}" if share < 100 else ">9999%",
                format_duration(round(case.duration_seconds * SECOND)),
                str(case.alert_count),
                case.last_time[:16].replace("T", " "),
                " → ".join(printable(account, 13) for account in case.ring + case.ring[:1]),
            ]
        )
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]) - 1)]
    room = max(shutil.get_terminal_size().columns - sum(widths) - 2 * len(widths), 30)
    for *cells, ring in rows:
        aligned = (cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
        print(*aligned, ring if len(ring) <= room else ring[: room - 1] + "…", sep="  ", file=stream)
