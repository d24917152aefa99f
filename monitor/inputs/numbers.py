"""Numbers as people write them, turned into plain digits without ever passing through a float."""

import re
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from monitor.errors import UsageError, quote

PLAIN = r"^(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?$"
MAX_DIGITS = 128

_GAPS = " '\u2019\u00a0\u202f"
_SIGNS = "[$€£¥₹]"


def _pattern(mark: str) -> str:
    """A number with this decimal mark, grouped in threes (or twos, as in India) or not at all."""
    group = f"[{'.' if mark == ',' else ','}{_GAPS}]"
    return rf"^-?(\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})([{mark}]\d*)?$"


def _bare(column: Any) -> Any:
    return pc.replace_substring_regex(column, rf"^\+|^{_SIGNS}\s*|[\s\x{{a0}}]*{_SIGNS}$", "")


def find_decimal_mark(column: Any, lines: Any, what: str, semicolons: bool) -> str:
    """The mark that the whole column gives evidence for. `1,234` alone is none; nor is `1.234` among semicolons."""
    if not semicolons and not pc.any(pc.match_substring(column, ",")).as_py():
        return "."
    column = _bare(pc.utf8_trim_whitespace(column))
    point, comma = (pc.match_substring_regex(column, _pattern(mark)) for mark in ".,")
    votes = {".": pc.sum(pc.and_not(point, comma)).as_py() or 0, ",": pc.sum(pc.and_not(comma, point)).as_py() or 0}
    doubtful = pc.index(pc.and_(pc.and_(point, comma), pc.match_substring_regex(column, "[.,]")), True).as_py()
    if doubtful >= 0 and all(votes.values()) == any(votes.values()):
        raise UsageError(
            f"line {lines[doubtful]}: the {what} {quote(column[doubtful].as_py())} could have a decimal mark or a "
            "thousands separator, and the column does not settle it. Give --decimal-mark . or --decimal-mark ,"
        )
    return "," if votes[","] > votes["."] else "."


def plain_numbers(column: Any, mark: str) -> Any:
    """Rewrite the values that are numbers with this decimal mark as plain digits, and leave the others."""
    bare = _bare(column)
    groups = f"[{re.escape('.' if mark == ',' else ',')}{_GAPS}]"
    plain = pc.replace_substring(pc.replace_substring_regex(bare, groups, ""), ",", ".")
    return pc.if_else(pc.match_substring_regex(bare, _pattern(mark)), plain, column)


def as_text(column: Any) -> Any:
    """Any column as trimmed text, with nulls empty."""
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
        whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**53))
        digits = pc.cast(pc.if_else(whole, column, None), pa.int64()).cast(pa.string())
        column = pc.coalesce(digits, column.cast(pa.string()))
    elif pa.types.is_binary(column.type) or pa.types.is_fixed_size_binary(column.type):
        column = pa.array([raw and binary_text(raw) for raw in column.to_pylist()], pa.string())
    if column.type != pa.string():
        column = column.cast(pa.string())
    return pc.utf8_trim_whitespace(column.fill_null("") if column.null_count else column)


def binary_text(raw: bytes) -> str:
    text = raw.decode(errors="replace")
    return text if text.isprintable() and "\ufffd" not in text else "0x" + raw.hex()
