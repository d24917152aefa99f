"""From alerts to the outbox, and then to cases.

An alert is published at once. It is filed once the searches of all earlier arrivals have ended, and a follow-up takes
the place of the alert that it supersedes, so cases are the same whenever and in however many steps searches are done.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence

from detectors.streams import NEVER
from monitor.alerts.batch import Alerts
from monitor.engine.filing import Filing
from monitor.service.metrics import Metrics
from monitor.settings.model import Settings, Sweep
from monitor.store import outbox, searches, sweeps, unfiled
from monitor.store.database import Database
from monitor.store.searches import FIRST, FOLLOW_UP, TAKEOVER

_LONGEST_WAIT_SECONDS = 60  # for an earlier search: nobody may be paged later than this on its account
_FILED_AT_ONCE = 10_000
_FEW = 64  # so few wait for the next round of chores, as filing them would hold up the next alerts


class Publisher:
    """All its methods run inside the engine's transaction."""

    def __init__(
        self, database: Database, settings: Settings, metrics: Metrics, clock: int, heartbeat: Callable[[], None]
    ) -> None:
        self.filing = Filing(database, settings, clock, heartbeat)
        self.is_behind = unfiled.has_any(database)
        self._database, self._metrics, self._added = database, metrics, 0

    def _first_owed(self) -> int:
        since = time.time() - _LONGEST_WAIT_SECONDS
        place = searches.first_place(self._database, (FOLLOW_UP, FIRST, TAKEOVER), since)
        return NEVER if place is None else place

    def publish(self, alerts: Alerts, places: Sequence[int], may_be_early: bool = False) -> None:
        """With `may_be_early`, searches that are about to be owed may come first."""
        if not alerts:
            return
        database = self._database
        outbox.append(database, outbox.ALERT, alerts.column("line"))
        for rule, count in Counter(alerts.texts("rule")).items():
            self._metrics.alerts.labels(rule).inc(count)
        if self.filing.settings.sweep:
            sweeps.remember(database, alerts)
        if not (self.is_behind or may_be_early or len(alerts) < _FEW or self._first_owed() <= places[-1]):
            self.filing.file(alerts)
            return
        rows = zip(places, alerts.texts("id"), alerts.packed(), alerts.texts("supersedes"), strict=True)
        unfiled.add(
            database, [row[:3] for row in rows if not (row[3] and unfiled.replace(database, row[3], *row[1:3]))]
        )
        self.is_behind, self._added = True, self._added + len(alerts)

    def catch_up(self, if_many: bool = False) -> None:
        if self.is_behind and (self._added >= _FEW or not if_many):
            self._added = 0
            self.filing.file(unfiled.take(self._database, self._first_owed(), _FILED_AT_ONCE))
            self.is_behind = unfiled.has_any(self._database)

    def tidy(self, settled_time: int) -> None:
        if not self.is_behind:
            self.filing.tidy(settled_time)
        sweeps.forget_before(self._database, settled_time - (self.filing.settings.sweep or Sweep()).window)
