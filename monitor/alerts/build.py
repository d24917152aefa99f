"""Findings as alerts."""

import hashlib
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache

from detectors import streams
from monitor.alerts.records import Alert, Ring, Transaction, encode
from monitor.units import SECOND, format_time


def digest(*content: object) -> str:
    return hashlib.blake2b(encode(content), digest_size=16).hexdigest()


def _identity(transaction: streams.Transaction) -> tuple[object, ...]:
    """All but its position, which depends on the file or the topic that it came in."""
    return transaction[:2] + transaction[3:]


@lru_cache(maxsize=16_384)
def _transaction(it: streams.Transaction) -> Transaction:
    optional = {"id": it.id or None, "amount": it.amount or None, "asset": it.asset or None}
    return Transaction(source=it.source, target=it.target, time=format_time(it.time), **optional)


def _ring(rule: str, found: streams.Ring) -> Ring:
    transactions = found.transactions
    first, last = transactions[0], transactions[-1]
    accounts = [transaction.source for transaction in transactions]
    ring = Ring(
        id=digest(rule, _identity(last), accounts),
        accounts=accounts,
        cycle_count=found.cycle_count,
        transactions=list(map(_transaction, transactions)),
        duration_seconds=(last.time - min(transactions).time) / SECOND,
    )
    if first.amount and last.amount and first.asset == last.asset:
        if all(transaction.amount and transaction.asset == first.asset for transaction in transactions):
            ring.amount = min((transaction.amount for transaction in transactions), key=Decimal)
        if sent := Decimal(first.amount):
            ring.returned_share = min(round(float(Decimal(last.amount) / sent), 6), 1e300)
    return ring


def build_alert(rule: str, finding: streams.Finding, supersedes: str | None = None) -> Alert:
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


def circuit_key(accounts: Sequence[str], asset: str = "") -> str:
    """The same for every rotation of a circuit."""
    at = accounts.index(min(accounts))
    return digest([*accounts[at:], *accounts[:at]], asset)
