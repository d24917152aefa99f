"""Flagged accounts beside the labels of the AMLSim generator."""

import csv
import subprocess
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Row, cases
from tests.support import RINGWATCH, SHARED, json_lines

_RULES = (
    "--rule bounded --window 30d --max-length 6",
    "--rule bounded --window 30d --max-length 10",
    "--rule temporal --window 30d --ties sequence",
)


def amlsim(folder: Path) -> Iterator[Row]:
    file = SHARED / cases()["amlsim-bounded-30d"]["args"][1]
    with (SHARED / "data/amlsim_cycle200_nodes.csv").open() as nodes:
        labels = {row["nodeid"]: row["isFraud"] == "1" for row in csv.DictReader(nodes)}
    fraud = {account for account, label in labels.items() if label}
    for rule in _RULES:
        output = subprocess.run(
            [RINGWATCH, "scan", file, *rule.split()], check=True, capture_output=True, text=True
        ).stdout
        flagged = {account for alert in json_lines(output) for ring in alert["rings"] for account in ring["accounts"]}
        hits = len(flagged & fraud)
        scores = f"precision {hits / len(flagged):.1%}, recall {hits / len(fraud):.1%}"
        yield Row(f"`{rule}`", f"{len(flagged):,} flagged: {scores}", f"{len(fraud):,} of {len(labels):,} labelled")
