"""A `hop_ratio` that rules out little."""

import random
from dataclasses import replace
from decimal import Decimal

import pytest

from detectors._stream.batch import Transaction, to_batch
from detectors._stream.detector import Detector
from detectors._stream.rule import Rule
from detectors._stream.window import NEVER
from tests.detectors.test_stream import ALONE, check_against_naive, delayed, feed, random_detector

RULE = Rule(kind="temporal", window_us=10**6, max_length=4, hop_ratio=(Decimal("0.9"), Decimal(1)), max_rings=10_000)


def paid(hops):
    return [Transaction(n, 0, n, str(a), str(b), f"t{n}", str(amount)) for n, (a, b, amount) in enumerate(hops)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("disorder", [0, 30])
def test_findings_are_those_of_the_naive_reference(seed, disorder):
    rng, found = random.Random(seed), 0
    for _ in range(8):
        accounts = [*range(rng.randint(8, 30)), *[0, 1] * rng.choice([0, 4])]
        amounts = [100] * rng.choice([3, 20]) + [90, 89.99, 111.2, 0]
        stream = paid((rng.choice(accounts), rng.choice(accounts), rng.choice(amounts)) for _ in range(200))
        rule, arrivals = replace(RULE, window_us=rng.choice([40, 70])), delayed(rng, stream, disorder)
        findings = feed(rng, random_detector(rng, [rule], lateness_us=disorder), arrivals)
        check_against_naive([rule], arrivals, findings)
        found += len(findings)
    assert found > 100


def test_equal_amounts_cost_about_what_they_do_without_a_ratio():
    rng, steps, counts = random.Random(1), [], []
    stream = paid((*sorted(rng.sample(range(150), 2), reverse=n % 3000 == 2999), 100) for n in range(20_000))
    for rule in (RULE, replace(RULE, hop_ratio=None)):
        detector = Detector([rule], ALONE, counting=True)
        detector.feed(to_batch(stream))
        steps.append(detector._tasks[0][1][0].state.steps)
        counts.append(detector.counts())
    assert counts[0] == counts[1] and counts[0].closing_transactions > 100
    assert steps[0] < 2 * steps[1]


def test_a_thicket_with_no_way_back_is_no_search_out_of_budget():
    ways = [(layer, a, b) for layer in range(4) for a in range(50) for b in range(50)]
    hops = [(f"{side}{at}-{a}", f"{side}{at + 1}-{b}", 4 ** (4 - at)) for at, a, b in ways for side in "xy"]
    rule = replace(RULE, max_length=None, hop_ratio=(Decimal("0.2"), Decimal("0.3")), budget_steps=1)
    detector, stream = Detector([rule], ALONE, traced_steps=0), paid([*hops, ("x4-0", "y0-0", 1)])
    detector.insert(to_batch(stream))
    detector.window.sketches.doubted_until = NEVER
    assert not detector.search(len(hops))
    assert detector._tasks[0][1][0].state.pursuit.chase.steps > 100_000
