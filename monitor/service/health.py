"""Whether the daemon is alive and ready, and retrying what is down."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from monitor.service import logs
from monitor.service.metrics import Metrics

Result = TypeVar("Result")

_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS = 0.1, 10
_WORKED_SECONDS = 60  # an attempt that lasts longer was working: its end is a new outage


class UnavailableError(Exception):
    """A peer did not do its part, in words that are safe to log. A retry may help."""

    def __init__(self, problem: str, wait_seconds: float = 0) -> None:
        super().__init__(problem)
        self.wait_seconds = wait_seconds
        """How long the peer has asked to be left alone."""


class RefusedError(Exception):
    """A peer will never take what it was sent, though it may take the next."""


class Health:
    """Alive means that the pipeline thread is making progress, even with no input. Ready means that nothing is down."""

    def __init__(self, metrics: Metrics, stall_seconds: float) -> None:
        self.started = False
        self.problems: dict[str, str] = {}
        self._metrics, self._stall_seconds = metrics, stall_seconds
        self.last_beat = time.monotonic()
        metrics.heartbeat.set_function(lambda: time.time() - time.monotonic() + self.last_beat)

    def beat(self) -> None:
        self.last_beat = time.monotonic()

    @property
    def alive(self) -> bool:
        return not self.started or time.monotonic() - self.last_beat < self._stall_seconds

    def reasons_not_ready(self) -> dict[str, str]:
        if not self.started:
            return {"pipeline": "starting", **self.problems}
        return dict(self.problems) if self.alive else {"pipeline": "stalled", **self.problems}

    def report(self, component: str, problem: str | None) -> None:
        """Log a change once, not at every retry."""
        self._metrics.up.labels(component).set(problem is None)
        if problem and self.problems.get(component) != problem:
            logs.error("component is down", component=component, problem=problem)
            self.problems[component] = problem
        elif not problem and component in self.problems:
            del self.problems[component]
            logs.info("component is up", component=component)

    async def retry(
        self,
        component: str,
        attempt: Callable[[], Awaitable[Result]],
        on_failure: Callable[[], object] = lambda: None,
    ) -> Result:
        """Repeat `attempt` with exponential back-off and jitter for as long as it finds its peer unavailable."""
        delay = _FIRST_DELAY_SECONDS
        while True:
            began = time.monotonic()
            try:
                result = await attempt()
            except (UnavailableError, OSError) as error:  # a timeout is an OSError
                on_failure()
                if time.monotonic() - began > _WORKED_SECONDS:
                    delay = _FIRST_DELAY_SECONDS
                self.report(component, str(error) or "no answer in time")
                await asyncio.sleep(max(delay * random.uniform(0.5, 1), getattr(error, "wait_seconds", 0)))
                delay = min(2 * delay, _LONGEST_DELAY_SECONDS)
            else:
                self.report(component, None)
                return result
