"""Alerts and case notices that wait for delivery, and how far each sink has got."""

import time
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import msgspec

from monitor.store.database import Database

ALERT, CASE = "alert", "case"

_DELETED_AT_ONCE = 50_000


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


def enrol(database: Database, sinks: Collection[str]) -> dict[str, Cursor]:
    """The cursors of the configured sinks. Any other that is known is absent, and what it has not had is kept for it.

    A new sink starts where the slowest of those there last time has got, so that a renamed one misses nothing.
    """
    oldest = database.execute("SELECT MIN(id) FROM outbox").fetchone()[0]
    first, was_absent = oldest - 1 if oldest else last_id(database), absent(database)
    rows = database.execute("SELECT name, cursor, state FROM sinks").fetchall()
    known = {name: Cursor(max(entry, first), msgspec.json.decode(state)) for name, entry, state in rows}
    start = min((cursor.entry for name, cursor in known.items() if name not in was_absent), default=first)
    database.executemany("DELETE FROM absent_sinks WHERE name = ?", ((name,) for name in sinks))
    for name in known.keys() - set(sinks):
        if name in was_absent or known[name].entry < last_id(database):
            database.execute("INSERT OR IGNORE INTO absent_sinks VALUES (?, ?)", (name, time.time()))
        else:
            forget(database, name)
    cursors = {name: known.get(name, Cursor(start)) for name in sinks}
    save_cursors(database, {name: cursor for name, cursor in cursors.items() if name not in known})
    return cursors


def absent(database: Database) -> dict[str, tuple[int, float]]:
    """For each absent sink, the last entry that it has had and since when it is absent."""
    rows = database.execute("SELECT name, cursor, absent_at FROM absent_sinks JOIN sinks USING (name)")
    return {name: (entry, since) for name, entry, since in rows}


def forget(database: Database, sink: str) -> None:
    for table in ("sinks", "absent_sinks"):
        database.execute(f"DELETE FROM {table} WHERE name = ?", (sink,))


def save_cursors(database: Database, cursors: Mapping[str, Cursor]) -> None:
    rows = [(sink, cursor.entry, msgspec.json.encode(cursor.state)) for sink, cursor in cursors.items()]
    database.executemany("REPLACE INTO sinks VALUES (?, ?, ?)", rows)


def delete_delivered(database: Database) -> None:
    """Delete some of the entries that every sink has passed."""
    passed = database.execute("SELECT MIN(cursor) FROM sinks").fetchone()[0]
    oldest = database.execute("SELECT MIN(id) FROM outbox").fetchone()[0]
    if oldest is not None and (passed is None or oldest <= passed):
        stop = oldest + _DELETED_AT_ONCE
        database.execute("DELETE FROM outbox WHERE id <= ?", (stop if passed is None else min(stop, passed),))
