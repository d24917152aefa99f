"""Sinks that page people, once per case and cooldown: a signed webhook, and Alertmanager."""

import hashlib
import hmac
import time
from datetime import UTC, datetime, timedelta

import msgspec

from monitor.alerts.records import Case, decode_notice
from monitor.service.health import UnavailableError
from monitor.service.peers import http_call
from monitor.settings.connections import HttpSink
from monitor.sinks.base import Sink
from monitor.store import outbox
from monitor.store.outbox import Entry

_ALERTS_PATH = "/api/v2/alerts"
_SHORTEST_FIRING = timedelta(minutes=5)


async def _post(settings: HttpSink, url: str, body: bytes, headers: dict[str, str]) -> None:
    headers = {"Content-Type": "application/json", **headers}
    if settings.token:
        headers["Authorization"] = f"Bearer {settings.token.get_secret_value()}"
    status, _ = await http_call("POST", url, settings.tls.context() if settings.tls else None, headers, body)
    if not 200 <= status < 300:
        raise UnavailableError(f"HTTP {status}")


class Webhook(Sink):
    takes, batch_entries = outbox.CASE, 1

    def __init__(self, settings: HttpSink) -> None:
        self._settings = settings

    async def send(self, entries: list[Entry]) -> None:
        [entry], timestamp = entries, str(int(time.time()))
        headers = {"Ringwatch-Id": entry.key, "Ringwatch-Timestamp": timestamp}
        if secret := self._settings.secret:
            signature = hmac.new(
                secret.get_secret_value().encode(), f"{timestamp}.".encode() + entry.body, hashlib.sha256
            )
            headers["Ringwatch-Signature"] = f"sha256={signature.hexdigest()}"
        await _post(self._settings, self._settings.url.get_secret_value(), entry.body, headers)


class Alertmanager(Sink):
    """A case fires for one cooldown. Its labels never change, so Alertmanager takes a repeat for the same alert."""

    takes, batch_entries = outbox.CASE, 64

    def __init__(self, settings: HttpSink, cooldown_us: int, page_url: str) -> None:
        self._settings, self._page_url = settings, page_url
        self._firing = min(max(timedelta(microseconds=cooldown_us), _SHORTEST_FIRING), timedelta(days=365))

    def _alert(self, case: Case) -> dict[str, object]:
        return {
            "labels": {"alertname": "RingwatchCase", "case": case.id},
            "annotations": {
                "summary": f"Money went round {len(case.ring)} accounts (score {case.score})",
                "ring": " → ".join(case.ring[:20] + case.ring[:1]),
                "rules": ", ".join(case.rules),
                "score": str(case.score),
                "amount": " ".join(filter(None, (case.amount, case.asset))) or "unknown",
            },
            "endsAt": (datetime.now(UTC) + self._firing).isoformat(),
            "generatorURL": f"{self._page_url}#case={case.id}",
        }

    async def send(self, entries: list[Entry]) -> None:
        alerts = [self._alert(decode_notice(entry.body).case) for entry in entries]
        url = self._settings.url.get_secret_value().rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH
        await _post(self._settings, url, msgspec.json.encode(alerts), {})
