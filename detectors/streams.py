"""Cycles in a stream of timed transactions: the one way in, for the daemon, `scan`, Dask and the library.

>>> stream = Stream([Rule(kind="temporal", window_us=60)], Crew(1))
>>> payments = [Transaction(1, 0, 0, "a", "b"), Transaction(2, 0, 1, "b", "a")]
>>> [finding] = stream.feed(Columns.of(payments)).findings
>>> finding.trigger.source, finding.cycle_count
('b', 1)
"""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from detectors._columns import Columns, Texts
from detectors._native.integers import SATURATED
from detectors._native.jit import compile_imported
from detectors._search.crew import SLICE_STEPS, Crew, usable_cores
from detectors._standby import Offsets, Standby
from detectors._stream.batch import ACCEPTED, DUPLICATE, LATE, PARTITION_BITS, Batch, Transaction
from detectors._stream.detector import Counts, Detector, Interrupted, finish, warm_up
from detectors._stream.filters import MAX_RULES
from detectors._stream.findings import Finding, Ring
from detectors._stream.rule import Rule
from detectors._stream.window import NEVER

__all__ = [
    "ACCEPTED",
    "DUPLICATE",
    "LATE",
    "MAX_RULES",
    "NEVER",
    "PARTITION_BITS",
    "SATURATED",
    "SLICE_STEPS",
    "Columns",
    "Counts",
    "Crew",
    "Fed",
    "Finding",
    "Interrupted",
    "Ring",
    "Rule",
    "Stream",
    "Texts",
    "Transaction",
    "compile_kernels",
    "finish",
    "usable_cores",
    "warm_up",
]

MOST_ROWS_AT_ONCE = 65_536
"""With the limit on a text's size, this keeps a batch's offsets within 32 bits."""


class Fed(NamedTuple):
    verdicts: NDArray[np.uint8]  # for each row: `ACCEPTED`, `DUPLICATE` or `LATE`
    findings: list[Finding]  # by arrival and then by rule


class Stream:
    """A sliding window and its rules. It reports each cycle once, when the last of its transactions arrives.

    Rows are searched in the call that admits them, before anything can expire. So no order of calls and no size of
    batch loses a cycle; only `evict` does. For use by one thread at a time.

    A row more than `lateness_us` behind the clock is refused. With `counting` there are no findings, only `counts`.
    `heartbeat` is called between slices of work and may raise `Interrupted`. A call that raises leaves rows half
    searched, so every later one raises too. A `replica` reports only on the partitions that `follow` gives it.
    To go on where another stream stopped, give the rows that it had accepted as `history`, and its `clock`.
    """

    def __init__(
        self,
        rules: Sequence[Rule],
        crew: Crew,
        *,
        lateness_us: int = 0,
        counting: bool = False,
        replica: bool = False,
        heartbeat: Callable[[], None] = lambda: None,
        history: Iterable[Columns] = (),
        clock: int | None = None,
    ) -> None:
        self.upkeep_seconds = 0.0
        """Spent on admitting and expiring, in all."""
        self._detector = Detector(rules, crew, lateness_us=lateness_us, counting=counting, heartbeat=heartbeat)
        self._standby = Standby(self._detector) if replica else None
        self._batch, self._is_sound = Batch(), True
        for columns in history:
            self.fill(columns)
            heartbeat()
        if clock is not None:
            self._detector.window.clock = clock

    @contextmanager
    def _whole(self) -> Iterator[None]:
        if not self._is_sound:
            raise RuntimeError("an earlier call was interrupted, so cycles would be missed: start a new stream")
        self._is_sound = False
        yield
        self._is_sound = True

    def _take(self, columns: Columns, step: int, searching: bool) -> Fed:
        detector, batch, standby = self._detector, self._batch, self._standby
        verdicts, findings = np.empty(len(columns), np.uint8), list[Finding]()
        with self._whole():
            for first in range(0, len(columns), MOST_ROWS_AT_ONCE):
                columns.copy_to(batch, first, min(first + MOST_ROWS_AT_ONCE, len(columns)))
                for start in range(0, batch.size, step):
                    began, clock, stop = time.perf_counter(), self.clock, min(start + step, batch.size)
                    serial = detector.insert(batch, start, stop, restoring=not searching)
                    self.upkeep_seconds += time.perf_counter() - began
                    if searching:
                        findings += detector.search(serial)
                    if standby:
                        accepted = batch.verdict.view(stop)[start:] == ACCEPTED
                        findings += standby.note(clock, serial, batch.position.view(stop)[start:][accepted])
                verdicts[first : first + batch.size] = batch.verdict.view(batch.size)
        return Fed(verdicts, findings)

    def feed(self, columns: Columns, step: int = MOST_ROWS_AT_ONCE) -> Fed:
        """Admit rows in the order given, and search them, `step` at a time."""
        return self._take(columns, step, searching=True)

    def fill(self, columns: Columns) -> Fed:
        """Admit rows whose cycles have been reported already. None is late."""
        return self._take(columns, MOST_ROWS_AT_ONCE, searching=False)

    def follow(self, assigned: Collection[int], handovers: Mapping[int, Offsets]) -> list[Finding]:
        """For a replica: report the cycles that are closed in the `assigned` partitions, from their handover points on.

        A partition's handover point says: each cycle that it closes, with all its transactions below these offsets,
        has been reported. Nothing expires that it would take to stand in for any partition in `handovers`.
        """
        assert self._standby
        with self._whole():
            return self._standby.follow(assigned, handovers)

    def rewind(self, limits: Offsets) -> None:
        """The offsets from these on will be given out again, to other rows."""
        if self._standby:
            self._standby.rewind(limits)

    def set_rules(self, rules: Sequence[Rule]) -> None:
        """Replace the rules and keep the window."""
        self._detector.set_rules(rules)

    def expire(self) -> None:
        """Drop some of what no rule can need any more. `feed` does so too."""
        self._detector.expire()

    def evict(self, count: int) -> None:
        """Drop about the `count` oldest transactions although rules may still need them."""
        self._detector.evict(count)

    def counts(self) -> Counts:
        return self._detector.counts()

    @property
    def clock(self) -> int:
        """How far event time has got; `-NEVER` at first."""
        return self._detector.window.clock

    @property
    def retention_us(self) -> int:
        """The longest rule's window and the lateness together."""
        return self._detector.retention_us

    @property
    def horizon(self) -> int:
        """Nothing older than this is needed."""
        return max(min(self.clock, self._detector.ceiling) - self.retention_us, -NEVER)

    @property
    def transactions(self) -> int:
        return self._detector.window.count

    @property
    def accounts(self) -> int:
        return self._detector.window.accounts.index.count

    @property
    def used_bytes(self) -> int:
        """The memory of what the window holds now."""
        return self._detector.used_bytes()


def compile_kernels() -> None:
    """Compile, or load from the cache, all that any stream can need."""
    compile_imported("_stream")
