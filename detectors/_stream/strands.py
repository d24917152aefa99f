"""Strands: one thread's copy of each bundle, as its rule and its trigger see it, in event order.

A strand only grows, and takes in just what has arrived since it was last used. All are dropped together when they have
outgrown the window's bundles. Members that have expired stay until then, and nothing reads their slots.
"""

from detectors._native.jit import inline, routine
from detectors._native.memory import Int64s, Struct
from detectors._native.tables import Names, add, find, text_code
from detectors._stream.bundles import members, name_of
from detectors._stream.rule import Task
from detectors._stream.window import Window, bundle_of, entry_slot, precedes, serial_of

AT, COUNT, CAPACITY, FIELDS = range(4)
"""A record's items start at `AT` in `words`. A bundle's own record has in `COUNT` the serial that it has reached."""

MEMBER = 2
"""A member is a time, and a slot with a mark above it."""

_WORDS_PER_PAYMENT, _SPARE_WORDS = 32, 1 << 16


class Strands(Struct):
    names: Names
    records: Int64s
    words: Int64s
    top: int
    key: Int64s  # scratch
    serial: int  # of the last trigger
    evictions: int


@routine
def record_of(strands: Strands, size: int) -> int:
    """Where the record starts whose key is the first `size` words of `key`. A new one is all zeros."""
    code = text_code(strands.key, 0, 8 * size)
    name = find(strands.names, strands.key, 0, 8 * size, code) or add(strands.names, strands.key, 0, 8 * size, code)
    strands.records.reserve((name + 1) * FIELDS)
    return name * FIELDS


@inline
def _record(strands: Strands, bundle_name: int, asset: int) -> int:
    strands.key.reserve(2)
    strands.key[0], strands.key[1] = bundle_name, asset
    return record_of(strands, 2)


@inline
def strand_of(window: Window, task: Task, strands: Strands, slot: int, trigger: int) -> int:
    """Of the bundle that `slot` is in."""
    return _record(strands, name_of(window, bundle_of(window, slot)), window.asset[trigger] * task.same_asset)


@routine
def add_item(strands: Strands, record: int, size: int) -> int:
    """Returns where the new last one is. The others may have moved."""
    records, count = strands.records, strands.records[record + COUNT]
    if count == records[record + CAPACITY]:
        records[record + CAPACITY] = 2 * count + 2
        at, strands.top = strands.top, strands.top + size * (2 * count + 2)
        strands.words.reserve(strands.top)
        for index in range(size * count):
            strands.words[at + index] = strands.words[records[record + AT] + index]
        records[record + AT] = at
    records[record + COUNT] = count + 1
    return records[record + AT] + size * count


@inline
def is_before(window: Window, strands: Strands, at: int, time: int, slot: int) -> bool:
    """Whether the member at `at` is earlier than `time`, or at that time precedes `slot` if that is not 0."""
    words = strands.words
    return words[at] < time or (words[at] == time and slot != 0 and precedes(window, entry_slot(words[at + 1]), slot))


@routine
def rank(window: Window, strands: Strands, at: int, low: int, high: int, time: int, slot: int) -> int:
    """The first of the members `low:high` from `at` on that is not before."""
    while low < high:
        middle = (low + high) >> 1
        if is_before(window, strands, at + MEMBER * middle, time, slot):
            low = middle + 1
        else:
            high = middle
    return low


@inline
def rank_in(window: Window, strands: Strands, strand: int, time: int, slot: int) -> int:
    return rank(window, strands, strands.records[strand + AT], 0, strands.records[strand + COUNT], time, slot)


@inline
def slot_at(strands: Strands, strand: int, index: int) -> int:
    return entry_slot(strands.words[strands.records[strand + AT] + MEMBER * index + 1])


@routine
def turn_to(window: Window, strands: Strands, blank: Strands, trigger: int) -> None:
    """Call it before the strands are used for a trigger."""
    serial, most = serial_of(window, trigger), _WORDS_PER_PAYMENT * window.bundles.payments + _SPARE_WORDS
    if serial < strands.serial or strands.evictions != window.evictions or strands.top + 8 * strands.names.top > most:
        strands.copy_from(blank)
    strands.serial, strands.evictions = serial, window.evictions


@routine
def catch_up(window: Window, task: Task, strands: Strands, bundle: int) -> int:
    """Take in the bundle's payments that came before the trigger. Returns the steps taken."""
    name, (head, tail), entries = name_of(window, bundle), members(window, bundle), window.entries.words
    own, high, steps, words = _record(strands, name, -1), tail, 1, strands.words
    while head < high:
        middle = (head + high) >> 1
        if serial_of(window, entries[middle]) < strands.records[own + COUNT]:
            head = middle + 1
        else:
            high = middle
    strands.records[own + COUNT], strand, asset = strands.serial, 0, -1
    while head < tail and serial_of(window, entries[head]) < strands.serial:
        slot, head, steps = entries[head], head + 1, steps + 1
        time = window.time[slot]
        if window.rules[slot] & task.bit and time >= window.horizon:
            if asset != window.asset[slot] * task.same_asset:
                asset = window.asset[slot] * task.same_asset
                strand = _record(strands, name, asset)
            at = add_item(strands, strand, MEMBER)
            while at > strands.records[strand + AT] and not is_before(window, strands, at - MEMBER, time, slot):
                words[at], words[at + 1], at = words[at - MEMBER], words[at + 1 - MEMBER], at - MEMBER
            words[at], words[at + 1] = time, slot
    return steps
