"""Sweep reports, the alerts that other processes leave for the daemon, and the circuits that have been reported."""

from typing import Any

import msgspec

from monitor.alerts.batch import Alerts
from monitor.alerts.build import circuit_key
from monitor.alerts.columns import items_of
from monitor.alerts.format_1 import packed_alert
from monitor.alerts.records import encode
from monitor.store.database import Database, transaction
from monitor.units import format_now

Report = dict[str, Any]

_REPORTS_KEPT = 50


def save_report(database: Database, number: int | None, report: Report) -> int:
    """Store a new report, or update one; return its number."""
    number = database.execute("REPLACE INTO sweeps VALUES (?, ?)", (number, encode(report))).lastrowid or 0
    database.execute("DELETE FROM sweeps WHERE id <= ?", (number - _REPORTS_KEPT,))
    return number


def last_report(database: Database, *, ended: bool = False) -> tuple[int, Report] | None:
    for number, body in database.execute("SELECT id, body FROM sweeps ORDER BY id DESC").fetchall():
        report = msgspec.json.decode(body)
        if not ended or report["status"] != "running":
            return number, report
    return None


def mark_failed(database: Database, problem: str | None = None) -> None:
    """Close a report that its process left open. Call it only while holding the sweep lock."""
    if (last := last_report(database)) and last[1]["status"] == "running":
        ending = {"status": "failed", "problem": problem or "its process ended before it did", "ended_at": format_now()}
        with transaction(database):
            save_report(database, last[0], last[1] | ending)


def remember(database: Database, alerts: Alerts) -> None:
    """Note the circuit of each listed ring, for sweeps with `same_asset` and without."""
    cycles, assets = alerts.rings.field("accounts").to_pylist(), items_of(alerts.rings.field("asset"))
    times, latest = alerts.numbers("time")[alerts.alert_of_ring].tolist(), dict[tuple[tuple[str, ...], str], int]()
    for time, cycle, asset in sorted(zip(times, map(tuple, cycles), assets, strict=True)):
        latest[cycle, ""] = latest[cycle, asset] = time
    rows = ((circuit_key(*circuit), time) for circuit, time in latest.items())
    database.executemany(
        "INSERT INTO reported VALUES (?1, ?2) ON CONFLICT (circuit) DO UPDATE SET time = MAX(time, ?2)", rows
    )


def was_reported(database: Database, key: str) -> bool:
    return database.execute("SELECT 1 FROM reported WHERE circuit = ?", (key,)).fetchone() is not None


def forget_before(database: Database, time: int) -> None:
    database.execute(
        "DELETE FROM reported WHERE circuit IN (SELECT circuit FROM reported WHERE time < ? LIMIT 5000)", (time,)
    )


def leave_alerts(database: Database, alerts: Alerts) -> None:
    database.executemany("INSERT INTO sweep_alerts VALUES (NULL, ?)", zip(alerts.packed()))
    remember(database, alerts)


def take_alerts(database: Database, full_amount: float) -> Alerts:
    rows = database.execute("SELECT id, body FROM sweep_alerts ORDER BY id LIMIT 5000").fetchall()
    if rows:
        database.execute("DELETE FROM sweep_alerts WHERE id <= ?", (rows[-1][0],))
    return Alerts.unpacked([packed_alert(it, full_amount) if it.startswith(b"{") else it for _, it in rows])
