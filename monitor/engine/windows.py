"""The shards that this process holds."""

from collections.abc import Callable, Collection, Mapping

from detectors.streams import NEVER, Crew, Stream
from monitor.engine.changes import Changes
from monitor.engine.delivery import Delivery, Progress
from monitor.engine.shard import Shard, Taken
from monitor.service import logs
from monitor.service.metrics import Metrics
from monitor.settings.model import Settings
from monitor.store import blocks, captured, notes
from monitor.store.blocks import Offsets
from monitor.store.database import Database, transaction


class Windows:
    def __init__(
        self, database: Database, settings: Settings, crew: Crew, metrics: Metrics, heartbeat: Callable[[], None]
    ) -> None:
        self.shards: dict[int, Shard] = {}
        self._database, self._settings, self._crew, self._heartbeat = database, settings, crew, heartbeat
        self._changes = Changes(database, metrics) if settings.captures_changes else None

    @property
    def streams(self) -> list[Stream]:
        return [shard.stream for shard in self.shards.values()]

    @property
    def clock(self) -> int:
        return max((stream.clock for stream in self.streams), default=-NEVER)

    def standing(self) -> Progress:
        """How far all has been searched."""
        shards = self.shards.values()
        return Progress(
            offsets={partition: offset for shard in shards for partition, offset in shard.offsets.items()},
            window_from={p: shard.window_from.get(p, 0) for shard in shards for p in shard.offsets},
            owned=self.shards[0].owned if 0 in self.shards else None,
        )

    def reload(self, settings: Settings) -> None:
        self._settings = settings
        for stream in self.streams:
            stream.set_rules([rule.rule for rule in settings.rules])

    def hold(self, wanted: Collection[int]) -> None:
        """Have exactly these, restoring the stored ones and deleting the others."""
        with transaction(self._database):
            for number in {*blocks.standings(self._database), *self.shards} - set(wanted):
                self.shards.pop(number, None)
                blocks.delete_shard(self._database, number)
                captured.delete_shard(self._database, number)
        for number in set(wanted) - set(self.shards):
            shard = self.shards[number] = Shard(self._database, number, self._settings, self._crew, self._heartbeat)
            if shard.offsets:
                logs.info("restored the window", shard=number, transactions=shard.stream.transactions)
            if shard.stored.horizon > shard.stream.clock - shard.stream.retention_us > -NEVER:
                logs.warning("the window has grown: for a while, it may lack transactions that had expired")
            if self._changes:
                self._changes.adopt(number, shard.stored.horizon, self._heartbeat)

    def rewind(self, limits: Offsets, new_notes: Mapping[str, str]) -> None:
        with transaction(self._database):
            blocks.rewind(self._database, limits)
            notes.write(self._database, new_notes)
        for shard in self.shards.values():
            shard.rewind(limits)

    def take(self, delivery: Delivery) -> tuple[Delivery, Taken]:
        """Search it. Returns the delivery of those of its rows that were offered to the window, and what came of it."""
        shard = self.shards[delivery.shard]
        return self._changes.take(shard, delivery) if self._changes else (delivery, shard.take(delivery))

    def save(self, delivery: Delivery, taken: Taken) -> None:
        self.shards[delivery.shard].save(taken.block)
        notes.write(self._database, delivery.notes)
        if self._changes:
            self._changes.save()

    def tidy(self) -> None:
        for shard in self.shards.values():
            shard.tidy(self._settings.sweep.window if self._settings.sweep else 0)
        if self._changes:
            self._changes.expire(self.shards)
