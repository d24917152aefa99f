"""Alerts that have been published, and wait for earlier searches before they are filed in cases."""

from collections.abc import Iterable

from monitor.alerts.batch import Alerts
from monitor.store.database import Database


def add(database: Database, alerts: Iterable[tuple[int, str, bytes]]) -> None:
    """Each is a place, an id and what `Alerts.packed` gives."""
    database.executemany("INSERT INTO unfiled VALUES (NULL, ?, ?, ?)", alerts)


def replace(database: Database, old_id: str, new_id: str, body: bytes) -> bool:
    return bool(database.execute("UPDATE unfiled SET key = ?, body = ? WHERE key = ?", (new_id, body, old_id)).rowcount)


def has_any(database: Database) -> bool:
    return database.execute("SELECT 1 FROM unfiled LIMIT 1").fetchone() is not None


def take(database: Database, before_place: int, most: int) -> Alerts:
    query = "SELECT id, body FROM unfiled WHERE place < ? ORDER BY place, id LIMIT ?"
    rows = database.execute(query, (before_place, most)).fetchall()
    database.executemany("DELETE FROM unfiled WHERE id = ?", ((number,) for number, _ in rows))
    return Alerts.unpacked([body for _, body in rows])
