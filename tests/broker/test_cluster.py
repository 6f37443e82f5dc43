"""The three nodes of deploy/nats as they would be deployed: with accounts, and TLS throughout."""

import asyncio
import itertools
from contextlib import AsyncExitStack

from brokers import Authority, login, nats_cluster
from support import network_of, row_of_sites

from enaam.broker.client.mqtt import MqttBus
from enaam.broker.server.accounts import accounts_of
from enaam.broker.server.config import write_config
from enaam.broker.server.listener import Listener
from enaam.protocols.topics import Topics

TOPICS = Topics("test")


async def everyone_hears_everyone(buses, inboxes, word):
    """Repeats the word until it has arrived, as the protocols do."""
    sent = {(TOPICS.run(str(index)), word) for index in range(len(buses))}
    async with asyncio.timeout(90):
        while not all(sent <= {(each.topic, each.payload) for each in box} for box in inboxes):
            for index, bus in enumerate(buses):
                bus.publish(TOPICS.run(str(index)), word)
            await asyncio.sleep(0.05)


async def test_clients_regain_delivery_after_any_one_node_is_killed(tmp_path):
    clients, routes = Authority(tmp_path, "clients"), Authority(tmp_path, "routes")
    listener = Listener.checked(cert=clients.cert, key=clients.key)
    write_config("nats", tmp_path, accounts_of(network_of(row_of_sites(1))), listener)
    variables = {"ROUTE_CERT": routes.cert, "ROUTE_KEY": routes.key, "ROUTE_CA": routes.ca}

    def access(*ports):
        url = ",".join(f"mqtts://127.0.0.1:{port}" for port in ports)
        return login(tmp_path, "runner", url, CA_FILE=clients.ca)

    async def lose(victim, cluster):
        ports, buses, inboxes = [node.port for node in cluster.nodes], [], [[], [], []]
        async with AsyncExitStack() as stack:
            for first, inbox in enumerate(inboxes):
                bus = MqttBus(access(*ports[first:], *ports[:first]), "test", max_retry_s=0.1)
                bus.subscribe(TOPICS.run("+"), inbox.append)
                buses.append(await stack.enter_async_context(bus))
            await everyone_hears_everyone(buses, inboxes, b"before")
            cluster.nodes[victim].kill()
            await everyone_hears_everyone(buses, inboxes, b"after")
            return [bus.connected for bus in buses]

    # A cluster for each victim, so that their elections run at the same time.
    async with AsyncExitStack() as stack:
        clusters = [
            stack.enter_context(nats_cluster(tmp_path, variables, access)) for _ in range(3)
        ]
        outcomes = await asyncio.gather(*itertools.starmap(lose, enumerate(clusters)))
    assert outcomes == [[True] * 3] * 3
