"""The file source: a file as `scan` reads it, and then the lines that are appended to it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from monitor.engine.delivery import Delivery
from monitor.engine.pipeline import Pipeline
from monitor.errors import UsageError
from monitor.inputs.files import naming, read_transactions
from monitor.inputs.table import PARTITION_BITS, SCHEMA, Numbers, Reject, Table, future_rows, numbers, without_rows
from monitor.inputs.text import read_bytes, to_utf8
from monitor.service import logs
from monitor.settings.connections import FileSource
from monitor.store.letters import Letter

# A stretch of lines is delivered in event order. The stored offsets are its bounds and how many rows of it are done.
_FROM_LINE, _TO_LINE, _ROWS_DONE = range(3)
_POLL_SECONDS = 0.5
_BATCH_ROWS = 8192


@dataclass
class _Content:
    data: bytes
    encoding: str | None
    table: Table
    rejects: list[Reject]

    @cached_property
    def _lines(self) -> list[bytes]:
        if self.data.startswith(b"PAR1"):
            return []
        return (to_utf8(self.data, self.encoding, []) if b"\0" in self.data[:2000] else self.data).splitlines()

    @property
    def end_line(self) -> int:
        positions = [
            int(numbers(self.table, "position").max(initial=0)),
            *(reject.position for reject in self.rejects[-1:]),
        ]
        return (max(positions) >> PARTITION_BITS) + 1

    def letter(self, reject: Reject) -> Letter:
        line = reject.position >> PARTITION_BITS
        return Letter(*reject, b"".join(self._lines[line - 1 : line]))

    def part(self, wanted: Callable[[Numbers], NDArray[np.bool_]]) -> tuple[Table, list[Reject]]:
        """The rows and rejects on the wanted lines."""
        flags = wanted(np.array([reject.position for reject in self.rejects], np.int64) >> PARTITION_BITS)
        rejects = [reject for reject, flag in zip(self.rejects, flags, strict=True) if flag]
        return self.table.filter(wanted(numbers(self.table, "position") >> PARTITION_BITS)), rejects


class File:
    sweeps = True

    def __init__(self, settings: FileSource, max_future_us: int) -> None:
        self._settings, self._max_future_us = settings, max_future_us

    async def start(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._offsets = dict.fromkeys(range(3), 0) | await pipeline.call(lambda engine: engine.hold([0]))

    def _read(self, settled: bool) -> _Content:
        """Unless the file has `settled`, a last line without its line break may still be being written."""
        path, reading = str(self._settings.path), self._settings.reading()
        with naming(path):
            data = read_bytes(path)
            if not settled and b"\0" not in data[:2000] and not data.lstrip().startswith(b"["):
                data = data[: data.rfind(b"\n") + 1]
            if not data.strip():
                return _Content(data, None, SCHEMA.empty_table(), [])
            file = read_transactions(data, reading)
        return _Content(data, reading.encoding, file.table, file.rejects)

    def _delivery(self, content: _Content, table: Table, rejects: list[Reject]) -> Delivery:
        future = future_rows(table, self._max_future_us)
        return Delivery(
            table=without_rows(table, list(future)),
            letters=[content.letter(reject) for reject in (*rejects, *future.values())],
            letter_for=lambda _, reject: content.letter(reject),
            offsets={},
        )

    async def _deliver_stretch(self, content: _Content, first: int, end: int, done: int) -> None:
        table, rejects = content.part(lambda lines: (first <= lines) & (lines < end))
        for start in range(done, max(table.num_rows, done + 1), _BATCH_ROWS):
            last = start + _BATCH_ROWS >= table.num_rows
            delivery = await asyncio.to_thread(self._delivery, content, table.slice(start, _BATCH_ROWS), rejects * last)
            self._offsets = {
                _FROM_LINE: end if last else first,
                _TO_LINE: end,
                _ROWS_DONE: 0 if last else start + _BATCH_ROWS,
            }
            delivery.offsets = self._offsets
            await self._pipeline.put(delivery)

    def _version(self) -> tuple[int, int] | None:
        try:
            status = self._settings.path.stat()
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns

    async def run(self) -> None:
        seen, settled = None, False
        while True:
            version = self._version()
            if version != seen or not settled:
                seen, settled = version, version == seen or not self._settings.follow
                content = await asyncio.to_thread(self._read, settled)
                first, end, done = (self._offsets[key] for key in (_FROM_LINE, _TO_LINE, _ROWS_DONE))
                if content.end_line >= end:
                    if first < end:
                        await self._deliver_stretch(content, first, end, done)
                    if end < content.end_line:
                        await self._deliver_stretch(content, end, content.end_line, 0)
                        logs.info("read the file to its end", lines=content.end_line - 1)
                elif settled:
                    raise UsageError(
                        f"{self._settings.path} has fewer lines than the {end - 1} already read: it may only grow. "
                        "For another file, set another state_dir"
                    )
                del content
            if not self._settings.follow:
                return
            await asyncio.sleep(_POLL_SECONDS)

    async def replay(self, letters: dict[int, Letter]) -> None:
        """Reads their lines from the file again, so a line that was corrected in place is taken."""
        content = await asyncio.to_thread(self._read, True)
        wanted = [letter.position >> PARTITION_BITS for letter in letters.values()]
        delivery = self._delivery(content, *content.part(lambda lines: np.isin(lines, wanted)))
        delivery.replayed = list(letters)
        await self._pipeline.put(delivery)

    async def close(self) -> None:
        """Holds nothing."""
