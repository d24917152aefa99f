import json
import os
import signal
from itertools import permutations
from pathlib import Path

import pytest

from gpu.devices import NoDeviceError, open_cuda
from monitor.sources.payments import Payments
from tests.support import RULE, payment, ringwatch, triangle

DAY = 86400


def sweep(daemon, *options, status=0):
    result = ringwatch("sweep", "--config", daemon.config, *options, status=status)
    return result.stderr if status else json.loads(result.stdout)


def test_on_the_demo_a_scheduled_sweep_reports_the_slow_ring_that_no_rule_sees_while_alerts_flow(daemons):
    settings = {"every": "2s", "min_amount": 10_000}
    daemon = daemons(
        source={"kind": "demo", "per_second": 5000}, rules=[RULE | {"window": "24h"}], sweep=settings
    ).start()
    planted = {hop.source for hop in Payments().slow_ring(0)}

    def on_the_ring():
        return [alert for alert in daemon.alerts if any(planted & set(ring["accounts"]) for ring in alert["rings"])]

    [alert] = daemon.until(on_the_ring, 200)
    assert (alert["rule"], set(alert["rings"][0]["accounts"])) == ("sweep", planted)
    sweeps, alerts = daemon.metric("ringwatch_sweeps_total", outcome="complete"), len(daemon.alerts)
    daemon.until(lambda: daemon.metric("ringwatch_sweeps_total", outcome="complete") > sweeps + 1, 200)
    assert len(on_the_ring()) == 1 and len(daemon.alerts) > alerts
    assert daemon.api("sweep")["circuits"] > 0 and daemon.metric("ringwatch_sweep_complete_length") == 12
    daemon.stop()


def slow(name, accounts, **more):
    hops = zip(accounts, accounts[1:] + accounts[:1], strict=True)
    return [
        payment(f"{name}{n}", *hop, (20 - n) * DAY, **{"amount": "50", "asset": "x"} | more)
        for n, hop in enumerate(hops)
    ]


def test_a_sweep_by_hand_filters_counts_caps_and_never_repeats(daemons):
    payments = slow("long", "defgh") + slow("twice", "defgh")[:1] + slow("short", "di") + slow("self", "d")
    payments += slow("small", "jk", amount="49.999999999999999999") + slow("ignored", "lm")
    payments += (
        slow("mixed", "no")[:1] + slow("other", "no", asset="y")[1:] + triangle(start=21 * DAY, amount="50", asset="x")
    )
    settings = {"min_amount": 50, "ignore": ["l"], "same_asset": True, "max_alerts": 1}
    daemon = daemons(sweep=settings).feed(payments).start()
    daemon.until_alerts(1)
    report = sweep(daemon)
    assert (report["status"], report["girth"], report["circuits_by_length"]) == (
        "complete",
        2,
        {"2": 1, "3": 1, "5": 2},
    )
    assert (report["components"], sorted(report["longest"])) == ({"count": 2, "largest": [6, 3]}, list("defgh"))
    assert report["top_accounts"][0] == {"account": "d", "circuits": 3}
    assert (report["alerts"], report["alerts_capped"]) == (1, True)
    assert [sweep(daemon)["alerts"] for _ in range(2)] == [1, 0]
    _, short, long = daemon.until_alerts(3)
    assert (sorted(short["rings"][0]["accounts"]), long["cycle_count"]) == (["d", "i"], 2)
    hops = long["rings"][0]["transactions"]
    assert [hop["target"] for hop in hops] == [hop["source"] for hop in hops[1:] + hops[:1]]


def clique(size):
    return [payment(n, f"v{tail}", f"v{head}", n * 100) for n, (tail, head) in enumerate(permutations(range(size), 2))]


def test_a_sweep_that_is_cut_off_or_killed_says_how_far_it_is_complete_and_harms_nothing(daemons):
    daemon = daemons(sweep={"time_limit": "5s", "max_length": 30, "max_alerts": 0}).feed(clique(30)).start()
    daemon.until_taken(870)
    report = sweep(daemon)
    assert report["status"] == "cut_off" and 2 <= report["complete_up_to_length"] < 10
    assert report["circuits_by_length"]["2"] == 435

    daemon.reload(sweep={"every": "1s", "max_length": 30, "max_alerts": 0})
    tasks = Path(f"/proc/{daemon.process.pid}/task")
    [child] = daemon.until(lambda: [int(pid) for file in tasks.glob("*/children") for pid in file.read_text().split()])
    daemon.until(lambda: (stored := daemon.query("SELECT body FROM sweeps")[1:]) and b'"3":8120' in stored[0][0], 200)
    assert os.getpriority(os.PRIO_PROCESS, child) == 19
    assert "another sweep is already running" in sweep(daemon, status=2)
    daemon.reload(sweep={"every": "1h"})
    os.kill(child, signal.SIGKILL)
    daemon.until(lambda: daemon.metric("ringwatch_sweeps_total", outcome="failed") == 1)
    report = daemon.api("sweep")
    assert report["status"] == "failed" and report["complete_up_to_length"] >= 3
    assert daemon.feed(triangle(start=90_000)).until_alerts(1)


def test_asking_for_a_gpu_where_there_is_none_is_a_clear_error(daemons):
    try:
        open_cuda()
    except NoDeviceError:
        daemon = daemons(sweep={"device": "gpu"})
        assert "sweep.device: the device is gpu, but" in ringwatch("run", "--config", daemon.config, status=2).stderr
    else:
        pytest.skip("this machine has a GPU")


def test_a_sweep_needs_a_store_but_no_transaction(daemons):
    daemon = daemons()
    assert "the daemon has not run" in sweep(daemon, status=2)
    daemon.start().stop()
    report = sweep(daemon)
    assert (report["status"], report["transactions"], report["girth"], report["circuits"]) == ("complete", 0, None, 0)
