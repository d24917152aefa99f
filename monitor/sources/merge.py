"""Merge partitions by event time, keeping each partition's own order."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from monitor.inputs.table import PARTITION_BITS, Numbers, Table, concatenated, is_in_event_order, numbers
from monitor.store.blocks import Offsets
from monitor.store.letters import Letter

LEAST_ROOM = 500
"""A buffer with fewer messages than this must be read into."""

_LOOKAHEAD = 9
_EARLIEST, _LATEST = np.iinfo(np.int64).min, np.iinfo(np.int64).max


@dataclass
class Buffer:
    """What has been read from one partition and not handed on."""

    released: int  # the offset of the first message that is not
    read: int
    end: int = 0  # the partition's end, as last heard
    fence: int = 0  # messages below it were alerted on before, and all of them go first
    stalled: bool = False  # it has a backlog but gives nothing, and is not waited for
    tables: list[Table] = field(default_factory=list)
    letters: list[Letter] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.letters) + sum(int(table.num_rows) for table in self.tables)


class Release(NamedTuple):
    table: Table
    order: Numbers | None  # in which to take the table's rows, if not as they are
    letters: list[Letter]
    offsets: Offsets
    silent: bool


def _pace(times: Numbers) -> Numbers:
    """The event time that a partition has reached at each row. A row newer than most of those after it sets none."""
    if (times[1:] >= times[:-1]).all():
        return times
    following = sliding_window_view(np.append(times[1:], [_LATEST] * _LOOKAHEAD), _LOOKAHEAD)
    witnesses = np.minimum(np.arange(len(times))[::-1], _LOOKAHEAD)
    ahead = 2 * (following < times[:, None]).sum(axis=1) > witnesses
    return np.maximum.accumulate(np.where(ahead, _EARLIEST, times))


def _sorted_by(pace: Numbers, ties: list[Numbers]) -> Numbers:
    """A stable sort merges the sorted runs in linear time; only rows with the same pace need the slower one."""
    order = np.argsort(pace, kind="stable")
    same = np.diff(pace[order]) == 0
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    rows = order[tied]
    order[tied] = rows[np.lexsort([key[rows] for key in (*ties, pace)])]
    return order


def release(buffers: dict[int, Buffer], most: int) -> Release | None:
    """Take up to `most` rows, none ahead of a partition that still has a backlog. An idle one holds nothing back."""
    silent = any(buffer.released < buffer.fence for buffer in buffers.values())
    limit, candidates = _LATEST, {}
    for partition, buffer in buffers.items():
        table = concatenated(buffer.tables) if buffer.tables else None
        offsets = numbers(table, "position") >> PARTITION_BITS if table else np.empty(0, np.int64)
        count = int(np.searchsorted(offsets, buffer.fence)) if silent else len(offsets)
        pace = _pace(numbers(table, "time")[:count]) if count else offsets[:0]
        if len(buffers) > 1 and not buffer.stalled and buffer.read < (buffer.fence if silent else buffer.end):
            if len(buffer.letters) < LEAST_ROOM - _LOOKAHEAD:  # or else there may be no room to read more
                pace = pace[:-_LOOKAHEAD]  # the last rows cannot be judged until more have been read
            limit = min(limit, pace[-1] if len(pace) else _EARLIEST)
        candidates[partition] = table, offsets, pace
    paces = np.concatenate([pace for _, _, pace in candidates.values()])
    if len(paces) > most:
        limit = min(limit, np.partition(paces, most)[most])

    tables, keys, letters, advanced = [], [], [], {}
    for partition, (table, offsets, pace) in candidates.items():
        buffer, count = buffers[partition], int(np.searchsorted(pace, limit, "right"))
        released = int(offsets[count]) if count < len(offsets) else buffer.read
        released = max(min(released, buffer.fence), buffer.released) if silent else released
        if released > buffer.released:
            advanced[partition] = buffer.released = released
            letters += [letter for letter in buffer.letters if letter.position >> PARTITION_BITS < released]
            buffer.letters = [letter for letter in buffer.letters if letter.position >> PARTITION_BITS >= released]
        if table is not None and count:
            tables.append(table.slice(0, count))
            keys.append(pace[:count])
            buffer.tables = [table.slice(count)] if count < table.num_rows else []
    if not advanced:
        return None
    merged, order = concatenated(tables), None
    if len(tables) > 1:
        # Sequence numbers may break ties only if no partition contradicts them: its own order comes first.
        ties = [numbers(merged, name) for name in ("position", "sequence")[: 1 + all(map(is_in_event_order, tables))]]
        order = _sorted_by(np.concatenate(keys), ties)
    return Release(merged, order, letters, advanced, silent)
