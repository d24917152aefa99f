"""The stored window as a graph without times, and the way back from a circuit to its transactions."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from detectors.graphs import Arcs
from detectors.streams import Lookups, Transaction
from monitor.inputs.lookups import read_lookups
from monitor.inputs.table import KEPT, STAMP, Numbers, Table, concatenated, from_texts, numbers, to_columns, with_stamps
from monitor.store import blocks
from monitor.store.database import Database, transaction
from monitor.sweep.job import Job


def _at_least(amounts: Any, least: Decimal) -> Any:
    """Floats decide all but the closest calls."""
    rough = pc.if_else(pc.equal(amounts, ""), None, amounts).cast(pa.float64()).fill_null(-1.0).to_numpy()
    enough = rough >= float(least)
    for row in np.flatnonzero(np.isclose(rough, float(least), rtol=1e-9, atol=0)).tolist():
        enough[row] = Decimal(amounts[row].as_py()) >= least
    return enough


def _once_each(table: Table) -> Table:
    """Of the transactions with the same id and content, the first."""
    content = [name for name in table.column_names if name not in ("position", STAMP, KEPT)]
    rows = table.append_column("row", pa.array(np.arange(table.num_rows)))
    keep = pc.equal(table["id"], "").to_numpy(zero_copy_only=False).copy()
    keep[rows.group_by(content, use_threads=False).aggregate([("row", "min")])["row_min"].to_numpy()] = True
    return table.filter(keep)


def _stamped(table: Table) -> Table:
    """A block of release 1.0 has no stamps until the daemon has held its shard."""
    return table if STAMP in table.column_names else with_stamps(table, np.zeros(table.num_rows, np.int64))


def _as_seen(table: Table, lookups: Lookups | None) -> Table:
    """With further columns, named as in `Transaction`, for what is looked up."""
    if not lookups:
        return table
    source, target, value = map(from_texts, lookups.seen(to_columns(table)))
    table = table.append_column("source_owner", source).append_column("target_owner", target)
    return table if lookups.rates is None else table.append_column("value", value)


def _ends(table: Table) -> list[Any]:
    """The sources and the targets, and then their owners if those are given."""
    return [table[name] for name in ("source", "target", "source_owner", "target_owner") if name in table.column_names]


def read_window(database: Database, job: Job) -> Table:
    """One consistent view: the transactions of the sweep's window that pass its filters."""
    lookups, ignored = (
        read_lookups(job.owners_file, job.rates_file, job.reading, []),
        pa.array(job.ignore, pa.large_string()),
    )
    tables, worth, may_repeat = (
        [_as_seen(_stamped(concatenated([])), lookups)],
        "value" if job.rates_file else "amount",
        False,
    )
    with transaction(database, writing=False):
        for shard, standing in blocks.standings(database).items():
            for block in blocks.read_blocks(database, shard, standing.clock - job.window_us):
                table = _as_seen(_stamped(block.table), lookups)
                tables.append(
                    table if job.min_amount is None else table.filter(_at_least(table[worth], job.min_amount))
                )
            may_repeat |= bool((history := blocks.history(database, shard)) and history.has_deferred)
    table = _once_each(concatenated(tables)) if may_repeat else concatenated(tables)
    return table.filter(pc.invert(reduce(pc.or_, (pc.is_in(end, ignored) for end in _ends(table)))))


def _numbered(*columns: Any) -> tuple[Any, Numbers]:
    chunks = [chunk for column in columns for chunk in column.chunks]
    encoded = pa.chunked_array(chunks, pa.large_string()).combine_chunks().dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy().astype(np.int64)


@dataclass
class View:
    """Arc `i` is row `i` of the table. With `same_asset`, a vertex is an account, or its owner, in one asset."""

    table: Table
    same_asset: bool

    def __post_init__(self) -> None:
        self._names, ends = _numbered(*_ends(self.table)[-2:])
        self._assets, assets = _numbered(self.table["asset"]) if self.same_asset else (pa.array([""]), ends[:1] * 0)
        self._keys, ends = np.unique(np.resize(assets, len(ends)) << 32 | ends, return_inverse=True)
        self.accounts = len(self._names)
        self.arcs = Arcs(len(self._keys), ends[: self.table.num_rows], ends[self.table.num_rows :])

    def account(self, vertex: int) -> str:
        return str(self._names[int(self._keys[vertex]) & 0xFFFFFFFF].as_py())

    def asset(self, vertex: int) -> str:
        return str(self._assets[int(self._keys[vertex]) >> 32].as_py())

    @cached_property
    def _by_pair(self) -> tuple[Numbers, Numbers]:
        pairs = self.arcs.tails << 32 | self.arcs.heads
        rows = np.lexsort((numbers(self.table, "time"), pairs))
        return pairs[rows], rows

    def evidence(self, circuit: list[int]) -> list[Transaction]:
        """The latest transaction of each hop, in the circuit's order and ending with the newest."""
        pairs, rows = self._by_pair
        hops = [tail << 32 | head for tail, head in zip(circuit, circuit[1:] + circuit[:1], strict=True)]
        chosen = rows[np.searchsorted(pairs, hops, "right") - 1].tolist()
        cycle = [
            Transaction(**it | {KEPT: it.get(KEPT) or ""})
            for row in chosen
            for it in self.table.slice(row, 1).to_pylist()
        ]
        after = cycle.index(max(cycle)) + 1
        return cycle[after:] + cycle[:after]
