"""Debezium's change events, with or without Kafka Connect's schema wrapper."""

import base64
from collections.abc import Sequence
from typing import Any

from monitor.inputs.records import Path, value_at
from monitor.units import DAY, format_time

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_MICROSECONDS_PER_UNIT = {
    "io.debezium.time.Date": (DAY, 1),
    "org.apache.kafka.connect.data.Date": (DAY, 1),
    "io.debezium.time.Timestamp": (1000, 1),
    "org.apache.kafka.connect.data.Timestamp": (1000, 1),
    "io.debezium.time.MicroTimestamp": (1, 1),
    "io.debezium.time.NanoTimestamp": (1, 1000),
}
_MOST_DECIMAL_BYTES = 64


class NoRowError(Exception):
    """The event adds no transaction. Its arguments are a reason and a detail."""


def _decimal(encoded: str | bytes, scale: int) -> str:
    raw = encoded if isinstance(encoded, bytes) else base64.b64decode(encoded, validate=True)
    if not 0 < len(raw) <= _MOST_DECIMAL_BYTES or abs(scale) > 99:
        raise ValueError("an encoded decimal is empty or too long")
    number = int.from_bytes(raw, signed=True)
    digits = str(abs(number) * 10 ** max(-scale, 0)).rjust(scale + 1, "0")
    return "-" * (number < 0) + (f"{digits[:-scale]}.{digits[-scale:]}" if scale > 0 else digits)


def _plain(value: Any, schema: Any, fallback_scale: int | None) -> Any:
    name = value_at(schema, ("name",))
    if isinstance(value, dict) and set(value) == {"scale", "value"}:
        return _decimal(value["value"], int(value["scale"]))
    if isinstance(value, str) and name == _DECIMAL:
        return _decimal(value, int(schema["parameters"]["scale"]))
    if isinstance(value, str) and schema is None and fallback_scale is not None:
        return _decimal(value, fallback_scale)
    if isinstance(value, int) and name in _MICROSECONDS_PER_UNIT:
        times, over = _MICROSECONDS_PER_UNIT[name]
        return format_time(value * times // over).removesuffix("Z")  # these types have no zone
    return value


def _field(schema: Any, name: str) -> Any:
    return next((field for field in value_at(schema, ("fields",)) or () if field["field"] == name), None)


def row_values(event: Any, paths: Sequence[Path], amount: Path | None, decimal_scale: int | None) -> list[Any]:
    """The values at `paths` of an inserted or snapshotted row. Raises `ValueError` for what is no change event."""
    try:
        schema = None
        if isinstance(event, dict) and "payload" in event and "op" not in event:
            schema, event = _field(event.get("schema"), "after"), event["payload"]
        if event is None:
            raise NoRowError("tombstone", "")
        operation, before, after = event["op"], event.get("before"), event.get("after")
        if operation == "u":
            if before and all(value_at(before, path) == value_at(after, path) for path in paths):
                raise NoRowError("unchanged", "")
            raise NoRowError("update", "an update: the transaction stays as it was first seen")
        if operation in ("d", "t"):
            raise NoRowError("delete", "a delete or truncate: the transactions stay in the window")
        if operation not in ("c", "r") or not isinstance(after, dict):
            raise ValueError("not an insert, snapshot, update or delete")
        return [
            _plain(value_at(after, path), _field(schema, path[0]), decimal_scale if path == amount else None)
            for path in paths
        ]
    except (TypeError, KeyError, AttributeError, OverflowError) as error:
        raise ValueError(f"not a Debezium change event ({type(error).__name__}: {error})") from error
