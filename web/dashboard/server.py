"""Serve the dashboard on a socket that already listens."""

import asyncio
import socket
from collections.abc import Collection

import uvicorn

from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import MqttBus
from enaam.web.dashboard.app import Dashboard
from enaam.web.dashboard.monitor import Monitor, topic_filters

MAX_CONNECTIONS = 200


async def serve(
    listener: socket.socket,
    access: BrokerAccess,
    network: str | None,
    names: Collection[str] = (),
    generated: bool = False,
) -> None:
    """Serve until SIGINT or SIGTERM. Without `network`, show every network on the broker."""
    monitor = Monitor()
    async with MqttBus(access, "dashboard", max_retry_s=1.0) as bus, asyncio.TaskGroup() as group:
        for topic_filter in topic_filters(network):
            bus.subscribe(topic_filter, monitor.receive)
        dashboard = Dashboard(monitor, bus, names, generated)
        watch = group.create_task(dashboard.keep_watch())
        config = uvicorn.Config(
            dashboard.app,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            proxy_headers=False,
            limit_concurrency=MAX_CONNECTIONS,
            timeout_graceful_shutdown=2,
        )
        await uvicorn.Server(config).serve([listener])
        watch.cancel()
