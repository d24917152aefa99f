"""What every sink is, and the courier that feeds it from the outbox."""

import asyncio
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

from monitor.service.health import Health
from monitor.service.metrics import Metrics
from monitor.store import outbox
from monitor.store.database import Database
from monitor.store.outbox import Cursor, Entry


class Sink(ABC):
    takes = outbox.ALERT
    batch_entries = 500
    state: Any = None
    """Stored with the cursor, and set again before the first `send` after a restart."""

    async def open(self) -> None:  # noqa: B027
        """Raise as `send` would if it can already be told that nothing will get through."""

    @abstractmethod
    async def send(self, entries: list[Entry]) -> None:
        """Return once all are safely delivered, in order. On `OSError` or `UnavailableError` they are sent again."""

    async def close(self) -> None:  # noqa: B027
        """Release connections."""


class Courier:
    """Each sink has its own, so one that is down holds up no other."""

    def __init__(self, name: str, sink: Sink, database: Database, metrics: Metrics, health: Health) -> None:
        self.name, self.sink = name, sink
        self.cursor = outbox.load_cursor(database, name)
        self.wake = asyncio.Event()
        self._database, self._health = database, health
        self._delivered, self._failures = metrics.delivered.labels(name), metrics.sink_failures.labels(name)
        sink.state = self.cursor.state
        health.report(f"sink {name}", None)

    async def run(self) -> None:
        await self._health.retry(f"sink {self.name}", self.sink.open, self._failures.inc)
        while True:
            self.wake.clear()
            entries = outbox.read_after(self._database, self.cursor.entry, 500)
            wanted = [entry for entry in entries if entry.kind == self.sink.takes]
            for at in range(0, len(wanted), self.sink.batch_entries):
                batch = wanted[at : at + self.sink.batch_entries]
                await self._health.retry(f"sink {self.name}", partial(self.sink.send, batch), self._failures.inc)
                self._delivered.inc(len(batch))
                self.cursor = Cursor(batch[-1].id, self.sink.state)
            if entries:
                self.cursor = Cursor(entries[-1].id, self.sink.state)
                await asyncio.sleep(0)
            else:
                await self.wake.wait()
