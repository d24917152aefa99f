"""The synchronous heart of the daemon. One thread calls it, and it alone writes the stream's state."""

import contextlib
import time
from collections.abc import Collection, Iterator, Mapping

from detectors.streams import ACCEPTED, DUPLICATE, NEVER, Crew, Finding, Interrupted
from monitor.alerts.build import build_alert
from monitor.engine.delivery import Delivery, Progress
from monitor.engine.follow_ups import FollowUps
from monitor.engine.lane import Lane
from monitor.engine.memory import MemoryCap
from monitor.engine.publisher import Publisher
from monitor.engine.receipts import Receipts
from monitor.engine.rejects import Rejects
from monitor.engine.windows import Windows
from monitor.service.health import Health
from monitor.service.metrics import Metrics
from monitor.settings.model import Settings
from monitor.store import blocks, notes, outbox, sweeps
from monitor.store.blocks import Offsets
from monitor.store.database import Database, transaction
from monitor.units import SECOND


class Engine:
    def __init__(self, database: Database, settings: Settings, crew: Crew, metrics: Metrics, health: Health) -> None:
        self.settings, self.last_entry = settings, outbox.last_id(database)
        self.abandoned = False
        """Set from any thread to end a search at once. Nothing of its batch is committed."""
        self.memory = MemoryCap(settings.stream, metrics, health)
        self.follow_ups = FollowUps(database, settings.stream.finish_backlog, metrics)
        self._database, self._metrics, self._health = database, metrics, health
        self._windows = Windows(database, settings, crew, metrics, self._heartbeat)
        self._rejects, self._receipts = Rejects(database, settings.stream, metrics), Receipts(database)
        clocks = [standing.clock for standing in blocks.standings(database).values()]
        self._publisher = Publisher(database, settings, metrics, max(clocks, default=-NEVER))
        self.reload(settings)

    def _heartbeat(self) -> None:
        if self.abandoned:
            raise Interrupted
        if all(rule.budget_steps for rule in self.settings.rules):  # a search with no budget may never end
            self._health.beat()

    @contextlib.contextmanager
    def committing(self) -> Iterator[None]:
        """What is called inside shares one commit."""
        with contextlib.nullcontext() if self._database.in_transaction else transaction(self._database):
            yield
        self.last_entry = outbox.last_id(self._database)
        self._health.beat()

    def _publish(self, findings: list[Finding]) -> None:
        rules = [self.settings.rules[finding.rule] for finding in findings]
        alerts = [build_alert(rule.name, finding) for rule, finding in zip(rules, findings, strict=True)]
        for rule, finding, alert in zip(rules, findings, alerts, strict=True):
            if finding.unfinished:
                self.follow_ups.order(alert, rule.rule, finding)
        self._publisher.publish(alerts)

    def process(self, deliveries: list[Delivery]) -> None:
        """Search the deliveries, then commit, all or nothing:

        1. their transactions and the source's offsets,
        2. their alerts, the cases that these change, and the searches left unfinished,
        3. their dead letters.

        Sinks read only what is committed, so after a crash the source is read again from exactly there.
        """
        results = []
        for delivery in deliveries:
            if delivery.shard not in self._windows.shards:
                self._rejects.cancel_replay(delivery)
                continue
            with self._metrics.search.time():
                results.append(self._windows.take(delivery))
        with self.committing():
            for delivery, taken in results:
                self._windows.save(delivery, taken)
                self._publish(taken.findings)
                self._rejects.save(delivery, taken)
        for delivery, taken in results:
            self._metrics.transactions.inc(int((taken.verdicts == ACCEPTED).sum()))
            self._metrics.skipped.labels("duplicate").inc(int((taken.verdicts == DUPLICATE).sum()))
            self._metrics.latency.observe(time.monotonic() - delivery.read_at)
        self.memory.enforce(self._windows.streams)

    def collect(self, background: Lane) -> None:
        """Publish the alerts that were made elsewhere: by the background lane, and by sweeps."""
        with self.committing():
            self._publisher.publish(self.follow_ups.collect(background) + sweeps.take_alerts(self._database))

    def acknowledge(self, cursors: dict[str, outbox.Cursor]) -> None:
        """Store how far each sink has got, and move `progress` on."""
        delivered = min((cursor.entry for cursor in cursors.values()), default=self.last_entry)
        with self.committing():
            self._receipts.save(cursors, delivered)
        self._receipts.advance(delivered, self.last_entry, self._windows.standing)

    def tidy(self) -> None:
        """Let go of what has grown too old."""
        with self.committing():
            self._windows.tidy()
            self._rejects.tidy()
            if (clock := self._windows.clock) > -NEVER:
                self._publisher.tidy(clock)
                self._metrics.clock.set(clock / SECOND)
        self.memory.enforce(self._windows.streams)

    def reload(self, settings: Settings) -> None:
        """Take over the rules, the sweep and the memory cap. The window stays."""
        self.memory.settings = settings.stream
        self.settings = self.settings.model_copy(update={"rules": settings.rules, "sweep": settings.sweep})
        self._publisher.settings = self.settings
        self._windows.reload(self.settings)
        for rule in settings.rules:
            self._metrics.alerts.labels(rule.name)
            self._metrics.incomplete.labels(rule.name)

    # What sources call.

    @property
    def progress(self) -> Progress | None:
        """How far everything has been delivered."""
        return self._receipts.progress

    @property
    def offsets(self) -> Offsets:
        """How far everything has been searched."""
        return self._windows.standing().offsets

    def notes(self) -> dict[str, str]:
        return notes.read(self._database)

    def hold(self, wanted: Collection[int]) -> Offsets:
        """Have exactly these shards, and return where they stand."""
        self._windows.hold(wanted)
        self._receipts.forget()
        return self.offsets

    def rewind(self, limits: Offsets, new_notes: Mapping[str, str]) -> None:
        """The source's offsets from these on now mean other messages, which have not been read."""
        self._windows.rewind(limits, new_notes)
        self._receipts.forget()

    def follow(self, assigned: Collection[int], handovers: Mapping[int, Offsets]) -> None:
        """Replicated mode: alert for `assigned`, and be ready to stand in for any other partition."""
        if findings := self._windows.shards[0].follow(assigned, handovers):
            with self.committing():
                self._publish(findings)
