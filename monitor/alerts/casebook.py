"""Which case an alert belongs to."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from sortedcontainers import SortedList

from monitor.alerts.build import Judged, digest
from monitor.alerts.cases import CaseFile, FiledRing, filed_rings
from monitor.alerts.records import Event
from monitor.units import DAY, parse_time

_RINGS_KEPT = 5
_EVENTS_KEPT = 30
_MOST_CLASSIC_ACCOUNTS = 100
_STORY_ACCOUNTS = 12  # or twice those of a longer ring
_PEER_SHARE = 0.75  # of the higher score, for two rings to be about as strong


@dataclass(frozen=True, kw_only=True)
class Grouping:
    span_us: int = DAY
    hub_neighbours: int = 6


class CaseBook:
    """The open cases. They never merge, so their ids last.

    A hub is an account next to more than `hub_neighbours` others on the rings of open cases. Sharing one is no link.
    """

    def __init__(self, grouping: Grouping, cases: Iterable[CaseFile] = ()) -> None:
        self._grouping = grouping
        self._open: dict[str, CaseFile] = {}
        self._by_last_time = SortedList()
        self._cases_of: dict[str, set[str]] = {}
        self._neighbours = Counter[str]()
        self.reopen(cases)

    def reopen(self, cases: Iterable[CaseFile]) -> None:
        for case in (case for case in cases if case.id not in self._open):
            self._open[case.id] = case
            self._by_last_time.add((case.last_us, case.id))
            self._index(case, case.accounts, case.links)

    def _index(self, case: CaseFile, accounts: Iterable[str], links: Iterable[tuple[str, str]]) -> None:
        for account in accounts:
            self._cases_of.setdefault(account, set()).add(case.id)
        self._neighbours.update(account for link in links for account in link)

    def _is_hub(self, account: str) -> bool:
        return self._neighbours[account] > self._grouping.hub_neighbours

    def _is_same_story(self, case: CaseFile, ring: FiledRing, accounts: set[str]) -> bool:
        """It is compared with the case's best ring alone, so a chain of overlaps leads nowhere."""
        if accounts <= case.accounts or case.accounts <= accounts:
            return True
        lead = case.rings[0]
        shared = sum(account in accounts and not self._is_hub(account) for account in lead.accounts)
        longer, (lower, higher) = max(len(accounts), len(lead.accounts)), sorted((ring.points, lead.points))
        fits = len(case.accounts | accounts) <= max(_STORY_ACCOUNTS, 2 * longer)
        return fits and 3 * shared >= longer and lower >= _PEER_SHARE * higher

    def _home(self, rings: list[FiledRing], time: int) -> CaseFile | None:
        """Of the cases that would take the alert, the one with which it shares the most accounts."""
        best, shared, span = rings[0], Counter[str](), self._grouping.span_us
        accounts = {account for ring in (rings if best.is_classic else [best]) for account in ring.accounts}
        for account in accounts:
            if not self._is_hub(account):
                shared.update(self._cases_of.get(account, ()))
        rarest = min((self._cases_of.get(account, set()) for account in accounts), key=len)
        shared.update({name: len(accounts) for name in rarest if accounts <= self._open[name].accounts})
        for case in (self._open[name] for name in sorted(shared, key=lambda name: (-shared[name], name))):
            if case.first_us - span <= time <= case.last_us + span and (
                len(case.accounts | accounts) <= max(_MOST_CLASSIC_ACCOUNTS, len(case.accounts))
                if best.is_classic and case.rings[0].is_classic
                else self._is_same_story(case, best, accounts)
            ):
                return case
        return None

    def _take_rings(self, case: CaseFile, rings: list[FiledRing]) -> None:
        """The alert's best ring brings its accounts. Another does so only if it is strong and among those kept."""
        best, is_classic = rings[0], rings[0].is_classic
        least = 0 if is_classic else _PEER_SHARE * max(ring.points for ring in [best, *case.rings[:1]])
        known = case.accounts.union(best.accounts)
        offered = [ring for ring in rings if ring.points >= least or known.issuperset(ring.accounts)]
        distinct = {ring.id: ring for ring in case.rings + offered}.values()
        case.rings = sorted(distinct, key=lambda ring: -ring.points)[:_RINGS_KEPT]
        cycles = [ring.accounts for ring in (rings if is_classic else [best, *case.rings])]
        accounts = {account for cycle in cycles for account in cycle}
        links = {(min(pair), max(pair)) for c in cycles for pair in zip(c, c[1:] + c[:1], strict=True)}
        self._index(case, accounts - case.accounts, links - case.links)
        case.accounts |= accounts
        case.links |= links
        case.largest = min(max(case.largest, *(ring.worth for ring in offered)), 1e300)

    def file(self, judged: Judged, home: str | None = None) -> CaseFile | None:
        """Add an alert to its case, which may be new. An alert with no ring has none.

        `home` is the open case that holds the alert that this one supersedes.
        """
        alert, rings = judged.alert, filed_rings(judged)
        if not rings:
            return None
        time = parse_time(alert.time)
        if case := self._open[home] if home else self._home(rings, time):
            self._by_last_time.remove((case.last_us, case.id))
        else:
            case = CaseFile(digest("case", alert.id)[:16], time, time)
            if case.id in self._open:  # the same alert again, after a takeover
                return self._open[case.id]
            self._open[case.id] = case
        if case.notified_us is not None and not case.notified_gravity:  # as release 1.0 left it
            case.notified_gravity = case.gravity
        self._take_rings(case, rings)
        case.rules.add(alert.rule)
        case.first_us, case.last_us = min(case.first_us, time), max(case.last_us, time)
        self._by_last_time.add((case.last_us, case.id))

        earlier = [event for event in case.events if event.id not in (alert.id, alert.supersedes)]
        case.alert_count += len(earlier) == len(case.events) and not home
        event = Event(**{name: getattr(alert, name) for name in Event.__struct_fields__})
        case.events = [*earlier[1 - _EVENTS_KEPT :], event]
        return case

    def close_idle(self, clock_us: int) -> list[CaseFile]:
        """Forget and return the cases that no alert from `clock_us` on can join."""
        closed = []
        while self._by_last_time and self._by_last_time[0][0] + self._grouping.span_us < clock_us:
            case = self._open.pop(self._by_last_time.pop(0)[1])
            self._neighbours.subtract(account for link in case.links for account in link)
            for account in case.accounts:
                self._cases_of[account].remove(case.id)
                if not self._cases_of[account]:
                    del self._cases_of[account], self._neighbours[account]
            closed.append(case)
        return closed
