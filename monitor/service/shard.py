"""One window, with its stored blocks and its place in the source."""

from collections import deque
from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from detectors._stream.batch import ACCEPTED, Batch
from detectors._stream.detector import Detector
from detectors._stream.findings import Finding
from detectors._stream.window import NEVER
from monitor.inputs.batches import MAX_BATCH_ROWS, fill_batch
from monitor.inputs.table import PARTITION_BITS, SCHEMA, Numbers, Table, numbers, split_position
from monitor.service.delivery import Delivery
from monitor.store import blocks
from monitor.store.blocks import Block, BlockWriter, Offsets, Standing
from monitor.store.database import Database

_MILESTONES = 256  # per length of the window


class _Mark(NamedTuple):
    """Where things stood before a batch, and the positions of its transactions."""

    offsets: Offsets
    clock: int
    serial: int
    positions: Numbers


class Taken(NamedTuple):
    verdicts: NDArray[np.uint8]  # for each row of a delivery
    findings: list[Finding]
    block: Block  # to be stored


def _within(offsets: Offsets, limits: Offsets) -> bool:
    return all(offset <= limits.get(partition, 0) for partition, offset in offsets.items())


class Shard:
    def __init__(self, database: Database, number: int, detector: Detector, replicated: bool) -> None:
        self.detector = detector
        self.offsets: Offsets = {}
        self.owned: frozenset[int] | None = frozenset() if replicated else None
        self._database, self._number = database, number
        self._writer, self._batch = BlockWriter(database, number), Batch()
        self._milestones = deque[tuple[Offsets, int, int]]()  # offsets and clock before, and the newest time after
        self._marks = deque[_Mark]()  # replicated: back to the slowest partition's handover point
        self._waiting: dict[int, Offsets] = {}  # replicated: assigned, but its last owner was further on
        if replicated:
            detector.own(())
            detector.ceiling = -NEVER

    @property
    def clock(self) -> int:
        return self.detector.window.clock

    @property
    def horizon(self) -> int:
        return min(self.clock, self.detector.ceiling) - self.detector.retention_us

    @property
    def window_from(self) -> Offsets:
        return self._milestones[0][0] if self._milestones else self.offsets

    def _note(self, block: Block, serial: int) -> None:
        newest, milestones = int(numbers(block.table, "time").max()), self._milestones
        if milestones and block.clock_before - milestones[-1][1] <= self.detector.retention_us // _MILESTONES:
            milestones[-1] = (*milestones[-1][:2], max(milestones[-1][2], newest))
        else:
            milestones.append((block.offsets_before, block.clock_before, newest))
        if self.owned is not None:
            self._marks.append(
                _Mark(block.offsets_before, block.clock_before, serial, numbers(block.table, "position"))
            )

    def _insert(self, table: Table, restoring: bool) -> NDArray[np.uint8]:
        verdicts = [np.empty(0, np.uint8)]
        for start in range(0, table.num_rows, MAX_BATCH_ROWS):
            self.detector.insert(fill_batch(self._batch, table.slice(start, MAX_BATCH_ROWS)), restoring=restoring)
            verdicts.append(self._batch.verdict.read(self._batch.size))
        return np.concatenate(verdicts)

    def restore(self, standing: Standing) -> None:
        window = self.detector.window
        since = min(standing.horizon, standing.clock - self.detector.retention_us)
        for block in blocks.read_blocks(self._database, self._number, since):
            self._note(block, window.next_serial)
            self._insert(block.table, restoring=True)
            self.detector.heartbeat()
        self.offsets, window.clock = standing.offsets, standing.clock

    def take(self, delivery: Delivery) -> Taken:
        table, serial = delivery.table.select(SCHEMA.names), self.detector.window.next_serial
        block = Block(table, self.clock, self.offsets)
        verdicts = self._insert(table, restoring=delivery.silent)
        if verdicts.any():
            block = block._replace(table=table.filter(verdicts == ACCEPTED))
        self.offsets = self.offsets | delivery.offsets
        findings = []
        if block.table.num_rows:
            self._note(block, serial)
            findings = [] if delivery.silent else self.detector.search(serial)
        return Taken(verdicts, findings + self._take_over(), block)

    def save(self, block: Block) -> None:
        if block.table.num_rows:
            self._writer.append(block)
        blocks.save_standing(
            self._database, self._number, Standing(self.offsets, self.clock, max(self.horizon, -NEVER))
        )

    def rewind(self, limits: Offsets) -> None:
        """Follow `blocks.rewind`."""
        lower = partial(blocks.rewound, limits=limits)
        self.offsets, self._writer = lower(self.offsets), BlockWriter(self._database, self._number)
        self._milestones = deque((lower(offsets), clock, newest) for offsets, clock, newest in self._milestones)
        self._marks = deque(mark._replace(offsets=lower(mark.offsets)) for mark in self._marks)
        self._waiting = {partition: lower(handover) for partition, handover in self._waiting.items()}

    def tidy(self, stored_us: int) -> None:
        """Expire what neither the rules nor a sweep of the last `stored_us` can need."""
        self.detector.expire()
        while self._milestones and self._milestones[0][2] < self.horizon:
            self._milestones.popleft()
        blocks.delete_before(self._database, self._number, max(min(self.horizon, self.clock - stored_us), -NEVER))

    def follow(self, assigned: Collection[int], handovers: Mapping[int, Offsets]) -> list[Finding]:
        """Replicated mode: alert for `assigned`, and keep what it would take to stand in for any other partition.

        A partition's handover point says: each cycle that it closes, and whose transactions all lie below these
        offsets, has been delivered.
        """
        distinct = {id(handover): handover for handover in handovers.values()}.values()  # one per replica, as a rule
        slowest = {partition: min(handover.get(partition, 0) for handover in distinct) for partition in self.offsets}
        marks = self._marks
        while marks and _within(marks[1].offsets if len(marks) > 1 else self.offsets, slowest):
            marks.popleft()
        self.detector.ceiling = marks[0].clock if marks else self.clock
        self.owned = frozenset(assigned) & (self.owned or frozenset())
        self._waiting = {partition: handovers[partition] for partition in assigned if partition not in self.owned}
        self.detector.own(self.owned)
        return self._take_over()

    def _first_beyond(self, handover: Offsets) -> int | None:
        """Searching from any earlier would repeat alerts, and in a rebuilt window give only a part of some."""
        limits = np.zeros(1 << PARTITION_BITS, np.int64)
        limits[list(handover)] = list(handover.values())
        for mark in self._marks:
            offsets, partitions = split_position(mark.positions)
            if len(beyond := np.flatnonzero(offsets >= limits[partitions])):
                return mark.serial + int(beyond[0])
        return None

    def _take_over(self) -> list[Finding]:
        """Once past a waiting partition's handover point, search again from there for the cycles that it closes."""
        due = {
            partition: handover
            for partition, handover in self._waiting.items()
            if not _within(self.offsets, handover) or _within(handover, self.offsets)
        }
        if not due:
            return []
        findings: list[Finding] = []
        for partition, handover in due.items():
            del self._waiting[partition]
            if (serial := self._first_beyond(handover)) is not None:
                self.detector.own({partition})
                findings += self.detector.search(serial)
        self.owned = frozenset(due) | (self.owned or frozenset())
        self.detector.own(self.owned)
        return sorted(findings, key=lambda finding: finding.serial)
