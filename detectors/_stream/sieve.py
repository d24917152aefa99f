"""Gather the picks of 64 consecutive triggers at once, one bit each, in a few passes over the window.

The cost follows the window, shared by 64, so this wins where windows are small and dense. It needs arrivals in event
order. An account's word says for which triggers it is reachable so far; a transaction moves all 64 with AND and OR.
"""

from detectors._native.integers import lowest_bit
from detectors._native.jit import routine
from detectors._native.memory import Int32s, Int64s, Struct
from detectors._stream.claims import GROUP
from detectors._stream.picks import Labels, label, reset_labels
from detectors._stream.rule import Task
from detectors._stream.window import NEVER, PAGE, Window, slot_of

MAX_SIEVED_HOPS = 10
"""A bounded rule takes two passes per hop."""

_AHEAD, _BEHIND, _IS_START, _IS_GOAL, _WORDS = range(5)


class Sieve(Struct):
    slots: Int32s  # per transaction in reach of any trigger
    tails: Int32s
    heads: Int32s
    masks: Int64s  # the triggers that it may serve
    size: int

    accounts: Int64s  # four words each, all zero between groups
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


@routine
def _mark_triggers(window: Window, task: Task, sieve: Sieve, first: int, end: int, keep: int) -> int:
    """Set the triggers' bits at their ends, or with `keep` 0, clear those words. Return the bits."""
    words, triggers = sieve.accounts, 0
    for bit in range(end - first):
        slot = slot_of(window, first + bit)
        if window.rules[slot] & task.bit:
            start, goal, asset = window.target[slot] * _WORDS, window.source[slot] * _WORDS, window.asset[slot]
            words[start + _AHEAD] = words[start + _IS_START] = (words[start + _IS_START] | 1 << bit) & keep
            words[goal + _BEHIND] = words[goal + _IS_GOAL] = (words[goal + _IS_GOAL] | 1 << bit) & keep
            sieve.by_asset[asset] = (sieve.by_asset[asset] | 1 << bit) & keep
            triggers |= 1 << bit
    return triggers


@routine
def _load(window: Window, task: Task, sieve: Sieve, reach: int, first: int, end: int, triggers: int) -> None:
    """List the transactions that some trigger can use. For a temporal rule, this is also the forward pass."""
    words, temporal, filtered = sieve.accounts, task.temporal, task.filtered
    size, opened, visible, slot = 0, 0, 0, -1
    opens_at = window.time[slot_of(window, first)] - task.window
    for serial in range(reach, end - 1):
        slot = slot + 1 if (slot + 1) & (PAGE - 1) else slot_of(window, serial)
        while opens_at <= window.time[slot]:
            visible |= triggers & 1 << opened
            opened += 1
            opens_at = window.time[slot_of(window, first + opened)] - task.window if first + opened < end else NEVER
        if serial >= first:
            visible &= ~(1 << (serial - first))
        tail, head = window.source[slot], window.target[slot]
        mask = visible & ~(words[tail * _WORDS + _IS_GOAL] | words[head * _WORDS + _IS_START])
        if filtered or tail == head:
            mask &= sieve.by_asset[window.asset[slot]] if task.same_asset else -1
            mask &= -1 if window.rules[slot] & task.bit else 0
        if temporal:
            mask &= words[tail * _WORDS + _AHEAD]
            words[head * _WORDS + _AHEAD] |= mask
        sieve.slots[size], sieve.tails[size], sieve.heads[size], sieve.masks[size] = slot, tail, head, mask
        size += mask != 0
    sieve.size = size


@routine
def _sift_by_time(sieve: Sieve) -> None:
    """The backward pass. Ties count as increasing here; `picks.narrow_by_time` has the last word."""
    words = sieve.accounts
    for at in range(sieve.size - 1, -1, -1):
        sieve.masks[at] &= words[sieve.heads[at] * _WORDS + _BEHIND]
        words[sieve.tails[at] * _WORDS + _BEHIND] |= sieve.masks[at]
    for at in range(sieve.size):
        words[sieve.heads[at] * _WORDS + _AHEAD] = words[sieve.tails[at] * _WORDS + _BEHIND] = 0


@routine
def _spread(sieve: Sieve, labels: Labels, hops: int, seed: int, tails: Int32s, heads: Int32s, reached: Int64s) -> None:
    """Row `h` of `reached` gets the triggers for which each account is within `h` hops of the seed."""
    order = labels.count
    reached.reserve(order * hops)
    for local in range(order):
        reached[local] = sieve.accounts[labels.accounts[local] * _WORDS + seed]
    for row in range(0, order * (hops - 1), order):
        for local in range(order):
            reached[row + order + local] = reached[row + local]
        for at in range(sieve.size):
            reached[row + order + heads[at]] |= reached[row + tails[at]] & sieve.masks[at]


@routine
def _sift_by_distance(window: Window, sieve: Sieve, labels: Labels, hops: int) -> None:
    reset_labels(window, labels, 2 * sieve.size)
    for at in range(sieve.size):
        sieve.tails[at], sieve.heads[at] = label(labels, sieve.tails[at]), label(labels, sieve.heads[at])
    _spread(sieve, labels, hops, _IS_START, sieve.tails, sieve.heads, sieve.ahead)
    _spread(sieve, labels, hops, _IS_GOAL, sieve.heads, sieve.tails, sieve.behind)
    order = labels.count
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
    for column in (sieve.slots, sieve.tails, sieve.heads):
        column.reserve(end - reach)
    sieve.masks.reserve(end - reach)
    sieve.by_asset.reserve(window.assets.top + 1)
    sieve.accounts.reserve((window.accounts.top + 1) * _WORDS)
    _load(window, task, sieve, reach, first, end, _mark_triggers(window, task, sieve, first, end, -1))
    if task.temporal:
        _sift_by_time(sieve)
    elif sieve.size:
        _sift_by_distance(window, sieve, labels, task.max_hops)
    _mark_triggers(window, task, sieve, first, end, 0)
    _deal(sieve)
