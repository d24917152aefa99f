"""A score in plain words."""

from collections.abc import Callable

from monitor.alerts.facts import Facts
from monitor.alerts.records import Reason, Ring
from monitor.alerts.scoring import SETTLED_DAYS, SIGNALS, Judgement
from monitor.units import SECOND, format_duration


def _counted(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'s' * (round(number) != 1)}"


def _of_hops(number: float, facts: Facts[float]) -> str:
    return f"{number:.0f} of {_counted(facts.hops, 'hop')}"


def _percent(share: float) -> str:
    """Never 100% for what is not."""
    return "over 9,999%" if share >= 100 else "about " * (share != 1 and round(share, 2) == 1) + f"{share:,.0%}"


def _amount(ring: Ring, _: Facts[float]) -> str:
    if ring.unrated or not (ring.value or ring.amount):
        return "the amount is unknown, as a hop has no " + ("value" if ring.unrated else "amount or changes the asset")
    size = f"{ring.worth:,.2f}".removesuffix(".00") if 1 <= ring.worth < 1e15 else f"{ring.worth:.3g}"
    return f"{'a value of ' * bool(ring.value)}{size} went all the way round"


def _returned(ring: Ring, _: Facts[float]) -> str:
    share = ring.returned_share
    return "it is unknown how much came back" if share is None else f"{_percent(share)} came back"


def _speed(ring: Ring, _: Facts[float]) -> str:
    took = round(ring.duration_seconds * SECOND)
    return f"it closed within {format_duration(took)}" if took else "all its payments have the same time"


def _familiarity(_: Ring, facts: Facts[float]) -> str:
    if not facts.judged_hops:
        return "the accounts' past is unknown"
    if not facts.earlier_payments:
        return "no earlier payment between neighbours on the ring"
    return f"{_counted(facts.earlier_payments, 'earlier payment')} between neighbours on the ring, counted hop by hop"


def _novelty(ring: Ring, facts: Facts[float]) -> str:
    if not facts.judged_hops:
        return _familiarity(ring, facts)
    parts = [f"first payment ever on {_of_hops(facts.first_hops, facts)}"]
    if facts.recent_hops:
        parts.append(f"on {facts.recent_hops:.0f} more, the payments only began with this ring")
    if facts.outgrown_hops:
        parts.append(f"on {facts.outgrown_hops:.0f}, all earlier payments were tiny beside this one")
    if usual := facts.judged_hops - facts.first_hops - facts.recent_hops - facts.outgrown_hops:
        parts.append(f"on {usual:.0f}, the sender had paid the receiver before")
    if facts.answering_hops:
        parts.append(f"on {facts.answering_hops:.0f}, the receiver had paid the sender")
    if facts.days_watched < SETTLED_DAYS - 0.5:
        days = _counted(facts.days_watched, "day") if facts.days_watched >= 1 else "under a day"
        parts.append(f"only {days} of history, so this counts less")
    return "; ".join(parts)


def _length(_: Ring, facts: Facts[float]) -> str:
    return "straight there and back" if facts.hops == 2 else f"it passes through {_counted(facts.hops, 'account')}"


def _carry(_: Ring, facts: Facts[float]) -> str:
    if not facts.compared_hops:
        return "the amounts cannot be compared from hop to hop"
    if facts.carried_share == 1:
        return "the same amount from hop to hop" + ", where that can be told" * (facts.compared_hops < facts.hops - 1)
    gap = 1 - facts.carried_share
    return f"amounts differ by {'under 1%' if gap < 0.01 else f'{gap:.0%}'} from hop to hop, on average"


def _pace(ring: Ring, facts: Facts[float]) -> str:
    rest = round(ring.duration_seconds / max(facts.hops - 1, 1) * SECOND)
    return f"{format_duration(rest)} from hop to hop, on average" if rest else _speed(ring, facts)


def _unusual(_: Ring, facts: Facts[float]) -> str:
    if not facts.usual_hops:
        return "no sender has paid enough lately to have a usual amount"
    if facts.highest_multiple < 1.05:
        return "no amount is above its sender's usual"
    most = f"up to {facts.highest_multiple:,.{int(facts.highest_multiple < 10)}f} times"
    if facts.unusual_hops:
        return f"far above the sender's usual amount on {_of_hops(facts.unusual_hops, facts)}, {most}"
    return f"amounts within their senders' ranges, {most} the usual"


def _traffic(ring: Ring, facts: Facts[float]) -> str:
    if not facts.judged_hops:
        return _familiarity(ring, facts)
    share = "under 1%" if facts.traffic_share < 0.01 else f"{facts.traffic_share:.0%}"
    return f"{share} of what its senders have paid lately, on average"


_WORDS: dict[str, Callable[[Ring, Facts[float]], str]] = {
    "amount": _amount,
    "returned": _returned,
    "speed": _speed,
    "novelty": _novelty,
    "familiarity": _familiarity,
    "length": _length,
    "carry": _carry,
    "pace": _pace,
    "unusual": _unusual,
    "traffic": _traffic,
}


def explain(ring: Ring, judgement: Judgement) -> list[Reason]:
    """By falling points, which add up to the ring's score."""
    facts = Facts[float](*judgement.facts, *[0.0] * (len(Facts._fields) - len(judgement.facts)))
    signals = dict(zip(SIGNALS, judgement.signals, strict=False))
    reasons = [
        Reason(
            signal=name,
            points=round(most * signals[name] - min(most, 0), 2),
            out_of=round(abs(most), 2),
            text=_WORDS[name](ring, facts),
        )
        for name, most in judgement.points.items()
    ]
    return sorted(reasons, key=lambda reason: -reason.points)
