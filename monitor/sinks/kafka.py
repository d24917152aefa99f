"""The Kafka sink: one message per alert, keyed by the alert's id."""

import asyncio
from typing import Any

import msgspec
from aiokafka import AIOKafkaProducer

from monitor.service.peers import close_quietly, kafka_call
from monitor.settings.connections import KafkaConnection, KafkaSink
from monitor.sinks.base import Sink
from monitor.store.outbox import Entry

_MOST_BYTES = 1_000_000  # under Kafka's default limit, which aiokafka applies before compression


def fitted(body: bytes) -> bytes:
    """Leave out the longest rings until the alert fits in a message: otherwise it would block all after it."""
    while len(body) > _MOST_BYTES:
        alert = msgspec.json.decode(body)
        body = msgspec.json.encode(alert | {"rings": alert["rings"][: len(alert["rings"]) // 2], "truncated": True})
    return body


class Kafka(Sink):
    def __init__(self, settings: KafkaSink, connection: KafkaConnection) -> None:
        self._settings, self._connection = settings, connection
        self._producer: Any = None

    async def send(self, entries: list[Entry]) -> None:
        settings = self._settings
        try:
            async with kafka_call():
                if not self._producer:
                    self._producer = AIOKafkaProducer(
                        acks="all",
                        enable_idempotence=settings.idempotent,
                        compression_type=settings.compression,
                        max_batch_size=1 << 18,
                        **self._connection.client_options(),
                    )
                    await self._producer.start()
                sends = [await self._producer.send(settings.topic, fitted(it.body), it.key.encode()) for it in entries]
                await asyncio.gather(*sends)
        except Exception:
            await self.close()  # a producer that has failed may never work again
            raise

    async def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer:
            await close_quietly(producer.stop())
            await close_quietly(producer.client.close())
