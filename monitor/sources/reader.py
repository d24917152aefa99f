"""Read a topic's partitions into buffers, from given offsets and with no silent jump."""

import asyncio
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError
from aiokafka.protocol.fetch import FetchRequest

from monitor.errors import UsageError
from monitor.inputs.messages import Messages
from monitor.inputs.table import PARTITION_BITS, numbers, split_position
from monitor.service import logs
from monitor.service.metrics import Metrics
from monitor.service.peers import close_quietly, kafka_call
from monitor.settings.connections import KafkaSource
from monitor.sources.decoding import Decoding
from monitor.sources.merge import LEAST_ROOM, Buffer
from monitor.store.blocks import Offsets

BATCH_ROWS = 32_768
"""The most in one fetch. In light traffic a fetch is whatever has come."""

_POLL_RECORDS = 500
_POLL_MS = 100
_ROOM_MS = 5  # how soon to look again whether a full buffer has room
_FETCH_WAIT_MS = 5  # some brokers answer only when the wait is over
_PACE_SECONDS = 0.001
_STALL_SECONDS = 30


def pace_empty_fetches(consumer: Any) -> None:
    """Against a broker that answers an empty fetch at once instead of holding it, aiokafka would spin on a core."""
    send = consumer._client.send

    async def paced(node: int, request: Any, **options: Any) -> Any:
        began, response = time.monotonic(), await send(node, request, **options)
        hasty = isinstance(request, FetchRequest) and time.monotonic() - began < _PACE_SECONDS
        if hasty and not any(partition[-1] for _, partitions in response.topics for partition in partitions):
            await asyncio.sleep(_PACE_SECONDS)
        return response

    consumer._client.send = paced


@dataclass
class Fetched:
    polled: set[int]
    parts: list[Messages] = field(default_factory=list)
    count: int = 0
    read_to: Offsets = field(default_factory=dict)
    read_at: float = 0


class Reader:
    """It is in no group, so it may stop polling for as long as the pipeline pushes back."""

    def __init__(self, settings: KafkaSource, decoding: Decoding, metrics: Metrics) -> None:
        self.buffers: dict[int, Buffer] = {}
        self._settings, self._decoding, self._metrics = settings, decoding, metrics
        self._heard: dict[int, float] = {}
        self._warned_of_keys = False
        self._consumer = AIOKafkaConsumer(
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_wait_ms=_FETCH_WAIT_MS,
            **settings.client_options(),
        )
        pace_empty_fetches(self._consumer)

    def _named(self, partition: int) -> TopicPartition:
        return TopicPartition(self._settings.topic, partition)

    async def start(self) -> None:
        async with kafka_call():
            await self._consumer.start()
        # Refill a partition while the others are still being read; aiokafka would wait 100 ms, and has no option.
        self._consumer._fetcher._prefetch_backoff = 0

    async def close(self) -> None:
        await close_quietly(self._consumer.stop())

    async def _bounds(self, ask: Any, partitions: Collection[int]) -> Offsets:
        async with kafka_call(seconds=5):  # asked every second, so this is how an outage is first noticed
            found = await ask([self._named(partition) for partition in partitions]) if partitions else {}
        return {name.partition: offset for name, offset in found.items()}

    async def beginnings(self, partitions: Collection[int]) -> Offsets:
        return await self._bounds(self._consumer.beginning_offsets, partitions)

    async def refresh_ends(self) -> None:
        for partition, end in (await self._bounds(self._consumer.end_offsets, self.buffers)).items():
            self.buffers[partition].end = max(end, self.buffers[partition].end)

    async def assign(self, buffers: dict[int, Buffer]) -> None:
        self.buffers, self._heard = buffers, dict.fromkeys(buffers, time.monotonic())
        self._consumer.assign([self._named(partition) for partition in buffers])
        for partition, buffer in buffers.items():
            self._consumer.seek(self._named(partition), buffer.read)
        await self.refresh_ends()

    def missing(self, partition: int, wanted: int, beginning: int) -> int:
        """Stop, or skip loudly, when Kafka no longer has an offset. Returns where to go on."""
        place = f"partition {partition} of {self._settings.topic}"
        if beginning <= wanted:
            raise UsageError(
                f"{place} ends before offset {wanted}, which was reached earlier: the topic was recreated or "
                "truncated. Set a new state_dir and a new source.group_id"
            )
        if self._settings.on_missing_offsets == "stop":
            raise UsageError(
                f"Kafka has deleted offsets {wanted} to {beginning - 1} of {place} before they were read, so cycles "
                'would be missed. To go on without them, set source.on_missing_offsets = "skip"'
            )
        logs.error("skipping messages that Kafka has deleted", partition=partition, first=wanted, last=beginning - 1)
        self._metrics.missing.inc(beginning - wanted)
        return beginning

    async def _poll(self, names: list[TopicPartition], wait_ms: int) -> dict[TopicPartition, list[Any]]:
        async with kafka_call(seconds=None):  # it has a timeout of its own, and must not be cancelled by another
            try:
                return dict(await self._consumer.getmany(*names, timeout_ms=wait_ms, max_records=_POLL_RECORDS))
            except OffsetOutOfRangeError as error:
                lost = error.args[0]
        for name, wanted in lost.items():
            beginning = (await self.beginnings([name.partition]))[name.partition]
            self._consumer.seek(name, self.missing(name.partition, wanted, beginning))
        return {}

    async def _positions(self) -> Offsets:
        """These are past the gaps that transactions and compaction leave."""
        async with kafka_call():
            return {partition: await self._consumer.position(self._named(partition)) for partition in self.buffers}

    def _check_key(self, record: Any) -> None:
        if self._settings.mode == "sharded" and record.key is None and not self._warned_of_keys:
            self._warned_of_keys = True
            logs.warning("a message has no key: sharded mode misses cycles unless each asset keeps to one partition")

    async def fetch(self) -> Fetched:
        """Read what is there, up to about a batch, from the partitions whose buffers have room."""
        room = max(2 * BATCH_ROWS // len(self.buffers), LEAST_ROOM)
        rows = {partition: buffer.size for partition, buffer in self.buffers.items()}
        fetched = Fetched({partition for partition, count in rows.items() if count < room})
        share = max(BATCH_ROWS // max(len(fetched.polled), 1), _POLL_RECORDS)
        taken = dict.fromkeys(fetched.polled, 0)
        wait_ms = _POLL_MS if len(taken) == len(rows) else _ROOM_MS
        if not taken:
            await asyncio.sleep(wait_ms / 1000)
        began, stale = time.monotonic(), True
        while names := [self._named(partition) for partition, count in taken.items() if count < share]:
            batches = await self._poll(names, wait_ms)
            for name, records in batches.items():
                offsets = np.arange(records[0].offset, records[0].offset + len(records))
                if offsets[-1] != records[-1].offset:
                    offsets = np.array([record.offset for record in records])
                values, timestamps = [record.value for record in records], [record.timestamp for record in records]
                fetched.parts.append(Messages.of(values, offsets << PARTITION_BITS | name.partition, timestamps))
                fetched.count += len(records)
                taken[name.partition] += len(records)
                self._check_key(records[0])
            if sum(map(len, batches.values())) >= _POLL_RECORDS:
                wait_ms = 0
            elif batches and stale and time.monotonic() - began <= _PACE_SECONDS:
                # That was prefetched a whole batch ago: ask once for what has come since.
                stale, wait_ms = False, _FETCH_WAIT_MS
            else:
                break
            await asyncio.sleep(0)
        fetched.read_to, fetched.read_at = await self._positions(), time.monotonic()
        return fetched

    async def absorb(self, fetched: Fetched) -> None:
        """Decode into the buffers. It may run beside the next `fetch`."""
        if fetched.count:
            table, letters = await self._decoding(fetched.parts)
            owners = split_position(numbers(table, "position"))[1]
            for start, stop in pairwise([*np.flatnonzero(np.diff(owners, prepend=-1)).tolist(), len(owners)]):
                self.buffers[int(owners[start])].tables.append(table.slice(start, stop - start))
            for letter in letters:
                self.buffers[split_position(letter.position)[1]].letters.append(letter)
        for partition, buffer in self.buffers.items():
            name, position = self._named(partition), fetched.read_to[partition]
            if position > buffer.read or position >= buffer.end or partition not in fetched.polled:
                self._heard[partition] = time.monotonic()
            highwater = self._consumer.highwater(name)
            if highwater is not None and highwater < buffer.fence:  # or all below the fence would pass in silence
                self.missing(partition, buffer.fence, 0)
            buffer.read, buffer.end = position, max(buffer.end, self._consumer.last_stable_offset(name) or 0)
            stalled = fetched.read_at - self._heard[partition] > _STALL_SECONDS
            if stalled and not buffer.stalled:
                logs.warning("a partition with a backlog gives nothing; the others go on", partition=partition)
            buffer.stalled = stalled
