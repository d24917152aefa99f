"""Hand searches that ran out of budget to the background lane, and take in what it makes of them."""

from detectors.streams import Finding, Rule
from monitor.alerts.records import Alert
from monitor.engine import lane
from monitor.service import logs
from monitor.service.metrics import Metrics
from monitor.store.database import Database


class FollowUps:
    """All its methods run inside the engine's transaction."""

    def __init__(self, database: Database, backlog: int, metrics: Metrics) -> None:
        self.waiting = lane.waiting_jobs(database)
        self._database, self._backlog, self._metrics = database, backlog, metrics

    def _give_up(self, alert_id: str, outcome: str) -> None:
        self._metrics.follow_ups.labels(outcome).inc()
        logs.warning("an incomplete alert will get no follow-up", alert=alert_id, outcome=outcome)

    def order(self, alert: Alert, rule: Rule, finding: Finding) -> None:
        self._metrics.incomplete.labels(alert.rule).inc()
        if self.waiting < self._backlog:
            lane.store_job(self._database, alert, rule, finding)
            self.waiting += 1
        else:
            self._give_up(alert.id, "no_room")

    def collect(self, background: lane.Lane) -> list[Alert]:
        alerts = []
        while not background.results.empty():
            number, job, alert = background.results.get()
            lane.delete_job(self._database, number)
            self.waiting -= 1
            if alert:
                self._metrics.follow_ups.labels("finished").inc()
                alerts.append(alert)
            else:
                self._give_up(job.alert_id, "timed_out")
        self._metrics.unfinished.set(self.waiting)
        return alerts
