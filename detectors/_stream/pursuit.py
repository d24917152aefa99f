"""Gather a trigger's picks by following amounts: with the tracer, or else the chase."""

from detectors._native.jit import routine
from detectors._native.memory import Struct
from detectors._stream.chase import Chase, chase_amounts
from detectors._stream.picks import Labels, Picks
from detectors._stream.probe import Probe, gather
from detectors._stream.rule import Task
from detectors._stream.tracer import Tracer, trace
from detectors._stream.window import Window

_PICK_STEPS = 16  # to label, narrow and sort one


class Pursuit(Struct):
    tracer: Tracer
    chase: Chase
    probe: Probe
    effort: int  # steps for the last trigger that do not count against the allowance


@routine
def pursue(
    window: Window, task: Task, pursuit: Pursuit, labels: Labels, picks: Picks, trigger: int
) -> tuple[bool, int]:
    """Whether there may be a cycle, and the steps that count against the allowance."""
    tracer, probe, pursuit.effort = pursuit.tracer, pursuit.probe, 0
    if not window.is_late[trigger]:
        is_traced, pursuit.effort = trace(window, task, tracer, picks, trigger), tracer.tried
        if is_traced:
            return picks.count > 0, tracer.step_count // 2 + _PICK_STEPS * picks.count
    met = chase_amounts(window, task, pursuit.chase, labels, picks, trigger)
    steps, probe.steps = pursuit.chase.steps + _PICK_STEPS * picks.count * met, 0
    if steps > task.allowance:  # before it gives up: is there any way back at all, whatever the amounts?
        has_way = gather(window, task, probe, labels, picks, trigger, 0, task.allowance)
        if not has_way and probe.steps <= task.allowance:
            pursuit.effort += steps
            return False, probe.steps
    return met, steps
