"""How far the sinks have delivered, and so how far the source may say that it is."""

from collections.abc import Callable

from monitor.engine.delivery import Progress
from monitor.store import outbox
from monitor.store.database import Database


class Receipts:
    def __init__(self, database: Database) -> None:
        self.progress: Progress | None = None
        self._database = database
        self._saved: dict[str, outbox.Cursor] = {}
        self._awaited: tuple[int, Progress] | None = None  # what holds once this entry of the outbox is delivered

    def forget(self) -> None:
        """The source's offsets have changed their meaning."""
        self.progress = self._awaited = None

    def save(self, cursors: dict[str, outbox.Cursor], delivered: int) -> None:
        if cursors != self._saved or not cursors:
            outbox.save_cursors(self._database, cursors, delivered)
            self._saved = cursors

    def advance(self, delivered: int, last_entry: int, searched: Callable[[], Progress]) -> None:
        if delivered >= last_entry:
            self.progress, self._awaited = searched(), None
        elif not self._awaited or delivered >= self._awaited[0]:
            self.progress = self._awaited[1] if self._awaited else self.progress
            self._awaited = last_entry, searched()
