"""From columns to batches that are ready for admission: one ahead, on another thread, where the caller knows it."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from detectors._columns import Columns
from detectors._lookups import Lookups
from detectors._stream.batch import Batch
from detectors._stream.keys import make_keys
from detectors._stream.translation import Scratch


class Tray:
    def __init__(self) -> None:
        self.batch, self.scratch = Batch(), Scratch()
        self._holds: tuple[Columns | None, Lookups | None] = None, None

    def fill(self, columns: Columns, lookups: Lookups | None, with_levels: bool) -> None:
        columns.copy_to(self.batch, 0, len(columns))
        if lookups:
            lookups.translate(self.batch, self.scratch)
        make_keys(self.batch, with_levels)

    def fill_ahead(self, columns: Columns, lookups: Lookups | None, with_levels: bool) -> None:
        self.fill(columns, lookups, with_levels)
        self._holds = columns, lookups

    def claim(self, columns: Columns, lookups: Lookups | None) -> bool:
        """Whether it was filled ahead with just these."""
        held, self._holds = self._holds, (None, None)
        return held[0] is columns and held[1] is lookups


class Intake:
    def __init__(self, has_helpers: bool) -> None:
        self._trays = Tray(), Tray()
        self._thread = ThreadPoolExecutor(1, "intake") if has_helpers else None  # it ends with this object

    @contextmanager
    def taking(self, columns: Columns, coming: Columns | None, lookups: Lookups | None, levels: bool) -> Iterator[Tray]:
        """No work is left running after the block."""
        is_ready = self._trays[1].claim(columns, lookups)
        tray, spare = self._trays = self._trays[::-1] if is_ready else self._trays
        ahead = self._thread.submit(spare.fill_ahead, coming, lookups, levels) if self._thread and coming else None
        try:
            if not is_ready:
                tray.fill(columns, lookups, levels)
            yield tray
        finally:
            if ahead:
                ahead.result()
