"""Cases: alerts that share accounts, grouped and scored."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec
from msgspec.structs import asdict
from sortedcontainers import SortedList

from monitor.alerts.build import digest
from monitor.alerts.records import Alert, Case, CaseSummary, Event, Ring, ScoredRing
from monitor.units import DAY, SECOND, format_time, parse_time

WEIGHTS = {"amount": 40, "returned": 30, "speed": 15, "repetition": 15}

_RINGS_KEPT = 5
_EVENTS_KEPT = 30
_MAX_ACCOUNTS = 100
_SLOWEST_SECONDS = 30 * DAY / SECOND
_MOST_REPEATS = 16


@dataclass(frozen=True, kw_only=True)
class Grouping:
    span_us: int = DAY
    hub_neighbours: int = 6
    full_amount: float = 1e6


class CaseFile(msgspec.Struct):
    """A case as it is stored. `links` are the pairs of accounts next to each other on its rings."""

    id: str
    first_us: int
    last_us: int
    alert_count: int = 0
    accounts: set[str] = set()
    links: set[tuple[str, str]] = set()
    rules: set[str] = set()
    rings: list[ScoredRing] = []  # the highest scoring
    events: list[Event] = []  # the latest alerts
    notified_us: int | None = None
    notified_gravity: tuple[float, float] | None = None
    escalations: int = 0
    largest: float = 0  # the amount of its largest ring

    @property
    def factors(self) -> dict[str, float]:
        repetition = min(math.log(max(self.alert_count, 1), _MOST_REPEATS), 1)
        return {**self.rings[0].factors, "repetition": round(repetition, 3)}

    @property
    def score(self) -> float:
        return round(_weighted(self.factors), 1)

    @property
    def gravity(self) -> tuple[float, float]:
        """Its score without the points for repetition, and its largest amount."""
        return _weighted(self.rings[0].factors), max(self.largest, *(ring.worth for ring in self.rings))

    def summary(self) -> CaseSummary:
        best = self.rings[0]
        return CaseSummary(
            id=self.id,
            score=self.score,
            factors=self.factors,
            rules=sorted(self.rules),
            accounts=sorted(self.accounts),
            first_time=format_time(self.first_us),
            last_time=format_time(self.last_us),
            alert_count=self.alert_count,
            ring=best.accounts,
            amount=best.amount,
            asset=best.transactions[0].asset if best.amount else None,
            returned_share=best.returned_share,
            duration_seconds=best.duration_seconds,
            value=best.value,
        )

    def detail(self) -> Case:
        return Case(**asdict(self.summary()), rings=self.rings, events=self.events)


def _weighted(factors: dict[str, float]) -> float:
    return sum(WEIGHTS[name] * value for name, value in factors.items())


def _factors(ring: Ring, full_amount: float) -> dict[str, float]:
    share = ring.returned_share or 0
    factors = {
        "amount": math.log1p(ring.worth / full_amount * 1e4) / math.log1p(1e4),
        "returned": min(share, 1 / share) if share else 0,
        "speed": 1 - math.log1p(ring.duration_seconds / 60) / math.log1p(_SLOWEST_SECONDS / 60),
    }
    return {name: round(min(max(value, 0), 1), 3) for name, value in factors.items()}


class CaseBook:
    """The open cases. An alert joins the case with which it shares the most accounts, not counting hubs.

    A hub is an account next to more than `hub_neighbours` others on the rings of open cases. Cases never merge, so
    their ids last.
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

    def _home(self, accounts: set[str], time: int) -> CaseFile | None:
        shared = Counter[str]()
        for account in accounts:
            if self._neighbours[account] <= self._grouping.hub_neighbours:
                shared.update(self._cases_of.get(account, ()))
        rarest = min((self._cases_of.get(account, set()) for account in accounts), key=len)
        shared.update({name: len(accounts) for name in rarest if accounts <= self._open[name].accounts})
        for name in sorted(shared, key=lambda name: (-shared[name], name)):
            case, span = self._open[name], self._grouping.span_us
            fits = len(case.accounts | accounts) <= max(_MAX_ACCOUNTS, len(case.accounts))
            if fits and case.first_us - span <= time <= case.last_us + span:
                return case
        return None

    def file(self, alert: Alert, home: str | None = None) -> CaseFile | None:
        """Add an alert to its case, which may be new. An alert with no ring has none.

        `home` is the open case that holds the alert that this one supersedes.
        """
        if not alert.rings:
            return None
        time, cycles = parse_time(alert.time), [ring.accounts for ring in alert.rings]
        accounts = {account for cycle in cycles for account in cycle}
        links = {(min(pair), max(pair)) for c in cycles for pair in zip(c, c[1:] + c[:1], strict=True)}
        if case := self._open[home] if home else self._home(accounts, time):
            self._by_last_time.remove((case.last_us, case.id))
        else:
            case = CaseFile(digest("case", alert.id)[:16], time, time)
            if case.id in self._open:  # the same alert again, after a takeover
                return self._open[case.id]
            self._open[case.id] = case
        if case.notified_us is not None and not case.notified_gravity:  # as release 1.0 left it
            case.notified_gravity = case.gravity
        case.largest = min(max(case.largest, *(ring.worth for ring in alert.rings)), 1e300)
        self._index(case, accounts - case.accounts, links - case.links)
        case.accounts |= accounts
        case.links |= links
        case.rules.add(alert.rule)
        case.first_us, case.last_us = min(case.first_us, time), max(case.last_us, time)
        self._by_last_time.add((case.last_us, case.id))

        full_amount = self._grouping.full_amount
        rings = [
            ScoredRing(**asdict(ring), rule=alert.rule, factors=_factors(ring, full_amount)) for ring in alert.rings
        ]
        distinct = {ring.id: ring for ring in case.rings + rings}.values()
        case.rings = sorted(distinct, key=lambda ring: -_weighted(ring.factors))[:_RINGS_KEPT]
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
