"""Levels: amounts as whole-number logarithms, in which a `hop_ratio` is a range of differences.

They are rounded, so they only rule transactions out. The search compares the digits of those that remain.
"""

import math

from detectors._native.jit import inline, kernel
from detectors._native.tables import word_count
from detectors._search.decimals import approximate
from detectors._search.graph import Ratio
from detectors._stream.bundles import members
from detectors._stream.window import IN, LEVELS_AT_ONCE, OUT, Window, entry_slot, span

ZERO, HIGHEST = -(1 << 28), 1 << 27
"""The levels of other amounts are between `-HIGHEST` and `HIGHEST`."""

_PER_DOUBLING = 1 << 16


def level_steps(low: int, high: int, scale: int) -> tuple[int, int]:
    """The least and the most by which a level can rise under a ratio."""
    least, most = (round(_PER_DOUBLING * math.log2(it / scale)) if it else 0 for it in (low, high))
    return least - 2 if low else 2 * ZERO, most + 2 if high else -HIGHEST


@inline
def level_of(window: Window, slot: int) -> int:
    size = window.amount_size[slot]
    amount = approximate(window.texts.words, window.text[slot] + word_count(window.id_size[slot]), size)
    return int(min(math.floor(math.log(amount) * (_PER_DOUBLING / math.log(2))), HIGHEST)) if amount > 0 else ZERO


@inline
def levels_next_to(ratio: Ratio, way: int, level: int) -> tuple[int, int]:
    """Those that can follow a level, or going `IN`, precede it."""
    low, high = (ratio.least_rise, ratio.most_rise) if way == OUT else (-ratio.most_rise, -ratio.least_rise)
    return (ZERO, max(ZERO + high, ZERO)) if level == ZERO else (level + low, level + high)


@inline
def _set_levels(window: Window, head: int, tail: int) -> None:
    for at in range(head, tail):
        window.levels[at] = level_of(window, entry_slot(window.entries.words[at]))


@kernel
def give_levels(window: Window) -> None:
    """From now on, each entry of a list has its level beside it."""
    window.has_levels = True
    window.levels.reserve(window.entries.top + LEVELS_AT_ONCE)
    for account in range(1, window.accounts.top + 1):
        for side in (OUT, IN):
            head, tail = span(window, account, side)
            _set_levels(window, head, tail)
    for bundle in range(1, window.bundles.top + 1):
        head, tail = members(window, bundle)
        _set_levels(window, head, tail)
