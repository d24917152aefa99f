"""From alerts to the outbox: file them in cases, and decide which cases to notify."""

from monitor.alerts.build import digest
from monitor.alerts.cases import CaseBook, CaseFile
from monitor.alerts.records import Alert, Notice, encode
from monitor.service.metrics import Metrics
from monitor.settings.connections import HttpSink
from monitor.settings.model import Settings, Sweep
from monitor.store import cases, outbox, sweeps
from monitor.store.database import Database


class Publisher:
    """All its methods run inside the engine's transaction."""

    def __init__(self, database: Database, settings: Settings, metrics: Metrics, clock: int) -> None:
        self._database, self.settings, self._metrics = database, settings, metrics
        self._notifies = any(isinstance(sink, HttpSink) for sink in settings.sinks)
        still_open = cases.active_since(database, clock - settings.stream.allowed_lateness - settings.cases.span)
        self._book = CaseBook(settings.cases.grouping(), still_open)

    def _notice(self, case: CaseFile) -> Notice | None:
        """A case notifies once it scores enough, and again only after the cooldown, in event time."""
        cooling = case.notified_us is not None and case.last_us - case.notified_us < self.settings.cases.cooldown
        if not self._notifies or cooling or case.score < self.settings.cases.notify_score:
            return None
        case.notified_us = case.last_us
        return Notice(schema=1, id=digest(case.id, case.last_us, case.alert_count), case=case.detail())

    def publish(self, alerts: list[Alert]) -> None:
        if not alerts:
            return
        entries, changed = [], {}
        for alert in alerts:
            entries.append((outbox.ALERT, alert.id, encode(alert)))
            self._metrics.alerts.labels(alert.rule).inc()
            if case := self._book.file(alert):
                changed[case.id] = case
                if notice := self._notice(case):
                    entries.append((outbox.CASE, notice.id, encode(notice)))
        outbox.append(self._database, entries)
        cases.save(self._database, changed.values())
        if self.settings.sweep:
            sweeps.remember(self._database, alerts)

    def tidy(self, clock: int) -> None:
        self._book.close_idle(clock - self.settings.stream.allowed_lateness)
        cases.expire(self._database, clock - self.settings.cases.retention)
        sweeps.forget_before(self._database, clock - (self.settings.sweep or Sweep()).window)
