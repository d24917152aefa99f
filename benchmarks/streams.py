"""Streaming rules on the public data, beside the C++ baseline and IBM Snap ML."""

import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.measure import THREADS, MissingError, Row, alternate, cases, isolated, rate, search_seconds, seconds
from detectors.streams import Crew, Rule, Stream
from monitor.cli import build_parser
from monitor.inputs.files import read_transactions
from monitor.inputs.mapping import Reading
from monitor.inputs.table import Table, to_columns
from tests.support import SHARED

_SNAPML_SECONDS = 5


def _load(case: dict[str, Any]) -> tuple[Any, Table, np.ndarray]:
    """The arguments, the table, and (source, target, time) as the integers that the peers need."""
    args = build_parser().parse_args(case["args"])
    reading = Reading(columns=args.columns, time_unit=args.time_unit, date_order=args.date_order)
    table = read_transactions((SHARED / args.file).read_bytes(), reading).table
    for account in args.ignore:
        table = table.filter((pc.field("source") != account) & (pc.field("target") != account))
    asset = table["asset"] if args.same_asset else pa.scalar("", pa.large_string())
    ends = [
        pc.binary_join_element_wise(table[end], asset, pa.scalar("/", pa.large_string()))
        for end in ("source", "target")
    ]
    numbers = pa.chunked_array(ends[0].chunks + ends[1].chunks).combine_chunks().dictionary_encode().indices.to_numpy()
    return args, table, np.column_stack((*np.split(numbers, 2), table["time"].to_numpy()))


def _real_scans() -> dict[str, Any]:
    return {
        name: case
        for name, case in cases().items()
        if case["args"][0] == "scan" and case["args"][1].startswith("data/")
    }


def baseline(folder: Path) -> Iterator[Row]:
    scans = _real_scans()
    # The same program, printing its time with more digits.
    source = (SHARED / "baseline/baseline.cpp").read_text().replace("%.2f", "%.5f")
    subprocess.run(
        ["g++", "-O2", "-std=c++17", "-x", "c++", "-", "-o", folder / "baseline"], input=source, text=True, check=True
    )
    for name, case in scans.items():
        args, _, rows = _load(case)
        kind = "sequence" if args.ties == "sequence" else args.rule
        command = [folder / "baseline", kind, str(args.window), str(args.max_length or 0)]
        text = "".join(f"{source} {target} {moment}\n" for source, target, moment in rows.tolist())

        def theirs(command: list[Any] = command, text: str = text, cycles: int = case["expect"]["cycles"]) -> float:
            result = json.loads(subprocess.run(command, input=text, text=True, capture_output=True, check=True).stdout)
            assert result["cycles"] == cycles
            return result["seconds"]

        ours, peer = alternate(partial(search_seconds, case), theirs)
        yield Row(
            name,
            seconds(ours),
            f"baseline {seconds(peer)}",
            peer / ours,
            target=10 if peer > 2 else 3 if peer >= 0.2 else 1,
        )


def _snapml_rate(args: Any, rows: np.ndarray, size: int) -> tuple[float, int]:
    """Transactions a second, and over how many: it is stopped after a while."""
    from snapml import GraphFeaturePreprocessor

    window, kind = args.window // 10**6, "temp-cycle" if args.rule == "temporal" else "lc-cycle"
    features = dict.fromkeys(("vertex_stats", "fan", "degree", "scatter-gather", "temp-cycle", "lc-cycle"), False)
    features |= {
        kind: True,
        f"{kind}_tw": window,
        f"{kind}_bins": list(range(2, 11)),
        "lc-cycle_len": args.max_length or 10,
    }
    preprocessor = GraphFeaturePreprocessor()
    preprocessor.set_params({"num_threads": THREADS, "time_window": window, **features})
    edges = np.column_stack((np.arange(len(rows)), rows[:, :2], rows[:, 2] // 10**6)).astype(float)
    began, found = time.perf_counter(), False
    for start in range(0, len(edges), size):
        output = preprocessor.transform(edges[start : start + size])
        found = found or bool(output[:, 4:].any())
        if time.perf_counter() - began > _SNAPML_SECONDS:
            break
    assert found
    done = min(start + size, len(edges))
    return done / (time.perf_counter() - began), done


def _our_rate(args: Any, table: Table, size: int, cycles: int | None) -> float:
    rule = Rule(kind=args.rule, window_us=args.window, max_length=args.max_length)
    with closing(Crew(THREADS)) as crew:
        stream, columns = Stream([rule], crew, counting=True), to_columns(table)
        began = time.perf_counter()
        stream.feed(columns, step=size)
        elapsed = time.perf_counter() - began
    assert cycles in (None, stream.counts().cycles.total())
    return table.num_rows / elapsed


def snapml(folder: Path) -> Iterator[Row]:
    if not find_spec("snapml"):
        raise MissingError("snapml")
    for name, case in _real_scans().items():
        if not name.startswith(("college", "email", "otc")):
            continue
        args, table, rows = _load(case)
        for size in (128, 2048):
            work, first = (
                f"{name}, batches of {size:,}",
                isolated(_snapml_rate, args, rows, size, timeout=6 * _SNAPML_SECONDS),
            )
            whole = first is None or first[1] == len(rows)
            ours = partial(
                _our_rate,
                args,
                table if whole else table.slice(0, first[1]),
                size,
                case["expect"]["cycles"] if whole else None,
            )
            if first is None:
                [mine], bound = alternate(ours), len(rows) / (6 * _SNAPML_SECONDS)
                yield Row(work, rate(mine), f"Snap ML under {rate(bound)} (stopped)", mine / bound, target=10)
            elif len(rows) / first[0] > 2:
                [mine], part = alternate(ours), "" if whole else f", first {first[1]:,}"
                yield Row(work + part, rate(mine), f"Snap ML {rate(first[0])} (one run)", mine / first[0], target=10)
            else:
                mine, peer = alternate(ours, lambda args=args, rows=rows, size=size: _snapml_rate(args, rows, size)[0])
                yield Row(work, rate(mine), f"Snap ML {rate(peer)}", mine / peer, target=10)
