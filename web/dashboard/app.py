"""The dashboard's routes. They only read."""

import asyncio
import base64
import ipaddress
import re
import secrets
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders, QueryParams
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from enaam.broker.client.mqtt import MqttBus
from enaam.model.errors import InputError
from enaam.scenario.keys import day_or_time
from enaam.scenario.loading.calendar import moment_s
from enaam.web.assets import STATIC, plotly_js
from enaam.web.dashboard import views
from enaam.web.dashboard.alerts import Alerts
from enaam.web.dashboard.metrics import Snapshot
from enaam.web.dashboard.monitor import Monitor
from enaam.web.dashboard.network import WatchedNetwork
from enaam.web.dashboard.past import Past
from enaam.web.history.writer import HistoryWriter

SWEEP_EVERY_S = 1.0
SITES_SWEPT_PER_S = 2000
MAX_ALERTS_SHOWN = 10
MAX_SPAN_DAYS = 31
# A wrong password is answered this late, which `MAX_CONNECTIONS` makes a limit on guesses.
WRONG_PASSWORD_S = 1.0
REFUSED = "the broker refuses the subscription: give --network NAME, or check the account"

_HEADERS = {
    # plotly writes style rules as it draws. No script can be inline.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


@dataclass(frozen=True)
class Options:
    """How a dashboard is served.

    `names` are the host names that it answers to, beside `localhost` and any IP address.
    `generated` says that the traffic is generated, which no message does.
    """

    names: Collection[str] = ()
    generated: bool = False
    password: str | None = None
    history: HistoryWriter | None = None


class Dashboard:
    """The dashboard's web application, served as the ASGI callable `app`."""

    def __init__(self, monitor: Monitor, bus: MqttBus, alerts: Alerts, options: Options) -> None:
        self._generated, self._history = options.generated, options.history
        self._past = options.history and Past(options.history.path)
        self._alerts = alerts
        self._monitor = monitor
        self._bus = bus
        # A page that outlives this process must not take the next one's revisions for the same.
        self._boot = secrets.token_hex(4)
        self._scraping = asyncio.Lock()
        routes = [
            Route("/", self._page),
            Route("/plotly.js", self._plotly),
            Mount("/static", StaticFiles(directory=STATIC)),
            Route("/api/state", self._state),
            Route("/metrics", self._metrics),
            Route("/healthz", self._health),
        ]
        self.app = _SecurityMiddleware(
            GZipMiddleware(Starlette(routes=routes), compresslevel=1), options
        )

    async def keep_watch(self) -> None:
        """Update the sites' states and the alerts, and note when the broker is lost or back."""
        connected: bool | None = None
        while True:
            if connected is not None and connected != self._bus.connected:
                for network in self._monitor.networks.values():
                    network.note(None, "Lost the broker" if connected else "The broker is back")
            if self._bus.connected or connected is not None:
                connected = self._bus.connected
            self._monitor.sweep()
            self._alerts.review(self._bus.connected and not self._bus.refused)
            sites = sum(len(network.sites) for network in self._monitor.networks.values())
            await asyncio.sleep(max(SWEEP_EVERY_S, sites / SITES_SWEPT_PER_S))

    def _problem(self) -> str | None:
        if not self._bus.connected:
            return "no connection to the broker"
        return REFUSED if self._bus.refused else None

    async def _page(self, request: Request) -> Response:
        return FileResponse(STATIC / "dashboard.html")

    async def _plotly(self, request: Request) -> Response:
        return FileResponse(plotly_js(), headers={"Cache-Control": "max-age=86400"})

    async def _state(self, request: Request) -> Response:
        """All that the page shows, in one piece. The map comes only if `have` is out of date."""
        monitor, query = self._monitor, request.query_params
        # Or a site's state could be older than its host, and an arrow end at a sleeping site.
        monitor.sweep()
        body: dict[str, Any] = {
            "connected": self._bus.connected,
            "generated": self._generated,
            "problem": self._problem(),
            "networks": sorted(monitor.networks),
            "dropped": dict(monitor.dropped),
        }
        if network := self._network(query.get("network")):
            try:
                body |= await self._view(network, query)
            except ValueError:
                return PlainTextResponse(
                    "Give `at` as 2026-12-31T22:00, and `days` as 1 to 31.\n", 400
                )
        return JSONResponse(body)

    async def _view(self, present: WatchedNetwork, query: QueryParams) -> dict[str, Any]:
        """A network now or, with a history, `at` a local time, and a site over some `days`."""
        days, at_s = int(query.get("days", 1)), _moment_s(query.get("at"), present)
        if not 1 <= days <= MAX_SPAN_DAYS:
            raise ValueError
        network, history = present, {"problem": self._history and self._history.problem}
        try:
            if self._past and at_s and at_s < present.time_s:
                past = await asyncio.to_thread(self._past.network, present.name, at_s)
                network = past or present
        except InputError as error:
            history["problem"] = str(error)
        body: dict[str, Any] = {"network": views.state(network)}
        body["have"] = f"{self._boot}-{network.revision}"
        if query.get("have") != body["have"]:
            body["layout"] = views.layout(network)
        site = network.sites.get(query.get("site") or min(network.sites, default=""))
        now_s = self._monitor.now_s() if network is present else 0.0
        body["site"] = site and views.site_detail(network, site, now_s)
        alerts = list(self._alerts.open.get(present.name, {}).values()) * (network is present)
        body["alerts"] = [alert.text for alert in alerts[:MAX_ALERTS_SHOWN]]
        body["alert_count"] = len(alerts)
        if self._past:
            first_s = None
            with suppress(InputError):  # The charts then have what is in memory.
                asked = network, site.id if site else None, days * 86_400
                first_s, series = await asyncio.to_thread(self._past.span_and_series, *asked)
                if site and not (history["problem"] and network is present):
                    body["site"] |= series
            body["history"] = {**history, "first_s": first_s, "is_past": network is not present}
        return body

    def _network(self, name: str | None) -> WatchedNetwork | None:
        """The one asked for, or else the one with most sites that report."""
        networks = self._monitor.networks
        if name in networks:
            return networks[name]
        return max(
            networks.values(),
            key=lambda each: sum(site.bs.latest is not None for site in each.sites.values()),
            default=None,
        )

    async def _metrics(self, request: Request) -> Response:
        async with self._scraping:
            registry = CollectorRegistry()
            writable = not self._history.problem if self._history else None
            registry.register(Snapshot(self._monitor, self._bus.connected, self._alerts, writable))
            text = await asyncio.to_thread(generate_latest, registry)
        return Response(text, media_type="text/plain; version=0.0.4; charset=utf-8")

    async def _health(self, request: Request) -> Response:
        problem = self._problem()
        return PlainTextResponse(f"{problem or 'ok'}\n", 503 if problem else 200)


def _moment_s(text: str | None, network: WatchedNetwork) -> float | None:
    return moment_s(day_or_time(text), views.known_zone(network.timezone)) if text else None


class _SecurityMiddleware:
    """ASGI middleware for security headers, known host names and the password.

    Refusing other names prevents DNS rebinding, where a website points its own name at this
    address. `/healthz` needs no password, since it says nothing about the network.
    """

    def __init__(self, app: ASGIApp, options: Options) -> None:
        self._app = app
        self._password = options.password
        self._names = {"localhost", *(name.lower() for name in options.names)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-cache")
            await send(message)

        app, headers = self._app, Headers(scope=scope)
        if not self._knows(headers.get("host", "")):
            app = PlainTextResponse("Unknown host name. Add it with --allow-host.\n", 421)
        elif scope["path"] != "/healthz" and not self._admits(headers.get("authorization", "")):
            await asyncio.sleep(WRONG_PASSWORD_S * ("authorization" in headers))
            challenge = {"WWW-Authenticate": 'Basic realm="enaam", charset="UTF-8"'}
            app = PlainTextResponse("Give the password, with any user name.\n", 401, challenge)
        await app(scope, receive, send_guarded)

    def _admits(self, header: str) -> bool:
        if self._password is None:
            return True
        scheme, _, login = header.partition(" ")
        try:
            given = base64.b64decode(login).partition(b":")[2]
        except ValueError:
            return False
        return scheme.lower() == "basic" and secrets.compare_digest(given, self._password.encode())

    def _knows(self, header: str) -> bool:
        host = re.sub(r":\d*$", "", header).lower()
        try:
            ipaddress.ip_address(host.removeprefix("[").removesuffix("]"))
        except ValueError:
            return host in self._names
        return True
