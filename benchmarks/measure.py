"""What the benchmarks share: rows of results, medians, and running things in processes of their own."""

import json
import multiprocessing
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from tests.support import RINGWATCH, SHARED

RUNS = 3
THREADS = 2


class Row(NamedTuple):
    """`value` is compared with `target`: a ratio to reach, or with `at_most` a limit to stay under."""

    work: str
    ours: str
    beside: str
    value: float | None = None
    unit: str = "x"
    target: float | None = None
    at_most: bool = False

    @property
    def missed(self) -> bool:
        if self.target is None or self.value is None:
            return False
        return bool(self.value > self.target if self.at_most else self.value < self.target)

    def __str__(self) -> str:
        value = (
            ""
            if self.value is None
            else f"{self.value:,.{2 if self.value < 10 else 1 if self.value < 100 else 0}f}{self.unit}"
        )
        target = "" if self.target is None else f"{'≤' if self.at_most else '≥'} {self.target:g}{self.unit}"
        return f"| {self.work} | {self.ours} | {self.beside} | {value} | {target}{' **missed**' * self.missed} |"


class MissingError(Exception):
    """A peer or a data set is not on this machine."""


def seconds(value: float) -> str:
    return f"{value:.2f} s" if value >= 1 else f"{value * 1000:.{0 if value >= 0.01 else 1}f} ms"


def rate(per_second: float) -> str:
    return f"{per_second / 1000:,.0f}k/s"


def alternate(*contenders: Callable[[], float], runs: int = RUNS) -> list[float]:
    """The median of each. They take turns, so that a noisy moment falls on all alike."""
    rounds = [[contender() for contender in contenders] for _ in range(runs)]
    return [statistics.median(results) for results in zip(*rounds, strict=True)]


def cases(file: str = "expected.json") -> dict[str, Any]:
    if not SHARED.is_dir():
        raise MissingError("the public data sets")
    return json.loads((SHARED / file).read_text())


def count(*arguments: object, program: Sequence[Any] = (RINGWATCH,), timeout: float | None = None) -> dict[str, Any]:
    """What the command prints, and its `whole_seconds`."""
    command, began = [*program, *map(str, arguments), "--count"], time.perf_counter()
    output = subprocess.run(command, check=True, capture_output=True, timeout=timeout).stdout
    return json.loads(output) | {"whole_seconds": time.perf_counter() - began}


def arguments_of(case: dict[str, Any]) -> list[Any]:
    return [SHARED / it if it.startswith("data/") else it for it in case["args"]]


def run_case(case: dict[str, Any], *options: object) -> dict[str, Any]:
    """Through the installed command, with its counts checked."""
    result = count(*arguments_of(case), "--threads", THREADS, *options)
    assert {key: result[key] for key in case["expect"]} == case["expect"], result
    return result


def search_seconds(case: dict[str, Any], *options: object) -> float:
    return run_case(case, *options)["search_seconds"]


def isolated(function: Callable[..., Any], *arguments: object, timeout: float | None = None) -> Any:
    """Call it in a fresh process. `None` means that it ran out of time."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(timeout)
        except multiprocessing.TimeoutError:
            return None
