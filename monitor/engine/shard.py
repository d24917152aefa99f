"""One window, with its stored blocks and its place in the source."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from detectors.streams import ACCEPTED, NEVER, Columns, Crew, Finding, Stream
from monitor.engine.delivery import Delivery
from monitor.inputs.table import SCHEMA, numbers, to_columns
from monitor.settings.model import Settings
from monitor.store import blocks
from monitor.store.blocks import Block, BlockWriter, Offsets, Standing
from monitor.store.database import Database

_MILESTONES = 256  # per length of the window
_UNUSED = Standing({}, -NEVER, -NEVER)


class Taken(NamedTuple):
    verdicts: NDArray[np.uint8]  # for each row of a delivery
    findings: list[Finding]
    block: Block  # to be stored


class Shard:
    """It starts from what the store has of it."""

    def __init__(
        self, database: Database, number: int, settings: Settings, crew: Crew, heartbeat: Callable[[], None]
    ) -> None:
        self.stored = standing = blocks.standings(database).get(number, _UNUSED)
        self.offsets = standing.offsets
        self._database, self._number, self._writer = database, number, BlockWriter(database, number)
        self._milestones = deque[tuple[Offsets, int, int]]()  # offsets and clock before, and the newest time after
        self._handovers: Mapping[int, Offsets] | None = {} if settings.mode == "replicated" else None
        rules, lateness = [rule.rule for rule in settings.rules], settings.stream.allowed_lateness
        retention = lateness + max(rule.window_us for rule in rules)

        def history() -> Iterator[Columns]:
            for block in blocks.read_blocks(database, number, min(standing.horizon, standing.clock - retention)):
                self._note(block, retention)
                yield to_columns(block.table)

        self.stream = Stream(
            rules,
            crew,
            lateness_us=lateness,
            replica=self._handovers is not None,
            heartbeat=heartbeat,
            history=history(),
            clock=standing.clock,
        )
        self.stream.rewind(self.offsets)  # blocks from before a rewind have positions beyond these

    @property
    def window_from(self) -> Offsets:
        return self._milestones[0][0] if self._milestones else self.offsets

    @property
    def owned(self) -> frozenset[int] | None:
        """Replicated: the assigned partitions for which it is no longer behind their handover point."""
        if self._handovers is None:
            return None
        distinct = {id(handover): handover for handover in self._handovers.values()}
        reached = {key for key, it in distinct.items() if _within(it, self.offsets) or not _within(self.offsets, it)}
        return frozenset(partition for partition, handover in self._handovers.items() if id(handover) in reached)

    def _note(self, block: Block, retention_us: int) -> None:
        newest, milestones = int(numbers(block.table, "time").max()), self._milestones
        if milestones and block.clock_before - milestones[-1][1] <= retention_us // _MILESTONES:
            milestones[-1] = (*milestones[-1][:2], max(milestones[-1][2], newest))
        else:
            milestones.append((block.offsets_before, block.clock_before, newest))

    def take(self, delivery: Delivery) -> Taken:
        table, clock = delivery.table.select(SCHEMA.names), self.stream.clock
        verdicts, findings = (self.stream.fill if delivery.silent else self.stream.feed)(to_columns(table))
        block = Block(table.filter(verdicts == ACCEPTED) if verdicts.any() else table, clock, self.offsets)
        self.offsets = self.offsets | delivery.offsets
        if block.table.num_rows:
            self._note(block, self.stream.retention_us)
        return Taken(verdicts, findings, block)

    def save(self, block: Block) -> None:
        if block.table.num_rows:
            self._writer.append(block)
        blocks.save_standing(
            self._database, self._number, Standing(self.offsets, self.stream.clock, self.stream.horizon)
        )

    def follow(self, assigned: Collection[int], handovers: Mapping[int, Offsets]) -> list[Finding]:
        self._handovers = {partition: handovers[partition] for partition in assigned}
        return self.stream.follow(assigned, handovers)

    def rewind(self, limits: Offsets) -> None:
        """Follow `blocks.rewind`."""
        self.offsets, self._writer = blocks.rewound(self.offsets, limits), BlockWriter(self._database, self._number)
        self._milestones = deque((blocks.rewound(it[0], limits), it[1], it[2]) for it in self._milestones)
        self._handovers = None if self._handovers is None else {}
        self.stream.rewind(limits)

    def tidy(self, stored_us: int) -> None:
        """Expire what neither the rules nor a sweep of the last `stored_us` can need."""
        stream = self.stream
        stream.expire()
        while self._milestones and self._milestones[0][2] < stream.horizon:
            self._milestones.popleft()
        blocks.delete_before(self._database, self._number, max(min(stream.horizon, stream.clock - stored_us), -NEVER))


def _within(offsets: Offsets, limits: Offsets) -> bool:
    return all(offset <= limits.get(partition, 0) for partition, offset in offsets.items())
