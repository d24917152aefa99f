"""Alerts, rings and cases as they are published. Each encodes to its JSON, without the fields that it does not have."""

from typing import Any, Literal

import msgspec

encode = msgspec.json.encode

Verdict = Literal["open", "confirmed", "dismissed"]


class Record(msgspec.Struct, kw_only=True, omit_defaults=True, repr_omit_defaults=True, gc=False):
    def to_dict(self) -> dict[str, Any]:
        """As its JSON would read."""
        plain: dict[str, Any] = msgspec.to_builtins(self)
        return plain


class Transaction(Record, kw_only=True):
    """Times are ISO 8601 in UTC, and amounts have the digits that came in."""

    id: str | None = None
    source: str
    target: str
    time: str
    amount: str | None = None
    asset: str | None = None
    value: str | None = None
    kept: dict[str, str] | None = None


class Ring(Record, kw_only=True):
    """A closing transaction and a sequence of accounts. `transactions` is one of its cycles, in the money's order."""

    id: str
    accounts: list[str]
    cycle_count: int
    transactions: list[Transaction]
    duration_seconds: float
    amount: str | None = None
    returned_share: float | None = None
    value: str | None = None
    unrated: bool = False
    score: float | None = None

    @property
    def worth(self) -> float:
        """What scores go by. Where rates are given, a bare amount says nothing."""
        return float(self.value or (0 if self.unrated else self.amount or 0))


class Alert(Record, kw_only=True):
    """The cycles of one rule that the arrival of `trigger` completed. `ringwatch schema` describes each field."""

    schema: int
    id: str
    rule: str
    time: str
    complete: bool
    trigger: Transaction
    ring_count: int
    cycle_count: int
    rings: list[Ring]
    saturated: bool = False
    supersedes: str | None = None
    truncated: bool = False


class Reason(Record):
    """What one signal adds to a ring's score, and what was seen."""

    signal: str
    points: float
    out_of: float
    text: str


class ScoredRing(Ring, kw_only=True):
    rule: str
    factors: dict[str, float]
    scoring: str = ""  # empty only in a notice that release 1.0 made, like a case's
    reasons: list[Reason] = []


class Event(Record):
    """An alert, as its case remembers it."""

    id: str
    rule: str
    time: str
    complete: bool
    ring_count: int
    cycle_count: int


class Change(Record, kw_only=True):
    """An entry of a case's history, with the verdict and the assignee after it. The `user` is empty for ringwatch."""

    time: str
    user: str
    verdict: Verdict
    assignee: str
    note: str
    mute: str | None = None
    muted_until: str | None = None
    mute_reason: str | None = None
    ended_mutes: list[str] = []
    ring: Ring | None = None  # whose amount has reopened the case, as it need not be among the best


class CaseSummary(Record, kw_only=True):
    """The fields from `ring` on are those of its best ring."""

    id: str
    score: float
    factors: dict[str, float]
    rules: list[str]
    accounts: list[str]
    first_time: str
    last_time: str
    alert_count: int
    ring: list[str]
    amount: str | None
    asset: str | None
    returned_share: float | None
    duration_seconds: float
    value: str | None = None
    scoring: str = ""
    why: str = ""  # the two reasons that add most
    verdict: Verdict | None = None  # only the daemon's cases have this and what follows
    assignee: str | None = None
    version: int | None = None


class Case(CaseSummary, kw_only=True):
    """Alerts that tell one story, with the best of their rings. It draws itself in a notebook."""

    rings: list[ScoredRing]
    events: list[Event]
    history: list[Change] = []
    links: list[tuple[str, str]] = []  # the neighbours on all its rings, also on those that it has not kept

    def _repr_html_(self) -> str:
        from monitor.alerts.drawing import draw_case

        return draw_case(self)


class Notice(Record, kw_only=True):
    """What a sink that pages people is sent."""

    schema: int
    id: str
    case: Case
    escalation: int = 0  # how often the case has notified for having grown graver
    change: Change | None = None  # if it tells of a verdict


decode_alert = msgspec.json.Decoder(Alert).decode
decode_ring = msgspec.json.Decoder(Ring).decode
decode_case = msgspec.json.Decoder(Case).decode
decode_notice = msgspec.json.Decoder(Notice).decode
