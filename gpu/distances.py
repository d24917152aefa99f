"""Distances to the source, for batches of sources as large as a memory budget allows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from detectors.graphs import Problem
from gpu.runtime import Runtime, launch_over

_BYTES_PER_PAIR = 56  # two table places, a queue entry, and the temporaries of a prefix sum
_LEAST_PAIRS = 16


class Distances(NamedTuple):
    sources: range
    keys: Any
    hops: Any
    far: int  # a lower bound for the pairs that are not in the table


def _measure(
    runtime: Runtime, problem: Problem, incoming: tuple[Any, ...], sources: range, pairs: int
) -> tuple[Distances, int]:
    """Also returns how many pairs were reached; `pairs` or more means that the search was cut short."""
    xp, (in_offsets, in_tails, in_degrees) = runtime.xp, incoming
    keys, hops = xp.zeros(2 * pairs, np.uint64), xp.empty(2 * pairs, np.int32)
    queue_source, queue_vertex = xp.empty(pairs, np.int32), xp.empty(pairs, np.int32)
    first, end, level = 0, len(sources), 1
    queue_source[:end] = queue_vertex[:end] = xp.asarray(np.array(sources, np.int32))
    queued = xp.full(1, end, np.uint64)
    while first < end and level < problem.max_length:
        ends = xp.cumsum(in_degrees[queue_vertex[first:end]], dtype=np.int64)
        queue, table = (queue_source, queue_vertex, first, end - first), (keys, hops, 2 * pairs - 1)
        launch_over(
            runtime, "reach_back", int(ends[-1]), in_offsets, in_tails, *queue, ends, level, *table, queued, pairs
        )
        first, end = end, int(queued[0])
        if end >= pairs:
            return Distances(sources, keys, hops, level), end
        level += 1
    return Distances(sources, keys, hops, problem.max_length), end


def batches(runtime: Runtime, problem: Problem, budget_bytes: int) -> Iterator[Distances]:
    """Cover the problem's sources. A batch is halved until the distances reach at least half of the length bound."""
    in_offsets, in_tails, _ = problem.incoming
    incoming = tuple(runtime.xp.asarray(array) for array in (in_offsets, in_tails, np.diff(in_offsets)))
    most = 1 << max(budget_bytes // _BYTES_PER_PAIR, _LEAST_PAIRS).bit_length() - 1
    remaining, size = problem.sources, max(most // max(problem.order, 2), 1)
    while remaining:
        sources = remaining[: min(size, most // 2)]
        pairs = min(most, 2 << (len(sources) * problem.order).bit_length())
        distances, reached = _measure(runtime, problem, incoming, sources, pairs)
        if reached >= pairs and len(sources) > 1 and distances.far <= problem.max_length // 2 + 1:
            size = len(sources) // 2
        else:
            yield distances
            remaining, size = remaining[len(sources) :], len(sources) * (2 if 3 * reached < most else 1)
        del distances  # so that two tables are never held at once
