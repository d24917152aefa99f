"""The interpreter's settings, for a process that is ringwatch's own."""

import gc
import sys


def share_the_lock() -> None:
    """A thread that returns from a kernel must not wait 5 ms for the GIL."""
    sys.setswitchinterval(0.0002)


def calm_the_collector() -> None:
    """Numba's many objects would make each full collection a pause. A batch's die before any collection sees them."""
    gc.freeze()
    gc.set_threshold(200_000)
