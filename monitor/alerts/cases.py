"""A case as it is stored: alerts that tell one story, with the best of their rings."""

import math

import msgspec
from msgspec.structs import asdict

from monitor.alerts.build import Judged
from monitor.alerts.reasons import explain
from monitor.alerts.records import Case, CaseSummary, Event, Ring, ScoredRing
from monitor.alerts.scoring import CLASSIC, NAMED, Judgement
from monitor.units import format_time

WEIGHTS = {**NAMED[CLASSIC], "repetition": 15}
"""The classic points for each of a case's factors."""

_MOST_REPEATS = 16


def _weighted(factors: dict[str, float]) -> float:
    return sum(WEIGHTS[name] * value for name, value in factors.items())


class FiledRing(Ring, kw_only=True):
    rule: str
    factors: dict[str, float]
    judgement: Judgement | None = None  # release 1.0 made none

    @property
    def is_classic(self) -> bool:
        return self.judgement is None or self.judgement.scoring == CLASSIC

    @property
    def points(self) -> float:
        return _weighted(self.factors) if self.is_classic else self.score or 0

    def explained(self) -> ScoredRing:
        judgement = self.judgement or Judgement(CLASSIC, NAMED[CLASSIC], list(self.factors.values()), [])
        fields = asdict(self)
        fields["score"] = round(self.points, 1)
        del fields["judgement"]
        return ScoredRing(**fields, scoring=judgement.scoring, reasons=explain(self, judgement))


def filed_rings(judged: Judged) -> list[FiledRing]:
    """By falling score."""
    rule, pairs = judged.alert.rule, zip(judged.alert.rings, judged.judgements, strict=True)
    rings = [FiledRing(**asdict(ring), rule=rule, factors=it.factors, judgement=it) for ring, it in pairs]
    return sorted(rings, key=lambda ring: -ring.points)


class CaseFile(msgspec.Struct):
    """`links` are the pairs of accounts next to each other on its rings."""

    id: str
    first_us: int
    last_us: int
    alert_count: int = 0
    accounts: set[str] = set()
    links: set[tuple[str, str]] = set()
    rules: set[str] = set()
    rings: list[FiledRing] = []  # the highest scoring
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
        return round(_weighted(self.factors), 1) if self.rings[0].is_classic else self.rings[0].points

    @property
    def gravity(self) -> tuple[float, float]:
        """Its score without the classic points for repetition, and its largest amount."""
        return self.rings[0].points, max(self.largest, *(ring.worth for ring in self.rings))

    def _summary(self, best: ScoredRing) -> CaseSummary:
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
            scoring=best.scoring,
            why="; ".join(reason.text for reason in best.reasons[:2]),
        )

    def summary(self) -> CaseSummary:
        return self._summary(self.rings[0].explained())

    def detail(self) -> Case:
        rings = [ring.explained() for ring in self.rings]
        return Case(**asdict(self._summary(rings[0])), rings=rings, events=self.events)
