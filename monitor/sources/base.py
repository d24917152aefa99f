"""What every source is."""

import time
from typing import Protocol

import numpy as np

from monitor.inputs.table import Reject, Table, numbers
from monitor.service.pipeline import Pipeline
from monitor.store.letters import Letter
from monitor.units import SECOND, format_time


class Source(Protocol):
    """The same stored offsets must lead to the same transactions: that is what makes a restart exact."""

    @property
    def sweeps(self) -> bool:
        """Whether this process is the one to sweep what it holds."""

    async def start(self, pipeline: Pipeline) -> None:
        """Restore the window. Needs no peer."""

    async def run(self) -> None:
        """Put deliveries until cancelled, or until the input ends."""

    async def replay(self, letters: dict[int, Letter]) -> None:
        """Read dead letters again, by today's settings."""

    async def close(self) -> None:
        """Called after the sinks have drained."""


def future_rows(table: Table, max_future_us: int) -> dict[int, Reject]:
    """The rows dated further ahead of the wall clock than is allowed."""
    times, positions = numbers(table, "time"), numbers(table, "position")
    return {
        row: Reject(int(positions[row]), "future", f"dated {format_time(int(times[row]))}, ahead of the wall clock")
        for row in np.flatnonzero(times > time.time() * SECOND + max_future_us).tolist()
    }


def without_rows(table: Table, rows: list[int]) -> Table:
    return table.take(np.delete(np.arange(table.num_rows), rows)) if rows else table
