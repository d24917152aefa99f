"""A replica's view of who reports what: it holds on to all that another replica may have failed to report."""

from collections import deque
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from detectors._stream.batch import PARTITION_BITS
from detectors._stream.detector import Detector
from detectors._stream.findings import Finding
from detectors._stream.window import NEVER

Offsets = Mapping[int, int]
"""For each partition, an offset."""

_PARTITIONS = 1 << PARTITION_BITS
_NOTHING: Offsets = {}


class _Batch(NamedTuple):
    clock_before: int
    first_serial: int
    positions: NDArray[np.int64]


class _Line:
    """Offsets in a form that positions can be compared with."""

    def __init__(self, offsets: Offsets, otherwise: int = 0) -> None:
        self._limits = np.full(max(offsets, default=0) + 2, otherwise, np.int64)
        self._limits[list(offsets)] = list(offsets.values())

    def limits(self, positions: NDArray[np.int64]) -> NDArray[np.int64]:
        return self._limits.take(positions % _PARTITIONS, mode="clip") << PARTITION_BITS

    def first_beyond(self, batches: Iterable[_Batch]) -> int | None:
        for batch in batches:
            if len(beyond := np.flatnonzero(batch.positions >= self.limits(batch.positions))):
                return batch.first_serial + int(beyond[0])
        return None


class Standby:
    def __init__(self, detector: Detector) -> None:
        self._detector = detector
        self._batches = deque[_Batch]()  # back to the slowest handover point
        self._owned = frozenset[int]()
        self._waiting: list[tuple[_Line, list[int]]] = []  # assigned, but no row is past their handover point yet
        detector.own(self._owned)
        detector.ceiling = -NEVER

    def _take_over(self, batches: Collection[_Batch]) -> list[Finding]:
        """Searching from any earlier row would repeat findings, and in a rebuilt window give only a part of some."""
        findings: list[Finding] = []
        for handover, partitions in list(self._waiting):
            if (serial := handover.first_beyond(batches)) is not None:
                self._waiting.remove((handover, partitions))
                self._detector.own(partitions)
                findings += self._detector.search(serial)
                self._owned |= set(partitions)
                self._detector.own(self._owned)
        return sorted(findings, key=lambda finding: finding.serial)

    def note(self, clock_before: int, first_serial: int, positions: NDArray[np.int64]) -> list[Finding]:
        """These have just been admitted."""
        if not len(positions):
            return []
        self._batches.append(_Batch(clock_before, first_serial, positions))
        return self._take_over([self._batches[-1]])

    def follow(self, assigned: Collection[int], handovers: Mapping[int, Offsets]) -> list[Finding]:
        shared: dict[int, tuple[_Line, list[int]]] = {}  # as a rule, the partitions of one replica have the same
        for partition, offsets in (dict.fromkeys(assigned, _NOTHING) | dict(handovers)).items():
            if id(offsets) not in shared:
                shared[id(offsets)] = _Line(offsets), []
            if partition in assigned and partition not in self._owned:
                shared[id(offsets)][1].append(partition)
        self._waiting = [(line, partitions) for line, partitions in shared.values() if partitions]
        if not self._owned <= set(assigned):
            self._owned &= set(assigned)
            self._detector.own(self._owned)
        batches = self._batches
        while batches and shared and all(line.first_beyond([batches[0]]) is None for line, _ in shared.values()):
            batches.popleft()
        self._detector.ceiling = batches[0].clock_before if batches else self._detector.window.clock
        return self._take_over(batches)

    def rewind(self, limits: Offsets) -> None:
        """A row whose offset is given out again counts as the last before it, so that a handover point can pass it."""
        line = _Line(limits, otherwise=NEVER >> PARTITION_BITS)
        for _, _, positions in self._batches:
            np.minimum(positions, line.limits(positions) - _PARTITIONS + positions % _PARTITIONS, out=positions)
        self._waiting = []  # their handover points are void too; the next `follow` brings new ones
