"""The dashboard's routes. They only read."""

import asyncio
import ipaddress
import re
import secrets
from collections.abc import Collection
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from enaam.broker.client.mqtt import MqttBus
from enaam.web.assets import STATIC, plotly_js
from enaam.web.dashboard import views
from enaam.web.dashboard.metrics import Snapshot
from enaam.web.dashboard.monitor import Monitor
from enaam.web.dashboard.network import WatchedNetwork

SWEEP_EVERY_S = 1.0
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


class Dashboard:
    """The dashboard's web application, served as the ASGI callable `app`.

    `names` are the host names that it answers to, beside `localhost` and any IP address.
    `generated` says that the traffic is generated, which no message does.
    """

    def __init__(
        self, monitor: Monitor, bus: MqttBus, names: Collection[str], generated: bool
    ) -> None:
        self._generated = generated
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
            GZipMiddleware(Starlette(routes=routes), compresslevel=1), names
        )

    async def keep_watch(self) -> None:
        """Every second, update the sites' states, and note a lost or restored broker connection."""
        connected: bool | None = None
        while True:
            if connected is not None and connected != self._bus.connected:
                for network in self._monitor.networks.values():
                    network.note(None, "Lost the broker" if connected else "The broker is back")
            if self._bus.connected or connected is not None:
                connected = self._bus.connected
            self._monitor.sweep()
            await asyncio.sleep(SWEEP_EVERY_S)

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
            body["network"] = views.state(network)
            body["have"] = f"{self._boot}-{network.revision}"
            if query.get("have") != body["have"]:
                body["layout"] = views.layout(network)
            site = network.sites.get(query.get("site") or min(network.sites, default=""))
            body["site"] = site and views.site_detail(network, site, monitor.now_s())
        return JSONResponse(body)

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
            registry.register(Snapshot(self._monitor, self._bus.connected))
            text = await asyncio.to_thread(generate_latest, registry)
        return Response(text, media_type="text/plain; version=0.0.4; charset=utf-8")

    async def _health(self, request: Request) -> Response:
        problem = self._problem()
        return PlainTextResponse(f"{problem or 'ok'}\n", 503 if problem else 200)


class _SecurityMiddleware:
    """ASGI middleware that adds security headers, and refuses unknown host names.

    The refusal prevents DNS rebinding, where another website points its own name at this address.
    """

    def __init__(self, app: ASGIApp, names: Collection[str]) -> None:
        self._app = app
        self._names = {"localhost", *(name.lower() for name in names)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-cache")
            await send(message)

        app = self._app
        if not self._knows(Headers(scope=scope).get("host", "")):
            app = PlainTextResponse("Unknown host name. Add it with --allow-host.\n", 421)
        await app(scope, receive, send_guarded)

    def _knows(self, header: str) -> bool:
        host = re.sub(r":\d*$", "", header).lower()
        try:
            ipaddress.ip_address(host.removeprefix("[").removesuffix("]"))
        except ValueError:
            return host in self._names
        return True
