"""Choose how to gather a trigger's picks under a `hop_ratio`.

Where most amounts are alike, the ratio rules out little, and going by transactions costs many times as much as going by
accounts. So the probe, which ignores amounts, may look for any way back first. It lives on *credit*: a small share of
the work that has found nothing, and what it has saved.
"""

from detectors._native.jit import inline, routine
from detectors._native.memory import Struct
from detectors._stream.chase import Chase, chase_amounts
from detectors._stream.picks import Labels, Picks
from detectors._stream.probe import Probe, gather
from detectors._stream.rule import Task
from detectors._stream.tracer import Tracer, trace
from detectors._stream.window import Window

_PICK_STEPS = 16  # to label, narrow and sort one
_SHARE_BITS = 5
_MOST_FAILURES = 8  # that the credit can pay for


class Pursuit(Struct):
    tracer: Tracer
    chase: Chase
    probe: Probe
    usual: int  # steps that it takes, of late, to find nothing by amounts
    credit: int
    spared_in: int  # steps in which the probe ruled out the last trigger, as the sieve would have; or 0
    effort: int  # all steps for the last trigger, whether they count against the allowance or not


@routine
def _has_no_way(
    window: Window, task: Task, pursuit: Pursuit, labels: Labels, picks: Picks, trigger: int, most: int
) -> bool:
    probe = pursuit.probe
    probe.steps = 0
    met = gather(window, task, probe, labels, picks, trigger, 0, most)
    pursuit.effort += probe.steps
    return not met and probe.steps <= most


@inline
def _by_amounts(
    window: Window, task: Task, pursuit: Pursuit, labels: Labels, picks: Picks, trigger: int
) -> tuple[bool, int]:
    tracer = pursuit.tracer
    if not window.is_late[trigger]:
        is_traced = trace(window, task, tracer, picks, trigger)
        pursuit.effort += tracer.tried
        if is_traced:
            return picks.count > 0, tracer.step_count // 2 + _PICK_STEPS * picks.count
    met = chase_amounts(window, task, pursuit.chase, labels, picks, trigger)
    return met, pursuit.chase.steps + _PICK_STEPS * picks.count * met


@routine
def pursue(
    window: Window, task: Task, pursuit: Pursuit, labels: Labels, picks: Picks, trigger: int
) -> tuple[bool, int]:
    """Whether there may be a cycle, and the steps that count against the allowance."""
    most, pursuit.effort, pursuit.spared_in = min(pursuit.usual, task.allowance), 0, 0
    if pursuit.credit >= most > task.hub_degree >> 3:
        is_spared = _has_no_way(window, task, pursuit, labels, picks, trigger, most)
        pursuit.credit = min(pursuit.credit + most * is_spared - pursuit.effort, _MOST_FAILURES * most)
        if is_spared:
            pursuit.usual -= pursuit.usual >> 8  # so that it is measured again
            pursuit.spared_in = pursuit.effort
            return False, 0
    before = pursuit.effort
    met, steps = _by_amounts(window, task, pursuit, labels, picks, trigger)
    if not met:
        wasted = pursuit.effort - before + steps
        pursuit.usual += (wasted - pursuit.usual) >> 3
        pursuit.credit += wasted >> _SHARE_BITS
    # Or else it would depend on the credit whether a search runs out of its budget.
    if steps > task.allowance and _has_no_way(window, task, pursuit, labels, picks, trigger, task.allowance):
        pursuit.effort, pursuit.credit = pursuit.effort + steps, pursuit.credit + steps
        return False, 0
    return met, steps
