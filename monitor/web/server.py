"""The HTTP routes. Metrics and probes are open; the page and its API are guarded."""

import asyncio
import base64
import contextlib
import hmac
import socket
from collections.abc import Awaitable, Callable
from typing import TypeVar

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from monitor import __version__
from monitor.alerts.describe import details, summaries
from monitor.alerts.records import encode
from monitor.alerts.schema import json_schema
from monitor.errors import UsageError
from monitor.inputs.normalise import account_name
from monitor.service import logs
from monitor.service.health import Health
from monitor.service.metrics import Metrics
from monitor.settings.fields import Address
from monitor.settings.model import Settings
from monitor.store import cases, sweeps
from monitor.store.database import Database, connect
from monitor.units import SECOND, format_time
from monitor.web.report import render_page

Result = TypeVar("Result")
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_OPEN_PATHS = ("/metrics", "/livez", "/readyz")
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}
_EVERY_ADDRESS = ("0.0.0.0", "::", "0")  # which is no place that a link can lead to
_MOST_CASES = 500


def _json(value: object, status: int = 200) -> web.Response:
    return web.Response(body=encode(value), status=status, content_type="application/json")


def _offered_token(authorization: str) -> bytes:
    """A bearer token, or the password of a browser's login prompt."""
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "basic":
        with contextlib.suppress(ValueError):
            return base64.b64decode(credentials).partition(b":")[2]
    return credentials.encode(errors="replace") if scheme.lower() == "bearer" else b""


def _names_loopback(host: str) -> bool:
    """A page from elsewhere that points its own name at this machine still sends that name."""
    name = host.lower() if host.endswith("]") or ":" not in host else host.lower().rpartition(":")[0]
    return Address(name.strip("[]"), 0).is_loopback


class Server:
    def __init__(self, settings: Settings, metrics: Metrics, health: Health) -> None:
        self.settings = settings
        self._metrics, self._health, self._page_text = metrics, health, render_page()
        application = web.Application(middlewares=[self._guard])
        routes: dict[str, Handler] = {
            "/": self._page,
            "/metrics": self._scrape,
            "/livez": self._live,
            "/readyz": self._ready,
            "/api/status": self._status,
            "/api/cases": self._cases,
            "/api/cases/{id}": self._case,
            "/api/sweep": self._sweep,
            "/api/schema": self._schema,
        }
        application.add_routes(web.get(path, handler) for path, handler in routes.items())
        self._runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)

    async def start(self) -> str:
        """Listen, and return the page's address."""
        http = self.settings.http
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, *http.listen).start()
        except OSError as error:
            await self.close()
            raise UsageError(
                f"cannot listen on {http.listen}: {error.strerror}. Set another http.listen, or RINGWATCH_HTTP__LISTEN"
            ) from error
        if not http.token and not http.listen.is_loopback:
            logs.warning("the page and its API are closed: off loopback they need http.token")
        host = socket.gethostname() if http.listen.host in _EVERY_ADDRESS else http.listen.host
        return http.public_url or f"http://{Address(host, self._runner.addresses[0][1])}/"

    async def close(self) -> None:
        await self._runner.cleanup()

    def _refusal(self, request: web.Request) -> web.Response | None:
        http = self.settings.http
        if http.token:
            offered = _offered_token(request.headers.get("Authorization", ""))
            if not hmac.compare_digest(offered, http.token.get_secret_value().encode()):
                refusal = _json({"error": "give http.token as a bearer token, or as the password"}, 401)
                refusal.headers["WWW-Authenticate"] = 'Basic realm="ringwatch", charset="UTF-8"'
                return refusal
        elif not http.listen.is_loopback:
            return _json({"error": "off loopback, the page and its API need the setting http.token"}, 403)
        elif not _names_loopback(request.headers.get("Host", "")):
            return _json({"error": "without http.token, the Host header must name this machine's loopback"}, 403)
        if not self._health.started and request.path.startswith(("/api/cases", "/api/sweep")):
            return _json({"error": "still starting"}, 503)
        return None

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        refusal = None if request.path in _OPEN_PATHS else self._refusal(request)
        response = await handler(request) if refusal is None else refusal
        response.headers.update(_HEADERS)
        return response

    async def _query(self, ask: Callable[[Database], Result]) -> Result:
        def run() -> Result:
            with contextlib.closing(connect(self.settings.state_dir)) as database:
                return ask(database)

        return await asyncio.to_thread(run)

    async def _page(self, request: web.Request) -> web.Response:
        return web.Response(text=self._page_text, content_type="text/html")

    async def _scrape(self, request: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(self._metrics.registry), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        )

    async def _live(self, request: web.Request) -> web.Response:
        return _json({"alive": self._health.alive}, 200 if self._health.alive else 503)

    async def _ready(self, request: web.Request) -> web.Response:
        problems = self._health.reasons_not_ready()
        return _json({"ready": not problems, "problems": problems}, 503 if problems else 200)

    async def _status(self, request: web.Request) -> web.Response:
        metrics, problems, sweep = self._metrics, self._health.reasons_not_ready(), self.settings.sweep
        counts = {
            "transactions": metrics.transactions,
            "rejected": metrics.rejects,
            "alerts": metrics.alerts,
            "lag": metrics.lag,
            "window_transactions": metrics.window_transactions,
            "window_accounts": metrics.window_accounts,
        }
        clock = metrics.value(metrics.clock)
        return _json(
            {
                "version": __version__,
                "ready": not problems,
                "problems": problems,
                "rules": [rule.name for rule in self.settings.rules] + ([sweep.name] if sweep else []),
                "clock": format_time(int(clock) * SECOND) if clock else None,
                **{name: int(metrics.value(metric)) for name, metric in counts.items()},
            }
        )

    async def _cases(self, request: web.Request) -> web.Response:
        query = request.query
        limit, offset = query.get("limit", "50"), query.get("offset", "0")
        if not all(text.isdecimal() and len(text) < 10 for text in (limit, offset)) or int(limit) > _MOST_CASES:
            return _json({"error": f"limit (at most {_MOST_CASES}) and offset must be whole numbers"}, 400)
        tags = {"rule": query.get("rule", ""), "account": account_name(query.get("account", ""))}
        wanted = {kind: tag for kind, tag in tags.items() if tag}
        total, page = await self._query(lambda database: cases.ranked(database, wanted, int(limit), int(offset)))
        return _json({"total": total, "cases": summaries(page)})

    async def _case(self, request: web.Request) -> web.Response:
        case = await self._query(lambda database: cases.find(database, request.match_info["id"]))
        return (
            _json(details([case])[0]) if case else _json({"error": "there is no such case; it may have expired"}, 404)
        )

    async def _sweep(self, request: web.Request) -> web.Response:
        last = await self._query(lambda database: sweeps.last_report(database, ended=True))
        return _json(last[1] if last else None)

    async def _schema(self, request: web.Request) -> web.Response:
        return _json(json_schema())
