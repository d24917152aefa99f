"""Calls to HTTP servers, with a deadline and with errors that are safe to log."""

import base64
import ssl

import aiohttp

from monitor.service.health import UnavailableError

DEADLINE_SECONDS = 10


def basic_authorization(username: str, password: str) -> dict[str, str]:
    return {"Authorization": f"Basic {base64.b64encode(f'{username}:{password}'.encode()).decode()}"}


async def http_call(
    method: str, url: str, tls: ssl.SSLContext | None, headers: dict[str, str], body: bytes | None = None
) -> tuple[int, bytes]:
    """The status and the body. Errors never quote the URL, which may hold a secret."""
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(DEADLINE_SECONDS)) as session,
            session.request(
                method, url, headers=headers, data=body, ssl=tls or True, allow_redirects=False
            ) as response,
        ):
            return response.status, await response.read()
    except aiohttp.ClientConnectorError as error:
        raise UnavailableError(f"cannot connect: {error.os_error}") from None
    except (aiohttp.ClientError, ValueError) as error:
        raise UnavailableError(type(error).__name__) from None
