"""One sweep. It goes from short circuits to long ones and stores its report after each step, so that one that is
cut off or killed still says up to which length it is complete."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from detectors.graphs import Arcs, Problem, Solver, Totals, component_numbers, pose, read_logs, shortest_cycle
from detectors.streams import Finding, Findings, Ring
from gpu.devices import NoDeviceError, choose, device_of
from monitor.alerts.batch import Alerts
from monitor.alerts.build import build_alerts, circuit_key
from monitor.errors import UsageError
from monitor.inputs.table import numbers
from monitor.store import sweeps
from monitor.store.database import Database, connect_current, exclusive, explained, transaction
from monitor.store.sweeps import Report
from monitor.sweep import priority
from monitor.sweep.job import Job
from monitor.sweep.view import View, read_window
from monitor.units import by_length, format_now, format_time

_TOP_ACCOUNTS = 10


def _steps(shortest: int, longest: int) -> Iterator[tuple[int, int]]:
    """One length at a time while that is cheap next to the following step, then in growing bands."""
    while shortest <= longest:
        end = min(shortest if shortest < 12 else shortest * 5 // 4, longest)
        yield shortest, end
        shortest = end + 1


class _Sweep:
    def __init__(self, database: Database, job: Job, solver: Solver, faults: list[str]) -> None:
        self._database, self._job, self._solver = database, job, solver
        self._began = time.monotonic()
        self._deadline = self._began + job.seconds
        self._number: int | None = None
        self._totals = Totals()
        self.report: Report = {
            "status": "running",
            "started_at": format_now(),
            "complete_up_to_length": 0,
            "circuits": 0,
            "alerts": 0,
        }
        self.report |= {"min_length": job.min_length, "max_length": job.max_length, "gpu_faults": faults}

    def save(self, findings: list[Finding], **news: object) -> None:
        alerts = build_alerts(Findings.of(findings), [self._job.name], [self._job.scoring])
        self.report |= {**news, "device": device_of(self._solver), "seconds": round(time.monotonic() - self._began, 3)}
        self.report["alerts"] += len(alerts)
        priority.lower().submit(self._write, alerts).result()

    def _write(self, alerts: Alerts) -> None:
        with transaction(self._database):
            sweeps.leave_alerts(self._database, alerts)
            self._number = sweeps.save_report(self._database, self._number, self.report)

    def _describe_graph(self, view: View) -> None:
        sizes = np.bincount(component_numbers(*view.arcs))
        sizes, times = np.sort(sizes[sizes > 1])[::-1], numbers(view.table, "time")
        proper = view.arcs.where((view.arcs.tails != view.arcs.heads) | (self._job.min_length == 1))
        shortest = shortest_cycle(proper, False, "bfs", self._solver)
        self.save(
            [],
            transactions=len(times),
            accounts=view.accounts,
            first_time=format_time(int(times.min())) if len(times) else None,
            last_time=format_time(int(times.max())) if len(times) else None,
            components={"count": len(sizes), "largest": sizes[:10].tolist()},
            girth=len(shortest) or None,
            shortest=[view.account(vertex) for vertex in shortest],
        )

    def _new_alerts(self, view: View, problem: Problem) -> list[Finding]:
        findings: list[Finding] = []
        room = self._job.max_alerts - self.report["alerts"]
        with contextlib.closing(self._solver.logs(problem)) as logs:
            for vertices, ways in read_logs(takewhile(lambda _: time.monotonic() < self._deadline, logs)):
                circuit = problem.originals[vertices].tolist()
                key = circuit_key([view.account(vertex) for vertex in circuit], view.asset(circuit[0]))
                if sweeps.was_reported(self._database, key):
                    continue
                if len(findings) == room:
                    self.report["alerts_capped"] = True
                    break
                cycle = view.evidence(circuit)
                findings.append(Finding(0, 0, cycle[-1], 1, ways, [Ring(len(cycle), 0, cycle, ways)]))
        return findings

    def _statistics(self, view: View, problem: Problem) -> Report:
        totals = self._totals
        counts = sum((row.astype(float) for row in totals.per_vertex.values()), np.zeros(problem.order))
        top = [vertex for vertex in np.argsort(-counts, kind="stable")[:_TOP_ACCOUNTS].tolist() if counts[vertex]]
        return {
            "circuits": totals.by_length.total(),
            "saturated": totals.saturated,
            "circuits_by_length": by_length(totals.by_length),
            "top_accounts": [
                {
                    "account": view.account(problem.originals[vertex]),
                    "circuits": sum(int(row[vertex]) for row in totals.per_vertex.values()),
                }
                for vertex in top
            ],
            "longest": [view.account(vertex) for vertex in problem.originals[totals.longest]],
        }

    def run(self) -> None:
        job = self._job
        self.save([], alerts_capped=False)
        view = View(read_window(self._database, job), job.same_asset)
        self._describe_graph(view)
        whole = pose(view.arcs, min_length=job.min_length, max_length=job.max_length)
        for shortest, longest in _steps(whole.min_length, whole.max_length):
            problem = replace(whole, min_length=shortest, max_length=longest)
            totals = self._solver.count(problem, census=True, deadline=self._deadline)
            self._totals.add(totals)
            listing = totals.by_length and not self.report["alerts_capped"]
            alerts = self._new_alerts(view, problem) if listing else []
            if not totals.complete or time.monotonic() >= self._deadline:
                self.save(alerts, status="cut_off", ended_at=format_now(), **self._statistics(view, whole))
                return
            self.save(alerts, complete_up_to_length=longest, **self._statistics(view, whole))
        self.save(
            [],
            status="complete",
            ended_at=format_now(),
            complete_up_to_length=job.max_length,
            **self._statistics(view, whole),
        )


def sweep(job: Job) -> Report:
    """Run at the lowest priority and return the report. Its alerts wait in the store for the daemon."""
    state_dir, faults = Path(job.state_dir), list[str]()
    priority.lower()
    with (
        explained(state_dir),
        contextlib.closing(connect_current(state_dir)) as database,
        exclusive(state_dir, "sweep"),
    ):
        sweeps.mark_failed(database)
        try:
            solver = choose(job.device, job.engine, job.threads, on_fault=faults.append, budget_bytes=job.device_memory)
        except NoDeviceError as error:
            raise UsageError(f"sweep.device: {error}") from error
        triangle = Arcs.from_pairs([(0, 1), (1, 2), (2, 0)])  # compiling must not use up the time limit
        solver.count(pose(triangle), census=True)
        shortest_cycle(triangle, False, "bfs", solver)
        run = _Sweep(database, job, solver, faults)
        run.run()
        return run.report
