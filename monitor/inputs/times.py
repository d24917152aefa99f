"""Times in any usual spelling, as microseconds since 1970 in UTC. Day and month are never guessed."""

import contextlib
import math
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.errors import UsageError, quote
from monitor.inputs.mapping import Reading
from monitor.inputs.numbers import as_text, plain_numbers
from monitor.units import DAY, SECOND, to_microseconds

Times = NDArray[np.int64]

UNREADABLE = np.iinfo(np.int64).min
EARLIEST, LATEST = to_microseconds(datetime(1, 1, 2, tzinfo=UTC)), to_microseconds(datetime(9999, 12, 30, tzinfo=UTC))
COMPACT_DATE = "yyyymmdd"

UNITS = {"s": Fraction(SECOND), "ms": Fraction(1000), "us": Fraction(1), "ns": Fraction(1, 1000), "d": Fraction(DAY)}
_UNIT_LIMITS = (10**11, 10**14, 10**17)  # the sizes at which an epoch time is in ms, us and ns: from 1973 to 5138
_NUMBER = r"^-?\d{1,20}(\.\d*)?([eE][+-]?\d\d?)?$"
_SHORT_DATE = r"^\s*(?P<a>\d\d?)[/.-](?P<b>\d\d?)[/.-]\d\d"
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_DATES = [
    r"(?P<y>\d{4})[/.-](?P<m>\d\d?)[/.-](?P<d>\d\d?)",
    r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
    r"(?P<a>\d\d?)[/.-](?P<b>\d\d?)[/.-](?P<y>\d{4}|\d\d)",
    r"(?P<m>[a-z]{3,9})\.?[ -](?P<d>\d\d?)(?:st|nd|rd|th)?,?[ -](?P<y>\d{4})",
    r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[ /-]?(?P<m>[a-z]{3,9})\.?,?[ /-]?(?P<y>\d{4}|\d\d)",
]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:t|,? (?:at )?)(?P<hour>\d\d?):?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>am|pm)? ?(?P<utc>z|\+?utc|gmt)? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)?"
)
_SPELLINGS = [re.compile(_WEEKDAY + date + _CLOCK, re.ASCII) for date in _DATES]


def unit_by_size(size: float) -> str:
    return ("s", "ms", "us", "ns")[sum(size >= limit for limit in _UNIT_LIMITS)]


def _date(parts: dict[str, str], date_order: str | None) -> tuple[int, int, int]:
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year >= 69 else 2000
    if "a" in parts:
        if not date_order and int(parts["a"]) != int(parts["b"]):
            raise ValueError("day and month could be either way round: set date_order")
        return (
            (year, int(parts["a"]), int(parts["b"]))
            if date_order == "mdy"
            else (year, int(parts["b"]), int(parts["a"]))
        )
    months = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(parts["m"])]
    return year, months[0] if months else int(parts["m"]), int(parts["d"])


def read_one(text: str, reading: Reading) -> int:
    """Raises `ValueError`, saying why, for a text that is not a time."""
    if reading.time_unit != COMPACT_DATE and re.match(_NUMBER, text, re.ASCII):
        number = Fraction(Decimal(text))
        time = math.floor(number * UNITS[reading.time_unit or unit_by_size(abs(float(number)))])
    else:
        spaced = " ".join(text.lower().split())
        match = next(filter(None, (spelling.fullmatch(spaced) for spelling in _SPELLINGS)), None)
        if not match:
            raise ValueError("not a known way to write a time")
        parts = match.groupdict("")
        hour, minute, second, hours, minutes = (
            int(parts[name] or 0) for name in ("hour", "minute", "second", "hours", "minutes")
        )
        if parts["half"] and hour <= 12:
            hour = hour % 12 + 12 * (parts["half"] == "pm")
        zone: tzinfo = ZoneInfo(reading.time_zone)
        if parts["utc"] or parts["sign"]:
            zone = timezone(timedelta(hours=hours, minutes=minutes) * (-1 if parts["sign"] == "-" else 1))
        year, month, day = _date(parts, reading.date_order)
        microsecond = int(parts["fraction"][:6].ljust(6, "0"))
        time = to_microseconds(datetime(year, month, day, hour, minute, second, microsecond, tzinfo=zone))
    if not EARLIEST <= time <= LATEST:
        raise ValueError("outside 0001-01-02 to 9999-12-30: check the time unit")
    return time


def _scale(whole: Times, nanos: Times | int, unit: str | None) -> Times:
    """`whole + nanos / 1e9` units."""
    if unit is None:
        low, high = (unit_by_size(size) for size in (np.abs(whole).min(), np.abs(whole).max()))
        if low != high:
            raise ValueError("mixed units")
        unit = low
    size, part = UNITS[unit], UNITS[unit] / 10**9
    if not EARLIEST / size < whole.min().item() <= whole.max().item() < LATEST / size:
        raise ValueError("out of range")
    return whole * size.numerator // size.denominator + nanos * part.numerator // part.denominator


def _from_timestamps(column: Any, reading: Reading) -> Times:
    if not pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us"))
    if column.type.tz is None and reading.time_zone != "UTC":
        column = pc.assume_timezone(column, reading.time_zone)
    return _scale(column.cast(pa.int64()).to_numpy(), 0, column.type.unit)


def _read_uniform(column: Any, reading: Reading) -> Times:
    """Read a column with one common spelling and no bad value at compiled speed, or raise `ValueError`."""
    if column.null_count or reading.time_unit == COMPACT_DATE:
        raise ValueError("not uniform")
    if pa.types.is_temporal(column.type):
        return _from_timestamps(column, reading)
    if pa.types.is_integer(column.type):
        return _scale(column.cast(pa.int64()).to_numpy(), 0, reading.time_unit)
    column = as_text(column)
    sample = column[0].as_py()
    if re.match(r"\d{4}[-/]", sample):
        column = pc.replace_substring(column, "/", "-") if "/" in sample else column
        zoned = re.search(r":\d\d(\.\d+)?(Z|[+-][\d:]+)$", sample)
        return _from_timestamps(column.cast(pa.timestamp("ns", "UTC" if zoned else None)), reading)
    if pc.all(pc.ascii_is_decimal(column)).as_py():
        return _scale(column.cast(pa.int64()).to_numpy(), 0, reading.time_unit)
    parts = pc.extract_regex(column, r"^(?P<whole>\d+)(?:\.(?P<fraction>\d{0,9}))?$")
    if parts.null_count:
        raise ValueError("not uniform")
    nanos = pc.utf8_rpad(parts.field("fraction"), 9, "0").cast(pa.int64()).to_numpy()
    return _scale(parts.field("whole").cast(pa.int64()).to_numpy(), nanos, reading.time_unit)


def read_times(column: Any, reading: Reading) -> tuple[Times, dict[str, str]]:
    """The time of each value, or `UNREADABLE`, and what is wrong with each unreadable text."""
    if reading.decimal_mark == "," and column.type == pa.string():
        column = plain_numbers(as_text(column), ",")
    with contextlib.suppress(ValueError, pa.ArrowException):
        return _read_uniform(column, reading), {}
    encoded = plain_numbers(as_text(column), ".").dictionary_encode()
    times, problems = [], {}
    for text in encoded.dictionary.to_pylist():
        try:
            times.append(read_one(text, reading))
        except ValueError as error:
            times.append(UNREADABLE)
            problems[text] = str(error)
    return np.array(times, np.int64)[encoded.indices.to_numpy()], problems


def find_date_order(column: Any, lines: Any) -> str | None:
    """Whether day or month comes first, by the evidence of the whole column; `None` if no date leaves it open."""
    rows = np.flatnonzero(pc.match_substring_regex(column, _SHORT_DATE).fill_null(False).to_numpy(zero_copy_only=False))
    if not len(rows):
        return None
    parts = pc.extract_regex(column.take(rows), _SHORT_DATE)
    first, second = (pc.struct_field(parts, name).cast(pa.int64()).to_numpy() for name in "ab")
    evidence = {"dmy": rows[(first > 12) & (second <= 12)], "mdy": rows[(second > 12) & (first <= 12)]}
    orders = [order for order, witnesses in evidence.items() if len(witnesses)]
    if len(orders) == 1 or (first == second).all():
        return orders[0] if orders else None
    shown = [evidence[order][0] for order in orders] or [rows[first != second][0]]
    places = " and ".join(f"{quote(column[int(row)].as_py())} on line {lines[row]}" for row in shown)
    raise UsageError(
        f"cannot tell whether the day or the month comes first, given {places}. "
        "Give --date-order mdy or --date-order dmy"
    )


def find_time_unit(column: Any) -> str | None:
    """The unit that a file's numeric times share, judged by a sample's median; `None` if they are not numbers."""
    sample = as_text(column.take(np.linspace(0, len(column) - 1, min(len(column), 1001)).astype(np.int64))).to_pylist()
    numbers = [text for text in sample if re.match(_NUMBER, text, re.ASCII)]
    if 2 * len(numbers) <= len(sample):
        return None
    if all(re.fullmatch(r"(19[7-9]|20\d)\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", text) for text in numbers):
        return COMPACT_DATE
    return unit_by_size(float(np.median([abs(float(text)) for text in numbers])))
