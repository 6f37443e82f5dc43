"""Generated configurations, loaded by real brokers, with TLS."""

import asyncio
import os
import signal
import subprocess
from contextlib import AsyncExitStack
from dataclasses import replace
from types import SimpleNamespace

import pytest
from brokers import Authority, login, mosquitto, nats, until, until_retained
from support import free_port, network_of, row_of_sites, tool

from enaam.broker.client.mqtt import MqttBus, check_reachable
from enaam.broker.server.accounts import accounts_of
from enaam.broker.server.config import write_config
from enaam.broker.server.listener import Listener
from enaam.lab.faults.proxy import Proxy
from enaam.model.errors import InputError

NETWORK = replace(
    network_of(row_of_sites(4)), find_clusters=lambda: {"c1": ("s0", "s1"), "c2": ("s2", "s3")}
)
PREFIX = "enaam/v1/test/"
START = {"mosquitto": mosquitto, "nats": nats}

# Each topic, who may write it, and who may read it. The runner may do both; the viewer may read.
RIGHTS = {
    "site/s0/bs/telemetry": ("site.s0 gateway.c1", "site.s0 gateway.c1 controller.c1"),
    "site/s0/handoff/s1": ("site.s0 gateway.c1", "site.s0 site.s1 gateway.c1 controller.c1"),
    "site/s1/bs/status": ("site.s1 gateway.c1", "site.s1 gateway.c1 controller.c1 controller.c2"),
    "site/s2/handoff/s1": ("", "site.s1 gateway.c1 controller.c1 controller.c2"),
    "site/s3/bs/telemetry": ("", "controller.c2"),
    "control/s0/bs": ("controller.c1", "site.s0 gateway.c1"),
    "control/s1/bs": ("controller.c1", "site.s1 gateway.c1"),
    "control/s2/bs": ("controller.c2", ""),
    "cluster/c1/plan": ("controller.c1", "controller.c1"),
    "run/progress": ("", ""),
}
USERS = ["site.s0", "site.s1", "gateway.c1", "controller.c1", "controller.c2", "viewer", "runner"]


@pytest.fixture(params=START)
def broker(request, tmp_path):
    kind, port, folder = request.param, free_port(), tmp_path / "my config"
    tls = Authority(tmp_path, "broker")
    listener = Listener.checked(port=port, cert=tls.cert, key=tls.key)
    write_config(kind, folder, accounts_of(NETWORK, gateways=True), listener)

    def access(user, port=port):
        return login(folder, user, f"mqtts://127.0.0.1:{port}", CA_FILE=tls.ca)

    with START[kind](folder / f"{kind}.conf", port) as server:
        yield SimpleNamespace(access=access, port=port, kind=kind, folder=folder, pid=server.pid)


async def join(stack, access, filters=(), **options):
    bus, heard = MqttBus(access, "test", **options), []
    await stack.enter_async_context(bus)
    for topic_filter in filters:
        bus.subscribe(PREFIX + topic_filter, heard.append)
    await bus.wait_ready(20)
    return bus, heard


def pairs(heard):
    return {(each.topic.removeprefix(PREFIX), each.payload.decode()) for each in heard}


@pytest.mark.parametrize("retain", [False, True])
async def test_each_account_writes_its_own_topics_and_no_others(broker, retain):
    async with AsyncExitStack() as stack:
        runner, heard = await join(stack, broker.access("runner"), ["#"])
        # The runner comes first and the sites last, so that a wrongly retained message would stay.
        for user in reversed(USERS):
            async with AsyncExitStack() as visit:
                bus, _ = await join(visit, broker.access(user))
                for topic in RIGHTS:
                    bus.publish(PREFIX + topic, user.encode(), retain=retain)
        if retain:
            await until_retained(broker.access("viewer"), *(PREFIX + topic for topic in RIGHTS))
        _, stored = await join(stack, broker.access("viewer"), ["#"])
        runner.publish(PREFIX + "run/end", b"runner")
        await until(lambda: ("run/end", "runner") in pairs(heard) & pairs(stored))
    allowed = {(t, user) for t, (writers, _) in RIGHTS.items() for user in writers.split()}
    assert pairs(heard) == allowed | {(topic, "runner") for topic in [*RIGHTS, "run/end"]}
    assert pairs(stored) <= pairs(heard)
    assert len(stored) == (len(RIGHTS) + 1 if retain else 1)


async def test_each_account_reads_what_it_needs_and_no_more(broker):
    def readable(user):
        topics = [t for t, r in RIGHTS.items() if user in [*r[1].split(), "viewer", "runner"]]
        return {(topic, when) for topic in topics for when in ("stored", "live")}

    wide = ["#", "site/#", "control/+/+", "site/+/handoff/+"]
    async with AsyncExitStack() as stack:
        runner, _ = await join(stack, broker.access("runner"))
        for topic in RIGHTS:
            runner.publish(PREFIX + topic, b"stored", retain=True)
        await until_retained(broker.access("viewer"), *(PREFIX + topic for topic in RIGHTS))
        inboxes = {u: (await join(stack, broker.access(u), [*RIGHTS, *wide]))[1] for u in USERS}
        for topic in RIGHTS:
            runner.publish(PREFIX + topic, b"live")
        await until(lambda: all(pairs(inboxes[user]) >= readable(user) for user in USERS))
    assert {user: pairs(inboxes[user]) for user in USERS} == {u: readable(u) for u in USERS}


@pytest.mark.usefixtures("each_link")
async def test_the_filters_that_agents_use_are_granted_and_a_refusal_is_logged(broker, caplog):
    needs = {
        "site.s1": ["control/s1/+", "site/+/handoff/s1", "site/s1/#"],
        "controller.c1": ["cluster/c1/#", "site/s2/+/telemetry", "site/s2/handoff/+"],
    }
    async with AsyncExitStack() as stack:
        for user, filters in needs.items():
            bus, _ = await join(stack, broker.access(user), [*filters, "control/s0/+", "run/+"])
            # Mosquitto grants any filter, and withholds the messages.
            denied = {PREFIX + "control/s0/+", PREFIX + "run/+"} if broker.kind == "nats" else set()
            assert bus.refused == denied
    assert len(caplog.records) == (2 if denied else 0)


@pytest.mark.usefixtures("each_link")
async def test_a_will_cannot_speak_for_another_site(broker):
    async with AsyncExitStack() as stack, Proxy("127.0.0.1", broker.port) as proxy:
        _, heard = await join(stack, broker.access("viewer"), ["#"])
        for site in ("s1", "s0"):
            will = (f"{PREFIX}site/{site}/bs/status", b"offline")
            await join(stack, broker.access("site.s0", proxy.port), will=will)
        proxy.cut()
        await until(lambda: heard)
        await asyncio.sleep(0.1)
        assert pairs(heard) == {("site/s0/bs/status", "offline")}


@pytest.mark.usefixtures("each_link")
async def test_each_way_of_not_getting_in_is_named(broker, tmp_path):
    good = broker.access("site.s0")
    await check_reachable(good)
    for change, cause in [
        ({"user": None, "password": None}, "refused anonymous access"),
        ({"user": "site.s1"}, "refused the credentials of 'site.s1'"),
        ({"ca_file": Authority(tmp_path, "other").ca}, "failed the TLS check"),
        ({"tls": False, "ca_file": None}, "without TLS"),
    ]:
        with pytest.raises(InputError, match=cause) as refusal:
            await check_reachable(replace(good, **change))
        assert good.password not in str(refusal.value)


async def test_a_reload_admits_a_new_site_and_throws_out_a_removed_one(broker):
    async with AsyncExitStack() as stack:
        removed, _ = await join(stack, broker.access("site.s0"))
        write_config(broker.kind, broker.folder, accounts_of(network_of(row_of_sites(5)[1:])))
        os.kill(broker.pid, signal.SIGHUP)
        await until(lambda: not removed.connected)
        await join(stack, broker.access("site.s4"))
        with pytest.raises(InputError, match="refused the credentials"):
            await check_reachable(broker.access("site.s0"))


async def test_the_line_to_paste_shows_the_traffic(broker):
    tool("mosquitto_sub")
    async with AsyncExitStack() as stack:
        bus, _ = await join(stack, broker.access("runner"))
        bus.publish(PREFIX + "run/progress", b"half", retain=True)
    await until_retained(broker.access("viewer"), PREFIX + "run/progress")
    line = broker.access("viewer").mosquitto_sub(PREFIX + "#") + " -C 1 -W 20"
    shown = await asyncio.to_thread(subprocess.check_output, line, shell=True, text=True)
    assert shown == f"{PREFIX}run/progress half\n"


@pytest.mark.parametrize("kind", START)
async def test_a_client_certificate_can_be_demanded(kind, tmp_path):
    server, client, port = Authority(tmp_path, "s"), Authority(tmp_path, "c"), free_port()
    listener = Listener.checked(None, port, server.cert, server.key, client.ca)
    write_config(kind, tmp_path, accounts_of(NETWORK), listener)
    bare = login(tmp_path, "viewer", f"mqtts://127.0.0.1:{port}", CA_FILE=server.ca)
    with START[kind](tmp_path / f"{kind}.conf", port):
        await check_reachable(replace(bare, cert_file=client.cert, key_file=client.key))
        with pytest.raises(InputError, match="TLS"):
            await check_reachable(bare)
