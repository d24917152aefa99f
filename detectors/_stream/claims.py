"""How threads divide a task's triggers: they claim them in groups.

Under a `hop_ratio`, triggers of like amounts follow the same links, which each thread keeps for itself. So there the
triggers also fall into *bands* of levels. A thread has a band of its own, and turns to the others once that is done.
"""

from detectors._native.integers import fetch_add, lowest_bit, shift_right
from detectors._native.jit import inline, kernel, routine
from detectors._native.memory import Struct
from detectors._stream.rule import Task
from detectors._stream.window import IN, NEVER, OUT, UNSEARCHED, Window, degree, slot_of

GROUP = 64

_SAMPLES = 128
_APART = 16  # words from one band's counter to the next, so that each has a cache line


class Claim(Struct):
    thread: int
    first: int
    end: int
    pending: int  # a bit for each serial from `first` on that is still to be searched


@routine
def _cut_bands(window: Window, task: Task) -> None:
    """So that each has about as many triggers."""
    sample, count = task.sample, task.end_serial - task.first_serial
    sample.reserve(_SAMPLES)
    for index in range(_SAMPLES):
        level, at = window.level[slot_of(window, task.first_serial + index * count // _SAMPLES)], index
        while at and sample[at - 1] > level:
            sample[at], at = sample[at - 1], at - 1
        sample[at] = level
    for band in range(1, task.band_count):
        task.bands[band] = sample[band * _SAMPLES // task.band_count]


@kernel
def open_task(window: Window, task: Task, first_serial: int, threads: int) -> None:
    """Offer the threads every trigger from `first_serial` on."""
    task.first_serial, task.end_serial = max(first_serial, window.oldest), window.next_serial
    count = task.end_serial - task.first_serial
    task.band_count = threads if task.ratio.scale and count > task.banded_from else 1
    task.bands.reserve(task.band_count + 1)
    task.bands[0], task.bands[task.band_count] = -NEVER, NEVER
    if task.band_count > 1:
        _cut_bands(window, task)
    task.claimed.reserve(_APART * task.band_count)
    for band in range(task.band_count):
        task.claimed[_APART * band] = 0
    task.handed_over.reserve(1)
    task.handed_over[0] = 0
    task.turn += 1
    task.closes.reserve(count)
    for index in range(count):
        task.closes[index] = 0


@inline
def _hopeful(window: Window, task: Task, first: int, end: int, band: int) -> int:
    """The band's triggers that may be on a cycle. Free of branches, as that cannot be predicted."""
    bits = 0
    for bit in range(end - first):
        slot = slot_of(window, first + bit)
        fits = (window.rules[slot] & task.bit != 0) & (window.is_late[slot] != UNSEARCHED)
        fits &= (degree(window, window.target[slot], OUT) != 0) & (degree(window, window.source[slot], IN) != 0)
        if task.band_count > 1:
            fits &= (task.bands[band] <= window.level[slot]) & (window.level[slot] < task.bands[band + 1])
        bits |= fits << bit
    return bits


@inline
def claim_group(window: Window, task: Task, claim: Claim) -> bool:
    for turn in range(task.band_count):
        band = (claim.thread + turn) % task.band_count
        first = task.first_serial + fetch_add(task.claimed, _APART * band, GROUP)
        if first < task.end_serial:
            claim.first, claim.end = first, min(first + GROUP, task.end_serial)
            claim.pending = _hopeful(window, task, first, claim.end, band)
            return True
    claim.first = claim.end = 0
    return False


@inline
def halve(victim: Claim, thief: Claim) -> None:
    """The thief gets the later half of what is left of the group, or else all of it."""
    middle = (lowest_bit(victim.pending) + victim.end - victim.first) >> 1
    middle = middle if victim.pending >> middle else lowest_bit(victim.pending)
    thief.first, thief.end, thief.pending = victim.first + middle, victim.end, shift_right(victim.pending, middle)
    victim.end, victim.pending = thief.first, victim.pending & (1 << middle) - 1
