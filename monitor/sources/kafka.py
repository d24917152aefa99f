"""The Kafka source: decide what to read and from where, hand it on in event time, and report progress."""

import asyncio
import contextlib
import time
from functools import partial

import numpy as np

from monitor.inputs.messages import Messages
from monitor.inputs.table import SCHEMA, numbers, split_position
from monitor.service import logs
from monitor.service.delivery import Delivery
from monitor.service.engine import Engine
from monitor.service.health import Health, UnavailableError
from monitor.service.metrics import Metrics
from monitor.service.pipeline import Pipeline
from monitor.service.tasks import until_first_ends
from monitor.settings.connections import KafkaSource
from monitor.settings.model import Stream
from monitor.sources.decoding import LIGHT_MESSAGES, Decoding, letter_for_row
from monitor.sources.group import Group
from monitor.sources.merge import Buffer, Release, release
from monitor.sources.reader import BATCH_ROWS, Fetched, Reader
from monitor.store.blocks import Offsets
from monitor.store.letters import Letter

_COMMIT_SECONDS = 1
_DISCOVER_SECONDS = 15


def _delivery(shard: int, taken: Release, read_at: float) -> Delivery:
    table, order = taken.table, taken.order
    return Delivery(
        shard=shard,
        table=table if order is None else table.select(SCHEMA.names).take(order),  # the originals are seldom needed
        letters=taken.letters,
        letter_for=lambda row, reject: letter_for_row(table, row if order is None else int(order[row]), reject),
        offsets=taken.offsets,
        silent=taken.silent,
        read_at=read_at,
    )


class Kafka:
    """After any failure it connects afresh and goes on from what the engine has taken, so nothing rests on a client."""

    def __init__(self, settings: KafkaSource, stream: Stream, metrics: Metrics, health: Health) -> None:
        self._settings, self._lateness_us, self._metrics, self._health = (
            settings,
            stream.allowed_lateness,
            metrics,
            health,
        )
        self._decoding = Decoding(settings, stream.max_future, metrics, health)
        self._sharded = settings.mode == "sharded"
        self._group: Group | None = None
        self._partitions: list[int] = []
        self._fences: Offsets = {}
        self._checked_time = -np.inf  # the event time up to which idle partitions are known to be idle

    @property
    def sweeps(self) -> bool:
        return self._settings.mode != "replicated" or bool(self._group and 0 in self._group.assigned)

    async def start(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._health.problems["kafka"] = "connecting"
        if not self._sharded:
            await self._hold(frozenset({0}))

    async def _hold(self, shards: frozenset[int]) -> Offsets:
        return await self._pipeline.call(lambda engine: engine.hold(shards))

    async def _position(self, reader: Reader, group: Group, partitions: frozenset[int]) -> None:
        """Start at the stored offsets or, without them, where the group says that the window begins."""
        stored = await self._hold(partitions if self._sharded else frozenset({0}))
        beginnings, buffers = await reader.beginnings(partitions), {}
        window_from, self._fences = await group.read(".window", partitions), await group.read("", partitions)
        for partition in partitions:
            committed, beginning = self._fences.get(partition), beginnings[partition]
            start = max(stored.get(partition, -1), window_from.get(partition, -1))
            unread = max(stored.get(partition, -1), -1 if committed is None else committed)
            if 0 <= unread < beginning:
                reader.missing(partition, unread, beginning)
            elif 0 <= start < beginning:
                logs.warning(
                    "Kafka has deleted part of the window: cycles that began there are missed", partition=partition
                )
            start = max(start, beginning)
            fence = 0 if self._settings.mode == "replicated" else committed or 0
            if start < fence:
                logs.info("rebuilding the window from the topic", partition=partition, first=start, last=fence - 1)
            buffers[partition] = Buffer(released=start, read=start, fence=fence)
        self._metrics.lag.clear()
        await reader.assign(buffers)

    async def _hand_on(self, reader: Reader, fetched: Fetched) -> None:
        await reader.absorb(fetched)
        times = [numbers(table, "time") for buffer in reader.buffers.values() for table in buffer.tables[-1:]]
        reached = max((np.median(column[-9:]) for column in times), default=self._checked_time)
        if len(reader.buffers) > 1 and not self._sharded and abs(reached - self._checked_time) > self._lateness_us / 4:
            # Only a step this long could leave behind a partition whose backlog has not been heard of.
            await reader.refresh_ends()
            self._checked_time = reached
        shards = {p: {p: buffer} for p, buffer in reader.buffers.items()} if self._sharded else {0: reader.buffers}
        for shard, buffers in shards.items():
            while taken := release(buffers, BATCH_ROWS):
                await self._pipeline.put(_delivery(shard, taken, fetched.read_at))
                if taken.table.num_rows < BATCH_ROWS and not taken.silent:
                    break

    def _wanted(self, group: Group) -> frozenset[int]:
        return group.assigned if self._sharded else frozenset(self._partitions)

    async def _stream(self, reader: Reader) -> None:
        """On a backlog, fetching, decoding and searching overlap.

        In light traffic they take turns: that is quicker than passing the GIL back and forth between small batches,
        and what comes meanwhile makes one batch instead of a queue.
        """
        queue = asyncio.Queue[Fetched](1)

        async def fetch() -> None:
            while True:
                fetched = await reader.fetch()
                if fetched.count > LIGHT_MESSAGES:
                    await queue.put(fetched)
                else:
                    await queue.join()
                    await self._hand_on(reader, fetched)
                    await self._pipeline.flush()
                await asyncio.sleep(0)

        async def hand_on() -> None:
            while True:
                await self._hand_on(reader, await queue.get())
                queue.task_done()

        await until_first_ends(fetch(), hand_on())

    async def _until_changed(self, group: Group, wanted: frozenset[int]) -> None:
        while wanted == self._wanted(group):
            await asyncio.sleep(0.1)

    async def _read(self, reader: Reader, group: Group) -> None:
        while True:
            wanted = self._wanted(group)
            await self._position(reader, group, wanted)
            await until_first_ends(self._until_changed(group, wanted), *([self._stream(reader)] if wanted else []))

    async def _commit(self, group: Group) -> None:
        if progress := self._pipeline.engine.progress:
            await group.commit(progress, self._fences)

    async def _coordinate(self, reader: Reader, group: Group) -> None:
        discovered = time.monotonic()
        while True:
            await group.stay()
            if time.monotonic() - discovered > _DISCOVER_SECONDS:
                self._partitions, discovered = await group.partitions() or self._partitions, time.monotonic()
                if self._settings.mode == "single":
                    group.assigned = frozenset(self._partitions)
            if self._settings.mode == "replicated":
                assigned, handovers = group.assigned & set(self._partitions), await group.handovers(self._partitions)
                await self._pipeline.call(partial(Engine.follow, assigned=assigned, handovers=handovers))
            await self._commit(group)
            await reader.refresh_ends()
            for partition, buffer in reader.buffers.items():
                self._metrics.lag.labels(partition).set(max(buffer.end - buffer.released, 0))
            self._metrics.owned.set(len(group.assigned))
            self._health.report("kafka", None)
            await asyncio.sleep(_COMMIT_SECONDS)

    async def _connect_and_read(self) -> None:
        if self._group:
            await self._group.close()
        group = self._group = Group(self._settings)
        reader = Reader(self._settings, self._decoding, self._metrics)
        try:
            self._partitions, self._checked_time = await group.start(), -np.inf
            await reader.start()
            await until_first_ends(self._read(reader, group), self._coordinate(reader, group))
        finally:
            await reader.close()

    async def run(self) -> None:
        await self._health.retry("kafka", self._connect_and_read)

    async def replay(self, letters: dict[int, Letter]) -> None:
        if self._decoding.avro:
            self._decoding.avro.forget_unknown()
        by_shard: dict[int, dict[int, Letter]] = {}
        for number, letter in letters.items():
            by_shard.setdefault(split_position(letter.position)[1] * self._sharded, {})[number] = letter
        for shard, own in by_shard.items():
            positions, _, _, values, timestamps = zip(*own.values(), strict=True)
            table, failed = await self._decoding([Messages.of(values, positions, timestamps)])
            letter_for = partial(letter_for_row, table)
            await self._pipeline.put(
                Delivery(
                    shard=shard, table=table, letters=failed, letter_for=letter_for, offsets={}, replayed=list(own)
                )
            )

    async def close(self) -> None:
        if self._group:
            if "kafka" not in self._health.problems:
                with contextlib.suppress(UnavailableError, OSError):  # the store has the offsets; the group's may lag
                    await asyncio.wait_for(self._commit(self._group), 5)
            await self._group.close()
