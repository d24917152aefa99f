"""Open the store: its format, its locks, and a clear error for each way in which it can be unusable."""

import contextlib
import fcntl
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from monitor.errors import FatalError, UsageError

FORMAT_VERSION = 2
FILE_NAME = "ringwatch.db"

_APPLICATION_ID = 0x52494E47  # "RING"
_BUSY_SECONDS = 60

# Times are event times in microseconds, except `*_at`, which are seconds on the wall clock. JSON is UTF-8.
_FORMAT_1 = """
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE shards (
    shard INTEGER PRIMARY KEY, offsets BLOB NOT NULL, clock INTEGER NOT NULL, horizon INTEGER NOT NULL
);
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY AUTOINCREMENT, shard INTEGER NOT NULL, max_time INTEGER NOT NULL,
    clock_before INTEGER NOT NULL, offsets_before BLOB NOT NULL, crc32 INTEGER NOT NULL, arrow BLOB NOT NULL
);
CREATE INDEX blocks_by_time ON blocks (shard, max_time);
CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, key TEXT NOT NULL, body BLOB NOT NULL);
CREATE TABLE sinks (name TEXT PRIMARY KEY, cursor INTEGER NOT NULL, state BLOB NOT NULL);
CREATE TABLE unfinished (id INTEGER PRIMARY KEY AUTOINCREMENT, body BLOB NOT NULL);
CREATE TABLE dead_letters (
    id INTEGER PRIMARY KEY AUTOINCREMENT, received_at REAL NOT NULL, replay INTEGER NOT NULL DEFAULT 0,
    position INTEGER NOT NULL, reason TEXT NOT NULL, detail TEXT NOT NULL, original BLOB NOT NULL, timestamp_ms INTEGER
);
CREATE INDEX dead_letters_by_age ON dead_letters (received_at);
CREATE INDEX dead_letters_to_replay ON dead_letters (id) WHERE replay;
CREATE TABLE cases (id TEXT PRIMARY KEY, score REAL NOT NULL, last_time INTEGER NOT NULL, body BLOB NOT NULL);
CREATE INDEX cases_by_score ON cases (score DESC, id);
CREATE INDEX cases_by_time ON cases (last_time);
CREATE TABLE case_tags (
    kind TEXT NOT NULL, tag TEXT NOT NULL, case_id TEXT NOT NULL REFERENCES cases ON DELETE CASCADE,
    PRIMARY KEY (kind, tag, case_id)
) WITHOUT ROWID;
CREATE INDEX case_tags_by_case ON case_tags (case_id);
CREATE TABLE reported (circuit TEXT PRIMARY KEY, time INTEGER NOT NULL) WITHOUT ROWID;
CREATE INDEX reported_by_time ON reported (time);
CREATE TABLE sweeps (id INTEGER PRIMARY KEY AUTOINCREMENT, body BLOB NOT NULL);
CREATE TABLE sweep_alerts (id INTEGER PRIMARY KEY AUTOINCREMENT, body BLOB NOT NULL);
"""
_FORMAT_2 = """
CREATE TABLE captured_rows (
    shard INTEGER NOT NULL, id TEXT NOT NULL, content INTEGER NOT NULL, time INTEGER NOT NULL, seen_at INTEGER NOT NULL,
    PRIMARY KEY (shard, id, content)
) WITHOUT ROWID;
CREATE INDEX captured_rows_by_age ON captured_rows (shard, seen_at);
"""
_STEPS = (_FORMAT_1, _FORMAT_2)
"""Each turns the format before it into its own."""

Database = sqlite3.Connection


class DamagedError(Exception):
    """Stored data fails its checksum."""


@contextlib.contextmanager
def explained(state_dir: Path) -> Iterator[None]:
    """Turn the store's failures into messages for an operator."""
    try:
        yield
    except (sqlite3.Error, DamagedError) as error:
        path, name = (
            state_dir / FILE_NAME,
            getattr(error, "sqlite_errorname", "SQLITE_CORRUPT" * isinstance(error, DamagedError)),
        )
        if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            raise UsageError(
                f"the store {path} is corrupt ({error}). Restore it from a backup, or move the folder away to rebuild "
                "the window from the source"
            ) from error
        if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
            raise FatalError(
                f"cannot write the store {path}: the disk is full or failing ({error}). Nothing is lost: make room "
                "and start again"
            ) from error
        raise FatalError(f"cannot use the store {path}: {error}") from error


@contextlib.contextmanager
def exclusive(state_dir: Path, role: str) -> Iterator[None]:
    """Be the only process with this role on the folder. The lock ends with the process, however that ends."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = (state_dir / f"{role}.lock").open("a")
    except OSError as error:
        raise UsageError(f"cannot use the state folder {state_dir}: {error.strerror}") from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UsageError(f"another {role} is already running on the state folder {state_dir}") from None
        yield


def _create(path: Path) -> None:
    """Build the file beside its place and rename it, so that a file with no format is known to be damaged."""
    if path.with_name(f"{path.name}-wal").exists():
        raise DamagedError("its main file is missing, but its log is there")
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with contextlib.closing(sqlite3.connect(draft)) as database:
        database.executescript(
            f"PRAGMA journal_mode = OFF; BEGIN; {''.join(_STEPS)} PRAGMA application_id = {_APPLICATION_ID};"
            f"PRAGMA user_version = {FORMAT_VERSION}; COMMIT; PRAGMA journal_mode = WAL;"
        )
    draft.rename(path)
    folder = os.open(path.parent, os.O_RDONLY)
    os.fsync(folder)
    os.close(folder)


def connect(state_dir: Path) -> Database:
    """A connection to an existing store, in autocommit mode."""
    path = state_dir / FILE_NAME
    if not path.exists():
        raise UsageError(f"there is no store in {state_dir}: the daemon has not run with these settings yet")
    if not path.stat().st_size:  # SQLite would take it for a new database and delete its log
        raise DamagedError("the file is empty")
    database = sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False)
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise DamagedError("it is not a ringwatch store")
    if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
        raise UsageError(
            f"the store {path} has format {version}, newer than this release's {FORMAT_VERSION}: upgrade ringwatch"
        )
    database.executescript("PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 67108864;")
    return database


def _migrate(database: Database) -> None:
    """In one transaction, so that a kill leaves the old format whole."""
    if steps := _STEPS[database.execute("PRAGMA user_version").fetchone()[0] :]:
        database.executescript(f"BEGIN IMMEDIATE; {''.join(steps)} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")


def open_for_daemon(state_dir: Path, source: str) -> Database:
    """Create, or check and migrate, the store. Its offsets mean something only for the `source` that they came from."""
    if not (state_dir / FILE_NAME).exists():
        _create(state_dir / FILE_NAME)
    database = connect(state_dir)
    if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise DamagedError(" ".join(verdict.split()))
    database.execute("INSERT OR IGNORE INTO meta VALUES ('source', ?)", (source,))
    if (stored := database.execute("SELECT value FROM meta WHERE key = 'source'").fetchone()[0]) != source:
        raise UsageError(f"the state folder {state_dir} belongs to {stored}, not to {source}: set another state_dir")
    _migrate(database)
    return database


@contextlib.contextmanager
def transaction(database: Database, *, writing: bool = True) -> Iterator[None]:
    """All or nothing; for a reader, one consistent view."""
    database.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
    with database:
        yield
