"""File alerts in cases, and decide which cases to notify. What it does depends only on the alerts and their order."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import msgspec
import numpy as np
import pyarrow as pa

from detectors.streams import NEVER
from monitor.alerts.batch import Alerts
from monitor.alerts.casebook import CaseBook, Due, Numbers
from monitor.alerts.cases import CaseFile
from monitor.alerts.columns import BYTES, Column, digest, items_of
from monitor.alerts.describe import bodies
from monitor.alerts.records import encode
from monitor.settings.connections import HttpSink
from monitor.settings.model import Settings
from monitor.store import cases, notes, outbox
from monitor.store.database import Database

_GRAVER_POINTS, _GRAVER_FACTOR = 10, 10
_REACHED = "cases reached"


def _pairs(texts: Column, homes: Numbers) -> Iterator[tuple[str, int]]:
    """Each distinct one."""
    coded = texts.dictionary_encode()
    keys = np.unique(coded.indices.to_numpy().astype(np.int64) << 32 | homes)
    return zip(items_of(coded.dictionary.take(keys >> 32)), (keys & 0xFFFFFFFF).tolist(), strict=True)


class Filing:
    """All its methods run inside the engine's transaction."""

    def __init__(self, database: Database, settings: Settings, clock: int, heartbeat: Callable[[], None]) -> None:
        self.settings = settings
        self._database, self._heartbeat = database, heartbeat
        self._notifies = any(isinstance(sink, HttpSink) for sink in settings.sinks) or bool(outbox.absent(database))
        self._changed: dict[str, CaseFile] = {}
        self._tags: set[tuple[str, str, str]] = set()
        self._notices: list[bytes] = []
        self._open_at(notes.number(database, _REACHED, max(clock - settings.stream.allowed_lateness, -NEVER)))

    def _open_at(self, time: int) -> None:
        """The book holds the cases that an alert from this time on can join. An earlier one's are fetched for it."""
        self.save()
        settings = self.settings.cases
        still_open = cases.active_since(self._database, time - settings.span)
        least_score = settings.notify_score if self._notifies else math.inf
        self._reached, self._book = time, CaseBook(settings.grouping(), still_open, least_score, self._watch)
        notes.set_number(self._database, _REACHED, time)

    def _due(self, case: CaseFile) -> Due:
        if case.notified_us is None or not case.notified_gravity:
            return Due(math.inf, math.inf, -NEVER)
        points, amount = case.notified_gravity
        again = case.notified_us + self.settings.cases.cooldown
        return Due(points + _GRAVER_POINTS, amount * _GRAVER_FACTOR or math.inf, again)

    def _watch(self, case: CaseFile) -> Due | None:
        """A case notifies once it scores enough, and again after the cooldown, or as soon as it has grown graver."""
        self._heartbeat()
        if case.score < self.settings.cases.notify_score:
            return None
        (points, amount), due = case.gravity, self._due(case)
        graver = points >= due.points or amount >= due.amount
        if graver or case.last_us >= due.time:
            case.notified_us, case.notified_gravity = case.last_us, (points, amount)
            case.escalations += graver
            name = digest(case.id, case.last_us, case.alert_count, *[case.escalations] * bool(case.escalations))
            notice = {"schema": 1, "id": name, "case": msgspec.Raw(bodies([case])[0])}
            self._notices.append(
                encode(notice | ({"escalation": case.escalations} if case.escalations else {})) + b"\n"
            )
        return self._due(case)

    def save(self) -> None:
        """Write what has changed. It must be called before each commit."""
        if self._changed:
            cases.save(self._database, self._changed.values())
            cases.tag(self._database, sorted(self._tags))
            notes.set_number(self._database, _REACHED, self._reached)
            self._changed, self._tags = {}, set()

    def _note_tags(self, alerts: Alerts, homes: list[CaseFile | None]) -> None:
        """A case is found by its rules, its follow-ups, and the accounts of all its alerts' rings, real or owners."""
        ids, first = [case.id if case else "" for case in homes], dict[str, int]()
        numbers = np.array([first.setdefault(name, at) for at, name in enumerate(ids)])
        tagged = [("rule", alerts.column("rule"), numbers)]
        for lists in map(alerts.rings.field, ("accounts", "holders")):
            owners = np.repeat(numbers[alerts.alert_of_ring], np.diff(lists.offsets.to_numpy()))
            tagged.append(("account", lists.flatten(), owners))
        if len(incomplete := np.flatnonzero(~alerts.numbers("complete"))):
            tagged.append(("incomplete", alerts.column("id").take(incomplete), numbers[incomplete]))
        for kind, texts, owners in (it for it in tagged if len(it[2])):
            self._tags.update([(kind, text, ids[at]) for text, at in _pairs(texts, owners) if ids[at]])

    def _fetch_for(self, alert: Alerts, is_late: bool) -> str | None:
        """Reopen the cases that it may join. Returns the one that has the alert which it supersedes."""
        self._book.close_idle(self._reached)
        self.save()
        [superseded], span = alert.texts("supersedes"), self.settings.cases.span
        if superseded and (home := cases.with_incomplete(self._database, superseded)):
            self._book.reopen([home])
            return home.id
        if is_late:
            accounts, since = (
                set(items_of(alert.rings.field("accounts").flatten())),
                int(alert.numbers("time")[0]) - span,
            )
            self._book.reopen(cases.closed_near(self._database, accounts, since, self._reached - span))
        return None

    def file(self, alerts: Alerts) -> None:
        if not alerts:
            return
        times, names = alerts.numbers("time"), {rule.name for rule in self.settings.rules}
        is_live = np.array([name in names for name in alerts.texts("rule")])  # a sweep's alert is dated anywhere
        behind = np.where(is_live, times - self.settings.stream.allowed_lateness, -NEVER)
        reached = np.maximum(np.maximum.accumulate(behind), self._reached)
        is_late = is_live & (times < reached)
        is_alone = is_late | alerts.column("supersedes").is_valid().to_numpy(zero_copy_only=False)
        alone = np.flatnonzero(is_alone).tolist()
        for start, stop in pairwise(sorted({0, len(alerts), *alone, *(at + 1 for at in alone)})):
            self._heartbeat()
            some, self._reached = alerts[start:stop], int(reached[stop - 1])
            if is_alone[start]:
                homes = self._book.file(some, np.array([-NEVER]), self._fetch_for(some, is_late[start]))
            else:
                homes = self._book.file(some, reached[start:stop])
            self._book.close_idle(self._reached)
            self._changed.update({case.id: case for case in homes if case})
            self._note_tags(some, homes)
        if self._notices:
            outbox.append(self._database, outbox.CASE, pa.array(self._notices, BYTES))
            self._notices = []

    def tidy(self, settled_time: int) -> None:
        if self._reached > settled_time + self.settings.stored_us > -NEVER // 2:  # by a ring that was dated far ahead
            self._open_at(settled_time)
        self.save()
        cases.expire(self._database, settled_time - self.settings.cases.retention)
