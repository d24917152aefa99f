"""Gather the picks of 64 consecutive triggers at once, one bit each, in a few passes over the window.

The cost follows the window, shared by 64, so this wins where windows are small and dense. It needs arrivals in event
order. An account's word says for which triggers it is reachable so far; a transaction moves all 64 with AND and OR.
"""

from detectors._native.integers import lowest_bit
from detectors._native.jit import inline, routine
from detectors._native.memory import Int32s, Int64s, Struct
from detectors._stream.picks import Labels, label, reset_labels
from detectors._stream.rule import Task
from detectors._stream.window import Window, slot_of

GROUP = 64

MAX_SIEVED_HOPS = 10
"""A bounded rule takes two passes per hop."""


class Sieve(Struct):
    slots: Int32s  # per transaction in reach of any trigger
    tails: Int32s
    heads: Int32s
    masks: Int64s  # the triggers that it may serve
    size: int

    as_start: Int64s  # per local number: the triggers whose target it is
    as_goal: Int64s
    ahead: Int64s  # per hop and local number
    behind: Int64s
    by_asset: Int64s

    starts: Int32s  # trigger `j` has the picks `picked[starts[j]:starts[j] + counts[j]]`
    counts: Int32s
    picked: Int32s


@routine
def first_in_reach(window: Window, task: Task, serial: int) -> int:
    """The first serial within the rule's window of `serial`."""
    low, high, earliest = window.oldest, serial, window.time[slot_of(window, serial)] - task.window
    while low < high:
        middle = (low + high) >> 1
        if window.time[slot_of(window, middle)] < earliest:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def applies(window: Window, task: Task, end: int) -> bool:
    """Whether the serials in order hold all that the triggers before `end` can reach."""
    return (
        window.ordered_from <= window.oldest
        and window.straggler_time > window.time[slot_of(window, end - 1)] + task.window
        and (task.temporal or task.max_hops <= MAX_SIEVED_HOPS)
    )


@inline
def _zero(vector: Int64s, count: int) -> None:
    vector.reserve(count)
    for index in range(count):
        vector[index] = 0


@routine
def _load(window: Window, task: Task, sieve: Sieve, labels: Labels, reach: int, first: int, end: int) -> None:
    """List the transactions that some trigger can see and use."""
    most = end - reach
    reset_labels(window, labels, 2 * most)
    for column in (sieve.slots, sieve.tails, sieve.heads):
        column.reserve(most)
    sieve.masks.reserve(most)
    sieve.by_asset.reserve(window.assets.top + 1)
    _zero(sieve.as_start, min(2 * most, window.accounts.top))
    _zero(sieve.as_goal, min(2 * most, window.accounts.top))
    triggers = 0
    for bit in range(end - first):
        slot = slot_of(window, first + bit)
        if window.rules[slot] & task.bit:
            triggers |= 1 << bit
            sieve.as_start[label(labels, window.target[slot])] |= 1 << bit
            sieve.as_goal[label(labels, window.source[slot])] |= 1 << bit
            sieve.by_asset[window.asset[slot] if task.same_asset else 0] |= 1 << bit
    size, opened, visible = 0, 0, 0
    for serial in range(reach, end - 1):
        slot = slot_of(window, serial)
        while first + opened < end and window.time[slot_of(window, first + opened)] - task.window <= window.time[slot]:
            visible |= triggers & 1 << opened
            opened += 1
        if serial >= first:
            visible &= ~(1 << (serial - first))
        mask = visible & sieve.by_asset[window.asset[slot]] if task.same_asset else visible
        if mask and window.rules[slot] & task.bit:
            tail, head = label(labels, window.source[slot]), label(labels, window.target[slot])
            sieve.slots[size], sieve.tails[size], sieve.heads[size] = slot, tail, head
            sieve.masks[size] = mask & ~(sieve.as_goal[tail] | sieve.as_start[head])
            size += 1
    sieve.size = size
    for serial in range(first, end):
        sieve.by_asset[window.asset[slot_of(window, serial)] if task.same_asset else 0] = 0


@routine
def _sift_by_time(sieve: Sieve) -> None:
    """Ties count as increasing here; `picks.narrow_by_time` has the last word."""
    ahead, behind, masks = sieve.as_start, sieve.as_goal, sieve.masks
    for at in range(sieve.size):
        masks[at] &= ahead[sieve.tails[at]]
        ahead[sieve.heads[at]] |= masks[at]
    for at in range(sieve.size - 1, -1, -1):
        masks[at] &= behind[sieve.heads[at]]
        behind[sieve.tails[at]] |= masks[at]


@routine
def _spread(sieve: Sieve, order: int, hops: int, seeds: Int64s, tails: Int32s, heads: Int32s, reached: Int64s) -> None:
    """Row `h` of `reached` gets the triggers for which each account is within `h` hops of the seed."""
    reached.reserve(order * hops)
    for local in range(order):
        reached[local] = seeds[local]
    for row in range(0, order * (hops - 1), order):
        for local in range(order):
            reached[row + order + local] = reached[row + local]
        for at in range(sieve.size):
            reached[row + order + heads[at]] |= reached[row + tails[at]] & sieve.masks[at]


@routine
def _sift_by_distance(sieve: Sieve, order: int, hops: int) -> None:
    _spread(sieve, order, hops, sieve.as_start, sieve.tails, sieve.heads, sieve.ahead)
    _spread(sieve, order, hops, sieve.as_goal, sieve.heads, sieve.tails, sieve.behind)
    for at in range(sieve.size):
        useful, ahead, behind = 0, sieve.tails[at], order * (hops - 1) + sieve.heads[at]
        for _ in range(hops):
            useful |= sieve.ahead[ahead] & sieve.behind[behind]
            ahead += order
            behind -= order
        sieve.masks[at] &= useful


@routine
def _deal(sieve: Sieve) -> None:
    """Turn the masks into a list per trigger, in event order."""
    kept = 0
    for at in range(sieve.size):
        mask = sieve.masks[at]
        sieve.slots[kept], sieve.masks[kept] = sieve.slots[at], mask
        kept += mask != 0
    sieve.starts.reserve(GROUP)
    sieve.counts.reserve(GROUP)
    sieve.picked.reserve(GROUP * (kept + 1))
    for bit in range(GROUP):
        sieve.starts[bit], sieve.counts[bit] = bit * (kept | 1), 0
    for at in range(kept):
        mask = sieve.masks[at]
        while mask:
            bit = lowest_bit(mask)
            mask &= mask - 1
            sieve.picked[sieve.starts[bit] + sieve.counts[bit]] = sieve.slots[at]
            sieve.counts[bit] += 1


@routine
def sift(window: Window, task: Task, sieve: Sieve, labels: Labels, reach: int, first: int, end: int) -> None:
    """Gather for the triggers `first:end`, which see back as far as the serial `reach`."""
    _load(window, task, sieve, labels, reach, first, end)
    if task.temporal:
        _sift_by_time(sieve)
    elif sieve.size:
        _sift_by_distance(sieve, labels.count, task.max_hops)
    _deal(sieve)
