"""File alerts in cases, and decide which cases to notify. What it does depends only on the alerts and their order."""

from collections.abc import Callable, Sequence

from detectors.streams import NEVER
from monitor.alerts.build import Judged, digest
from monitor.alerts.casebook import CaseBook
from monitor.alerts.cases import CaseFile
from monitor.alerts.records import Alert, Notice, encode
from monitor.settings.connections import HttpSink
from monitor.settings.model import Settings
from monitor.store import cases, notes, outbox
from monitor.store.database import Database
from monitor.units import parse_time

_GRAVER_POINTS, _GRAVER_FACTOR = 10, 10
_REACHED = "cases reached"


class Filing:
    """All its methods run inside the engine's transaction."""

    def __init__(self, database: Database, settings: Settings, clock: int, heartbeat: Callable[[], None]) -> None:
        self.settings = settings
        self._database, self._heartbeat = database, heartbeat
        self._notifies = any(isinstance(sink, HttpSink) for sink in settings.sinks) or bool(outbox.absent(database))
        self._changed: dict[str, CaseFile] = {}
        self._tags: list[tuple[str, str, str]] = []
        self._open_at(notes.number(database, _REACHED, max(clock - settings.stream.allowed_lateness, -NEVER)))

    def _open_at(self, time: int) -> None:
        """The book holds the cases that an alert from this time on can join. An earlier one's are fetched for it."""
        still_open = cases.active_since(self._database, time - self.settings.cases.span)
        self._reached, self._book = time, CaseBook(self.settings.cases.grouping(), still_open)
        notes.set_number(self._database, _REACHED, time)

    def _notice(self, case: CaseFile) -> Notice | None:
        """A case notifies once it scores enough, and again after the cooldown, or as soon as it has grown graver."""
        if not self._notifies or case.score < self.settings.cases.notify_score:
            return None
        (points, amount), before = case.gravity, case.notified_gravity
        graver = bool(before and (points >= before[0] + _GRAVER_POINTS or 0 < before[1] * _GRAVER_FACTOR <= amount))
        if (
            case.notified_us is not None
            and case.last_us - case.notified_us < self.settings.cases.cooldown
            and not graver
        ):
            return None
        case.notified_us, case.notified_gravity = case.last_us, (points, amount)
        case.escalations += graver
        name = digest(case.id, case.last_us, case.alert_count, *[case.escalations] * bool(case.escalations))
        return Notice(schema=1, id=name, case=case.detail(), escalation=case.escalations)

    def _save(self) -> None:
        cases.save(self._database, self._changed.values())
        cases.tag(self._database, self._tags)
        self._changed, self._tags = {}, []

    def _file(self, judged: Judged) -> CaseFile | None:
        alert = judged.alert
        time, span, home = parse_time(alert.time), self.settings.cases.span, None
        if alert.supersedes:
            self._save()
            home = cases.with_incomplete(self._database, alert.supersedes)
        if any(rule.name == alert.rule for rule in self.settings.rules):  # a sweep's alert is dated anywhere
            self._reached = max(self._reached, time - self.settings.stream.allowed_lateness)
            self._book.close_idle(self._reached)
            if time < self._reached and not home:
                self._save()
                accounts = {account for ring in alert.rings for account in ring.accounts}
                self._book.reopen(cases.closed_near(self._database, accounts, time - span, self._reached - span))
        self._book.reopen([home] if home else [])
        case = self._book.file(judged, home.id if home else None)
        self._book.close_idle(self._reached)
        return case

    def _note_tags(self, alert: Alert, case: CaseFile) -> None:
        """A case is found by its follow-ups, by the accounts of rings that it leaves out, and by owners' accounts."""
        self._tags += [] if alert.complete else [("incomplete", alert.id, case.id)]
        accounts = {account for ring in alert.rings for account in ring.accounts}
        if self.settings.owners_file:
            accounts |= {end for ring in alert.rings for hop in ring.transactions for end in (hop.source, hop.target)}
        self._tags += [("account", account, case.id) for account in accounts - case.accounts]

    def file(self, alerts: Sequence[Judged]) -> None:
        notices = []
        for judged in alerts:
            self._heartbeat()
            if case := self._file(judged):
                self._changed[case.id] = case
                self._note_tags(judged.alert, case)
                if notice := self._notice(case):
                    notices.append((outbox.CASE, notice.id, encode(notice)))
        if alerts:
            self._save()
            outbox.append(self._database, notices)
            notes.set_number(self._database, _REACHED, self._reached)

    def tidy(self, settled_time: int) -> None:
        if self._reached > settled_time + self.settings.stored_us > -NEVER // 2:  # by a ring that was dated far ahead
            self._open_at(settled_time)
        cases.expire(self._database, settled_time - self.settings.cases.retention)
