"""Whole scans of large files, with a small window."""

import resource
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import duckdb

from benchmarks.measure import Row, isolated, seconds
from benchmarks.release import both_programs
from tests.support import RINGWATCH


def _write(path: Path, rows: int, is_sorted: bool) -> Path:
    """Twenty payments a second among half a million accounts."""
    place = "n" if is_sorted else f"n * 7919 % {rows}"
    duckdb.sql(
        f"""COPY (SELECT 't' || n AS id, 'account' || hash(n) % 500000 AS source, 'account' || hash(n, 1) % 500000
        AS target, 1700000000 + {place} // 20 AS time, (hash(n, 2) % 1000000 / 100)::DECIMAL(9, 2) AS amount
        FROM range({rows}) AS numbers (n)) TO '{path}'"""
    )
    return path


def _scan(program: list[object], path: Path) -> tuple[float, float, int]:
    """Seconds, gigabytes and alerts."""
    began, command = time.perf_counter(), [*program, "scan", path, "--rule=temporal", "--window=1h", "--max-length=6"]
    alerts = subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout.count(b"\n")
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9, alerts


def files(folder: Path) -> Iterator[Row]:
    both = both_programs(folder)
    for name, is_sorted in (("sorted.csv", True), ("unsorted.csv", False), ("sorted.parquet", True)):
        path = _write(folder / name, 10**7, is_sorted)
        ours, old = (isolated(_scan, program, path) for program in both)
        assert ours[2] == old[2]
        shown = (f"{seconds(elapsed)}, {memory:.2f} GB" for elapsed, memory, _ in (ours, old))
        yield Row(f"10M rows, {name}", next(shown), f"1.0: {next(shown)}", old[0] / ours[0], "x", 1)


def largest(folder: Path) -> Iterator[Row]:
    elapsed, memory, _ = isolated(_scan, [RINGWATCH], _write(folder / "unsorted.csv", 10**8, False))
    yield Row("100M rows, unsorted.csv", seconds(elapsed), "", memory, " GB", 2, True)
