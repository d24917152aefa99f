"""The driver of V-FEC and T-FEC: expand paths level by level, in chunks, the deepest chunk first."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from detectors.graphs import Indices, Problem
from gpu.distances import Distances, batches
from gpu.runtime import Runtime, launch_over

_PATH_WORDS = 4
_BYTES_PER_PATH = 64  # the path, its running total of arcs, and its share of the notes and the temporaries
_MOST_PATHS = 1 << 30
_MOST_ARCS_PER_LAUNCH = 1 << 24
_UNITS_PER_THREAD = 8


@dataclass
class _Chunk:
    """The paths `first : first + count`, all of one length, of whose arcs `tried` have been tried."""

    first: int
    count: int
    arcs: int
    tried: int = 0


class Closed(NamedTuple):
    """The circuits of one launch, all of one length. What `Expansion` noted of them lasts until the next launch."""

    length: int
    circuits: int
    noted: int


class Expansion:
    """One problem on the device. Beyond the graph itself, it holds at most `budget_bytes`."""

    def __init__(self, runtime: Runtime, problem: Problem, triplets: bool, budget_bytes: int) -> None:
        xp = runtime.xp
        self._runtime, self._problem, self._triplets = runtime, problem, triplets
        self._distance_bytes = budget_bytes // 3
        self._capacity = min((budget_bytes - self._distance_bytes) // _BYTES_PER_PATH, _MOST_PATHS)
        self._graph = tuple(xp.asarray(array) for array in (problem.offsets, problem.heads, problem.weights))
        self._paths = xp.empty(self._capacity * _PATH_WORDS, np.int64)
        self._ends = xp.empty(self._capacity, np.int64)
        self._notes = xp.empty(2 * self._share(0, 2), np.int64)

    def _share(self, top: int, levels: int) -> int:
        """How many paths the next level may take, leaving room for `levels` levels in all."""
        free = self._capacity - top
        if free < 1:
            raise MemoryError("the memory budget is too small for paths this long: raise it, or bound the length")
        return max(min((free - min(levels, free // 2)) // min(levels + 2, 24), _MOST_ARCS_PER_LAUNCH), 1)

    def _seeds(self, sources: range, triplets: bool) -> Iterator[tuple[Indices, Indices, Indices]]:
        """Sources, where their paths close, and in how many ways: for T-FEC, each higher predecessor of a source."""
        starts = np.array(sources, np.int64)
        closes, ways = starts, np.ones_like(starts)
        if triplets:
            offsets, tails, weights = self._problem.incoming
            degrees = offsets[starts + 1] - offsets[starts]
            arcs = np.repeat(offsets[starts] - np.cumsum(degrees) + degrees, degrees) + np.arange(degrees.sum())
            starts = np.repeat(starts, degrees)
            higher = tails[arcs] > starts
            starts, closes, ways = (
                starts[higher],
                tails[arcs[higher]].astype(np.int64),
                weights[arcs[higher]].astype(np.int64),
            )
        size = self._share(0, self._problem.max_length)
        for at in range(0, len(starts), size):
            yield starts[at : at + size], closes[at : at + size], ways[at : at + size]

    def _chunk(self, first: int, count: int, last_hop: bool) -> _Chunk:
        ends = self._ends[first : first + count]
        launch_over(
            self._runtime, "count_arcs", count, *self._graph[:2], self._paths, first, count, int(last_hop), ends
        )
        ends[:] = self._runtime.xp.cumsum(ends)
        return _Chunk(first, count, int(ends[-1]))

    def _explore(self, count: int, length: int, bound: int, distances: Distances, noting: bool) -> Iterator[Closed]:
        """Run the `count` seeds to the end. Those that close with their first arc have `length` arcs."""
        runtime, stack = self._runtime, [self._chunk(0, count, length == bound)]
        table = distances.keys, distances.hops, len(distances.keys) - 1, distances.far
        while stack:
            chunk, depth = stack[-1], len(stack) - 1
            if chunk.tried == chunk.arcs:
                stack.pop()
                continue
            top, levels = chunk.first + chunk.count, bound - length - depth
            begin, counters = chunk.tried, runtime.xp.zeros(3, np.uint64)
            chunk.tried = min(begin + min(self._share(top, levels), len(self._notes) // 2), chunk.arcs)
            launch_over(
                runtime,
                "expand",
                -((begin - chunk.tried) // _UNITS_PER_THREAD),
                *(*self._graph, self._paths, chunk.first, chunk.count, self._ends[chunk.first : top]),
                *(begin, chunk.tried, top, int(not levels), bound - depth - 1, *table),
                *(int(noting), self._notes, counters),
            )
            children, noted, circuits = runtime.download(counters).tolist()
            wanted = length + depth >= self._problem.min_length
            yield Closed(length + depth, circuits * wanted, noted * wanted)
            if children:
                stack.append(self._chunk(top, children, levels == 1))

    def _run_seeds(
        self, seeds: tuple[Indices, ...], length: int, bound: int, distances: Distances, noting: bool
    ) -> Iterator[Closed]:
        xp, (starts, closes, ways) = self._runtime.xp, seeds
        columns = xp.asarray(starts.astype(np.int32)), xp.asarray(closes.astype(np.int32)), xp.asarray(ways)
        launch_over(self._runtime, "seed_paths", len(starts), self._paths, *columns, len(starts))
        return self._explore(len(starts), length, bound, distances, noting)

    def run(self, noting: bool) -> Iterator[Closed]:
        """Yield after every launch. With `noting`, `logs` and `credit` can then be called."""
        bound = self._problem.max_length
        for distances in batches(self._runtime, self._problem, self._distance_bytes):
            # A self-loop is in no triplet, so T-FEC first runs V-FEC's seeds for one hop.
            for triplets, limit in ((False, 1), (True, bound)) if self._triplets else ((False, bound),):
                for seeds in self._seeds(distances.sources, triplets) if limit > triplets else ():
                    yield from self._run_seeds(seeds, 1 + triplets, limit, distances, noting)
            del distances

    def logs(self, length: int, noted: int) -> Iterator[Indices]:
        """The first `noted` circuits of the last launch, as logs."""
        size = max(self._capacity // 4 // (length + 2), 1)
        for at in range(0, noted, size):
            count = min(size, noted - at)
            log = self._runtime.xp.empty(count * (length + 2), np.int64)
            launch_over(self._runtime, "spell", count, self._paths, self._notes[2 * at :], count, length, log)
            yield self._runtime.download(log)

    def credit(self, noted: int, per_vertex: Any) -> None:
        launch_over(self._runtime, "credit_vertices", noted, self._paths, self._notes, noted, per_vertex)
