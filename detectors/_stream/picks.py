"""Picks: the transactions that may be on a cycle with one trigger, and the passes that narrow them down."""

from detectors._native.jit import inline, routine
from detectors._native.memory import Int32s, Struct
from detectors._search.state import UNBOUNDED
from detectors._stream.window import Window, precedes

START, GOAL = 0, 1
"""The local numbers of the closing transaction's target and source."""


class Labels(Struct):
    """Small local numbers for the few accounts that one search meets."""

    of: Int32s  # per account: its number plus 1, or 0
    accounts: Int32s
    count: int


@routine
def reset_labels(window: Window, labels: Labels, most: int) -> None:
    """Forget all labels, and make room for `most` new ones."""
    for local in range(labels.count):
        labels.of[labels.accounts[local]] = 0
    labels.count = 0
    labels.of.reserve(window.accounts.top + 1)
    labels.accounts.reserve(most + 1)


@inline
def label(labels: Labels, account: int) -> int:
    """The account's local number. Free of branches, as whether it is new cannot be predicted."""
    known, count = labels.of[account], labels.count
    labels.accounts[count] = account
    labels.count = count + (known == 0)
    local = known - 1 if known else count
    labels.of[account] = local + 1
    return local


class Picks(Struct):
    slots: Int32s
    count: int
    tails: Int32s  # local numbers, once labelled
    heads: Int32s
    keys: Int32s
    hops: Int32s  # fewest hops from the start up to this one; after narrowing by time, from this one to the goal

    ahead: Int32s  # scratch, per local number
    behind: Int32s
    first: Int32s
    queue: Int32s
    following: Int32s  # scratch, per pick


@inline
def append(picks: Picks, slot: int) -> None:
    picks.slots.reserve(picks.count + 1)
    picks.slots[picks.count] = slot
    picks.count += 1


@routine
def start_labels(window: Window, picks: Picks, labels: Labels, closer: int, most: int) -> None:
    """Make room for `most` labelled picks, and label the ends of `closer`."""
    reset_labels(window, labels, 2 * most + 2)
    label(labels, window.target[closer])
    label(labels, window.source[closer])
    for per_pick in (picks.slots, picks.tails, picks.heads, picks.keys, picks.hops, picks.following):
        per_pick.reserve(most + 1)
    for per_account in (picks.ahead, picks.behind, picks.first, picks.queue):
        per_account.reserve(2 * most + 3)


@routine
def label_picks(window: Window, picks: Picks, labels: Labels, closer: int) -> None:
    start_labels(window, picks, labels, closer, picks.count)
    for pick in range(picks.count):
        picks.tails[pick] = label(labels, window.source[picks.slots[pick]])
        picks.heads[pick] = label(labels, window.target[picks.slots[pick]])


@inline
def move(picks: Picks, source: int, target: int) -> None:
    picks.slots[target], picks.keys[target] = picks.slots[source], picks.keys[source]
    picks.tails[target], picks.heads[target] = picks.tails[source], picks.heads[source]


@routine
def _measure(picks: Picks, order: int, tails: Int32s, heads: Int32s, root: int, distance: Int32s) -> None:
    for local in range(order):
        picks.first[local], distance[local] = -1, UNBOUNDED
    for pick in range(picks.count):
        picks.following[pick] = picks.first[tails[pick]]
        picks.first[tails[pick]] = pick
    picks.queue[0], distance[root] = root, 0
    done, queued = 0, 1
    while done < queued:
        tail = picks.queue[done]
        done += 1
        pick = picks.first[tail]
        while pick >= 0:
            if distance[heads[pick]] == UNBOUNDED:
                distance[heads[pick]] = distance[tail] + 1
                picks.queue[queued] = heads[pick]
                queued += 1
            pick = picks.following[pick]


@routine
def narrow_by_distance(picks: Picks, order: int, max_hops: int) -> None:
    """Keep the picks on a walk of at most `max_hops` from the start to the goal, in any order of times."""
    _measure(picks, order, picks.tails, picks.heads, START, picks.ahead)
    _measure(picks, order, picks.heads, picks.tails, GOAL, picks.behind)
    kept = 0
    for pick in range(picks.count):
        useful = picks.ahead[picks.tails[pick]] + 1 + picks.behind[picks.heads[pick]] <= max_hops
        move(picks, pick, kept)
        kept += useful
    picks.count = kept


@inline
def _fill(vector: Int32s, count: int) -> None:
    for index in range(count):
        vector[index] = UNBOUNDED


@routine
def narrow_by_time(picks: Picks, order: int, max_hops: int, forced: int) -> None:
    """Keep the picks on a walk with increasing keys: one pass forward, one backward, over picks in event order.

    If `forced` is the slot of a pick, walks that step over it in time are dropped too.
    """
    keys, tails, heads, hops, ahead, behind = (
        picks.keys,
        picks.tails,
        picks.heads,
        picks.hops,
        picks.ahead,
        picks.behind,
    )
    _fill(ahead, order)
    ahead[START], applied = 0, 0
    for pick in range(picks.count):
        while keys[applied] < keys[pick]:
            if picks.slots[applied] == forced:
                _fill(ahead, order)
            ahead[heads[applied]] = min(ahead[heads[applied]], hops[applied])
            applied += 1
        hops[pick] = min(ahead[tails[pick]] + 1, UNBOUNDED)
    _fill(behind, order)
    behind[GOAL], applied = 0, picks.count - 1
    for pick in range(picks.count - 1, -1, -1):
        while keys[applied] > keys[pick]:
            if picks.slots[applied] == forced:
                _fill(behind, order)
            behind[tails[applied]] = min(behind[tails[applied]], hops[applied])
            applied -= 1
        remaining = behind[heads[pick]]
        hops[pick] = remaining + 1 if hops[pick] + remaining <= max_hops else UNBOUNDED
    kept = 0
    for pick in range(picks.count):
        remaining = hops[pick]
        move(picks, pick, kept)
        hops[kept] = remaining
        kept += remaining < UNBOUNDED
    picks.count = kept


@routine
def sort_unique(window: Window, picks: Picks) -> None:
    """Put the slots in event order and drop repeats: a bottom-up merge sort."""
    count, width = picks.count, 1
    picks.following.reserve(count)
    source, target = picks.slots, picks.following
    while width < count:
        for low in range(0, count, 2 * width):
            middle, high = min(low + width, count), min(low + 2 * width, count)
            if middle == high or precedes(window, source[middle - 1], source[middle]):  # as a bundle's are
                for at in range(low, high):
                    target[at] = source[at]
                continue
            left, right = low, middle
            for at in range(low, high):
                if right == high or (left < middle and precedes(window, source[left], source[right])):
                    target[at] = source[left]
                    left += 1
                else:
                    target[at] = source[right]
                    right += 1
        source, target = target, source
        width *= 2
    picks.count, previous = 0, 0
    for at in range(count):
        if source[at] != previous:
            previous = picks.slots[picks.count] = source[at]
            picks.count += 1
