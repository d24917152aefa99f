"""Gather one trigger's picks under a `hop_ratio`, by following amounts from both ends.

Whether a hop can be taken depends on the transaction before it, so the nodes here are transactions, not accounts. One
side goes forward from the trigger's target and one backward from the trigger, each in order of time and whichever has
cost less. Once they cross in time, each path has a transaction that both have reached. As in the probe, one hub need
never be scanned: each side then runs to its end, and they meet there.
"""

from detectors._native.integers import LANES, lowest_bit, mix, shift_right, within
from detectors._native.jit import inline, routine
from detectors._native.memory import Int32s, Int64s, Struct
from detectors._search.state import UNBOUNDED
from detectors._stream.bundles import far_end, first_bundle, members, next_bundle
from detectors._stream.levels import HIGHEST, ZERO, levels_next_to
from detectors._stream.picks import Labels, Picks, append, label, reset_labels
from detectors._stream.rule import Task
from detectors._stream.window import IN, OUT, Window, entry_slot, precedes, serial_of, span

_SLOT, _TIME, _LEVEL, _PLACE, _NEXT, _ACCOUNT = range(6)  # a node is named by where its fields start
_HOPS, _FIELDS = _ACCOUNT + 2, _ACCOUNT + 4  # for each side, the account to go on from and the hops so far, or 0
_LONG = 64  # entries, from which a list is searched by time first
_NODE_STEPS = 4
_HEAD_START = 48  # for the backward side, which begins with one amount where the other begins with any
_SEEN_FIELDS, _SEEN_ACCOUNTS = 4, 16


class Side(Struct):
    heap: Int32s  # the nodes to go on from, the next in time first
    waiting: int
    done: Int32s
    done_count: int
    steps: int
    is_at_pivot: bool
    seen: Int64s  # of a few long lists: the account, and the levels and hops for which it has been scanned


class Chase(Struct):
    forward: Side
    backward: Side
    nodes: Int64s  # the first is unused
    size: int
    table: Int32s  # of the nodes by their slots, with open addressing
    bits: int
    meetings: Int32s
    meeting_count: int
    useful: Int32s  # per local number, a list of nodes
    start_count: int  # accounts at which a cycle may start; past the first, they are labelled

    trigger: int
    before: int  # its serial
    start: int
    goal: int
    level: int
    earliest: int
    latest: int
    lowest: int  # of the levels that can lead to the trigger's
    highest: int
    pivot: int
    is_crossing: bool
    steps: int


@inline
def _new_node(chase: Chase, slot: int, time: int, level: int) -> int:
    node, nodes = chase.size, chase.nodes
    chase.size = node + _FIELDS
    nodes.reserve(chase.size)
    nodes[node + _SLOT], nodes[node + _TIME], nodes[node + _LEVEL] = slot, time, level
    nodes[node + _PLACE] = nodes[node + _HOPS + OUT] = nodes[node + _HOPS + IN] = 0
    nodes[node + _NEXT] = -1
    return node


@inline
def _place_of(chase: Chase, slot: int) -> int:
    place = shift_right(mix(0, slot), 64 - chase.bits)
    while chase.table[place] and chase.nodes[chase.table[place] + _SLOT] != slot:
        place = (place + 1) & ((1 << chase.bits) - 1)
    return place


@inline
def _empty_table(chase: Chase) -> None:
    for node in range(_FIELDS, chase.size, _FIELDS):
        chase.table[chase.nodes[node + _PLACE]] = 0


@routine
def _widen_table(chase: Chase) -> None:
    _empty_table(chase)
    chase.bits += 2
    chase.table.reserve(1 << chase.bits)
    for node in range(_FIELDS, chase.size, _FIELDS):
        if chase.nodes[node + _SLOT]:
            place = chase.nodes[node + _PLACE] = _place_of(chase, chase.nodes[node + _SLOT])
            chase.table[place] = node


@inline
def _is_before(window: Window, chase: Chase, a: int, b: int) -> bool:
    """A start has no slot, and comes before all of its time."""
    nodes = chase.nodes
    if nodes[a + _TIME] != nodes[b + _TIME]:
        return nodes[a + _TIME] < nodes[b + _TIME]
    return nodes[b + _SLOT] != 0 and (nodes[a + _SLOT] == 0 or precedes(window, nodes[a + _SLOT], nodes[b + _SLOT]))


@inline
def _is_sooner(window: Window, chase: Chase, way: int, a: int, b: int) -> bool:
    return _is_before(window, chase, a if way == OUT else b, b if way == OUT else a)


@inline
def _push(window: Window, chase: Chase, side: Side, way: int, node: int) -> None:
    at = side.waiting
    side.waiting = at + 1
    side.heap.reserve(at + 1)
    while at and _is_sooner(window, chase, way, node, side.heap[(at - 1) >> 1]):
        side.heap[at] = side.heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    side.heap[at] = node


@inline
def _pop(window: Window, chase: Chase, side: Side, way: int) -> int:
    heap, count = side.heap, side.waiting - 1
    first, last, at, side.waiting = heap[0], heap[count], 0, count
    while 2 * at + 1 < count:
        child = 2 * at + 1
        child += child + 1 < count and _is_sooner(window, chase, way, heap[child + 1], heap[child])
        if not _is_sooner(window, chase, way, heap[child], last):
            break
        heap[at], at = heap[child], child
    heap[at] = last
    return first


@inline
def _meet(chase: Chase, node: int) -> None:
    chase.meetings.reserve(chase.meeting_count + 1)
    chase.meetings[chase.meeting_count] = node
    chase.meeting_count += 1


@inline
def _reach(
    window: Window, task: Task, chase: Chase, labels: Labels, way: int, parent: int, at: int, account: int
) -> None:
    """The entry at `at`, which leads to `account`, has a fitting level."""
    nodes, slot = chase.nodes, entry_slot(window.entries.words[at])
    time, since, hops = window.time[slot], nodes[parent + _TIME], nodes[parent + _HOPS + way] + 1
    if time < (since if way == OUT else chase.earliest) or time > (chase.latest if way == OUT else since):
        return
    is_tied = time == since and nodes[parent + _SLOT] != 0
    if is_tied and (task.strict or precedes(window, slot, nodes[parent + _SLOT]) == (way == OUT)):
        return
    if account == (chase.start if way == OUT else chase.goal) or serial_of(window, slot) >= chase.before:
        return
    if not window.rules[slot] & task.bit or (task.same_asset and window.asset[slot] != window.asset[chase.trigger]):
        return
    side, other = (chase.forward, chase.backward) if way == OUT else (chase.backward, chase.forward)
    place, is_last = _place_of(chase, slot), account == (chase.goal if way == OUT else chase.start)
    node = chase.table[place]
    if not node:
        is_passed = chase.is_crossing and (time - nodes[other.heap[0] + _TIME]) * (1 - 2 * way) > 0
        if is_passed or (hops == task.max_hops and not is_last and chase.start_count == 1):
            return
        node = chase.table[place] = _new_node(chase, slot, time, window.levels[at])
        nodes[node + _PLACE] = place
        if chase.size > _FIELDS << (chase.bits - 2):
            _widen_table(chase)
    side.steps += _NODE_STEPS
    if nodes[node + _HOPS + way]:
        nodes[node + _HOPS + way] = min(nodes[node + _HOPS + way], hops)
        return
    nodes[node + _HOPS + way], nodes[node + _ACCOUNT + way] = hops, account
    if way == OUT:
        low, high = levels_next_to(task.ratio, OUT, nodes[node + _LEVEL])
        is_end = is_last and low <= chase.level <= high
    else:
        is_end = is_last or (chase.start_count > 1 and labels.of[account] != 0)
    if is_end or nodes[node + _HOPS + 1 - way]:
        _meet(chase, node)
    if not is_last:
        _push(window, chase, side, way, node)


@inline
def _first_from(window: Window, head: int, tail: int, time: int) -> int:
    while head < tail:
        middle = (head + tail) >> 1
        if window.time[entry_slot(window.entries.words[middle])] < time:
            head = middle + 1
        else:
            tail = middle
    return head


@inline
def _was_scanned(side: Side, account: int, low: int, high: int, hops: int) -> bool:
    """Nodes come in order of time, so an earlier scan saw all that this one would. Notes this one otherwise."""
    seen, at = side.seen, account % _SEEN_ACCOUNTS * _SEEN_FIELDS
    if seen[at] == account and low <= seen[at + 2] and seen[at + 1] <= high:
        if seen[at + 1] <= low and high <= seen[at + 2] and seen[at + 3] <= hops:
            return True
        if seen[at + 3] == hops:
            low, high = min(low, seen[at + 1]), max(high, seen[at + 2])
    seen[at], seen[at + 1], seen[at + 2], seen[at + 3] = account, low, high, hops
    return False


@inline
def _go_on(window: Window, task: Task, chase: Chase, labels: Labels, way: int) -> None:
    """From the side's next node."""
    side, nodes = chase.forward if way == OUT else chase.backward, chase.nodes
    node = _pop(window, chase, side, way)
    account, hops, time = nodes[node + _ACCOUNT + way], nodes[node + _HOPS + way], nodes[node + _TIME]
    side.done.reserve(side.done_count + 1)
    side.done[side.done_count] = node
    side.done_count += 1
    side.steps += _NODE_STEPS
    side.is_at_pivot |= account == chase.pivot
    low, high = levels_next_to(task.ratio, way, nodes[node + _LEVEL]) if nodes[node + _SLOT] else (ZERO, HIGHEST)
    low, high = max(low, chase.lowest), min(high, chase.highest)
    if account == chase.pivot or hops >= task.max_hops or low > high:
        return
    (head, tail), bundle, other = span(window, account, way), first_bundle(window, account, way), 0
    if tail - head > _LONG or bundle:
        if _was_scanned(side, account, low, high, hops):
            return
        if tail - head > 4 * _LONG:
            head = _first_from(window, head, tail, time if way == OUT else chase.earliest)
            tail = _first_from(window, head, tail, (chase.latest if way == OUT else time) + 1)
    while True:
        side.steps += (tail - head) >> 3
        for first in range(head, tail, LANES):
            fitting = within(window.levels, first, low, high) & ((1 << min(tail - first, LANES)) - 1)
            while fitting:
                at = first + lowest_bit(fitting)
                fitting &= fitting - 1
                _reach(window, task, chase, labels, way, node, at, other or window.entries.words[at] >> 32)
        if not bundle:
            return
        (head, tail), other = members(window, bundle), far_end(window, bundle, way)
        bundle = next_bundle(window, bundle, way)


@routine
def _go_forward(window: Window, task: Task, chase: Chase, labels: Labels) -> None:
    _go_on(window, task, chase, labels, OUT)


@inline
def _next_cost(window: Window, chase: Chase, side: Side, way: int) -> int:
    """About how many entries the side's next node has to scan."""
    account = chase.nodes[side.heap[0] + _ACCOUNT + way]
    head, tail = span(window, account, way)
    return 0 if account == chase.pivot else tail - head


@routine
def _clear(chase: Chase) -> None:
    chase.steps += chase.forward.steps + chase.backward.steps
    chase.table.reserve(256)
    _empty_table(chase)
    chase.size, chase.bits, chase.meeting_count = _FIELDS, 8, 0
    for side in (chase.forward, chase.backward):
        side.waiting = side.done_count = side.steps = 0
        side.is_at_pivot = False
        side.seen.reserve(_SEEN_ACCOUNTS * _SEEN_FIELDS)
        for at in range(0, _SEEN_ACCOUNTS * _SEEN_FIELDS, _SEEN_FIELDS):
            side.seen[at] = 0


@inline
def _root(window: Window, chase: Chase, way: int, slot: int, time: int, account: int) -> None:
    node = _new_node(chase, slot, time, chase.level)
    chase.nodes[node + _ACCOUNT + way] = account
    _push(window, chase, chase.forward if way == OUT else chase.backward, way, node)


@routine
def _find_closers(window: Window, task: Task, chase: Chase, labels: Labels, picks: Picks) -> bool:
    """After a late trigger, any later hop may close a cycle that starts at its target. True if one ends at the goal."""
    time, returns = window.time[chase.trigger], False
    chase.latest, chase.lowest, chase.highest, chase.is_crossing = time + task.window, ZERO, HIGHEST, False
    chase.start_count = 2  # so that a last hop counts wherever it leads
    _clear(chase)
    _root(window, chase, OUT, chase.trigger, time, chase.start)
    while chase.forward.waiting and chase.forward.steps <= task.allowance:
        _go_forward(window, task, chase, labels)
    reset_labels(window, labels, chase.size // _FIELDS + 1)
    label(labels, chase.start)
    for node in range(2 * _FIELDS, chase.size, _FIELDS):
        account = chase.nodes[node + _ACCOUNT + OUT]
        append(picks, chase.nodes[node + _SLOT])
        returns |= account == chase.goal
        label(labels, chase.start if account == chase.goal else account)
    return returns


@inline
def _begin(window: Window, chase: Chase, labels: Labels, pivot: int) -> None:
    _clear(chase)
    chase.pivot, chase.is_crossing = pivot, not pivot
    _root(window, chase, IN, chase.trigger, chase.latest, chase.goal)
    for local in range(chase.start_count):
        _root(window, chase, OUT, 0, chase.earliest, labels.accounts[local] if local else chase.start)


@inline
def _converge(window: Window, task: Task, chase: Chase, labels: Labels) -> None:
    forward, backward, may_pivot, hub = chase.forward, chase.backward, True, 0
    _begin(window, chase, labels, 0)
    while chase.steps + forward.steps + backward.steps <= task.allowance:
        if (not forward.waiting and not forward.is_at_pivot) or (not backward.waiting and not backward.is_at_pivot):
            return
        if not chase.pivot and not _is_before(window, chase, forward.heap[0], backward.heap[0]):
            return
        if not forward.waiting and not backward.waiting:
            return
        way, cost = IN, _next_cost(window, chase, backward, IN) if backward.waiting else UNBOUNDED
        if forward.waiting and backward.steps + (cost >> 2) > _HEAD_START + forward.steps:
            ahead = _next_cost(window, chase, forward, OUT)
            if backward.steps + (cost >> 2) > _HEAD_START + forward.steps + (ahead >> 1):
                way, cost = OUT, ahead
        if chase.pivot and forward.steps + backward.steps > hub:
            _begin(window, chase, labels, 0)  # going round the hub costs more than going through it
        elif may_pivot and cost >= task.hub_degree:
            may_pivot, hub = False, cost
            _begin(window, chase, labels, chase.nodes[(forward if way == OUT else backward).heap[0] + _ACCOUNT + way])
        elif way == OUT:
            _go_forward(window, task, chase, labels)
        else:
            _go_on(window, task, chase, labels, IN)


@inline
def _list_useful(window: Window, chase: Chase, labels: Labels, picks: Picks, way: int, node: int) -> None:
    """Under the account from which the side reached it."""
    slot, known = chase.nodes[node + _SLOT], labels.count
    local = label(labels, window.source[slot] if way == OUT else window.target[slot])
    chase.nodes[node + _NEXT] = chase.useful[local] if local < known else 0
    chase.useful[local] = node
    append(picks, slot)


@routine
def _trace_back(window: Window, task: Task, chase: Chase, labels: Labels, picks: Picks, way: int) -> None:
    """Pick the side's nodes that lead to a meeting."""
    side, nodes = chase.forward if way == OUT else chase.backward, chase.nodes
    reset_labels(window, labels, chase.size // _FIELDS)
    chase.useful.reserve(chase.size // _FIELDS + 1)
    for node in range(_FIELDS, chase.size, _FIELDS):
        nodes[node + _NEXT] = -1
    for at in range(chase.meeting_count):
        if nodes[chase.meetings[at] + _NEXT] < 0:
            _list_useful(window, chase, labels, picks, way, chase.meetings[at])
    for at in range(side.done_count - 1, -1, -1):
        node = side.done[at]
        local = labels.of[nodes[node + _ACCOUNT + way]]
        if local and nodes[node + _HOPS + way] and nodes[node + _NEXT] < 0:
            (low, high), child = levels_next_to(task.ratio, way, nodes[node + _LEVEL]), chase.useful[local - 1]
            while child and not (low <= nodes[child + _LEVEL] <= high and _is_sooner(window, chase, way, node, child)):
                child = nodes[child + _NEXT]
                chase.steps += 1
            if child:
                _list_useful(window, chase, labels, picks, way, node)
            if chase.steps > task.allowance:
                return


@routine
def chase_amounts(window: Window, task: Task, chase: Chase, labels: Labels, picks: Picks, trigger: int) -> bool:
    """Like `probe.gather`. Its `steps` start from 0, and are over the task's allowance if it gave up."""
    chase.trigger, chase.before, chase.level = trigger, serial_of(window, trigger), window.level[trigger]
    chase.start, chase.goal, chase.pivot = window.target[trigger], window.source[trigger], 0
    picks.count = chase.steps = chase.forward.steps = chase.backward.steps = 0
    returns = window.is_late[trigger] != 0 and _find_closers(window, task, chase, labels, picks)
    chase.start_count = labels.count if window.is_late[trigger] else 1
    chase.earliest, chase.latest = window.time[trigger] - task.window, window.time[trigger]
    rise, fall = (
        max(task.ratio.most_rise, task.ratio.most_rise * task.max_hops),
        min(task.ratio.least_rise, task.ratio.least_rise * task.max_hops),
    )
    chase.lowest = max(chase.level - rise, ZERO) if chase.level != ZERO else ZERO
    chase.highest = max(min(chase.level - fall, HIGHEST), ZERO)
    _converge(window, task, chase, labels)
    chase.steps += chase.forward.steps + chase.backward.steps
    if chase.forward.is_at_pivot and chase.backward.is_at_pivot:
        for way, side in ((OUT, chase.forward), (IN, chase.backward)):
            for at in range(side.done_count):
                node = side.done[at]
                if chase.nodes[node + _ACCOUNT + way] == chase.pivot and chase.nodes[node + _HOPS + way]:
                    _meet(chase, node)
    if chase.meeting_count:
        _trace_back(window, task, chase, labels, picks, OUT)
        _trace_back(window, task, chase, labels, picks, IN)
    return returns or chase.meeting_count > 0
