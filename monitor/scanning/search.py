"""Run one rule over a table that is in event order."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from detectors.streams import DUPLICATE, Counts, Crew, Findings, Lookups, Past, Rule, Stream, Unrated, warm_up
from monitor.inputs.table import Table, to_columns, with_stamps

_LEAST_ROWS, _MOST_ROWS = 4096, 65_536  # in a batch
_MOST_RINGS = 1 << 18  # that a batch may list


@dataclass
class Outcome:
    counts: Counts = field(default_factory=Counts)
    duplicates: int = 0
    incomplete: int = 0
    search_seconds: float = 0
    unrated: Unrated = field(default_factory=Unrated)

    def add(self, other: "Outcome") -> None:
        self.counts.add(other.counts)
        self.duplicates += other.duplicates
        self.incomplete += other.incomplete
        self.unrated.count += other.unrated.count
        for asset in other.unrated.assets:
            self.unrated.name(asset)


def stamped(table: Table, rule: Rule, lookups: Lookups | None, past: Past) -> Table:
    """For searches of its slices, which cannot see the past before them."""
    with closing(Crew(1)) as crew:
        stream = Stream([rule], crew, lookups=lookups, past=past)
        slices = (to_columns(table.slice(start, _MOST_ROWS)) for start in range(0, table.num_rows, _MOST_ROWS))
        return with_stamps(table, np.concatenate([stream.fill(columns).stamps for columns in slices]))


def scan_table(
    table: Table,
    rule: Rule,
    lookups: Lookups | None,
    outcome: Outcome,
    *,
    threads: int,
    counting: bool,
    past: Past | None = None,
    context_rows: int = 0,
    progress: Callable[[int], object] = lambda rows: None,
) -> Iterator[Findings]:
    """Yield each batch's findings and fill in `outcome`. The first `context_rows` rows only fill the window."""
    with closing(Crew(threads)) as crew:
        warm_up(crew, counting)
        if past:
            Stream([rule], crew, past=Past(0)).fill(to_columns(table.slice(0, 1)))
        context = to_columns(table.slice(0, context_rows))
        if lookups:
            Lookups().seen(context[:0])
        stream = Stream([rule], crew, counting=counting, lookups=lookups, past=past, history=[context])
        most = _MOST_ROWS if counting else min(_MOST_RINGS // max(rule.max_rings, 1), _MOST_ROWS)
        size = max(min(table.num_rows // 16, most), _LEAST_ROWS)
        for start in range(context_rows, table.num_rows, size):
            columns = to_columns(table.slice(start, size))
            began, found = time.perf_counter(), list[Findings]()
            verdicts = stream.feed(columns, report=found.append).verdicts
            outcome.search_seconds += time.perf_counter() - began
            outcome.duplicates += int(np.count_nonzero(verdicts == DUPLICATE))
            outcome.incomplete += sum(int(np.count_nonzero(~some.complete)) for some in found)
            progress(len(columns))
            yield from found
        outcome.counts, outcome.unrated = stream.counts(), stream.unrated
