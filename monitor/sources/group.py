"""The consumer group: which partitions this process owns, and what it tells Kafka of its progress.

Three things are kept as committed offsets, so that they outlive any one machine:

- `<group>`: how far alerts have been delivered. Lag tools read this.
- `<group>.window`: where to start reading to rebuild the window.
- `<group>.handover.<partition>`, in replicated mode: how far in *every* partition its owner had got.
"""

import asyncio
import time
from collections.abc import Collection
from typing import Any

from aiokafka import AIOKafkaClient, AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.client import ConnectionGroup, CoordinationType
from aiokafka.errors import CommitFailedError, IllegalStateError, for_code
from aiokafka.protocol.commit import OffsetCommitRequest, OffsetFetchRequest

from monitor.service import logs
from monitor.service.delivery import Progress
from monitor.service.peers import close_quietly, kafka_call
from monitor.settings.connections import KafkaSource
from monitor.store.blocks import Offsets

_REFRESH_SECONDS = 3600  # Kafka forgets the offsets of a group that has no member and makes no commit


class Group(ConsumerRebalanceListener):  # type: ignore[misc]
    """Reading is done elsewhere, so back-pressure never costs this process its place in the group."""

    def __init__(self, settings: KafkaSource) -> None:
        self.assigned: frozenset[int] = frozenset()
        self._settings, self._topic, self._name = settings, settings.topic, settings.group_id
        self._client = AIOKafkaClient(**settings.client_options())
        self._member: Any = None
        self._has_assignment = asyncio.Event()
        self._coordinators: dict[str, int] = {}
        self._written: dict[tuple[str, int], tuple[int, float]] = {}

    async def start(self) -> list[int]:
        """Connect, and return the topic's partitions."""
        async with kafka_call():
            await self._client.bootstrap()
        if not (partitions := await self.partitions()):
            raise OSError(f"the topic {self._topic} does not exist, or may not be read")
        if self._settings.mode == "single":
            self.assigned = frozenset(partitions)
        else:
            self._member = AIOKafkaConsumer(
                group_id=self._name,
                enable_auto_commit=False,
                heartbeat_interval_ms=1000,
                **self._settings.client_options(),
            )
            self._member.subscribe([self._topic], listener=self)
            async with kafka_call(seconds=60):
                await self._member.start()
                await self._has_assignment.wait()  # or "none yet" would be taken for "none", and shards deleted
        return partitions

    async def partitions(self) -> list[int]:
        async with kafka_call():
            cluster = await self._client.fetch_all_metadata()
        return sorted(cluster.partitions_for_topic(self._topic) or ())

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        """Work goes on until the new assignment is known: a repeat is harmless, a gap is not."""

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._member.pause(*self._member.assignment())
        self.assigned = frozenset(partition.partition for partition in assigned)
        self._has_assignment.set()
        logs.info("partitions assigned", partitions=sorted(self.assigned))

    async def stay(self) -> None:
        """Poll, with every partition paused, to remain a member and to hear of errors."""
        if self._member:
            # It blocks during a rebalance, which is bounded by the group's own timeouts.
            async with kafka_call(seconds=None):
                await self._member.getmany(timeout_ms=0)

    async def _ask(self, group: str, request: Any) -> list[tuple[Any, ...]]:
        async with kafka_call():
            coordinator = self._coordinators.pop(group, None)
            if coordinator is None:
                coordinator = await self._client.coordinator_lookup(CoordinationType.GROUP, group)
            response = await self._client.send(coordinator, request, group=ConnectionGroup.COORDINATION)
            rows = [row for _, partitions in response.topics for row in partitions]
            for code in filter(None, [getattr(response, "error_code", 0), *(row[-1] for row in rows)]):
                raise for_code(code)(f"group {group}")
            self._coordinators[group] = coordinator
            return rows

    async def read(self, suffix: str, partitions: Collection[int]) -> Offsets:
        group = self._name + suffix
        rows = await self._ask(group, OffsetFetchRequest(group, [(self._topic, list(partitions))]))
        return {partition: offset for partition, offset, *_ in rows if offset >= 0}

    async def handovers(self, partitions: Collection[int]) -> dict[int, Offsets]:
        found = await asyncio.gather(*(self.read(f".handover.{partition}", partitions) for partition in partitions))
        return dict(zip(partitions, found, strict=True))

    async def _write(self, suffix: str, offsets: Offsets) -> None:
        group, now = self._name + suffix, time.monotonic()
        known = (self._written.get((group, partition), (-1, now)) for partition in offsets)
        if all(
            old == new and now - at < _REFRESH_SECONDS for (old, at), new in zip(known, offsets.values(), strict=True)
        ):
            return
        if self._member and not suffix:
            async with kafka_call(seconds=60):
                try:
                    await self._member.commit({TopicPartition(self._topic, p): offset for p, offset in offsets.items()})
                except (CommitFailedError, IllegalStateError):  # a rebalance: the next owner commits
                    return
        else:
            rows = [(partition, offset, "") for partition, offset in offsets.items()]
            await self._ask(group, OffsetCommitRequest(group, -1, "", -1, [(self._topic, rows)]))
        self._written |= {(group, partition): (offset, now) for partition, offset in offsets.items()}

    async def commit(self, progress: Progress, fences: Offsets) -> None:
        """Commit for the partitions owned both now and then, and never behind what was there at the start."""
        owned = self.assigned if progress.owned is None else self.assigned & progress.owned
        for partition in owned if progress.owned is not None else ():
            await self._write(f".handover.{partition}", progress.offsets)
        ready = [p for p, offset in progress.offsets.items() if p in owned and offset >= fences.get(p, 0)]
        await self._write("", {partition: progress.offsets[partition] for partition in ready})
        await self._write(".window", {partition: progress.window_from[partition] for partition in ready})

    async def close(self) -> None:
        if self._member:
            await close_quietly(self._member.stop())
        await close_quietly(self._client.close())
