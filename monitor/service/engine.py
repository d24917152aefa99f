"""The synchronous heart of the daemon. One thread calls it, and it alone writes the stream's state."""

import time
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from detectors._search.crew import Crew
from detectors._stream.batch import ACCEPTED, DUPLICATE, LATE
from detectors._stream.detector import Detector, Interrupted
from detectors._stream.findings import Finding
from detectors._stream.window import NEVER
from monitor.alerts.build import build_alert
from monitor.inputs.table import Reject, numbers, split_position
from monitor.service import lane, logs
from monitor.service.changes import Changes
from monitor.service.delivery import Delivery, Progress
from monitor.service.health import Health
from monitor.service.memory import MemoryCap
from monitor.service.metrics import Metrics
from monitor.service.publisher import Publisher
from monitor.service.shard import Shard
from monitor.settings.model import Settings
from monitor.store import blocks, captured, letters, notes, outbox, sweeps
from monitor.store.database import Database, transaction
from monitor.store.letters import Letter
from monitor.units import SECOND, format_duration

_LOGGED_PER_TICK = 5  # dead letters; the store has them all


class Engine:
    def __init__(self, database: Database, settings: Settings, crew: Crew, metrics: Metrics, health: Health) -> None:
        self.last_entry = outbox.last_id(database)
        self.progress: Progress | None = None
        self.abandoned = False
        """Set from any thread to end a search at once. Nothing of its batch is committed."""
        self.memory = MemoryCap(settings.stream, metrics, health)
        self._database, self.settings, self._crew = database, settings, crew
        self._metrics, self._health = metrics, health
        self._shards: dict[int, Shard] = {}
        self._changes = Changes(database, metrics) if settings.captures_changes else None
        self._undelivered: tuple[int, Progress] | None = None
        self._saved_cursors: dict[str, outbox.Cursor] = {}
        self.waiting_jobs, self._logged = lane.waiting_jobs(database), 0
        clocks = [standing.clock for standing in blocks.standings(database).values()]
        self._publisher = Publisher(database, settings, metrics, max(clocks, default=-NEVER))
        self.reload(settings)

    def _heartbeat(self) -> None:
        if self.abandoned:
            raise Interrupted
        if all(rule.budget_steps for rule in self.settings.rules):  # a search with no budget may never end
            self._health.beat()

    def reload(self, settings: Settings) -> None:
        """Take over the rules, the sweep and the memory cap. The window stays."""
        rules, self.memory.settings = settings.rules, settings.stream
        self.settings = self._publisher.settings = self.settings.model_copy(
            update={"rules": rules, "sweep": settings.sweep}
        )
        for rule in rules:
            self._metrics.alerts.labels(rule.name)
            self._metrics.incomplete.labels(rule.name)
        for shard in self._shards.values():
            shard.detector.set_rules([rule.rule for rule in rules])

    def hold(self, wanted: Collection[int]) -> blocks.Offsets:
        """Have exactly these shards, restoring the stored ones and deleting the others. Return where they stand."""
        stored = blocks.standings(self._database)
        with transaction(self._database):
            for number in {*stored, *self._shards} - set(wanted):
                self._shards.pop(number, None)
                blocks.delete_shard(self._database, number)
                captured.delete_shard(self._database, number)
        for number in set(wanted) - set(self._shards):
            rules, lateness = [rule.rule for rule in self.settings.rules], self.settings.stream.allowed_lateness
            detector = Detector(rules, self._crew, lateness_us=lateness, heartbeat=self._heartbeat)
            shard = self._shards[number] = Shard(self._database, number, detector, self.settings.mode == "replicated")
            if number in stored:
                shard.restore(stored[number])
                logs.info("restored the window", shard=number, transactions=detector.window.count)
                if stored[number].horizon > shard.clock - detector.retention_us > -NEVER:
                    logs.warning("the window has grown: for a while, it may lack transactions that had expired")
            if self._changes:
                self._changes.adopt(number, shard.horizon, self._health.beat)
        self._undelivered = self.progress = None
        return self.offsets

    @property
    def offsets(self) -> blocks.Offsets:
        return self._now().offsets

    def notes(self) -> dict[str, str]:
        return notes.read(self._database)

    def rewind(self, limits: blocks.Offsets, new_notes: Mapping[str, str]) -> None:
        """The source's offsets from these on now mean other messages, which have not been read."""
        with transaction(self._database):
            blocks.rewind(self._database, limits)
            notes.write(self._database, new_notes)
        for shard in self._shards.values():
            shard.rewind(limits)
        self._undelivered = self.progress = None

    def _publish(self, findings: list[Finding]) -> None:
        alerts = [build_alert(self.settings.rules[finding.rule].name, finding) for finding in findings]
        for finding, alert in zip(findings, alerts, strict=True):
            if finding.unfinished:
                self._metrics.incomplete.labels(alert["rule"]).inc()
                if self.waiting_jobs < self.settings.stream.finish_backlog:
                    lane.store_job(self._database, alert, self.settings.rules[finding.rule].rule, finding)
                    self.waiting_jobs += 1
                else:
                    self._give_up(alert["id"], "no_room")
        self._publisher.publish(alerts)

    def _give_up(self, alert_id: str, outcome: str) -> None:
        self._metrics.follow_ups.labels(outcome).inc()
        logs.warning("an incomplete alert will get no follow-up", alert=alert_id, outcome=outcome)

    def _bury(self, dead: list[Letter]) -> None:
        letters.add(self._database, dead)
        for reason, count in Counter(letter.reason for letter in dead).items():
            self._metrics.rejects.labels(reason).inc(count)
        for letter in dead[: max(_LOGGED_PER_TICK - self._logged, 0)]:
            offset, partition = split_position(letter.position)
            logs.warning("dead letter", reason=letter.reason, partition=partition, offset=offset, detail=letter.detail)
        self._logged += len(dead)

    def process(self, deliveries: list[Delivery]) -> None:
        """Search the deliveries, then commit, all or nothing:

        1. their transactions and the source's offsets,
        2. their alerts, the cases that these change, and the searches left unfinished,
        3. their dead letters.

        Sinks read only what is committed, so after a crash the source is read again from exactly there.
        """
        for moved in (delivery for delivery in deliveries if delivery.shard not in self._shards):
            letters.unmark(self._database, moved.replayed)
            logs.warning("cannot replay dead letters of a partition that another replica holds", partition=moved.shard)
        deliveries = [delivery for delivery in deliveries if delivery.shard in self._shards]
        results, lateness = [], format_duration(self.settings.stream.allowed_lateness)
        for index, delivery in enumerate(deliveries):
            with self._metrics.search.time():
                shard = self._shards[delivery.shard]
                deliveries[index], taken = (
                    self._changes.take(shard, delivery) if self._changes else (delivery, shard.take(delivery))
                )
                results.append(taken)
        with transaction(self._database):
            for delivery, (verdicts, findings, block) in zip(deliveries, results, strict=True):
                self._shards[delivery.shard].save(block)
                notes.write(self._database, delivery.notes)
                self._publish(findings)
                late = []
                for row in np.flatnonzero(verdicts == LATE).tolist():
                    position = int(numbers(delivery.table.slice(row, 1), "position")[0])
                    late.append(
                        delivery.letter_for(row, Reject(position, "late", f"over {lateness} behind the stream"))
                    )
                letters.delete(self._database, delivery.replayed)
                self._bury(delivery.letters + late)
            if self._changes:
                self._changes.save()
        self.last_entry = outbox.last_id(self._database)
        for delivery, (verdicts, _, _) in zip(deliveries, results, strict=True):
            self._metrics.transactions.inc(int((verdicts == ACCEPTED).sum()))
            self._metrics.skipped.labels("duplicate").inc(int((verdicts == DUPLICATE).sum()))
            self._metrics.latency.observe(time.monotonic() - delivery.read_at)
        self.memory.enforce([shard.detector for shard in self._shards.values()])
        self._health.beat()

    def follow(self, assigned: Collection[int], handovers: Mapping[int, blocks.Offsets]) -> None:
        if findings := self._shards[0].follow(assigned, handovers):
            with transaction(self._database):
                self._publish(findings)
            self.last_entry = outbox.last_id(self._database)

    def _now(self) -> Progress:
        shards = self._shards.values()
        return Progress(
            offsets={partition: offset for shard in shards for partition, offset in shard.offsets.items()},
            window_from={
                partition: shard.window_from.get(partition, 0) for shard in shards for partition in shard.offsets
            },
            owned=self._shards[0].owned if 0 in self._shards else None,
        )

    def _advance_progress(self, delivered: int) -> None:
        if delivered >= self.last_entry:
            self.progress, self._undelivered = self._now(), None
        elif not self._undelivered or delivered >= self._undelivered[0]:
            self.progress = self._undelivered[1] if self._undelivered else self.progress
            self._undelivered = self.last_entry, self._now()

    def tick(self, cursors: dict[str, outbox.Cursor], background: lane.Lane) -> None:
        """What is done a few times a second: take in follow-ups and sweep alerts, save the sinks' cursors, expire."""
        database, settings, shards = self._database, self.settings, list(self._shards.values())
        delivered = min((cursor.entry for cursor in cursors.values()), default=self.last_entry)
        clock = max((shard.clock for shard in shards), default=-NEVER)
        with transaction(database):
            while not background.results.empty():
                number, job, alert = background.results.get()
                lane.delete_job(database, number)
                self.waiting_jobs -= 1
                if alert:
                    self._metrics.follow_ups.labels("finished").inc()
                    self._publisher.publish([alert])
                else:
                    self._give_up(job.alert_id, "timed_out")
            self._publisher.publish(sweeps.take_alerts(database))
            if cursors != self._saved_cursors or not cursors:
                outbox.save_cursors(database, cursors, delivered)
                self._saved_cursors = cursors
            for shard in shards:
                shard.tidy(settings.sweep.window if settings.sweep else 0)
            if self._changes:
                self._changes.expire(self._shards)
            if clock > -NEVER:
                self._publisher.tidy(clock)
                self._metrics.clock.set(clock / SECOND)
            if expired := letters.expire(database, settings.stream.dead_letter_retention / SECOND):
                logs.warning("deleted dead letters past their retention", count=expired)
        self.last_entry, self._logged = outbox.last_id(database), 0
        self._advance_progress(delivered)
        self._metrics.unfinished.set(self.waiting_jobs)
        self.memory.enforce([shard.detector for shard in shards])
        self._health.beat()
