"""Debezium's change events, in their envelope or flattened by ExtractNewRecordState."""

from collections.abc import Sequence
from enum import IntEnum

from monitor.inputs.records import Path
from monitor.inputs.typed import BadValueError, Record


class Change(IntEnum):
    """What brought a row."""

    INSERT = 0
    UPSERT = 1  # a flattened record that does not say
    UPDATE = 2
    REPEAT = 3  # an update that is known to change no mapped field, or a row of an incremental snapshot
    SNAPSHOT = 4
    SNAPSHOT_AND_MORE = 5
    SNAPSHOT_LAST = 6


UPDATE_CHANGES = (Change.UPDATE, Change.REPEAT)
SNAPSHOT_CHANGES = (Change.SNAPSHOT, Change.SNAPSHOT_AND_MORE, Change.SNAPSHOT_LAST)

_SNAPSHOT_MARKERS = {
    **dict.fromkeys(("first", "first_in_data_collection", "true"), Change.SNAPSHOT_AND_MORE),
    **dict.fromkeys(("last", "last_in_data_collection"), Change.SNAPSHOT_LAST),
    "incremental": Change.REPEAT,
}


def _is_unchanged(event: Record, paths: Sequence[Path]) -> bool:
    try:
        return all(event.value(("before", *path)) == event.value(("after", *path)) for path in paths)
    except BadValueError:
        return False


def locate_row(event: Record, paths: Sequence[Path]) -> tuple[Path, Change]:
    """Where in the event the row is. Raises `ValueError` if it has none."""
    enveloped = event.has("op") and (event.has("after") or event.has("before") or event.value(("op",)) == "t")
    operation = event.value(("op",) if enveloped else ("__op",))
    if operation in ("d", "t") or (not enveloped and event.value(("__deleted",)) in ("true", True)):
        raise BadValueError("delete", "a delete or truncate: the transactions stay in the window")
    if operation == "r":
        marker = event.value(("source", "snapshot") if enveloped else ("__source_snapshot",))
        change = _SNAPSHOT_MARKERS.get(str(marker), Change.SNAPSHOT)
    elif operation == "u":
        change = Change.REPEAT if enveloped and _is_unchanged(event, paths) else Change.UPDATE
    elif operation == "c" or (operation is None and not enveloped):
        change = Change.INSERT if operation else Change.UPSERT
    else:
        raise ValueError("not an insert, snapshot, update or delete")
    return ("after",) * enveloped, change
