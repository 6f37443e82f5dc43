"""Serve the dashboard on a socket that already listens."""

import asyncio
import logging
import socket
from collections.abc import Sequence
from typing import TYPE_CHECKING

import uvicorn

from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import MqttBus
from enaam.web.dashboard.alerts import Alerts
from enaam.web.dashboard.app import Dashboard, Options
from enaam.web.dashboard.journal import Change, Dequeued
from enaam.web.dashboard.monitor import Monitor, topic_filters
from enaam.web.history.reader import restore, unsent
from enaam.web.history.schema import reading

if TYPE_CHECKING:
    from enaam.web.dashboard.notify import Receiver

log = logging.getLogger("enaam")

MAX_CONNECTIONS = 200


async def serve(
    listener: socket.socket,
    access: BrokerAccess,
    network: str | None,
    options: Options,
    receivers: Sequence["Receiver"] = (),
) -> None:
    """Serve until SIGINT or SIGTERM. Without `network`, show every network on the broker."""
    monitor, earlier = Monitor(journal=options.history), {}
    if options.history:
        with reading(options.history.path) as db:
            earlier, waiting = restore(db, monitor, network), unsent(db)
        for receiver in receivers:
            receiver.resume(options.history, waiting.pop(receiver.number, []))
        for number, changes in waiting.items():
            log.error("--notify number %d is gone: %d alerts stay unsent", number, len(changes))
            options.history.add(changes[0].network, Dequeued(number, len(changes)))

    def tell(changes: Sequence[Change]) -> None:
        for receiver in receivers:
            receiver.tell(changes)

    async with MqttBus(access, "dashboard", max_retry_s=1.0) as bus, asyncio.TaskGroup() as group:
        for topic_filter in topic_filters(network):
            bus.subscribe(topic_filter, monitor.receive)
        dashboard = Dashboard(monitor, bus, Alerts(monitor, tell, earlier), options)
        work = dashboard.keep_watch(), *(receiver.run() for receiver in receivers)
        tasks = [group.create_task(each) for each in work]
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
        for task in tasks:
            task.cancel()
