"""Findings as alerts."""

import hashlib
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache

import msgspec
import numpy as np

from detectors import streams
from monitor.alerts.facts import Hops, measure
from monitor.alerts.records import Alert, Ring, Transaction, decode_alert, encode
from monitor.alerts.scoring import CLASSIC, NAMED, Judgement, Scoring, signals_of
from monitor.units import SECOND, format_time, parse_time


class Judged(msgspec.Struct, array_like=True, gc=False):
    """An alert, and what its case needs to explain the score of each of its rings."""

    alert: Alert
    judgements: list[Judgement]


def digest(*content: object) -> str:
    return hashlib.blake2b(encode(content), digest_size=16).hexdigest()


def _identity(transaction: streams.Transaction) -> tuple[object, ...]:
    """All but its position, which depends on the file or the topic that it came in, and what is looked up."""
    return transaction[:2] + transaction[3:9]


def _plain(value: str | None) -> str | None:
    """With no exponent, and no zero that only the rate's spelling has added."""
    digits = f"{Decimal(value):f}" if value else None
    return digits.rstrip("0").rstrip(".") if digits and "." in digits else digits


@lru_cache(maxsize=16_384)
def _transaction(it: streams.Transaction) -> Transaction:
    optional = {"id": it.id or None, "amount": it.amount or None, "asset": it.asset or None}
    return Transaction(
        source=it.source, target=it.target, time=format_time(it.time), value=_plain(it.value), **optional
    )


def _share(sent: str, returned: str) -> float | None:
    return min(round(float(Decimal(returned) / Decimal(sent)), 6), 1e300) if Decimal(sent) else None


def _ring(rule: str, found: streams.Ring) -> Ring:
    transactions = found.transactions
    first, last = transactions[0], transactions[-1]
    accounts = [transaction.source_owner or transaction.source for transaction in transactions]
    ring = Ring(
        id=digest(rule, _identity(last), accounts),
        accounts=accounts,
        cycle_count=found.cycle_count,
        transactions=list(map(_transaction, transactions)),
        duration_seconds=(last.time - min(transactions).time) / SECOND,
    )
    if all(transaction.amount and transaction.asset == first.asset for transaction in transactions):
        ring.amount = min((transaction.amount for transaction in transactions), key=Decimal)
    if first.value is not None:
        values = [transaction.value or "" for transaction in transactions]
        ring.value, ring.unrated = (_plain(min(values, key=Decimal)), False) if all(values) else (None, True)
    if first.value and last.value:
        ring.returned_share = _share(first.value, last.value)
    elif first.amount and last.amount and first.asset == last.asset:
        ring.returned_share = _share(first.amount, last.amount)
    return ring


def _alert(rule: str, finding: streams.Finding, supersedes: str | None) -> Alert:
    rings, trigger = [_ring(rule, ring) for ring in finding.rings], _transaction(finding.trigger)
    counts, complete = {"ring_count": finding.ring_count, "cycle_count": finding.cycle_count}, finding.complete
    return Alert(
        schema=1,
        id=digest(rule, _identity(finding.trigger), complete, counts, [ring.id for ring in rings]),
        rule=rule,
        time=trigger.time,
        complete=complete,
        trigger=trigger,
        ring_count=finding.ring_count,
        cycle_count=finding.cycle_count,
        rings=rings,
        saturated=finding.cycle_count >= streams.SATURATED,
        supersedes=supersedes,
    )


def _judge(alerts: Sequence[Alert], found: Sequence[streams.Ring], scoring: Scoring) -> list[Judged]:
    rings, judgements = [ring for alert in alerts for ring in alert.rings], []
    if rings:
        facts = measure(Hops.of(found), rings)
        signals = signals_of(facts, scoring.full_amount)
        rows = scoring.scores(signals).tolist(), signals.T.tolist(), np.transpose(facts).tolist()
        for ring, score, *measures in zip(rings, *rows, strict=True):
            ring.score = score
            judgements.append(Judgement(scoring.name, scoring.points, *measures))
    remaining = iter(judgements)
    return [Judged(alert, [next(remaining) for _ in alert.rings]) for alert in alerts]


def build_alerts(
    rule: str, findings: Sequence[streams.Finding], scoring: Scoring, supersedes: str | None = None
) -> list[Judged]:
    """Many at once take far less time each."""
    alerts = [_alert(rule, finding, supersedes) for finding in findings]
    return _judge(alerts, [ring for finding in findings for ring in finding.rings], scoring)


def decode_judged(data: bytes, full_amount: float) -> Judged:
    """Release 1.0 stored the bare alert, which gets that release's scoring."""
    if not data.startswith(b"{"):
        return msgspec.json.decode(data, type=Judged)
    alert = decode_alert(data)
    cycles = (
        [streams.Transaction(parse_time(it.time), 0, 0, "", "") for it in ring.transactions] for ring in alert.rings
    )
    found = [streams.Ring(len(cycle), 0, cycle, 1) for cycle in cycles]
    return _judge([alert], found, Scoring(CLASSIC, NAMED[CLASSIC], full_amount))[0]


def circuit_key(accounts: Sequence[str], asset: str = "") -> str:
    """The same for every rotation of a circuit."""
    at = accounts.index(min(accounts))
    return digest([*accounts[at:], *accounts[:at]], asset)
