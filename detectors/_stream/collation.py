"""Put the threads' reports in order: one finding for each trigger and rule, with its shortest rings."""

from detectors._native.integers import plus
from detectors._native.jit import inline, kernel, routine
from detectors._native.memory import Int32s, Int64s, Struct
from detectors._stream import ranking
from detectors._stream.report import Report
from detectors._stream.window import Window

SERIAL, RULE, TRIGGER, RINGS, CYCLES, PICKS, FIRST_PICK, FIRST_RING, FINDING = range(9)
"""A finding's fields. `PICKS` is as in a report, and each pick is a serial and a row in `picks`."""
FIRST_HOP, RANK, WAYS, RING = range(4)

_NEXT, _RULE, _KEEP, _WORDS, _SLOTS, _RECORD = range(6)
_RECENT = 1 << 14


class Collation(Struct):
    """A *row* is a place in `slots`, the transactions to export. Most that are named again keep their row."""

    findings: Int64s  # with a last one that says where the rings end
    count: int
    rings: Int64s  # likewise
    ring_count: int
    hops: Int32s  # rows
    hop_count: int
    picks: Int64s
    pick_count: int
    slots: Int32s
    row_count: int

    taken: Report  # all reports, one after another
    records: Int64s
    record_count: int
    first: Int32s  # per serial, a list of its records, from 1
    last: Int32s
    ranked: ranking.Ranking
    recent: Int32s  # rows, by the low bits of their slots


@kernel
def take_report(collation: Collation, report: Report, first_serial: int, serials: int, rule: int, keep: int) -> None:
    """Empty a report into the collation. Call it rule by rule."""
    taken, at, slot = collation.taken, 0, 0
    taken.words.reserve(taken.size + report.size)
    taken.slots.reserve(taken.slot_count + report.slot_count)
    collation.first.reserve(serials)
    collation.last.reserve(serials)
    for index in range(report.size):
        taken.words[taken.size + index] = report.words[index]
    for index in range(report.slot_count):
        taken.slots[taken.slot_count + index] = report.slots[index]
    while at < report.size:
        number = collation.record_count = collation.record_count + 1
        records, record, serial = collation.records, number * _RECORD, report.words[at] - first_serial
        records.reserve(record + _RECORD)
        records[record + _NEXT], records[record + _RULE], records[record + _KEEP] = 0, rule, keep
        records[record + _WORDS], records[record + _SLOTS] = taken.size + at, taken.slot_count + slot
        if collation.first[serial]:
            records[collation.last[serial] * _RECORD + _NEXT] = number
        else:
            collation.first[serial] = number
        collation.last[serial], listed, picks = number, report.words[at + 3], max(report.words[at + 4], 0)
        at, slot = at + 5 + picks, slot + 1 + picks
        for _ in range(listed):
            at, slot = at + 3, slot + report.words[at]
    taken.size, taken.slot_count = taken.size + report.size, taken.slot_count + report.slot_count
    report.size = report.slot_count = 0


@inline
def _row(collation: Collation, slot: int) -> int:
    row = collation.recent[slot & (_RECENT - 1)]
    if row >= collation.row_count or collation.slots[row] != slot:
        row = collation.recent[slot & (_RECENT - 1)] = collation.row_count
        collation.row_count += 1
        collation.slots.reserve(row + 1)
        collation.slots[row] = slot
    return row


@routine
def _list_rings(window: Window, collation: Collation, keep: int) -> None:
    candidates = collation.ranked.candidates
    for _ in range(min(collation.ranked.count, keep)):
        best, ring = ranking.take_first(window, collation.ranked, collation.taken.slots), collation.ring_count * RING
        collation.ring_count += 1
        collation.rings.reserve(ring + 2 * RING)
        collation.rings[ring + FIRST_HOP], collation.rings[ring + RANK] = (
            collation.hop_count,
            candidates[best + ranking.RANK],
        )
        collation.rings[ring + WAYS], first = candidates[best + ranking.WAYS], candidates[best + ranking.AT]
        collation.hops.reserve(collation.hop_count + candidates[best + ranking.LENGTH])
        for at in range(first, first + candidates[best + ranking.LENGTH]):
            collation.hops[collation.hop_count] = _row(collation, collation.taken.slots[at])
            collation.hop_count += 1
    collation.ranked.count = 0


@routine
def _merge(window: Window, collation: Collation, number: int) -> int:
    """Make a finding of this record and those after it that have its rule. Returns the next record."""
    records, words, findings, at = (
        collation.records,
        collation.taken.words,
        collation.findings,
        collation.count * FINDING,
    )
    rule, keep = records[number * _RECORD + _RULE], records[number * _RECORD + _KEEP]
    collation.count += 1
    findings.reserve(at + 2 * FINDING)
    findings[at + SERIAL], findings[at + RULE] = words[records[number * _RECORD + _WORDS]], rule
    findings[at + TRIGGER] = _row(collation, collation.taken.slots[records[number * _RECORD + _SLOTS]])
    findings[at + RINGS] = findings[at + CYCLES] = findings[at + PICKS] = 0
    findings[at + FIRST_PICK], findings[at + FIRST_RING] = collation.pick_count, collation.ring_count
    while number and records[number * _RECORD + _RULE] == rule:
        word, slot = records[number * _RECORD + _WORDS], records[number * _RECORD + _SLOTS] + 1
        findings[at + RINGS] = plus(findings[at + RINGS], words[word + 1])
        findings[at + CYCLES] = plus(findings[at + CYCLES], words[word + 2])
        findings[at + PICKS], listed, picks = findings[at + PICKS] or words[word + 4], words[word + 3], words[word + 4]
        word += 5
        for _ in range(picks):
            pick = 2 * collation.pick_count
            collation.picks.reserve(pick + 2)
            collation.picks[pick], collation.picks[pick + 1] = words[word], _row(collation, collation.taken.slots[slot])
            collation.pick_count, word, slot = collation.pick_count + 1, word + 1, slot + 1
        for _ in range(listed):
            ranking.enter(window, collation.ranked, collation.taken.slots, words, word, slot)
            slot, word = slot + words[word], word + 3
        number = records[number * _RECORD + _NEXT]
    _list_rings(window, collation, keep)
    return number


@kernel
def collate(window: Window, collation: Collation, serials: int) -> None:
    collation.count = collation.ring_count = collation.hop_count = collation.pick_count = collation.row_count = 0
    collation.recent.reserve(_RECENT)
    for serial in range(serials):
        number, collation.first[serial] = collation.first[serial], 0
        while number:
            number = _merge(window, collation, number)
    collation.rings.reserve((collation.ring_count + 1) * RING)
    collation.findings[collation.count * FINDING + FIRST_RING] = collation.ring_count
    collation.rings[collation.ring_count * RING + FIRST_HOP] = collation.hop_count
    collation.record_count = collation.taken.size = collation.taken.slot_count = 0
