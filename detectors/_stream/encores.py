"""Gather once for many triggers between the same two accounts, where that is costly and finds little.

Two hubs that pay each other all day would otherwise each have one hub's list scanned for every payment. An *encore* is
the picks for a stretch of time. It holds only while the window does not change, which is for a turn of the task.
"""

from detectors._native.integers import mix
from detectors._native.jit import inline, routine
from detectors._native.memory import Int32s, Int64s, Struct
from detectors._stream.picks import Labels, Picks, append, label_picks, narrow_by_distance, sort_unique
from detectors._stream.probe import Probe, gather
from detectors._stream.rule import Task
from detectors._stream.window import Window, bundle_of, serial_of

_ENDS, _ASSET, _SINCE, _UNTIL, _SPENT, _DUE, _AT, _COUNT, _FIELDS = range(9)
_ROWS = 64
_MOST_SLOTS = 1 << 20
_STRETCH = 4  # so many make a rule's window
_GAIN = 4  # an encore's picks must be so many times fewer than the steps of a single gathering


class Encores(Struct):
    rows: Int64s  # by a hash of the two accounts
    slots: Int32s
    top: int
    turn: int  # for which the rows hold


@inline
def _row_of(window: Window, trigger: int) -> int:
    return (mix(mix(1, window.source[trigger]), window.target[trigger]) & (_ROWS - 1)) * _FIELDS


@inline
def _covers(window: Window, task: Task, encores: Encores, row: int, trigger: int) -> bool:
    rows = encores.rows
    return (
        encores.turn == task.turn
        and rows[row + _ENDS] == window.source[trigger] << 32 | window.target[trigger]
        and rows[row + _ASSET] == window.asset[trigger] * task.same_asset
        and rows[row + _SINCE] <= window.time[trigger] <= rows[row + _UNTIL]
        and not window.is_late[trigger]
    )


@inline
def recall_picks(window: Window, task: Task, encores: Encores, picks: Picks, trigger: int) -> int:
    """Fill `picks` as the probe would, if there is an encore for the trigger. Returns the steps taken, or 0."""
    row = _row_of(window, trigger)
    if not _covers(window, task, encores, row, trigger) or encores.rows[row + _COUNT] < 0:
        return 0
    first, count, picks.count = encores.rows[row + _AT], encores.rows[row + _COUNT], 0
    for at in range(first, first + count):
        slot = encores.slots[at]
        if bundle_of(window, slot) or serial_of(window, slot) < serial_of(window, trigger):
            append(picks, slot)
    return 1 + count


@routine
def note_costly(
    window: Window, task: Task, encores: Encores, probe: Probe, labels: Labels, picks: Picks, trigger: int, cost: int
) -> int:
    """Now and then, try for an encore with as many steps as the pair has cost so far. Returns the steps taken."""
    rows, row, time, before = encores.rows, _row_of(window, trigger), window.time[trigger], probe.steps
    rows.reserve(_ROWS * _FIELDS)
    if encores.turn != task.turn or encores.top > _MOST_SLOTS:
        encores.turn, encores.top = task.turn, 0
        for at in range(0, _ROWS * _FIELDS, _FIELDS):
            rows[at + _ENDS] = 0
    if not _covers(window, task, encores, row, trigger):
        rows[row + _ENDS] = window.source[trigger] << 32 | window.target[trigger]
        rows[row + _ASSET], rows[row + _COUNT] = window.asset[trigger] * task.same_asset, -1
        rows[row + _SINCE], rows[row + _UNTIL] = time, time + task.window // _STRETCH + 1
        rows[row + _SPENT], rows[row + _DUE] = 0, 3 * cost
    spent = rows[row + _SPENT] = rows[row + _SPENT] + cost
    if spent < rows[row + _DUE] or time == rows[row + _UNTIL]:
        return 0
    rows[row + _DUE] = 4 * spent
    met = gather(window, task, probe, labels, picks, trigger, rows[row + _UNTIL] - time, spent)
    if probe.steps - before <= spent:
        picks.count *= met
        label_picks(window, picks, labels, trigger)
        narrow_by_distance(picks, labels.count, task.max_hops)
        if _GAIN * picks.count < cost:
            sort_unique(window, picks)
            rows[row + _SINCE], rows[row + _AT], rows[row + _COUNT] = time, encores.top, picks.count
            encores.slots.reserve(encores.top + picks.count)
            for pick in range(picks.count):
                encores.slots[encores.top + pick] = picks.slots[pick]
            encores.top += picks.count
    return probe.steps - before
