"""Measure the windows, and keep them under `max_memory`."""

import time
from collections.abc import Sequence

from detectors._stream.detector import Detector
from monitor.service import logs
from monitor.service.health import Health
from monitor.service.metrics import Metrics
from monitor.settings.model import Stream

_LOG_EVERY_SECONDS = 10


class MemoryCap:
    def __init__(self, settings: Stream, metrics: Metrics, health: Health) -> None:
        self.settings = settings
        self.full = False
        """Whether sources must wait."""
        self._metrics, self._health = metrics, health
        self._logged_at = -float("inf")

    def _evict(self, detectors: Sequence[Detector], share: float) -> None:
        before = sum(detector.window.count for detector in detectors)
        for detector in detectors:
            detector.evict(int(detector.window.count * share) + 1)
        self._metrics.evicted.inc(before - sum(detector.window.count for detector in detectors))
        if time.monotonic() - self._logged_at > _LOG_EVERY_SECONDS:
            self._logged_at = time.monotonic()
            logs.error(
                "the window is over stream.max_memory: evicting its oldest transactions, so cycles may be missed"
            )

    def enforce(self, detectors: Sequence[Detector]) -> None:
        used, cap = sum(detector.used_bytes() for detector in detectors), self.settings.max_memory
        if cap and used > cap:
            for detector in detectors:
                detector.expire()
            used = sum(detector.used_bytes() for detector in detectors)
        over = cap is not None and used > cap
        self.full = over and self.settings.when_full == "pause"
        if cap and over and not self.full:
            self._evict(detectors, 1 - cap / used)
            used = sum(detector.used_bytes() for detector in detectors)
        problem = "full, so reading is paused: raise stream.max_memory or shorten a window, then reload"
        self._health.report("window", problem if self.full else None)
        self._metrics.window_bytes.set(used)
        self._metrics.window_transactions.set(sum(detector.window.count for detector in detectors))
        self._metrics.window_accounts.set(sum(detector.window.accounts.index.count for detector in detectors))
