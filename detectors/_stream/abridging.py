"""Search past busy pairs: a few of a bundle's payments stand in for all, and each ring's cycles are counted after.

To tell which rings there are, a bundle needs only its earliest payment after each way to arrive at its source.
"""

from detectors._native.integers import times
from detectors._native.jit import inline, routine
from detectors._native.memory import Int32s, Struct
from detectors._search.graph import arc_between
from detectors._search.state import Search
from detectors._search.tally import Tally, record
from detectors._stream.bundles import far_end
from detectors._stream.picks import GOAL, Labels, Picks, append, label, reset_labels, sort_unique
from detectors._stream.rule import Task
from detectors._stream.strands import (
    AT,
    COUNT,
    MEMBER,
    Strands,
    catch_up,
    is_before,
    rank,
    rank_in,
    slot_at,
    strand_of,
    turn_to,
)
from detectors._stream.union import Union
from detectors._stream.ways import Path, count_ways, make_room
from detectors._stream.window import IN, Window, bundle_of, entry_slot, precedes


class Abridger(Struct):
    strands: Strands
    blank: Strands
    path: Path
    met: Int32s  # for each bundle that the trigger has met, its strand and its source
    count: int  # 0 unless the trigger's search is abridged
    plain: Picks  # its other picks
    picks: Picks  # those for one closing transaction
    log: Tally  # of the paths that the search has found in the last slice
    ring: Search  # just a path, to record
    mark: int
    marks: Int32s  # per bundle
    first: Int32s  # scratch: per local number, a list of what is `met`
    following: Int32s


@inline
def _next_mark(abridger: Abridger) -> int:
    abridger.mark = abridger.mark % 0x7FFFFFFF + 1
    return abridger.mark


@routine
def _take_out_bundled(window: Window, task: Task, abridger: Abridger, picks: Picks, trigger: int) -> int:
    """Fill `abridger.plain` and `abridger.met`."""
    strands, mark, steps, abridger.plain.count = abridger.strands, _next_mark(abridger), 0, 0
    abridger.marks.reserve(window.bundles.top + 1)
    for pick in range(picks.count):
        slot = picks.slots[pick]
        bundle = bundle_of(window, slot)
        if slot == trigger or not bundle:
            append(abridger.plain, slot)
        elif abridger.marks[bundle] != mark:
            if not abridger.count:
                turn_to(window, strands, abridger.blank, trigger)
            abridger.marks[bundle], strand = mark, strand_of(window, task, strands, slot, trigger)
            steps += catch_up(window, task, strands, bundle)
            abridger.met.reserve(2 * abridger.count + 2)
            abridger.met[2 * abridger.count], abridger.met[2 * abridger.count + 1] = strand, far_end(window, bundle, IN)
            abridger.count += 1
    return steps


@routine
def unbundle(window: Window, task: Task, abridger: Abridger, picks: Picks, trigger: int, are_all: bool) -> int:
    """Any pick in a bundle stands for all of that. Where they are few, they become picks like any other, unless
    the picks `are_all` that matter already.

    Otherwise the search is abridged, and `picks` gets only those that may close a cycle. Returns the steps taken.
    """
    strands, steps = abridger.strands, _take_out_bundled(window, task, abridger, picks, trigger)
    if not abridger.count:
        return steps
    time, total, plain = window.time[trigger], 0, abridger.plain
    latest = time + task.window * (window.is_late[trigger] != 0)
    for index in range(abridger.count):
        strand = abridger.met[2 * index]
        total += rank_in(window, strands, strand, latest + 1, 0) - rank_in(
            window, strands, strand, time - task.window, 0
        )
    # Many other picks make many rings, and counting each one afterwards is slower than a search that shares the work.
    least = window.bundles.least
    is_worthwhile = total > least // 32 * plain.count or total > 8 * least * abridger.count
    is_abridged = is_worthwhile and total > max(plain.count, least // 8) and not task.ratio.scale
    if are_all and not is_abridged:
        abridger.count = 0
        return steps
    picks.count = 0
    for pick in range(plain.count):
        append(picks, plain.slots[pick])
    for index in range(abridger.count):
        strand = abridger.met[2 * index]
        first = rank_in(window, strands, strand, time - task.window * (not is_abridged), trigger * is_abridged)
        for member in range(first, rank_in(window, strands, strand, latest + 1, 0)):
            append(picks, slot_at(strands, strand, member))
    sort_unique(window, picks)
    abridger.count *= is_abridged
    return steps + 4 * picks.count


@inline
def _end_of(window: Window, task: Task, strands: Strands, strand: int, slot: int) -> int:
    """Of the members that `slot` can follow."""
    return rank_in(window, strands, strand, window.time[slot], 0 if task.temporal and task.strict else slot)


@inline
def _stand_in(window: Window, task: Task, abridger: Abridger, strand: int, index: int, closer: int) -> None:
    strands, at = abridger.strands, abridger.strands.records[strand + AT] + MEMBER * index
    is_new = index < strands.records[strand + COUNT] and strands.words[at + 1] >> 32 != abridger.mark
    if is_new and is_before(window, strands, at, window.time[closer], closer):
        strands.words[at + 1] = abridger.mark << 32 | entry_slot(strands.words[at + 1])
        append(abridger.picks, entry_slot(strands.words[at + 1]))


@routine
def abridge(window: Window, task: Task, abridger: Abridger, labels: Labels, closer: int) -> None:
    """Fill `abridger.picks`, in event order and ending with the closer."""
    strands, picks, plain, met = abridger.strands, abridger.picks, abridger.plain, abridger.met
    start, goal, earliest = window.target[closer], window.source[closer], window.time[closer] - task.window
    picks.count = 0
    while picks.count < plain.count and precedes(window, plain.slots[picks.count], closer):
        append(picks, plain.slots[picks.count])
    _next_mark(abridger)
    reset_labels(window, labels, abridger.count)
    abridger.first.reserve(abridger.count + 1)
    abridger.following.reserve(abridger.count)
    for index in range(abridger.count):
        strand, source, known = met[2 * index], met[2 * index + 1], labels.count
        if source == start or not task.temporal:
            _stand_in(window, task, abridger, strand, rank_in(window, strands, strand, earliest, 0), closer)
        elif source != goal:
            local = label(labels, source)
            abridger.following[index], abridger.first[local] = abridger.first[local] if local < known else -1, index
    done = 0
    for _ in range(min(task.max_hops, labels.count)):
        level_end = picks.count
        for pick in range(done, level_end):
            slot = picks.slots[pick]
            time, local = window.time[slot], labels.of[window.target[slot]]
            index = abridger.first[local - 1] if local and time >= earliest else -1
            while index >= 0:
                strand = met[2 * index]
                after = rank_in(window, strands, strand, time + task.strict, slot * (not task.strict))
                _stand_in(window, task, abridger, strand, after, closer)
                index = abridger.following[index]
        done = level_end
    append(picks, closer)
    sort_unique(window, picks)


@routine
def _lay_out(window: Window, task: Task, abridger: Abridger, union: Union, log: Tally, at: int, hops: int) -> bool:
    """Set `path` to the members of each hop between the vertices that are logged at `at`. False if none is bundled."""
    strands, path, graph, closer = abridger.strands, abridger.path, union.graph, union.closer
    path.is_strict, path.earliest, top = task.strict, window.time[closer] - task.window, strands.top
    make_room(path, hops)
    is_bundled = False
    for hop in range(hops):
        arc = arc_between(graph, log.log[at + hop], log.log[at + hop + 1] if hop + 1 < hops else GOAL)
        first, count = graph.first[arc], graph.first[arc + 1] - graph.first[arc]
        if bundle_of(window, union.slots[first]) and union.slots[first] != union.trigger:
            strand, is_bundled = strand_of(window, task, strands, union.slots[first], union.trigger), True
            path.strand[hop], path.at[hop] = strand, strands.records[strand + AT]
            path.cursor[hop] = rank_in(window, strands, strand, path.earliest, 0)
            path.end[hop] = max(_end_of(window, task, strands, strand, closer), path.cursor[hop])
            continue
        path.strand[hop], path.at[hop], path.cursor[hop], path.end[hop] = 0, top, 0, count
        strands.words.reserve(top + MEMBER * count)
        for member in range(first, first + count):
            strands.words[top], strands.words[top + 1] = window.time[union.slots[member]], union.slots[member]
            top += MEMBER
    path.borrowed, strands.top = top - strands.top, top
    return is_bundled


@inline
def _give_back(abridger: Abridger, top: int) -> None:
    """The words that `_lay_out` took, unless checkpoints have been put after them."""
    if abridger.strands.top == top:
        abridger.strands.top -= abridger.path.borrowed


@routine
def recount(window: Window, task: Task, abridger: Abridger, union: Union, tally: Tally) -> int:
    """Record the logged paths with their true counts. Returns the steps taken."""
    log, path, ring, at = abridger.log, abridger.path, abridger.ring, 0
    ring.via, path.steps, path.spacing = -1, 0, max(window.bundles.least // 16, 1)
    while at < log.log_size:
        hops, ways = log.log[at], log.log[at + 1]
        is_bundled, top = _lay_out(window, task, abridger, union, log, at + 2, hops), abridger.strands.top
        if is_bundled and task.temporal:
            ways = count_ways(window, abridger.strands, path)
        elif is_bundled:
            ways = 1
            for hop in range(hops):
                ways = times(ways, path.end[hop] - path.cursor[hop])
        _give_back(abridger, top)
        ring.path.reserve(hops)
        for hop in range(hops):
            ring.path[hop] = log.log[at + 2 + hop]
        path.steps += record(union.graph, ring, tally, hops, ways) + hops
        at += hops + 2
    log.log_size = 0
    return path.steps


@routine
def choose_evidence(
    window: Window, task: Task, abridger: Abridger, union: Union, tally: Tally, at: int, hops: int
) -> None:
    """Leave in `path.taken` the slot of each hop's latest transaction that fits, from the last hop back."""
    strands, path, after = abridger.strands, abridger.path, union.closer
    _lay_out(window, task, abridger, union, tally, at, hops)
    for hop in range(hops - 1, -1, -1):
        end = path.end[hop]
        if task.temporal:
            end = rank(window, strands, path.at[hop], 0, end, window.time[after], after * (not task.strict))
        after = path.taken[hop] = entry_slot(strands.words[path.at[hop] + MEMBER * (end - 1) + 1])
    _give_back(abridger, strands.top)
