"""Deadlines and safe error messages for calls to Kafka and to HTTP servers."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable

import aiohttp
from aiokafka.errors import KafkaError

from monitor.service.health import UnavailableError
from monitor.settings.connections import Tls

DEADLINE_SECONDS = 10
_CLOSING_SECONDS = 2


@contextlib.asynccontextmanager
async def kafka_call(seconds: float | None = DEADLINE_SECONDS) -> AsyncIterator[None]:
    """With the broker down, aiokafka's calls can hang for good."""
    try:
        async with asyncio.timeout(seconds):
            yield
    except (KafkaError, EOFError) as error:
        raise UnavailableError(str(error) or type(error).__name__) from error


async def close_quietly(closing: Awaitable[object]) -> None:
    """A client that is being thrown away may fail or hang as it closes; there is nothing left to save by then."""
    task = asyncio.ensure_future(closing)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    await asyncio.wait([task], timeout=_CLOSING_SECONDS)
    task.cancel()


async def http_call(
    method: str, url: str, tls: Tls | None, headers: dict[str, str], body: bytes | None = None
) -> tuple[int, bytes]:
    """The status and the body. Errors never quote the URL, which may hold a secret."""
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(DEADLINE_SECONDS)) as session,
            session.request(
                method, url, headers=headers, data=body, ssl=tls.context() if tls else True, allow_redirects=False
            ) as response,
        ):
            return response.status, await response.read()
    except aiohttp.ClientConnectorError as error:
        raise UnavailableError(f"cannot connect: {error.os_error}") from None
    except (aiohttp.ClientError, ValueError) as error:
        raise UnavailableError(type(error).__name__) from None
