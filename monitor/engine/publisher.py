"""From alerts to the outbox, and then to cases.

An alert is published at once. It is filed once the searches of all earlier arrivals have ended, and a follow-up takes
the place of the alert that it supersedes, so cases are the same whenever and in however many steps searches are done.
"""

import time
from collections.abc import Callable, Sequence

from detectors.streams import NEVER
from monitor.alerts.build import Judged
from monitor.alerts.records import encode
from monitor.engine.filing import Filing
from monitor.service.metrics import Metrics
from monitor.settings.model import Settings, Sweep
from monitor.store import outbox, searches, sweeps, unfiled
from monitor.store.database import Database
from monitor.store.searches import FIRST, FOLLOW_UP, TAKEOVER

_LONGEST_WAIT_SECONDS = 60  # for an earlier search: nobody may be paged later than this on its account
_FILED_AT_ONCE = 10_000


class Publisher:
    """All its methods run inside the engine's transaction."""

    def __init__(
        self, database: Database, settings: Settings, metrics: Metrics, clock: int, heartbeat: Callable[[], None]
    ) -> None:
        self.filing = Filing(database, settings, clock, heartbeat)
        self.is_behind = unfiled.has_any(database)
        self._database, self._metrics = database, metrics

    def _first_owed(self) -> int:
        since = time.time() - _LONGEST_WAIT_SECONDS
        place = searches.first_place(self._database, (FOLLOW_UP, FIRST, TAKEOVER), since)
        return NEVER if place is None else place

    def publish(self, placed: Sequence[tuple[int, Judged]], may_be_early: bool = False) -> None:
        """Each alert comes with its place. With `may_be_early`, searches that are about to be owed may come first."""
        if not placed:
            return
        database, alerts = self._database, [judged.alert for _, judged in placed]
        outbox.append(database, [(outbox.ALERT, alert.id, encode(alert)) for alert in alerts])
        for alert in alerts:
            self._metrics.alerts.labels(alert.rule).inc()
        if self.filing.settings.sweep:
            sweeps.remember(database, alerts)
        if not (self.is_behind or may_be_early or self._first_owed() <= placed[-1][0]):
            self.filing.file([judged for _, judged in placed])
            return
        rows = (
            (place, alert.id, body)
            for place, alert, body in ((place, judged.alert, encode(judged)) for place, judged in placed)
            if not (alert.supersedes and unfiled.replace(database, alert.supersedes, alert.id, body))
        )
        unfiled.add(database, list(rows))
        self.is_behind = True

    def catch_up(self) -> None:
        if self.is_behind:
            self.filing.file(unfiled.take(self._database, self._first_owed(), _FILED_AT_ONCE))
            self.is_behind = unfiled.has_any(self._database)

    def tidy(self, settled_time: int) -> None:
        if not self.is_behind:
            self.filing.tidy(settled_time)
        sweeps.forget_before(self._database, settled_time - (self.filing.settings.sweep or Sweep()).window)
