"""A sweep works at the lowest priority, but must not hold the store's lock at it: the daemon would wait too."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor


@functools.cache
def lower() -> ThreadPoolExecutor:
    """Returns a thread that, on Linux, keeps the priority that this one had."""
    usual = ThreadPoolExecutor(1, "writer")
    usual.submit(int).result()
    os.nice(19)
    return usual
