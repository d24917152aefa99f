"""One thread's share of a task: claim a group of triggers, gather picks for each, and search its unions."""

from typing import Self

from detectors._native.integers import fetch_add, lowest_bit
from detectors._native.jit import inline, kernel, routine
from detectors._native.memory import Struct
from detectors._native.tables import uses
from detectors._search.closing_times import run_closing_times
from detectors._search.johnson import run_johnson
from detectors._search.locks import run_locks
from detectors._search.read_tarjan import run_read_tarjan
from detectors._search.state import LOCKS, READ_TARJAN, spare_frame, split
from detectors._search.tally import BEST, COUNT, LIST, Tally, make_room
from detectors._stream.abridging import Abridger, abridge, recount, unbundle
from detectors._stream.batch import PARTITION_BITS
from detectors._stream.claims import GROUP, Claim, claim_group, halve
from detectors._stream.encores import Encores, note_costly, recall_picks
from detectors._stream.likeness import has_common_amount
from detectors._stream.picks import Labels, Picks, append, label_picks, narrow_by_distance, sort_unique
from detectors._stream.probe import Probe, gather
from detectors._stream.pursuit import Pursuit, pursue
from detectors._stream.report import Report, write_record
from detectors._stream.reuse import Reuse, consider, may_reuse, run_reuse
from detectors._stream.rule import Task
from detectors._stream.sieve import Sieve, applies, first_in_reach, sift
from detectors._stream.tracer import prefetch_links
from detectors._stream.union import Union, open_union
from detectors._stream.window import NEVER, Window, serial_of, slot_of

ADAPTIVE, ALWAYS_PROBE, PREFER_SIEVE = range(3)

_PROBE_STEP_COST = 8  # in passes of the sieve over one transaction, as measured on the benchmark streams
_SORTING_ALLOWANCE = 2_000_000
_COSTLY_SHARE = 8  # of the steps that make a hub: such a gathering may be worth an encore
_EFFORT_STEPS = 16  # as most of those miss the cache


class State(Struct):
    union: Union
    tally: Tally
    report: Report
    labels: Labels
    probe: Probe
    encores: Encores
    sieve: Sieve
    pursuit: Pursuit
    abridger: Abridger
    reuse: Reuse
    picks: Picks  # the trigger's, in event order and with the trigger among them
    chosen: Picks

    claim: Claim
    sifted: bool
    closer_pick: int  # the next pick to try as the closing transaction
    spent: int  # of the trigger's budget
    sorted_through: int  # picks, summed over the closers tried: quadratic for a late trigger
    steps: int
    closing_transactions: int

    gathering: int
    probe_cost: int  # what probing a whole group took, fading while the sieve runs so that it is measured again


@routine
def _take_group(window: Window, task: Task, state: State) -> bool:
    claim = state.claim
    if not state.sifted and claim.end > claim.first:
        cost = _PROBE_STEP_COST * state.probe.steps * GROUP // (claim.end - claim.first)
        state.probe_cost += (cost - state.probe_cost) >> 2
    state.sifted, state.probe.steps = False, 0
    if not claim_group(window, task, claim):
        return False
    first, end = claim.first, claim.end
    state.steps += GROUP >> 2
    if claim.pending and state.gathering != ALWAYS_PROBE and applies(window, task, end):
        reach = first_in_reach(window, task, first)
        cost = (end - reach) * (3 if task.temporal else 4 + 3 * task.max_hops)
        cost += window.bundles.payments * GROUP  # it would deal them out to each trigger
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
def _conclude(window: Window, task: Task, state: State, out_of_budget: bool) -> None:
    union, tally = state.union, state.tally
    if tally.paths and not fetch_add(task.closes, serial_of(window, union.trigger) - task.first_serial, 1):
        state.closing_transactions += 1
    if out_of_budget or (tally.paths and task.keep):
        picks = state.picks.count if out_of_budget else 0
        if out_of_budget and (
            not picks or state.abridger.count or fetch_add(task.handed_over, 0, picks) + picks > task.most_picks
        ):
            picks = -1
        write_record(window, task, union, state.abridger, tally, state.picks, picks, state.report)
    if out_of_budget:
        union.search.depth, state.picks.count = -1, 0
    tally.paths = tally.ways = tally.kept_count = tally.log_size = 0


@inline
def _probe(window: Window, task: Task, state: State, trigger: int) -> tuple[bool, int]:
    """Whether there may be a cycle, and the steps that count against the allowance."""
    probe, picks, labels, before = state.probe, state.picks, state.labels, state.probe.steps
    steps = recall_picks(window, task, state.encores, picks, trigger)
    if steps:
        probe.steps += steps
        return picks.count > 0, steps
    met, steps = gather(window, task, probe, labels, picks, trigger, 0, task.allowance), probe.steps - before
    if task.hub_degree <= _COSTLY_SHARE * steps and steps <= task.allowance and not window.is_late[trigger]:
        state.steps += 4 * note_costly(window, task, state.encores, probe, labels, state.chosen, trigger, steps)
    return met, steps


@routine
def _gather_picks(window: Window, task: Task, state: State, trigger: int, by_amounts: bool) -> None:
    picks, labels = state.picks, state.labels
    if by_amounts:
        met, steps = pursue(window, task, state.pursuit, labels, picks, trigger)
        state.steps += _EFFORT_STEPS * state.pursuit.effort
    else:
        met, steps = _probe(window, task, state, trigger)
    state.steps += 4 * steps
    if not met or steps > task.allowance:
        picks.count = 0
        if steps > task.allowance:
            _conclude(window, task, state, True)
        return
    if not by_amounts or window.is_late[trigger]:
        label_picks(window, picks, labels, trigger)
        narrow_by_distance(picks, labels.count, task.max_hops)
    state.probe.steps += 2 * picks.count * (not by_amounts)
    append(picks, trigger)
    sort_unique(window, picks)


@routine
def _take_trigger(window: Window, task: Task, state: State) -> None:
    picks, sieve, claim = state.picks, state.sieve, state.claim
    bit, claim.pending = lowest_bit(claim.pending), claim.pending & (claim.pending - 1)
    trigger = state.union.trigger = slot_of(window, claim.first + bit)
    if task.ratio.scale and claim.pending:
        prefetch_links(window, slot_of(window, claim.first + lowest_bit(claim.pending)))
    state.steps += 1
    picks.count = state.closer_pick = state.spent = state.sorted_through = state.abridger.count = 0
    if not (window.is_late[trigger] or _owns(window, task, trigger)):
        return
    if task.same_asset and window.asset[trigger] and uses(window.assets, window.asset[trigger]) < 2:
        return
    if state.sifted and not sieve.counts[bit]:
        return
    by_amounts = task.ratio.scale != 0 and not has_common_amount(window, task, trigger)
    if by_amounts or not state.sifted:
        _gather_picks(window, task, state, trigger, by_amounts)
    else:
        count, start = sieve.counts[bit], sieve.starts[bit]
        picks.slots.reserve(count + 1)
        for pick in range(count):
            picks.slots[pick] = sieve.picked[start + pick]
        picks.slots[count], picks.count = trigger, count + 1
    if picks.count:
        if window.bundles.index.count and not by_amounts:
            steps = unbundle(window, task, state.abridger, picks, trigger, state.sifted)
            state.steps += steps
            state.probe.steps += steps >> 1 if not state.abridger.count else 0  # the sieve would have spared that
        state.closer_pick = picks.count - 1
        while picks.slots[state.closer_pick] != trigger:
            state.closer_pick -= 1


@inline
def _open_tally(task: Task, state: State) -> None:
    state.tally.mode, state.tally.keep = BEST if task.keep else COUNT, task.keep
    make_room(state.union.graph, state.union.search, state.tally)


@routine
def _take_closer(window: Window, task: Task, state: State) -> None:
    picks, pick, abridger, union = state.picks, state.closer_pick, state.abridger, state.union
    state.closer_pick += 1
    if not _owns(window, task, picks.slots[pick]):
        return
    if state.sorted_through > max(task.budget, _SORTING_ALLOWANCE):
        _conclude(window, task, state, True)
        return
    if abridger.count:
        abridge(window, task, abridger, state.labels, picks.slots[pick])
        picks, pick = abridger.picks, abridger.picks.count - 1
    if open_union(window, task, union, picks, pick, state.chosen, state.labels):
        _open_tally(task, state)
        consider(
            task, state.reuse, union, state.tally, may_reuse(task, union, state.chosen.count) and not abridger.count
        )
        if abridger.count:
            abridger.log.mode = LIST
            make_room(union.graph, union.search, abridger.log)
    state.steps += 4 * pick
    state.sorted_through += pick


@inline
def _search(window: Window, task: Task, state: State, steps: int) -> int:
    graph, search, abridger = state.union.graph, state.union.search, state.abridger
    if state.spent >= state.reuse.due:
        return run_reuse(task, state.reuse, state.union, state.tally, steps, state.spent)
    tally, steps = abridger.log if abridger.count else state.tally, min(steps, state.reuse.due - state.spent)
    steps = 1 if abridger.count else steps  # so that where a budget ends it does not depend on the slices
    if search.engine == LOCKS:
        taken = run_locks(graph, search, tally, steps)
    elif search.engine == READ_TARJAN:
        taken = run_read_tarjan(graph, search, tally, steps)
    elif task.temporal:
        taken = run_closing_times(graph, search, tally, steps)
    else:
        taken = run_johnson(graph, search, tally, steps)
    return taken + (recount(window, task, abridger, state.union, state.tally) if abridger.log.log_size else 0)


@kernel
def _advance(window: Window, task: Task, state: State, steps: int) -> bool:
    search, stop = state.union.search, state.steps + steps
    while state.steps < stop:
        if search.depth >= 0:
            taken = _search(window, task, state, min(stop - state.steps, task.budget - state.spent))
            state.steps += taken
            state.spent += taken
            if search.depth < 0 or state.spent >= task.budget:
                _conclude(window, task, state, search.depth >= 0)
        elif state.closer_pick < state.picks.count:
            _take_closer(window, task, state)
        elif state.claim.pending:
            _take_trigger(window, task, state)
        elif not _take_group(window, task, state):
            return False
    return True


@kernel
def _share(task: Task, victim: State, thief: State) -> bool:
    """Give away part of the running search, or else the later half of the group's triggers.

    A search under a budget is never split, so that where it stops does not depend on timing.
    """
    may_split = task.budget == NEVER and victim.reuse.due == NEVER and not victim.abridger.count
    frame = spare_frame(victim.union.search) if may_split else -1
    if frame >= 0:
        thief.union.copy_from(victim.union)
        split(victim.union.search, thief.union.search, frame)
        thief.spent, thief.abridger.count, thief.reuse.due = 0, 0, NEVER
        _open_tally(task, thief)
        return True
    if not victim.claim.pending or victim.union.search.depth < 0:
        return False
    thief.sifted, thief.probe.steps = False, 0
    halve(victim.claim, thief.claim)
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
