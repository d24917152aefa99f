"""The reference for every fast path: the definitions, spelled out with no pruning, bundling or state."""

from collections import Counter
from fractions import Fraction
from itertools import pairwise
from math import exp, log

DAY = 86_400 * 10**6


def circuits(arcs, min_length=1, max_length=None):
    """How often each circuit occurs, as a tuple of vertices that starts at its smallest."""
    found = Counter()

    def extend(path):
        for tail, head in arcs:
            if tail != path[-1]:
                continue
            if head == path[0] and len(path) >= min_length:
                found[tuple(path)] += 1
            elif head > path[0] and head not in path and len(path) < (max_length or len(arcs)):
                extend([*path, head])

    for start in {tail for tail, _ in arcs}:
        extend([start])
    return found


def rotated(circuit):
    at = circuit.index(min(circuit))
    return (*circuit[at:], *circuit[:at])


def paths(arcs, source, target, max_length):
    if source == target:
        return [(target,)]
    if not max_length:
        return []
    rest = [arc for arc in arcs if source not in arc]
    return [
        (source, *path)
        for tail, head in arcs
        if tail == source != head
        for path in paths(rest, head, target, max_length - 1)
    ]


def looked_up(transaction, owners, rates):
    """With its owners, and with its value if there are rates: (asset, from when, rate) each."""
    source, target = (owners.get(name, name) for name in (transaction.source, transaction.target))
    holding = sorted((since, rate) for asset, since, rate in rates or () if asset == transaction.asset)
    holding = [rate for since, rate in holding if since <= transaction.time]
    value = Fraction(transaction.amount) * Fraction(holding[-1]) if holding and transaction.amount else ""
    return transaction._replace(
        source_owner=source * (source != transaction.source),
        target_owner=target * (target != transaction.target),
        value=None if rates is None else str(value),
    )


def is_cycle(rule, cycle):
    """Whether these transactions, the closing one last, are a cycle of `rule`. They compare in event order."""
    sources, times = [t.vertices[0] for t in cycle], [t.time for t in cycle]
    if sources[1:] + sources[:1] != [t.vertices[1] for t in cycle] or len(set(sources)) < len(cycle):
        return False
    if not rule.min_length <= len(cycle) <= (rule.max_length or len(cycle)):
        return False
    if max(times) - min(times) > rule.window_us or max(cycle) != cycle[-1]:
        return False
    if rule.ignore & {name for t in cycle for name in (t.source, t.target, *t.vertices)}:
        return False
    if rule.same_asset and len({t.asset for t in cycle}) > 1:
        return False
    if rule.min_amount is not None or rule.hop_ratio:
        texts = [t.amount if t.value is None else t.value for t in cycle]
        if not all(texts):
            return False
        amounts = list(map(Fraction, texts))
        if min(amounts) < Fraction(rule.min_amount or 0):
            return False
        if rule.hop_ratio:
            low, high = map(Fraction, rule.hop_ratio)
            if not all(low * before <= after <= high * before for before, after in pairwise(amounts)):
                return False
    order = times if rule.ties == "strict" else cycle
    return rule.kind == "bounded" or all(before < after for before, after in pairwise(order))


def cycles(rule, transactions):
    """Every cycle, as a tuple of transactions with the closing one last."""
    found = []

    def extend(path, closer, earlier):
        at = (path[-1] if path else closer).vertices[1]
        if at == closer.vertices[0]:
            if is_cycle(rule, [*path, closer]):
                found.append((*path, closer))
        elif all(t.vertices[0] != at for t in path) and len(path) + 1 < (rule.max_length or len(transactions)):
            for transaction in earlier:
                if transaction.vertices[0] == at:
                    extend([*path, transaction], closer, earlier)

    for closer in transactions:
        extend([], closer, [t for t in transactions if t < closer and closer.time - t.time <= rule.window_us])
    return found


def alerts(rule, arrivals):
    """For each transaction whose arrival completes a cycle: the cycle count of each (closing transaction, accounts)."""
    place, found = {transaction: index for index, transaction in enumerate(arrivals)}, {}
    for cycle in cycles(rule, arrivals):
        found.setdefault(max(cycle, key=place.get), Counter())[cycle[-1], tuple(t.vertices[0] for t in cycle)] += 1
    return found


def stamp(transaction, everything):
    """How it compares to the transactions of earlier times. Give each with its owners and its value, if any."""

    def size(it):
        return float(Fraction((it.amount if it.value is None else it.value) or 0))

    def unit(it):
        return size(it) > 0 and (it.asset if it.value is None else "value",)

    now, earlier = transaction.time, [it for it in everything if it.time < transaction.time]
    paid = [it for it in earlier if it.vertices == transaction.vertices]
    sent = [it for it in earlier if it.vertices[1] != it.vertices[0] == transaction.vertices[0]]
    sent = [(0.5 ** ((now - it.time) / (30 * DAY)), size(it) or 1) for it in sent if unit(it) == unit(transaction)]
    own, weight = size(transaction) or 1, sum(kept for kept, _ in sent)
    found = {
        "paid": len(paid),
        "received": sum(it.vertices == transaction.vertices[::-1] for it in earlier),
        "age": now - min((it.time for it in paid), default=now),
        "dwarfs": bool(paid) and all(unit(it) == unit(transaction) and 0 < 32 * size(it) <= own for it in paid),
        "share": own / (own + sum(kept * amount for kept, amount in sent)),
        "days": min((now - min(it.time for it in everything)) // DAY, 31),
        "multiple": 0,
        "deviations": 0,
    }
    if size(transaction) and weight >= 2:
        mean = sum(kept * log(amount) for kept, amount in sent) / weight
        variance = (sum(kept * (log(amount) - mean) ** 2 for kept, amount in sent) + 0.25) / (weight + 1)
        found |= {"multiple": own / exp(mean), "deviations": min(max((log(own) - mean) / variance**0.5, 0), 127 / 16)}
    return found
