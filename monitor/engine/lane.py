"""The background lane: finishes searches that ran out of budget, at the lowest priority, on every core."""

import contextlib
import os
import queue
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import msgspec

from detectors.streams import SLICE_STEPS, Crew, Finding, Interrupted, Rule, Transaction, finish
from monitor.alerts.build import build_alert
from monitor.alerts.records import Alert
from monitor.store.database import Database, connect


class Job(msgspec.Struct):
    """As stored: it needs nothing from the window, so it outlives expiry and restarts."""

    alert_id: str
    rule_name: str
    rule: Rule
    owned: frozenset[int] | None
    transactions: list[Transaction]


def store_job(database: Database, alert: Alert, rule: Rule, finding: Finding) -> None:
    job = Job(alert.id, alert.rule, replace(rule, ignore=frozenset()), finding.owned, finding.unfinished)
    database.execute("INSERT INTO unfinished VALUES (NULL, ?)", (msgspec.json.encode(job),))


def waiting_jobs(database: Database) -> int:
    return int(database.execute("SELECT COUNT(*) FROM unfinished").fetchone()[0])


def delete_job(database: Database, number: int) -> None:
    database.execute("DELETE FROM unfinished WHERE id = ?", (number,))


class Lane:
    """Reads jobs from the store, oldest first. The engine commits the results: a follow-up alert, or `None`."""

    def __init__(self, state_dir: Path, threads: int, timeout_seconds: float) -> None:
        self.results = queue.SimpleQueue[tuple[int, Job, Alert | None]]()
        self._state_dir, self._threads, self._timeout_seconds = state_dir, threads, timeout_seconds
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def _finish(self, job: Job, crew: Crew) -> Alert | None:
        deadline = time.monotonic() + self._timeout_seconds

        def heartbeat() -> None:
            if self._stopping.is_set() or time.monotonic() > deadline:
                raise Interrupted

        try:
            return build_alert(
                job.rule_name, finish(job.rule, job.transactions, job.owned, crew, heartbeat), job.alert_id
            )
        except Interrupted:
            return None

    def run(self) -> None:
        """Blocks until `stop`; give it a thread of its own."""
        if sys.platform == "linux":  # where priority is per thread, and new threads inherit it
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 19)
        # Long slices: a thread this low may be kept waiting while it holds the GIL, so it should rarely take it.
        crew, done = Crew(self._threads, 10 * SLICE_STEPS), 0
        with contextlib.closing(crew), contextlib.closing(connect(self._state_dir)) as database:
            while not self._stopping.is_set():
                row = database.execute(
                    "SELECT id, body FROM unfinished WHERE id > ? ORDER BY id LIMIT 1", (done,)
                ).fetchone()
                if not row:
                    self._stopping.wait(0.2)
                    continue
                done, job = row[0], msgspec.json.decode(row[1], type=Job)
                alert = self._finish(job, crew)
                if alert or not self._stopping.is_set():
                    self.results.put((done, job, alert))
