"""Johnson's search in a graph without times.

A blocked vertex waits on all its successors, so the unblock list of a vertex is just its blocked predecessors.
A hop refused for its length proves nothing about other routes, so it makes the frame fruitful.
"""

from detectors._native.jit import inline, routine
from detectors._search.graph import Graph
from detectors._search.state import ON_PATH, Search, multiply, push
from detectors._search.tally import Tally, record

_BLOCKED, _OPEN = 0, 1


@routine
def _unblock_predecessors(graph: Graph, search: Search, vertex: int) -> int:
    """Return the steps taken."""
    search.stack.reserve(search.touched_count + 1)
    search.stack[0] = vertex
    pending, steps = 1, 0
    while pending:
        pending -= 1
        head = search.stack[pending]
        for at in range(graph.in_offsets[head], graph.in_offsets[head + 1]):
            tail = graph.in_tails[at]
            if tail < search.floor:
                break
            steps += 1
            if search.closing[tail] == _BLOCKED and search.hops[tail] < search.far:
                search.closing[tail] = _OPEN
                search.stack[pending] = tail
                pending += 1
    return steps


@inline
def _leave(graph: Graph, search: Search, depth: int) -> int:
    if depth == 0:
        return 1
    vertex = search.path[depth]
    if not search.fruitful[depth]:
        search.closing[vertex] = _BLOCKED
        search.blocks += 1
        return 1
    search.fruitful[depth - 1] = 1
    search.closing[vertex] = _OPEN
    return 1 if search.blocks == search.mark[depth] else 1 + _unblock_predecessors(graph, search, vertex)


@routine
def run_johnson(graph: Graph, search: Search, tally: Tally, steps: int) -> int:
    depth, goal, taken = search.depth, search.goal, 0
    while depth >= 0 and taken < steps:
        arc, end = search.cursor[depth], search.end[depth]
        entered = False
        while arc < end and graph.heads[arc] >= search.floor:
            taken += 1
            head = graph.heads[arc]
            arc += 1
            if search.closing[head] <= _BLOCKED:
                continue
            if depth + 1 + search.hops[head] > search.max_hops:
                search.fruitful[depth] = 1
            elif head == goal:
                search.fruitful[depth] = 1
                taken += record(graph, search, tally, depth + 1, multiply(graph, search, depth, arc - 1))
            else:
                search.cursor[depth] = arc
                search.ways[depth + 1] = multiply(graph, search, depth, arc - 1)
                depth += 1
                push(graph, search, depth, head)
                search.closing[head] = ON_PATH
                entered = True
                break
        if not entered:
            taken += _leave(graph, search, depth)
            depth -= 1
    search.depth = depth
    return taken
