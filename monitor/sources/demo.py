"""The demo source: generated payments, with an hour of event time in each chunk."""

import asyncio
import time

from monitor.engine.delivery import Delivery
from monitor.engine.pipeline import Pipeline
from monitor.settings.connections import DemoSource
from monitor.sources.payments import Payments
from monitor.store.letters import Letter


class Demo:
    sweeps, replayable = True, None

    def __init__(self, settings: DemoSource) -> None:
        self._payments, self._per_second = Payments(seed=settings.seed), settings.per_second

    async def start(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._chunk = (await pipeline.call(lambda engine: engine.hold([0]))).get(0, 0)

    async def run(self) -> None:
        while True:
            due = time.monotonic() + self._payments.chunk_rows / self._per_second
            table = await asyncio.to_thread(self._payments.chunk, self._chunk)
            self._chunk += 1
            await self._pipeline.put(
                Delivery(
                    table=table, letters=[], letter_for=lambda _, reject: Letter(*reject, b""), offsets={0: self._chunk}
                )
            )
            await asyncio.sleep(due - time.monotonic())

    async def replay(self, letters: dict[int, Letter]) -> None:
        """Generated payments are in order and well-formed, so there are none."""

    async def close(self) -> None:
        """Holds nothing."""
