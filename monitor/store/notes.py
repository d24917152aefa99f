"""What a source keeps beside its offsets, in the same commit: texts by name."""

from collections.abc import Mapping

from monitor.store.database import Database

_PREFIX = "note "


def read(database: Database) -> dict[str, str]:
    rows = database.execute("SELECT key, value FROM meta WHERE key GLOB ?", (f"{_PREFIX}*",))
    return {key.removeprefix(_PREFIX): value for key, value in rows}


def write(database: Database, notes: Mapping[str, str]) -> None:
    database.executemany("REPLACE INTO meta VALUES (?, ?)", ((_PREFIX + name, text) for name, text in notes.items()))
