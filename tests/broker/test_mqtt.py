import asyncio
import os
import signal
import subprocess
from contextlib import asynccontextmanager

import pytest
from brokers import BROKERS, embedded, mosquitto, until, until_retained
from support import free_port, tool

from enaam.broker.bus import Delivery
from enaam.broker.client import link
from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import MqttBus, check_reachable
from enaam.lab.faults.proxy import Proxy
from enaam.model.errors import InputError

pytestmark = pytest.mark.usefixtures("each_link")


@pytest.fixture(params=BROKERS)
def broker(request):
    with BROKERS[request.param]() as running:
        yield running


def bus_to(*ports, **options):
    url = ",".join(f"mqtt://127.0.0.1:{port}" for port in ports)
    return MqttBus(BrokerAccess.resolve(url, {}), "test: one name", max_retry_s=0.1, **options)


@asynccontextmanager
async def listening(*ports, **options):
    """A ready bus, and the list of all that it hears under `t/`."""
    heard = []
    async with bus_to(*ports, **options) as bus:
        bus.subscribe("t/#", heard.append)
        await bus.wait_ready(20)
        yield bus, heard


async def drain(bus):
    """Returns once all that the bus has published has come back."""
    marks = []
    unsubscribe = bus.subscribe("mark", marks.append)
    await bus.wait_ready(20)
    bus.publish("mark", b"")
    await until(lambda: marks)
    unsubscribe()


def publish_retained(port, topic):
    command = [tool("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(port), "-r", "-t", topic]
    subprocess.run([*command, "-m", "hello"], check=True, timeout=20)


async def test_a_burst_just_before_exit_arrives_whole_and_in_order(broker):
    sent = [Delivery(f"t/{i}", b"%300d" % i) for i in range(30_000)]
    async with listening(broker.port) as (_, heard):
        async with bus_to(broker.port) as sender:
            await sender.wait_ready(20)
            for delivery in sent:
                sender.publish(delivery.topic, delivery.payload)
        await until(lambda: len(heard) >= len(sent))
    assert heard == sent


async def test_overlapping_filters_deliver_once_and_true_repeats_stay(broker):
    async with listening(broker.port) as (bus, heard):
        other = []
        bus.subscribe("t/+/b", heard.append)
        bus.subscribe("t/a/+", other.append)
        await bus.wait_ready(20)
        bus.publish("t/a/b", b"same")
        bus.publish("t/a/b", b"same")
        await drain(bus)
    assert heard == other == [Delivery("t/a/b", b"same")] * 2


async def test_a_late_handler_under_a_cover_gets_retained_messages_and_others_no_repeat(broker):
    async with listening(broker.port, cover=["t/#"]) as (bus, heard):
        bus.publish("t/a", b"state", retain=True)
        await until_retained(BrokerAccess.resolve(broker.url, {}), "t/a")
        late = []
        for count in (1, 2):
            unsubscribe = bus.subscribe("t/a", late.append)
            await drain(bus)
            assert late == [Delivery("t/a", b"state", retained=True)] * count
            unsubscribe()
        bus.publish("t/a", b"next")
        await drain(bus)
    assert [delivery.payload for delivery in heard] == [b"state", b"next"]
    assert len(late) == 2


async def test_more_filters_than_fit_in_one_packet_are_all_subscribed(broker):
    async with bus_to(broker.port) as bus:
        heard = []
        for index in range(550):
            bus.subscribe(f"t/{index}/+", heard.append)
        await bus.wait_ready(20)
        for index in range(550):
            bus.publish(f"t/{index}/x", b"")
        await drain(bus)
    assert len(heard) == 550


async def test_a_live_retained_message_is_flagged_where_the_broker_speaks_mqtt_5():
    with mosquitto() as broker:
        async with listening(broker.port) as (_, heard):
            publish_retained(broker.port, "t/a")
            await until(lambda: heard)
    assert heard == [Delivery("t/a", b"hello", retained=True)]


async def test_after_a_broker_crash_filters_and_the_latest_retained_message_return(broker):
    async with listening(broker.port) as (bus, heard):
        broker.kill()
        await until(lambda: not bus.connected)
        bus.publish("t/command", b"stale")
        bus.publish("t/status", b"old", retain=True)
        bus.publish("t/status", b"new", retain=True)
        with pytest.raises(TimeoutError):
            await bus.wait_ready(0.05)
        broker.start()
        await drain(bus)
    assert [(each.topic, each.payload) for each in heard] == [("t/status", b"new")]
    assert bus.drops.offline == 1


async def test_the_will_fires_on_a_cut_but_not_on_exit(broker):
    async with listening(broker.port) as (bus, heard), Proxy("127.0.0.1", broker.port) as proxy:
        async with bus_to(proxy.port, will=("t/will", b"offline")) as mortal:
            await mortal.wait_ready(20)
            proxy.cut()
            await until(lambda: heard and not mortal.connected)
            proxy.heal()
            mortal.publish("t/will", b"online", retain=True)
            await mortal.wait_ready(20)
        await drain(bus)
    assert [delivery.payload for delivery in heard] == [b"offline", b"online"]


async def test_a_frozen_broker_fills_a_bounded_queue_and_is_left_for_the_next(monkeypatch):
    monkeypatch.setattr(link, "MAX_UNSENT_BYTES", 2**20)
    with embedded() as first, embedded() as second:
        async with listening(first.port, second.port, keepalive_s=1) as (bus, heard):
            os.kill(first.pid, signal.SIGSTOP)
            for _ in range(500):
                bus.publish("bulk", bytes(2**16))
            assert 0 < bus.drops.queue_full < 500
            bus.publish("t/status", b"here", retain=True)
            await until(lambda: heard)
    assert heard[0].payload == b"here"


async def test_a_failing_handler_or_a_huge_message_harms_nobody_else(broker, caplog):
    async with listening(broker.port) as (bus, heard):
        bus.subscribe("t/+", lambda _: 1 / 0)
        await bus.wait_ready(20)
        bus.publish("t/huge", bytes(9 * 2**20), retain=True)
        for size in (1, 2, 2 * 2**20):
            bus.publish("t/a", bytes(size))
        await drain(bus)
    assert [len(delivery.payload) for delivery in heard] == [1, 2, 2 * 2**20]
    assert (bus.drops.oversized, bus.drops.handler_failed) == (1, 3)
    assert sum("handler" in record.message for record in caplog.records) == 1


async def test_a_missing_broker_is_reported_once_and_delays_neither_entry_nor_exit(caplog):
    port = free_port()
    async with asyncio.timeout(10), bus_to(port) as bus:
        await until(lambda: caplog.records)
        await asyncio.sleep(0.3)
        assert not bus.connected
    assert len(caplog.records) == 1
    with pytest.raises(InputError, match=f"127.0.0.1:{port} is unreachable"):
        await check_reachable(BrokerAccess.resolve(f"mqtt://127.0.0.1:{port}", {}))


async def test_leaving_at_any_moment_leaves_no_task_or_socket(broker, caplog):
    def open_files():
        return len(os.listdir("/dev/fd"))  # noqa: PTH208

    before = open_files()
    for turns in range(60):
        async with bus_to(broker.port) as bus:
            bus.subscribe("t/#", print)
            for _ in range(turns):
                await asyncio.sleep(0.0001 if turns % 3 == 0 else 0)
    await until(lambda: len(asyncio.all_tasks()) == 1 and open_files() <= before)
    assert [record.message for record in caplog.records if record.name == "asyncio"] == []
