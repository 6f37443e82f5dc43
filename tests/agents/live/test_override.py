import asyncio
import re
from contextlib import asynccontextmanager

import pytest
from brokers import mosquitto
from helpers.mast import TOPICS, ended, finished, latest, mast, started, write_scenario
from helpers.stand_ins import eventually
from support import free_port

from enaam.agents.live import override
from enaam.agents.live.doctor import check_access
from enaam.agents.live.override import Hold, Release, follow
from enaam.broker.client.access import PASSWORD_FILE, USER, BrokerAccess
from enaam.broker.client.mqtt import MqttBus
from enaam.broker.server.accounts import accounts_of
from enaam.broker.server.config import PASSWORDS, write_config
from enaam.broker.server.listener import Listener
from enaam.controller.service import run_controllers
from enaam.controller.setup import prepare
from enaam.protocols.messages import Booking, Override
from enaam.runtime.clock import Clock
from enaam.runtime.store import FileStore
from enaam.scenario.loading.load import load_history


def from_broker(store, time_s, held, first_hand=True, now_s=1000):
    Hold(store, "a").take_in(Override(time=time_s, site="a", held=held), now_s, first_hand)
    return Hold(store, "a").current().held


def test_a_hold_set_at_the_site_is_released_only_there(tmp_path):
    store = FileStore(tmp_path)
    Hold(store, "a").set_here(Booking(reason="on the mast"))
    assert from_broker(store, 100, held=False)
    assert Hold(store, "a").current().reason == "at the site: on the mast"
    Hold(store, "a").set_here(Release())
    assert not Hold(store, "a").current().held


def test_a_release_at_the_site_ends_the_brokers_hold_but_not_its_next(tmp_path):
    store = FileStore(tmp_path)
    assert from_broker(store, 100, held=True)
    Hold(store, "a").set_here(Release())
    assert not from_broker(store, 100, held=True)
    assert from_broker(store, 200, held=True)


def test_an_old_message_releases_nothing_and_no_wrong_clock_locks_the_operator_out(tmp_path):
    store = FileStore(tmp_path)
    assert from_broker(store, 200, held=True)
    assert from_broker(store, 100, held=False)
    assert not from_broker(store, 300, held=False)
    assert not from_broker(store, 200, held=True, first_hand=False)
    assert from_broker(store, 50, held=True)
    assert from_broker(store, 9e9, held=True)
    assert not from_broker(store, 400, held=False)


@pytest.mark.parametrize("record", ["a.hold.json", "a.override.json"])
@pytest.mark.parametrize("content", ["", "{", '{"version": 2, "v": 2}'])
def test_a_damaged_record_holds_until_it_is_released(tmp_path, record, content):
    (tmp_path / record).write_text(content)
    assert Hold(FileStore(tmp_path), "a").current().held
    Hold(FileStore(tmp_path), "a").set_here(Release())
    assert not Hold(FileStore(tmp_path), "a").current().held


async def test_a_hold_reaches_an_absent_site_though_broker_and_controller_restart(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(override, "ANSWER_S", 0.3)
    network, tariff, history = load_history(write_scenario(tmp_path))
    setup, port, clock = prepare(network, tariff, history, "c1", "always-on"), free_port(), Clock()
    listener = Listener.checked(None, port, None, None, None)
    write_config("mosquitto", tmp_path / "config", accounts_of(network), listener)

    def login(user):
        environ = {USER: user, PASSWORD_FILE: str(tmp_path / "config" / PASSWORDS / user)}
        return BrokerAccess.resolve(f"mqtt://127.0.0.1:{port}", environ)

    @asynccontextmanager
    async def controller():
        stop, store = asyncio.Event(), FileStore(tmp_path / "controller")
        run = run_controllers([setup], login("controller.c1"), clock, store, stop, print)
        task = asyncio.create_task(run)
        yield
        stop.set()
        await task

    def send(user, held):
        change = {True: Booking(reason="storm"), False: Release(), None: None}[held]
        return override.override_sites(login(user), TOPICS, ["a"], clock, change)

    with mosquitto(tmp_path / "config/mosquitto.conf", port) as broker:
        async with controller():
            # With so little time for an answer, a stall can keep the hold from being sent at all.
            async with asyncio.timeout(90):
                while not (tmp_path / "controller/a.override-copy.json").exists():
                    assert await send("operator", True) == {}
        broker.kill()
        broker.start()
        hold, changes = Hold(FileStore(tmp_path / "site"), "a"), []
        async with controller(), MqttBus(login("site.a"), "a") as bus:
            following = asyncio.create_task(follow(hold, bus, TOPICS, clock, changes.append))
            await eventually(lambda: [*map(bool, changes)] == [False, True])
            assert await send("site.b", False) == {}
            monkeypatch.setattr(override, "ANSWER_S", 20)
            monkeypatch.setattr(override, "RETAINED_S", 20)
            assert (await send("viewer", None))["a"].reason == "storm"
            assert not (await send("operator", False))["a"].held
            following.cancel()
        for user, wait_s, verdict in (("site.a", 60, "ok"), ("site.b", 2, "FAIL")):
            monkeypatch.setattr("enaam.agents.live.doctor.ECHO_S", wait_s)
            assert (await check_access(login(user), TOPICS, "a")).verdict == verdict


def test_a_release_ends_what_is_in_force_and_leaves_what_is_booked(tmp_path):
    store, now_s = FileStore(tmp_path), Clock().now()
    storm = Booking(kind="charge", begins=float(int(now_s) + 3600))
    told = Override(time=100, site="a", held=True, bookings=(Booking(), storm))
    Hold(store, "a").take_in(told, now_s, first_hand=True)
    Hold(store, "a").set_here(Booking(kind="hands-off"))
    Hold(store, "a").set_here(Booking(kind="awake", until=now_s - 1))
    left = []
    for release in (Release("hands-off"), Release(), Release(later=True)):
        Hold(store, "a").set_here(release)
        left.append([each.kind for each in Hold(store, "a").current().holds])
    assert left == [["safe", "charge"], ["charge"], []]


async def test_under_hands_off_a_radio_that_was_switched_off_stays_off(tmp_path):
    async with mast(tmp_path, live=True, speed=600) as it:
        broker, radio = ("--broker", it.broker.url), it.radios["a"]

        async def order(*words):
            return await finished(
                "override", *words, it.scenario, *broker, "--site", "a", clock=it.clock
            )

        async def two_more_readings():
            heard = len(it.on(topic := TOPICS.telemetry("a", "bs")))
            await eventually(lambda: len(it.on(topic)) > heard + 2)

        site = "site", it.scenario, *broker, "--site", "a", "--state", it.state
        with started(*site, clock=it.clock) as process:
            await eventually(lambda: latest(it, "a", "bs"))
            booked = (
                "a: not held; booked awake from 2099-01-01 00:00 UTC until 2099-01-03 00:00 UTC\n"
            )
            fair = "--kind", "awake", "--from", "2099-01-01", "--until", "2099-01-02"
            assert await order("hold", *fair) == (0, booked)
            assert (await order("hold", "--kind", "hands-off"))[0] == 0
            await eventually(lambda: latest(it, "a", "bs").get("holds") == ["hands-off"])
            radio.set("isEnergySaving")
            writes = len(radio.writes), len(it.inverter.writes)
            await two_more_readings()
            process.terminate()
            assert (await ended(process))[0] == 0
        with started(*site, clock=it.clock) as process:
            await two_more_readings()
            assert radio.asleep
            assert (len(radio.writes), len(it.inverter.writes)) == writes
            assert await order("release") == (0, booked)
            await eventually(lambda: not radio.asleep)
            assert await order("release", "--all") == (0, "a: not held\n")
            process.terminate()
            assert re.search(
                "event=hold kind=awake .* outcome=cancelled", (await ended(process))[1]
            )
