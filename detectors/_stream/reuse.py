"""Hand a search that turns out heavy to the memo, and take it back if that finds too little to reuse."""

from detectors._native.integers import plus
from detectors._native.jit import inline, routine
from detectors._native.memory import Int64s, Struct
from detectors._search.graph import Graph
from detectors._search.memo import MOST_VERTICES, Memo, found, longest_found, open_memo, run_memo
from detectors._search.tally import Tally
from detectors._stream.picks import GOAL, START
from detectors._stream.rule import Task
from detectors._stream.union import Union, restart
from detectors._stream.window import NEVER

_TRIAL_STEPS = 1 << 20
_LONGEST_DELAY = 8
_TIMED_STEPS, _UNTIMED_STEPS = 8, 64  # of the memo's, in the time that the plain search takes for a path


class Reuse(Struct):
    memo: Memo
    due: int  # the plain search's steps at which the memo takes over, or `NEVER`
    is_running: bool
    steps: int
    delay: int  # doublings of `due`, as the memo has lately gained too little
    before: Int64s  # the tally's histograms as they were before this search


@inline
def may_reuse(task: Task, union: Union, picks: int) -> bool:
    return picks * picks > task.reuse_steps and union.trigger == union.closer


@routine
def consider(task: Task, reuse: Reuse, union: Union, tally: Tally, is_eligible: bool) -> None:
    """A search has just been opened."""
    reuse.due = task.reuse_steps << reuse.delay if is_eligible and union.graph.order <= MOST_VERTICES else NEVER
    if reuse.due != NEVER:
        reuse.before.reserve(2 * tally.histogram_size)
        for hops in range(tally.histogram_size):
            reuse.before[2 * hops], reuse.before[2 * hops + 1] = tally.paths_by_hops[hops], tally.ways_by_hops[hops]


@routine
def _adopt(task: Task, reuse: Reuse, union: Union, tally: Tally) -> None:
    """Where rings are listed, the plain search starts again, but goes only as far as it takes to find the shortest."""
    for hops in range(tally.histogram_size):
        tally.paths_by_hops[hops], tally.ways_by_hops[hops] = reuse.before[2 * hops], reuse.before[2 * hops + 1]
    tally.paths = tally.ways = tally.kept_count = tally.log_size = listed = max_hops = 0
    for hops in range(task.min_hops, longest_found(reuse.memo) + 1):
        paths, ways = found(reuse.memo, hops)
        if listed < task.keep:
            listed, max_hops = plus(listed, paths), hops
            continue
        tally.paths_by_hops[hops], tally.paths = plus(tally.paths_by_hops[hops], paths), plus(tally.paths, paths)
        tally.ways_by_hops[hops], tally.ways = plus(tally.ways_by_hops[hops], ways), plus(tally.ways, ways)
    union.search.depth = -1
    if listed:
        restart(task, union, max_hops)


@inline
def _least_steps(graph: Graph) -> int:
    """The memo tries each payment after each other one, where the plain search takes a pair's together."""
    members = graph.first[graph.offsets[graph.order]]
    return members * members // graph.order


@routine
def run_reuse(task: Task, reuse: Reuse, union: Union, tally: Tally, steps: int) -> int:
    """Call it once the memo is due, and for as long as it is."""
    if not reuse.is_running:
        if task.temporal and reuse.due and tally.paths * _TIMED_STEPS < _least_steps(union.graph):
            reuse.due *= 2
            return 0
        open_memo(union.graph, reuse.memo, START, GOAL, union.search.max_hops)
        reuse.is_running, reuse.steps = True, 0
    taken = run_memo(union.graph, reuse.memo, steps)
    reuse.steps += taken
    cost = reuse.steps // (_TIMED_STEPS if task.temporal else _UNTIMED_STEPS)  # in paths of the plain search
    if reuse.memo.depth >= 0 and (reuse.steps < _TRIAL_STEPS or reuse.memo.paths > cost):
        return taken
    has_paid = reuse.memo.paths > 2 * (cost + tally.paths)
    reuse.delay = max(reuse.delay - 1, 0) if has_paid else min(reuse.delay + 1, _LONGEST_DELAY)
    if reuse.memo.depth < 0:
        _adopt(task, reuse, union, tally)
    reuse.is_running, reuse.due = False, NEVER
    return taken
