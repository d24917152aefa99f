"""What a thread keeps of the paths that it finds."""

from detectors._native.integers import mix, plus
from detectors._native.jit import inline, routine
from detectors._native.memory import Int64s, Struct
from detectors._search.graph import Graph
from detectors._search.state import Search

COUNT, LIST, BEST = range(3)

KEPT_FIELDS = 4
"""A kept path is (hops, rank, ways, where its vertices are in `log`)."""


class Tally(Struct):
    mode: int
    paths_by_hops: Int64s
    ways_by_hops: Int64s
    histogram_size: int
    paths: int
    ways: int

    log: Int64s  # LIST: hops, ways and the vertices, for one path after another
    log_size: int

    keep: int  # BEST: how many of the shortest paths to keep
    kept: Int64s
    kept_count: int
    worst: int


@routine
def make_room(graph: Graph, search: Search, tally: Tally) -> None:
    tally.histogram_size = max(tally.histogram_size, min(graph.order, search.max_hops) + 1)
    tally.paths_by_hops.reserve(tally.histogram_size)
    tally.ways_by_hops.reserve(tally.histogram_size)


@routine
def _append(search: Search, tally: Tally, hops: int, ways: int) -> None:
    at = tally.log_size
    tally.log_size = at + hops + 2
    tally.log.reserve(tally.log_size)
    tally.log[at], tally.log[at + 1] = hops, ways
    for depth in range(hops):
        tally.log[at + 2 + depth] = search.path[depth]


@inline
def _precedes(tally: Tally, hops: int, rank: int, entry: int) -> bool:
    return hops < tally.kept[entry] or (hops == tally.kept[entry] and rank < tally.kept[entry + 1])


@routine
def _offer(graph: Graph, search: Search, tally: Tally, hops: int, ways: int) -> None:
    rank = 0
    for depth in range(hops):
        rank = mix(rank, graph.labels[search.path[depth]])
    if tally.kept_count < tally.keep:
        entry = tally.kept_count * KEPT_FIELDS
        tally.kept_count += 1
        tally.kept.reserve(entry + KEPT_FIELDS)
        tally.kept[entry + 3] = tally.log_size
        tally.log_size += hops
        tally.log.reserve(tally.log_size)
    elif _precedes(tally, hops, rank, tally.worst):
        entry = tally.worst  # no shorter than the newcomer, so its room in the log is enough
    else:
        return
    tally.kept[entry], tally.kept[entry + 1], tally.kept[entry + 2] = hops, rank, ways
    for depth in range(hops):
        tally.log[tally.kept[entry + 3] + depth] = search.path[depth]
    if tally.kept_count == tally.keep:
        tally.worst = 0
        for entry in range(KEPT_FIELDS, tally.keep * KEPT_FIELDS, KEPT_FIELDS):
            if not _precedes(tally, tally.kept[entry], tally.kept[entry + 1], tally.worst):
                tally.worst = entry


@routine
def _passes_via(search: Search, hops: int) -> bool:
    depth = 0
    while depth < hops and search.path[depth] != search.via:
        depth += 1
    return depth < hops


@inline
def record(graph: Graph, search: Search, tally: Tally, hops: int, ways: int) -> int:
    """Count `path[:hops]` followed by the goal. Return the steps taken, which bound the size of the log."""
    if hops < search.min_hops or (search.via >= 0 and not _passes_via(search, hops)):
        return 1
    tally.paths_by_hops[hops] = plus(tally.paths_by_hops[hops], 1)
    tally.ways_by_hops[hops] = plus(tally.ways_by_hops[hops], ways)
    tally.paths = plus(tally.paths, 1)
    tally.ways = plus(tally.ways, ways)
    if tally.mode == LIST:
        _append(search, tally, hops, ways)
        return hops
    if tally.mode == BEST and (tally.kept_count < tally.keep or hops <= tally.kept[tally.worst]):
        _offer(graph, search, tally, hops, ways)
    return 1
