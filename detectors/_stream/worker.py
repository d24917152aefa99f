"""One thread's share of a task: claim a group of triggers, gather picks for each, and search its unions."""

from typing import Self

from detectors._native.integers import fetch_add
from detectors._native.jit import inline, kernel, routine
from detectors._native.memory import Struct
from detectors._search.closing_times import run_closing_times
from detectors._search.johnson import run_johnson
from detectors._search.locks import run_locks
from detectors._search.read_tarjan import run_read_tarjan
from detectors._search.state import LOCKS, READ_TARJAN, spare_frame, split
from detectors._search.tally import BEST, COUNT, Tally, make_room
from detectors._stream.batch import PARTITION_BITS
from detectors._stream.picks import Labels, Picks, append, label_picks, narrow_by_distance, sort_unique
from detectors._stream.probe import Probe, gather
from detectors._stream.report import Report, write_record
from detectors._stream.rule import Task
from detectors._stream.sieve import GROUP, Sieve, applies, first_in_reach, sift
from detectors._stream.tables import uses
from detectors._stream.union import Union, open_union
from detectors._stream.window import IN, NEVER, OUT, UNSEARCHED, Window, degree, serial_of, slot_of

ADAPTIVE, ALWAYS_PROBE, PREFER_SIEVE = range(3)

_PROBE_STEP_COST = 8  # in passes of the sieve over one transaction, as measured on the benchmark streams
_SORTING_ALLOWANCE = 2_000_000


class State(Struct):
    union: Union
    tally: Tally
    report: Report
    labels: Labels
    probe: Probe
    sieve: Sieve
    picks: Picks  # the trigger's, in event order and with the trigger among them
    chosen: Picks

    group_first: int
    group_end: int
    serial: int  # the next trigger
    sifted: bool
    closer_pick: int  # the next pick to try as the closing transaction
    spent: int  # of the trigger's budget
    sorted_through: int  # picks, summed over the closers tried: quadratic for a late trigger
    steps: int
    closing_transactions: int

    gathering: int
    probe_cost: int  # what probing a whole group took, fading while the sieve runs so that it is measured again


@kernel
def open_task(window: Window, task: Task, first_serial: int) -> None:
    """Offer the threads every trigger from `first_serial` on."""
    task.first_serial, task.end_serial = max(first_serial, window.oldest), window.next_serial
    task.claimed.reserve(2)
    task.claimed[0] = task.claimed[1] = 0
    task.closes.reserve(task.end_serial - task.first_serial)
    for index in range(task.end_serial - task.first_serial):
        task.closes[index] = 0


@routine
def _take_group(window: Window, task: Task, state: State) -> bool:
    if not state.sifted and state.group_end > state.group_first:
        cost = _PROBE_STEP_COST * state.probe.steps * GROUP // (state.group_end - state.group_first)
        state.probe_cost += (cost - state.probe_cost) >> 2
    first = task.first_serial + fetch_add(task.claimed, 0, GROUP)
    end = min(first + GROUP, task.end_serial)
    state.group_first = state.serial = first
    state.group_end, state.sifted, state.probe.steps = end, False, 0
    if first >= end:
        state.group_first = state.group_end = state.serial = 0
        return False
    if state.gathering != ALWAYS_PROBE and applies(window, task, end):
        reach = first_in_reach(window, task, first)
        cost = (end - reach) * (3 if task.temporal else 4 + 3 * task.max_hops)
        if state.gathering == PREFER_SIEVE or cost * GROUP < state.probe_cost * (end - first):
            sift(window, task, state.sieve, state.labels, reach, first, end)
            state.sifted = True
            state.probe_cost -= state.probe_cost >> 8
            state.steps += cost >> 2
    return True


@inline
def _owns(window: Window, task: Task, slot: int) -> bool:
    return task.owns_all or task.owned[window.position[slot] & ((1 << PARTITION_BITS) - 1)] != 0


@routine
def _probe_picks(window: Window, task: Task, state: State, trigger: int) -> None:
    picks, labels, before = state.picks, state.labels, state.probe.steps
    met = gather(window, task, state.probe, labels, picks, trigger)
    state.steps += 4 * (state.probe.steps - before)
    if not met:
        picks.count = 0
        return
    label_picks(window, picks, labels, trigger)
    narrow_by_distance(picks, labels.count, task.max_hops)
    state.probe.steps += 2 * picks.count
    append(picks, trigger)
    sort_unique(window, picks)
    while picks.slots[state.closer_pick] != trigger:
        state.closer_pick += 1


@routine
def _take_trigger(window: Window, task: Task, state: State) -> None:
    picks, sieve, bit = state.picks, state.sieve, state.serial - state.group_first
    trigger = state.union.trigger = slot_of(window, state.serial)
    state.serial += 1
    state.steps += 1
    picks.count = state.closer_pick = state.spent = state.sorted_through = 0
    if not window.rules[trigger] & task.bit or not (window.is_late[trigger] or _owns(window, task, trigger)):
        return
    if window.is_late[trigger] == UNSEARCHED:
        return
    if task.same_asset and window.asset[trigger] and uses(window.assets, window.asset[trigger]) < 2:
        return
    if not state.sifted:
        if degree(window, window.target[trigger], OUT) and degree(window, window.source[trigger], IN):
            _probe_picks(window, task, state, trigger)
    elif sieve.counts[bit]:
        count, start = sieve.counts[bit], sieve.starts[bit]
        picks.slots.reserve(count + 1)
        for pick in range(count):
            picks.slots[pick] = sieve.picked[start + pick]
        picks.slots[count] = trigger
        picks.count, state.closer_pick = count + 1, count


@inline
def _open_tally(task: Task, state: State) -> None:
    state.tally.mode, state.tally.keep = BEST if task.keep else COUNT, task.keep
    make_room(state.union.graph, state.union.search, state.tally)


@routine
def _conclude(window: Window, task: Task, state: State, out_of_budget: bool) -> None:
    union, tally = state.union, state.tally
    if tally.paths and not fetch_add(task.closes, serial_of(window, union.trigger) - task.first_serial, 1):
        state.closing_transactions += 1
    if out_of_budget or (tally.paths and task.keep):
        picks = state.picks.count if out_of_budget else 0
        if picks and fetch_add(task.claimed, 1, picks) + picks > task.most_picks:
            picks = -1
        write_record(window, union, tally, state.picks, picks, state.report)
    if out_of_budget:
        union.search.depth, state.picks.count = -1, 0
    tally.paths = tally.ways = tally.kept_count = tally.log_size = 0


@kernel
def _advance(window: Window, task: Task, state: State, steps: int) -> bool:
    union, search, stop = state.union, state.union.search, state.steps + steps
    while state.steps < stop:
        if search.depth >= 0:
            allowed = min(stop - state.steps, task.budget - state.spent)
            if search.engine == LOCKS:
                taken = run_locks(union.graph, search, state.tally, allowed)
            elif search.engine == READ_TARJAN:
                taken = run_read_tarjan(union.graph, search, state.tally, allowed)
            elif task.temporal:
                taken = run_closing_times(union.graph, search, state.tally, allowed)
            else:
                taken = run_johnson(union.graph, search, state.tally, allowed)
            state.steps += taken
            state.spent += taken
            if search.depth < 0 or state.spent >= task.budget:
                _conclude(window, task, state, search.depth >= 0)
        elif state.closer_pick < state.picks.count:
            pick = state.closer_pick
            state.closer_pick += 1
            if not _owns(window, task, state.picks.slots[pick]):
                continue
            if state.sorted_through > max(task.budget, _SORTING_ALLOWANCE):
                _conclude(window, task, state, True)
            elif open_union(window, task, union, state.picks, pick, state.chosen, state.labels):
                _open_tally(task, state)
            state.steps += 4 * pick
            state.sorted_through += pick
        elif state.serial < state.group_end:
            _take_trigger(window, task, state)
        elif not _take_group(window, task, state):
            return False
    return True


@kernel
def _share(task: Task, victim: State, thief: State) -> bool:
    """A search under a budget is never split, so that where it stops does not depend on timing."""
    frame = spare_frame(victim.union.search) if task.budget == NEVER else -1
    if frame < 0:
        return False
    thief.union.copy_from(victim.union)
    split(victim.union.search, thief.union.search, frame)
    thief.spent = 0
    _open_tally(task, thief)
    return True


class StreamWorker:
    """A `crew.Worker` for one rule. Its findings stay in `state.report` until the task is done."""

    def __init__(self, window: Window, task: Task, gathering: int) -> None:
        self._window, self._task = window, task
        self.state = State()
        self.state.union.search.depth = -1
        self.state.gathering = gathering

    def advance(self, steps: int) -> bool:
        return _advance(self._window, self._task, self.state, steps)

    def share_with(self, thief: Self) -> bool:
        return _share(self._task, self.state, thief.state)

    def take_output(self) -> None:
        return None
