"""Alerts and case notices that wait for delivery, and how far each sink has got."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from monitor.store.database import Database

ALERT, CASE = "alert", "case"


class Entry(NamedTuple):
    id: int
    kind: str
    key: str
    body: bytes


class Cursor(NamedTuple):
    """The last entry that a sink has delivered, and what it needs to carry on from there."""

    entry: int = 0
    state: Any = None


def last_id(database: Database) -> int:
    row = database.execute("SELECT seq FROM sqlite_sequence WHERE name = 'outbox'").fetchone()
    return int(row[0]) if row else 0


def append(database: Database, entries: Iterable[tuple[str, str, bytes]]) -> None:
    database.executemany("INSERT INTO outbox VALUES (NULL, ?, ?, ?)", entries)


def read_after(database: Database, entry: int, most: int) -> list[Entry]:
    return [
        Entry(*row) for row in database.execute("SELECT * FROM outbox WHERE id > ? ORDER BY id LIMIT ?", (entry, most))
    ]


def load_cursor(database: Database, sink: str) -> Cursor:
    """A new sink starts at the oldest entry that some sink has not delivered."""
    row = database.execute("SELECT cursor, state FROM sinks WHERE name = ?", (sink,)).fetchone()
    oldest = database.execute("SELECT MIN(id) FROM outbox").fetchone()[0]
    start = oldest - 1 if oldest else last_id(database)
    return Cursor(max(row[0], start), msgspec.json.decode(row[1])) if row else Cursor(start)


def save_cursors(database: Database, cursors: dict[str, Cursor], delivered: int) -> None:
    """Also delete the entries up to `delivered`."""
    rows = [(sink, cursor.entry, msgspec.json.encode(cursor.state)) for sink, cursor in cursors.items()]
    database.executemany("REPLACE INTO sinks VALUES (?, ?, ?)", rows)
    database.execute("DELETE FROM outbox WHERE id <= ?", (delivered,))
