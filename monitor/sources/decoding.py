"""Kafka records to tables and dead letters."""

import asyncio
import base64
from collections.abc import Sequence
from typing import Any

import msgspec

from monitor.inputs.avro import AvroReader
from monitor.inputs.messages import MessageDecoder, Messages
from monitor.inputs.table import Reject, Table
from monitor.service.health import Health, UnavailableError
from monitor.service.metrics import Metrics
from monitor.service.peers import http_call
from monitor.settings.connections import KafkaSource, Registry
from monitor.sources.base import future_rows, without_rows
from monitor.store.letters import Letter

LIGHT_MESSAGES = 1000
"""So few are decoded on the event loop, sooner than another thread would wake."""


async def _ask_registry(registry: Registry, path: str) -> Any:
    headers = {}
    if registry.username:
        credentials = f"{registry.username}:{registry.password.get_secret_value() if registry.password else ''}"
        headers["Authorization"] = f"Basic {base64.b64encode(credentials.encode()).decode()}"
    status, body = await http_call(
        "GET", f"{registry.url.get_secret_value().rstrip('/')}/{path}", registry.tls, headers
    )
    try:
        answer = msgspec.json.decode(body, type=dict[str, Any])
    except ValueError:  # a proxy's error page, even a 404, is not the registry's word
        answer = {}
    if status == 200 and "schema" in answer:
        return answer
    if status == 404 and answer.get("error_code") in (40401, 40402, 40403):
        return None
    raise UnavailableError(f"HTTP {status} from the schema registry")


def letter_for_row(table: Table, row: int, reject: Reject) -> Letter:
    return Letter(*reject, table["original"][row].as_py(), table["timestamp_ms"][row].as_py())


class Decoding:
    def __init__(self, settings: KafkaSource, max_future_us: int, metrics: Metrics, health: Health) -> None:
        self._max_future_us, self._metrics, self.avro = max_future_us, metrics, None
        if settings.format == "avro" and (registry := settings.registry):
            self.avro = AvroReader(lambda path: health.retry("registry", lambda: _ask_registry(registry, path)))
        self._decoder = MessageDecoder(settings, self.avro)

    def _decode(self, parts: Sequence[Messages]) -> tuple[Table, list[Letter]]:
        values, positions, timestamps = messages = Messages.joined(parts)
        table, rejects, skipped = self._decoder.decode(messages)
        for reason, count in skipped.items():
            self._metrics.skipped.labels(reason).inc(count)
        future = future_rows(table, self._max_future_us)
        letters = [letter_for_row(table, row, reject) for row, reject in future.items()]
        row_of = {position: row for row, position in enumerate(positions.tolist())} if rejects else {}
        for reject in rejects:
            letters.append(
                Letter(*reject, *(column[row_of[reject.position]].as_py() for column in (values, timestamps)))
            )
        return without_rows(table, list(future)), sorted(letters, key=lambda letter: letter.position)

    async def __call__(self, parts: Sequence[Messages]) -> tuple[Table, list[Letter]]:
        """Rows keep the order of the messages. Waits while a schema is needed and the registry is down."""
        if self.avro:
            await self.avro.learn(value for part in parts for value in part.values.to_pylist())
        if sum(len(part.positions) for part in parts) <= LIGHT_MESSAGES:
            return self._decode(parts)
        return await asyncio.to_thread(self._decode, parts)
