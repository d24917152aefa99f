"""Turn the threads' reports into one finding per trigger."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from detectors._native.integers import SATURATED
from detectors._stream.batch import Batch, Transaction, to_transactions
from detectors._stream.export import export
from detectors._stream.report import Report
from detectors._stream.window import Window


class Ring(NamedTuple):
    """Tuples compare shortest first, then in an order that depends on their content alone."""

    length: int
    rank: int
    transactions: list[Transaction]  # one real cycle, ending with the closing transaction
    cycle_count: int


@dataclass
class Finding:
    """The cycles of one rule that one transaction's arrival completed."""

    serial: int
    rule: int
    trigger: Transaction
    ring_count: int = 0
    cycle_count: int = 0
    rings: list[Ring] = field(default_factory=list)
    complete: bool = True
    unfinished: list[Transaction] = field(default_factory=list)
    """If the budget ran out, and they are not too many: all that can be on its cycles, by arrival, the trigger last."""
    owned: frozenset[int] | None = None
    """The partitions whose closing transactions were searched for, if not all."""


def collect(window: Window, reports: Iterable[Report], scratch: Batch, rule: int, max_rings: int) -> list[Finding]:
    """Read and empty the reports. A trigger has several records if threads shared it or it came late."""
    findings: dict[int, Finding] = {}
    for report in reports:
        export(window, report, scratch)
        words, transactions = iter(report.words.view(report.size).tolist()), to_transactions(scratch)
        report.size = report.slot_count = at = 0
        for serial, rings, cycles, listed, picks in zip(words, words, words, words, words, strict=True):
            finding = findings.get(serial) or findings.setdefault(serial, Finding(serial, rule, transactions[at]))
            finding.ring_count += rings
            finding.cycle_count = min(finding.cycle_count + cycles, SATURATED)
            finding.complete &= not picks
            if picks > 0:
                by_arrival = sorted((next(words), pick) for pick in transactions[at + 1 : at + 1 + picks])
                finding.unfinished = [pick for _, pick in by_arrival]
            at += 1 + max(picks, 0)
            for _ in range(listed):
                length = next(words)
                finding.rings.append(Ring(length, next(words), transactions[at : at + length], next(words)))
                at += length
    for finding in findings.values():
        finding.rings = sorted(finding.rings)[:max_rings]
    return list(findings.values())
