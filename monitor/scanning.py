"""Run one rule over a table that is in event order."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from detectors._search.crew import Crew
from detectors._stream.batch import DUPLICATE, Batch
from detectors._stream.detector import Counts, Detector, warm_up
from detectors._stream.findings import Finding
from detectors._stream.rule import Rule
from monitor.inputs.batches import MAX_BATCH_ROWS, fill_batch
from monitor.inputs.table import Table

_LISTING_BATCH_ROWS = 4096  # bounds the findings held at once


@dataclass
class Outcome:
    counts: Counts = field(default_factory=Counts)
    duplicates: int = 0
    incomplete: int = 0
    search_seconds: float = 0

    def add(self, other: "Outcome") -> None:
        self.counts.add(other.counts)
        self.duplicates += other.duplicates
        self.incomplete += other.incomplete


def scan_table(
    table: Table,
    rule: Rule,
    outcome: Outcome,
    *,
    threads: int,
    counting: bool,
    context_rows: int = 0,
    progress: Callable[[int], object] = lambda rows: None,
) -> Iterator[Finding]:
    """Yield the findings and fill in `outcome`. The first `context_rows` rows only fill the window."""
    with closing(Crew(threads)) as crew:
        warm_up(crew, counting)
        detector, batch = Detector([rule], crew, counting=counting), Batch()
        size = min(max(table.num_rows // 16, _LISTING_BATCH_ROWS), MAX_BATCH_ROWS) if counting else _LISTING_BATCH_ROWS
        for start in range(0, context_rows, size):
            detector.insert(fill_batch(batch, table.slice(start, min(size, context_rows - start))))
        for start in range(context_rows, table.num_rows, size):
            fill_batch(batch, table.slice(start, size))
            began = time.perf_counter()
            findings = detector.feed(batch)
            outcome.search_seconds += time.perf_counter() - began
            outcome.duplicates += int(np.count_nonzero(batch.verdict.view(batch.size) == DUPLICATE))
            outcome.incomplete += sum(bool(finding.unfinished) for finding in findings)
            progress(batch.size)
            yield from findings
        outcome.counts = detector.counts()
