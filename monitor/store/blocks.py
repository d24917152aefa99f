"""The stored window: blocks of transactions in order of arrival, and how far each shard has read."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from monitor.inputs.table import Table, concatenated, from_bytes, numbers, to_bytes
from monitor.store.database import DamagedError, Database

Offsets = dict[int, int]
"""For each partition, the next offset to read."""

_SMALL_ROWS = 1024
_SMALL_BLOCKS = 64
_DELETED_AT_ONCE = 64


class Block(NamedTuple):
    table: Table
    clock_before: int
    offsets_before: Offsets


class Standing(NamedTuple):
    offsets: Offsets
    clock: int
    horizon: int  # the window held nothing older that it still needed


def _offsets(data: bytes) -> Offsets:
    return msgspec.json.decode(data, type=Offsets)


def standings(database: Database) -> dict[int, Standing]:
    rows = database.execute("SELECT shard, offsets, clock, horizon FROM shards")
    return {shard: Standing(_offsets(offsets), clock, horizon) for shard, offsets, clock, horizon in rows}


def save_standing(database: Database, shard: int, standing: Standing) -> None:
    offsets = msgspec.json.encode(standing.offsets)
    database.execute("REPLACE INTO shards VALUES (?, ?, ?, ?)", (shard, offsets, standing.clock, standing.horizon))


def read_blocks(database: Database, shard: int, since: int) -> Iterator[Block]:
    """The blocks with a transaction at `since` or later."""
    wanted = database.execute("SELECT id FROM blocks WHERE shard = ? AND max_time >= ?", (shard, since))
    for (block,) in sorted(wanted):
        query = "SELECT clock_before, offsets_before, crc32, arrow FROM blocks WHERE id = ?"
        clock, offsets, checksum, data = database.execute(query, (block,)).fetchone()
        if zlib.crc32(data) != checksum:
            raise DamagedError(f"block {block} fails its checksum")
        yield Block(from_bytes(data), clock, _offsets(offsets))


def delete_before(database: Database, shard: int, time: int) -> None:
    """Delete some of the blocks that end before `time`: few enough not to hold up the stream."""
    database.execute(
        "DELETE FROM blocks WHERE id IN (SELECT id FROM blocks WHERE shard = ? AND max_time < ? LIMIT ?)",
        (shard, time, _DELETED_AT_ONCE),
    )


def delete_shard(database: Database, shard: int) -> None:
    database.execute("DELETE FROM blocks WHERE shard = ?", (shard,))
    database.execute("DELETE FROM shards WHERE shard = ?", (shard,))


def rewound(offsets: Offsets, limits: Offsets) -> Offsets:
    return {partition: min(offset, limits.get(partition, offset)) for partition, offset in offsets.items()}


def rewind(database: Database, limits: Offsets) -> None:
    """Lower every stored offset that is over its partition's limit. The transactions stay."""
    for table, key, column in (("shards", "shard", "offsets"), ("blocks", "id", "offsets_before")):
        for row, data in database.execute(f"SELECT {key}, {column} FROM {table}").fetchall():
            if (lower := rewound(_offsets(data), limits)) != _offsets(data):
                database.execute(f"UPDATE {table} SET {column} = ? WHERE {key} = ?", (msgspec.json.encode(lower), row))


class BlockWriter:
    """Appends a shard's blocks. Light traffic makes tiny ones, so each run of them is rewritten as one."""

    def __init__(self, database: Database, shard: int) -> None:
        self._database, self._shard = database, shard
        self._small: list[tuple[int, Block]] = []

    def _insert(self, block: Block) -> int:
        data, newest = to_bytes(block.table), int(numbers(block.table, "time").max())
        row = self._shard, newest, block.clock_before, msgspec.json.encode(block.offsets_before), zlib.crc32(data), data
        return self._database.execute("INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?, ?, ?)", row).lastrowid or 0

    def append(self, block: Block) -> None:
        if block.table.num_rows >= _SMALL_ROWS:
            self._insert(block)
            self._small = []
        elif len(self._small) < _SMALL_BLOCKS:
            self._small.append((self._insert(block), block))
        else:
            self._database.executemany("DELETE FROM blocks WHERE id = ?", [(row,) for row, _ in self._small])
            tables = [small.table for _, small in self._small] + [block.table]
            self._insert(self._small[0][1]._replace(table=concatenated(tables)))
            self._small = []
