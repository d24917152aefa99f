"""Johnson's search, with 2SCENT's closing times and path bundles when the graph is timed.

Invariant: if `p -> x` leaves at key `k < closing[x]` and neither is on the path, then `closing[p] >= k`.
Without times every arrival is 0 and every key is 1, and this is Johnson's blocked set.

A hop refused for its length or its amount proves nothing about other routes, so it makes the frame fruitful.
"""

from detectors._native.jit import inline, routine
from detectors._search.graph import Graph
from detectors._search.state import ON_PATH, Search, carry, first_after, multiply, push, total_ways
from detectors._search.tally import Tally, record


@routine
def _reopen_predecessors(graph: Graph, search: Search, vertex: int) -> int:
    """Restore the invariant for a vertex that has left the path. Return the steps taken."""
    search.stack.reserve(1)
    search.stack[0] = vertex
    pending, steps = 1, 0
    while pending:
        pending -= 1
        head = search.stack[pending]
        closing = search.closing[head]
        for at in range(graph.in_offsets[head], graph.in_offsets[head + 1]):
            tail = graph.in_tails[at]
            if tail < search.floor:
                break
            steps += 1
            current = search.closing[tail]
            if current == ON_PATH or current >= closing + (not graph.timed):
                continue
            if graph.timed:
                arc = graph.in_arcs[at]
                member = graph.first[arc + 1] - 1
                while member >= graph.first[arc] and graph.keys[member] >= closing:
                    member -= 1
                if member < graph.first[arc] or graph.keys[member] <= current:
                    continue
                search.closing[tail] = graph.keys[member]
            elif current == 0 and search.hops[tail] < search.far:
                search.closing[tail] = 1
            else:
                continue
            search.stack.reserve(pending + 1)
            search.stack[pending] = tail
            pending += 1
    return steps


@inline
def _enter(graph: Graph, search: Search, depth: int, vertex: int) -> None:
    push(graph, search, depth, vertex)
    search.saved[depth] = search.closing[vertex]
    search.closing[vertex] = ON_PATH


@inline
def _leave(graph: Graph, search: Search, depth: int, arrival: int) -> int:
    if depth == 0:
        return 1
    vertex = search.path[depth]
    if not search.fruitful[depth]:
        search.closing[vertex] = arrival
        search.blocks += 1
        return 1
    search.fruitful[depth - 1] = 1
    search.closing[vertex] = search.saved[depth]
    return 1 if search.blocks == search.mark[depth] else 1 + _reopen_predecessors(graph, search, vertex)


@routine
def run_timed_johnson(graph: Graph, search: Search, tally: Tally, steps: int) -> int:
    depth, goal, taken = search.depth, search.goal, 0
    while depth >= 0 and taken < steps:
        arc, end = search.cursor[depth], search.end[depth]
        arrival = search.keys[search.bundle[depth]]
        entered = False
        while arc < end and graph.last_key[arc] > arrival:
            taken += 1
            head = graph.heads[arc]
            closing = search.closing[head]
            member = first_after(graph, arc, arrival)
            arc += 1
            if graph.keys[member] >= closing:
                continue
            if depth + graph.hops_from[member] > search.max_hops:
                search.fruitful[depth] = 1
                continue
            bottom = search.bundle[depth + 1]
            top = carry(graph, search, depth, member, graph.first[arc], closing)
            if graph.ratio.scale:
                search.fruitful[depth] = 1
                taken += (graph.first[arc] - member) * (bottom - search.bundle[depth])
                if top == bottom:
                    continue
            taken += top - bottom
            if head == goal:
                search.fruitful[depth] = 1
                taken += record(graph, search, tally, depth + 1, total_ways(search, bottom, top))
                continue
            search.cursor[depth] = arc
            depth += 1
            search.bundle[depth + 1] = top
            _enter(graph, search, depth, head)
            entered = True
            break
        if not entered:
            taken += _leave(graph, search, depth, arrival)
            depth -= 1
    search.depth = depth
    return taken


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
            if search.closing[head] <= 0:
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
                _enter(graph, search, depth, head)
                entered = True
                break
        if not entered:
            taken += _leave(graph, search, depth, 0)
            depth -= 1
    search.depth = depth
    return taken
