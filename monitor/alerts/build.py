"""Findings as alerts, a column at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from detectors.streams import SATURATED, Finding, Findings, Transaction
from monitor.alerts.batch import RING, SCHEMA, Alerts
from monitor.alerts.columns import (
    BYTES,
    TEXT,
    Column,
    column_of,
    cut_evenly,
    digest,
    digests,
    escaped,
    joined,
    listed,
    lists_of,
    numerals,
    only,
)
from monitor.alerts.facts import Facts, Hops, Reals, Size, measure
from monitor.alerts.payments import Payments
from monitor.alerts.records import encode
from monitor.alerts.scoring import Scoring, judge
from monitor.alerts.sums import Sums, sums_of

Indices = NDArray[np.int64]


def _facts(rows: Indices, first_hop: Indices, payments: Payments, sums: Sums) -> Facts[Reals]:
    columns: list[Any] = [payments.time, payments.stamp, payments.amounts, payments.values, payments.assets]
    hops = Hops(first_hop[:-1], *(column[rows] for column in columns))
    return measure(hops, sums.size, sums.worth, sums.returned_share)


def _money(payments: Payments, sums: Sums) -> list[Column | str]:
    """A ring's fields from `amount` to `unrated`."""
    return [
        only(sums.has_amount, ',"amount":"', payments.amount.take(sums.amount_row), '"'),
        only(~np.isnan(sums.returned_share), ',"returned_share":', numerals(sums.returned_share)),
        only(sums.size == Size.VALUE, ',"value":"', payments.value.take(sums.value_row), '"'),
        only(sums.size == Size.UNRATED, pa.nulls(len(sums.size), TEXT), ',"unrated":true'),
    ]


def _rings(
    found: Findings, payments: Payments, bodies: Column, identities: Column, rules: Column, scorings: Sequence[Scoring]
) -> Column:
    hops, first_hop, rule = found.hops, found.first_hop, np.repeat(found.rule, np.diff(found.first_ring))
    sums, closing, accounts = sums_of(payments, hops, first_hop), hops[first_hop[1:] - 1], payments.vertex.take(hops)
    facts, names = _facts(hops, first_hop, payments, sums), listed(escaped(accounts), first_hop, '","')
    ids = digests(joined("[", rules.take(rule), ",", identities.take(closing), ',["', names, '"]]'))
    score, points, measures = judge(facts, scorings, rule)
    body = joined(
        *('{"id":"', ids, '","accounts":["', names, '"],"cycle_count":', numerals(found.ring_cycles)),
        *(',"transactions":[', listed(bodies.take(hops), first_hop), '],"duration_seconds":'),
        *(numerals(facts.duration_seconds), *_money(payments, sums), ',"score":', numerals(score), "}"),
    )
    owned = hops if payments.has_owners else hops[:0]
    holders = pa.concat_arrays([payments.source, payments.target]).take(np.add.outer(owned, [0, len(bodies)]).ravel())
    columns = [
        *(ids, body.view(BYTES), lists_of(accounts, first_hop), lists_of(holders, 2 * first_hop * payments.has_owners)),
        pc.if_else(sums.has_one_asset, payments.asset.take(closing), pa.scalar("", TEXT)),
        *map(pa.array, (found.ring_cycles, score, points, sums.worth)),
        cut_evenly(measures, len(ids), BYTES),
    ]
    return pa.StructArray.from_arrays(columns, fields=list(RING))


def build_alerts(
    found: Findings, names: Sequence[str], scorings: Sequence[Scoring], supersedes: str | None = None
) -> Alerts:
    """Each of the findings' rules has a name and a scoring. Many at once take far less time each."""
    if not found:
        return Alerts.unpacked([])
    payments, rules = Payments(found.rows), column_of([encode(name).decode() for name in names])
    bodies, identities = payments.bodies(), payments.identities()
    rings = _rings(found, payments, bodies, identities, rules, scorings) if len(found.hops) else pa.array([], RING)
    rule, complete = rules.take(found.rule), numerals(found.complete)
    counts = joined('"ring_count":', numerals(found.ring_count), ',"cycle_count":', numerals(found.cycle_count))
    ring_ids = listed(joined('"', rings.field("id"), '"'), found.first_ring)
    ids = digests(
        joined("[", rule, ",", identities.take(found.trigger), ",", complete, ",{", counts, "},[", ring_ids, "]]")
    )
    lines = joined(
        *('{"schema":1,"id":"', ids, '","rule":', rule, ',"time":"', payments.times.take(found.trigger)),
        *('","complete":', complete, ',"trigger":', bodies.take(found.trigger), ",", counts),
        *(',"rings":[', listed(rings.field("body").view(TEXT), found.first_ring), "]"),
        only(found.cycle_count >= SATURATED, pa.nulls(len(found), TEXT), ',"saturated":true'),
        f',"supersedes":"{supersedes}"}}\n' if supersedes else "}\n",
    )
    columns = [
        *(ids, column_of(names).take(found.rule), found.triggers("time"), found.complete),
        *(found.ring_count, found.cycle_count, pa.repeat(pa.scalar(supersedes, TEXT), len(found))),
        column_of([scoring.label for scoring in scorings]).take(found.rule),
        *(lines.view(BYTES), lists_of(rings, found.first_ring)),
    ]
    return Alerts(pa.RecordBatch.from_arrays(columns, schema=SCHEMA))


def ring_scores(transactions: Sequence[Transaction], hops: Indices, first_hop: Indices, scoring: Scoring) -> Reals:
    """What alerts would give these rings, whose hops are places among the distinct `transactions`."""
    payments = Payments(Findings.of([Finding(0, 0, it) for it in transactions]).rows)
    facts = _facts(hops, first_hop, payments, sums_of(payments, hops, first_hop))
    return judge(facts, [scoring], np.zeros(len(first_hop) - 1, np.int64))[0]


def circuit_key(accounts: Sequence[str], asset: str = "") -> str:
    """The same for every rotation of a circuit."""
    at = accounts.index(min(accounts))
    return digest([*accounts[at:], *accounts[:at]], asset)
