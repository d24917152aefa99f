"""Avro in Confluent's framing: a zero byte, a schema id in four, then the record."""

import io
from collections.abc import Awaitable, Callable, Iterable
from typing import Any
from urllib.parse import quote

import fastavro
import msgspec

_HEADER_BYTES = 5
_MOST_UNKNOWN = 10_000

Fetch = Callable[[str], Awaitable[Any]]
"""Gets the JSON at a path of the registry, or `None` if there is none. It waits for as long as the registry is down."""


class UnknownSchemaError(ValueError):
    pass


def _schema_id(message: bytes) -> int | None:
    return int.from_bytes(message[1:_HEADER_BYTES]) if len(message) >= _HEADER_BYTES and message[0] == 0 else None


class AvroReader:
    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        self._schemas: dict[int, Any] = {}
        self._unknown: dict[int, str] = {}

    async def _parse(self, entry: Any, named: dict[str, Any]) -> Any:
        if entry is None:
            raise ValueError("the registry does not know it")
        if entry.get("schemaType", "AVRO") != "AVRO":
            raise ValueError(f"it is {entry['schemaType']}, not Avro")
        for reference in entry.get("references") or ():
            if reference["name"] not in named:
                path = f"subjects/{quote(reference['subject'], safe='')}/versions/{int(reference['version'])}"
                await self._parse(await self._fetch(path), named)
        return fastavro.parse_schema(msgspec.json.decode(entry["schema"]), named)

    def forget_unknown(self) -> None:
        self._unknown.clear()

    async def learn(self, messages: Iterable[bytes | None]) -> None:
        """Fetch the schemas that these messages need and that have not been asked for yet."""
        if len(self._unknown) > _MOST_UNKNOWN:
            self.forget_unknown()
        wanted = {_schema_id(header) for header in {message[:_HEADER_BYTES] for message in messages if message}}
        for number in wanted - self._schemas.keys() - self._unknown.keys():
            if number is not None:
                try:
                    self._schemas[number] = await self._parse(await self._fetch(f"schemas/ids/{number}"), {})
                except Exception as error:  # fastavro's errors have no common base
                    self._unknown[number] = f"schema {number} cannot be used: {error}"

    def read(self, message: bytes) -> Any:
        """Raises `ValueError` for a message that cannot be read."""
        number = _schema_id(message)
        if number is None:
            raise ValueError("not Avro in Confluent's framing")
        if number not in self._schemas:
            raise UnknownSchemaError(self._unknown.get(number, f"schema {number} is unknown"))
        stream = io.BytesIO(message[_HEADER_BYTES:])
        try:
            record = fastavro.schemaless_reader(stream, self._schemas[number], None)
        except Exception as error:
            raise ValueError(f"does not fit schema {number} ({type(error).__name__})") from error
        if stream.read(1):
            raise ValueError(f"is longer than a record of schema {number}")
        return record
