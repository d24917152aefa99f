"""Findings as alerts, in the format of `schema`."""

import hashlib
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import msgspec

from detectors._native.integers import SATURATED
from detectors._stream.batch import Transaction
from detectors._stream.findings import Finding, Ring
from monitor.units import SECOND, format_time

Json = dict[str, Any]

encode = msgspec.json.encode


def digest(*content: object) -> str:
    return hashlib.blake2b(encode(content), digest_size=16).hexdigest()


def _identity(transaction: Transaction) -> tuple[object, ...]:
    """All but its position, which depends on the file or the topic that it came in."""
    return transaction[:2] + transaction[3:]


@lru_cache(maxsize=16_384)
def _transaction(transaction: Transaction) -> Json:
    fields = {
        "id": transaction.id,
        "source": transaction.source,
        "target": transaction.target,
        "time": format_time(transaction.time),
        "amount": transaction.amount,
        "asset": transaction.asset,
    }
    return {name: value for name, value in fields.items() if value}


def _ring(rule: str, ring: Ring) -> Json:
    transactions = ring.transactions
    first, last = transactions[0], transactions[-1]
    accounts = [transaction.source for transaction in transactions]
    fields: Json = {
        "id": digest(rule, _identity(last), accounts),
        "accounts": accounts,
        "cycle_count": ring.cycle_count,
        "transactions": list(map(_transaction, transactions)),
        "duration_seconds": (last.time - min(transactions).time) / SECOND,
    }
    if first.amount and last.amount and first.asset == last.asset:
        if all(transaction.amount and transaction.asset == first.asset for transaction in transactions):
            fields["amount"] = min((transaction.amount for transaction in transactions), key=Decimal)
        if sent := Decimal(first.amount):
            fields["returned_share"] = min(round(float(Decimal(last.amount) / sent), 6), 1e300)
    return fields


def build_alert(rule: str, finding: Finding, supersedes: str | None = None) -> Json:
    rings, trigger = [_ring(rule, ring) for ring in finding.rings], _transaction(finding.trigger)
    counts = {"ring_count": finding.ring_count, "cycle_count": finding.cycle_count}
    complete = not finding.unfinished
    alert = {
        "schema": 1,
        "id": digest(rule, _identity(finding.trigger), complete, counts, [ring["id"] for ring in rings]),
        "rule": rule,
        "time": trigger["time"],
        "complete": complete,
        "trigger": trigger,
        **counts,
        "rings": rings,
    }
    if finding.cycle_count >= SATURATED:
        alert["saturated"] = True
    if supersedes:
        alert["supersedes"] = supersedes
    return alert


def circuit_key(accounts: Sequence[str], asset: str = "") -> str:
    """The same for every rotation of a circuit."""
    at = accounts.index(min(accounts))
    return digest([*accounts[at:], *accounts[:at]], asset)
