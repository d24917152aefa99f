"""Write JSON a column at a time. A column is an Arrow array of large strings, each a piece of JSON."""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.alerts.records import encode

Column = Any
TEXT, BYTES = pa.large_string(), pa.large_binary()

_UNESCAPED = bytes(range(32, 256)).translate(None, b'"\\')


@lru_cache(maxsize=256)
def _scalar(text: str) -> Any:
    return pa.scalar(text, TEXT)


_NOTHING, _COMMA, _NULL = _scalar(""), _scalar(","), pa.scalar(None, TEXT)


def column_of(texts: Sequence[str | None]) -> Column:
    return pa.array(texts, TEXT)


def items_of(column: Column) -> list[Any]:
    """Several times as fast as `to_pylist`."""
    items: list[Any] = column.to_numpy(zero_copy_only=False).tolist()
    return items


def offsets_of(column: Column) -> NDArray[np.int64]:
    return np.frombuffer(column.buffers()[1], np.int64, len(column) + 1, 8 * column.offset)


def bytes_of(column: Column) -> memoryview:
    """Of all its texts, end to end."""
    offsets = offsets_of(column)
    return memoryview(column.buffers()[2] or b"").cast("B")[offsets[0] : offsets[-1]]


def cut_evenly(data: Any, count: int, kind: Any) -> Column:
    buffer = pa.py_buffer(data)
    offsets = np.arange(count + 1) * (buffer.size // max(count, 1))
    return pa.Array.from_buffers(kind, count, [None, pa.py_buffer(offsets), buffer])


def blanks(count: int) -> Column:
    return cut_evenly(b"", count, TEXT)


def joined(*parts: Column | str) -> Column:
    """A part that is null adds nothing."""
    columns = (_scalar(part) if isinstance(part, str) else part for part in parts)
    return pc.binary_join_element_wise(*columns, _NOTHING, null_handling="replace")


def only(where: NDArray[np.bool_], *parts: Column | str) -> Column | str:
    """The parts together where it holds, and nothing elsewhere."""
    if not where.any():
        return ""
    return joined(*parts) if where.all() else pc.if_else(where, joined(*parts), _NULL)


def lists_of(items: Column, offsets: NDArray[np.int64]) -> Column:
    return pa.LargeListArray.from_arrays(pa.array(offsets, pa.int64()), items)


def listed(items: Column, offsets: NDArray[np.int64], between: str = ",") -> Column:
    return pc.binary_join(lists_of(items, offsets), _scalar(between))


def escaped(texts: Column) -> Column:
    """What stands between the quotes."""
    if not bytes(bytes_of(texts)).translate(None, _UNESCAPED):
        return texts
    return pa.array([encode(text)[1:-1] for text in items_of(texts)], BYTES).view(TEXT)


def numerals(values: NDArray[Any]) -> Column:
    if values.dtype != np.float64 or not len(values):
        return pa.array(values).cast(TEXT)
    return pc.split_pattern(pa.array([encode(values.tolist())[1:-1]], BYTES), b",").values.view(TEXT)


def iso_times(microseconds: NDArray[np.int64]) -> Column:
    """As `format_time` gives them."""
    texts = pc.binary_replace_slice(pa.array(microseconds, pa.timestamp("us")).cast(TEXT), 10, 11, "T")
    if (is_whole := microseconds % 1_000_000 == 0).all():
        return pc.binary_replace_slice(texts, 19, 26, "Z")
    return pc.if_else(is_whole, *(pc.binary_replace_slice(texts, end, 26, "Z") for end in (19, 26)))


def digest(*content: object) -> str:
    return blake2b(encode(content), digest_size=16).hexdigest()


def digests(contents: Column) -> Column:
    """Each is the JSON of what `digest` would be given."""
    hashes = [blake2b(content, digest_size=16).digest() for content in items_of(contents.view(BYTES))]
    return cut_evenly(b"".join(hashes).hex().encode(), len(hashes), TEXT)
