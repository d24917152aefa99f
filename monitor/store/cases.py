"""Stored cases, found by score, rule or account."""

from collections.abc import Iterable, Iterator

import msgspec

from monitor.alerts.cases import CaseFile
from monitor.alerts.format_1 import read_case
from monitor.store.database import Database
from monitor.store.packing import compressed, expanded

_unpack = msgspec.msgpack.Decoder(CaseFile).decode


def _decode(body: bytes) -> CaseFile:
    return read_case(body) if body.startswith(b"{") else _unpack(expanded(body))


def save(database: Database, cases: Iterable[CaseFile]) -> None:
    database.executemany(
        "INSERT INTO cases VALUES (?1, ?2, ?3, ?4) "
        "ON CONFLICT (id) DO UPDATE SET score = ?2, last_time = ?3, body = ?4",
        ((case.id, case.score, case.last_us, compressed(msgspec.msgpack.encode(case))) for case in cases),
    )


def active_since(database: Database, time: int) -> Iterator[CaseFile]:
    return (_decode(body) for (body,) in database.execute("SELECT body FROM cases WHERE last_time >= ?", (time,)))


def closed_near(database: Database, accounts: Iterable[str], since: int, before: int) -> list[CaseFile]:
    """The earliest few cases of each account whose last alert is between these times."""
    query = """SELECT id, body FROM case_tags JOIN cases ON id = case_id
        WHERE kind = 'account' AND tag = ? AND last_time >= ? AND last_time < ? ORDER BY last_time, id LIMIT 20"""
    bodies = dict(row for account in accounts for row in database.execute(query, (account, since, before)))
    return list(map(_decode, bodies.values()))


def tag(database: Database, tags: Iterable[tuple[str, str, str]]) -> None:
    """Each is a kind (`account`, `rule`, or `incomplete` for an alert), a name, and the id of a stored case."""
    database.executemany("INSERT OR IGNORE INTO case_tags VALUES (?, ?, ?)", tags)


def with_incomplete(database: Database, alert_id: str) -> CaseFile | None:
    query = "SELECT body FROM case_tags JOIN cases ON id = case_id WHERE kind = 'incomplete' AND tag = ?"
    row = database.execute(query, (alert_id,)).fetchone()
    return _decode(row[0]) if row else None


def expire(database: Database, before: int) -> None:
    database.execute("DELETE FROM cases WHERE id IN (SELECT id FROM cases WHERE last_time < ? LIMIT 2000)", (before,))


def find(database: Database, case_id: str) -> CaseFile | None:
    row = database.execute("SELECT body FROM cases WHERE id = ?", (case_id,)).fetchone()
    return _decode(row[0]) if row else None


def ranked(database: Database, tags: dict[str, str], limit: int, offset: int) -> tuple[int, list[CaseFile]]:
    """How many cases have all the tags (`account`, `rule`), and a page of them, highest score first."""
    condition = " AND ".join(["1", *["id IN (SELECT case_id FROM case_tags WHERE kind = ? AND tag = ?)"] * len(tags)])
    values = [value for pair in tags.items() for value in pair]
    total = database.execute(f"SELECT COUNT(*) FROM cases WHERE {condition}", values).fetchone()[0]
    query = f"SELECT body FROM cases WHERE {condition} ORDER BY score DESC, id LIMIT ? OFFSET ?"
    return total, [_decode(body) for (body,) in database.execute(query, [*values, limit, offset])]
