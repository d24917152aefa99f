"""Transactions as columns: what goes into a window and what comes back out of it."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from detectors._native.memory import Bytes, Int64s, Struct
from detectors._stream.tables import Texts

PARTITION_BITS = 16
"""A position is `offset << PARTITION_BITS | partition`."""

ACCEPTED, DUPLICATE, LATE, DEFERRED = range(4)


class Transaction(NamedTuple):
    """Tuples compare in event order. An absent id, amount or asset is empty."""

    time: int  # microseconds since 1970
    sequence: int
    position: int
    source: str
    target: str
    id: str = ""
    amount: str = ""
    asset: str = ""
    occurrence: int = 0
    """Set by the window on one without an id: how many with the same content arrived before it."""


NUMBER_COLUMNS, TEXT_COLUMNS = Transaction._fields[:3], Transaction._fields[3:-1]


class Batch(Struct):
    size: int
    time: Int64s
    sequence: Int64s
    position: Int64s
    source: Texts
    target: Texts
    id: Texts
    amount: Texts
    asset: Texts
    occurrence: Int64s  # set on export
    verdict: Bytes  # set on admission


def fill_texts(texts: Texts, values: Iterable[str]) -> None:
    encoded = [value.encode() for value in values]
    texts.offsets.assign(np.cumsum([0, *map(len, encoded)]))
    texts.data.assign(np.frombuffer(b"".join(encoded), np.uint8))


def _read_texts(texts: Texts, count: int) -> list[str]:
    offsets = texts.offsets.view(count + 1).tolist()
    data = texts.data.view(offsets[-1]).tobytes()
    return [data[start:end].decode() for start, end in pairwise(offsets)]


def to_batch(transactions: Sequence[Transaction]) -> Batch:
    batch = Batch()
    batch.size = len(transactions)
    for name in NUMBER_COLUMNS:
        getattr(batch, name).assign([getattr(transaction, name) for transaction in transactions])
    for name in TEXT_COLUMNS:
        fill_texts(getattr(batch, name), (getattr(transaction, name) for transaction in transactions))
    return batch


def to_transactions(batch: Batch) -> list[Transaction]:
    numbers = [getattr(batch, name).view(batch.size).tolist() for name in NUMBER_COLUMNS]
    texts = [_read_texts(getattr(batch, name), batch.size) for name in TEXT_COLUMNS]
    return list(map(Transaction, *numbers, *texts, batch.occurrence.view(batch.size).tolist()))
