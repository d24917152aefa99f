"""The ranking of cases beside the labels of three generators."""

import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.measure import MissingError, Row
from tests.support import RINGWATCH, SHARED, json_lines

_GENTEX = "amlgentex.csv --window 30d --ties sequence --max-length 10 --label typology=cycle"
_TIDE = "tide_transactions.csv.gz --window 40d --hop-ratio 0.7:1 --min-amount 1000 --owners tide_owners.csv"
_IBM = "HI-Small_patterns.csv --window 10d --max-length 12 --rates HI-Small_rates.csv --label typology=CYCLE"


def _figures(command: str, options: str, *more: object) -> list[dict[str, Any]]:
    arguments = [RINGWATCH, command, *options.split(), "--rule", "temporal", "--pattern", "pattern", *map(str, more)]
    return json_lines(subprocess.run(arguments, check=True, capture_output=True, text=True, cwd=SHARED / "data").stdout)


def _tops(figures: dict[str, Any]) -> str:
    return f"{' / '.join(map(str, figures['patterns_in_top'].values()))} of {figures['cases']:,} cases"


def ranking(folder: Path) -> Iterator[Row]:
    if not SHARED.is_dir():
        raise MissingError("the public data sets")
    sets = {"AMLGentex": _GENTEX, "Tide": f"{_TIDE} --label typology=UTurnTransactions", "IBM HI-Small": _IBM}
    for (name, options), target in zip(sets.items(), (15, 12, None), strict=True):
        ours, classic = _figures("backtest", options, "--compare=--scoring classic")
        work = f"{name}: {ours['patterns_found']} of {ours['patterns']} found; leading the top 10 / 50 / 200"
        yield Row(work, _tops(ours), f"classic: {_tops(classic)}", ours["patterns_in_top"]["50"], " in 50", target)
    usual, fitted = _figures("fit", _GENTEX, "--model", folder / "model.json")
    work = f"AMLGentex, second half: {usual['patterns_found']} found; a model fitted on the first"
    yield Row(work, _tops(fitted), f"default: {_tops(usual)}", fitted["patterns_in_top"]["50"], " in 50")
