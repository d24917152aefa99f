"""The rings of a scan as a table of numbers, for models of one's own."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from monitor.alerts.build import Judged
from monitor.alerts.facts import Facts
from monitor.alerts.scoring import SIGNALS
from monitor.errors import writing
from monitor.inputs.table import Table
from monitor.units import parse_time

_MEASURES = [*Facts._fields, *(f"{name}_signal" for name in SIGNALS)]
_NAMES = {
    "rule": pa.string(),
    "alert_id": pa.string(),
    "ring_id": pa.string(),
    "time": pa.timestamp("us", "UTC"),
    "accounts": pa.list_(pa.string()),
    "cycle_count": pa.int64(),
    "score": pa.float64(),
}
_GROUP_ROWS = 65_536

Patterns = Sequence[object] | None
"""Where there are labels, for each ring: `None` unless it is true, and the name of its pattern if it has one."""


def feature_table(alerts: Sequence[Judged], patterns: Patterns = None) -> Table:
    rows = [
        (alert.rule, alert.id, ring.id, parse_time(alert.time), ring.accounts, ring.cycle_count, ring.score)
        for alert in (it.alert for it in alerts)
        for ring in alert.rings
    ]
    columns = {name: pa.array([row[at] for row in rows], kind) for at, (name, kind) in enumerate(_NAMES.items())}
    measures = np.array([it.facts + it.signals for judged in alerts for it in judged.judgements], np.float64)
    columns |= zip(_MEASURES, measures.reshape(-1, len(_MEASURES)).T, strict=True)
    if patterns is not None:
        columns["label"] = pa.array([it is not None for it in patterns], pa.bool_())
        columns["pattern"] = pa.array([it if it and isinstance(it, str) else None for it in patterns], pa.string())
    return pa.table(columns)


@contextlib.contextmanager
def feature_file(path: str | Path | None, labelled: bool = False) -> Iterator[Callable[[Judged, Patterns], None]]:
    """Gives a function that adds an alert's rings to a Parquet file, if there is a path."""
    if path is None:
        yield lambda judged, patterns: None
        return
    import pyarrow.parquet

    alerts, known = list[Judged](), list[Any]()

    def flush() -> None:
        with writing(path):
            writer.write_table(feature_table(alerts, known if labelled else None))
        del alerts[:], known[:]

    def add(judged: Judged, patterns: Patterns) -> None:
        alerts.append(judged)
        known.extend(patterns or [None] * len(judged.judgements))
        if len(known) >= _GROUP_ROWS:
            flush()

    with writing(path):
        file = Path(path).open("wb")  # noqa: SIM115 (pyarrow would take a name with a colon for an address)
    with file, pyarrow.parquet.ParquetWriter(file, feature_table([], [] if labelled else None).schema) as writer:
        yield add
        flush()
