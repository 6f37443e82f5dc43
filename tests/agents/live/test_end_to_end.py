"""Live agents and a controller over Mosquitto, against stand-ins for every device."""

import asyncio
import json
import signal
from contextlib import asynccontextmanager
from datetime import datetime

from helpers.mast import TOPICS, VMS, command_until, ended, latest, mast, started
from helpers.stand_ins import eventually, hypervisor

from enaam.agents.live.equipment import equip
from enaam.agents.live.locks import exclusive, is_running
from enaam.agents.live.override import Hold, Release
from enaam.agents.live.service import run_sites
from enaam.controller.service import run_controllers
from enaam.controller.setup import prepare
from enaam.protocols.messages import Booking
from enaam.protocols.roles import ROLES
from enaam.scenario.equipment import load_equipment
from enaam.scenario.loading.load import load_history


@asynccontextmanager
async def controlled(it):
    """In this process, which alone can see into libvirt's `test:///default`."""
    network, tariff, history = load_history(it.scenario)
    assert len(history) == 0
    setup, stop, it.said = prepare(network, tariff, history, "c1", "enaam"), asyncio.Event(), []
    equipment = load_equipment(it.scenario, network)
    all_equipped = equip(["a", "b"], network, equipment, it.clock, it.store, simulate=None)
    with exclusive(it.state, "a", "watchdog"), exclusive(it.state, "b", "watchdog"):
        both = asyncio.gather(
            run_sites(all_equipped, it.access, it.clock, it.store, stop),
            run_controllers([setup], it.access, it.clock, it.store, stop, it.said.append),
        )
        try:
            yield
        finally:
            stop.set()
            await both


def sleeper(it):
    return next((site for site in "ab" if latest(it, site, "bs").get("radio") == "asleep"), None)


def saving(it):
    """The first estimate that shows a saving."""
    reports = it.on(TOPICS.savings("c1"))
    return next(
        (r for r in reports if r["totals"]["consumed_kwh"] < r["baseline"]["consumed_kwh"]), 0
    )


async def test_live_control_reaches_every_device_and_a_stop_leaves_each_safe(tmp_path, monkeypatch):
    with hypervisor(monkeypatch, [*VMS, "billing"]) as server:
        async with mast(tmp_path, live=True, speed=500, shared_vms=True) as it:
            async with controlled(it):
                guest = await eventually(lambda: sleeper(it))
                host = "b" if guest == "a" else "a"
                orders = [write[1:3] for write in it.radios[guest].writes]
                assert ["toBeEnergySaving", host] in orders
                await eventually(lambda: f"{guest}-vm2" not in server.running())
                await eventually(lambda: it.inverter.charging and it.gx.charging)
                assert it.gx.window("Soc") == 70
                assert (await eventually(lambda: saving(it)))["basis"] == "estimate"

                Hold(it.store, guest).set_here(Booking())
                await eventually(lambda: latest(it, guest, "bs").get("mode") == "held")
                await eventually(lambda: not it.radios[guest].asleep)
                await eventually(lambda: not (it.inverter if guest == "a" else it.gx).charging)
                Hold(it.store, guest).set_here(Release())
                await eventually(lambda: any(radio.asleep for radio in it.radios.values()))

            assert not any(radio.asleep for radio in it.radios.values())
            assert not it.inverter.charging
            assert it.gx.window("Day") < 0
            assert server.running() == [*VMS, "billing"]
            assert {write[1] for write in server.writes} <= set(VMS)
            statuses = [TOPICS.status(site, role) for site in "ab" for role in ROLES]
            statuses.append(TOPICS.cluster_status("c1"))
            await eventually(lambda: all(it.on(t)[-1]["state"] == "offline" for t in statuses))
            assert "against always-on" in it.said[-1]
            assert "edge work served" in it.said[-1]


async def test_shadow_mode_plans_negotiates_and_reports_but_writes_nothing(tmp_path, monkeypatch):
    with hypervisor(monkeypatch, VMS) as server:
        async with mast(tmp_path, live=False, speed=500, shared_vms=True) as it:
            async with controlled(it):
                guest = await eventually(lambda: sleeper(it))
                assert latest(it, guest, "bs")["mode"] == "shadow"
                assert latest(it, guest, "bs")["offered"] == {"a": 0.1, "b": 0.15}[guest]
                await eventually(lambda: latest(it, guest, "hypervisor").get("vms") == "1@4")
                await eventually(lambda: all("command" in latest(it, s, "energy") for s in "ab"))
                floors = TOPICS.control("a", "energy")
                await eventually(lambda: it.on(floors)[-1].get("floor_wh") == 1680)
                await eventually(lambda: saving(it))

            assert "Shadow mode at 2 of 2 sites" in it.said[-1]
            assert it.inverter.writes == it.gx.writes == server.writes == []
            assert it.radios["a"].writes == it.radios["b"].writes == []


async def test_a_hung_inverter_takes_its_site_out_of_play_and_stops_nothing_else(
    tmp_path, monkeypatch
):
    with hypervisor(monkeypatch, VMS):
        async with mast(tmp_path, live=True, speed=500, shared_vms=True) as it:
            text = it.scenario.read_text()
            it.scenario.write_text(text.replace('"sunspec"', '"sunspec"\ntimeout_s = 0.2'))
            it.inverter.hangs = True
            async with controlled(it):
                plans = TOPICS.plan("c1")
                await eventually(lambda: it.gx.charging and len(it.on(plans)) > 1)
                await eventually(
                    lambda: "did not answer" in latest(it, "a", "energy").get("fault", "")
                )
                await eventually(lambda: "device fault" in it.on(plans)[-1]["sites"]["a"]["reason"])
                assert "fault" not in latest(it, "a", "bs")
                assert not any(topic.count("/handoff/") for topic, _ in it.heard)


async def test_after_sigkill_the_radio_wakes_within_its_lease_and_charging_ends(tmp_path):
    """That the watchdog meets the deadlines which it is left is shown in `test_watchdog.py`."""
    async with mast(tmp_path, live=True, speed=200) as it:
        where = (it.scenario, "--site", "a", "b", "--state", it.state)
        radio, clock = it.radios["a"], it.clock
        with (
            started("watchdog", *where, clock=clock) as watchdog,
            started("site", *where, "--broker", it.broker.url, clock=clock) as site,
        ):
            await eventually(
                lambda: is_running(it.state, "b", "watchdog") and latest(it, "b", "bs")
            )
            until_s = await command_until(
                it, lambda: radio.asleep and it.inverter.charging and it.gx.charging
            )
            site.send_signal(signal.SIGKILL)
            await ended(site)

            def granted_s():
                grants = [m for m in it.on(TOPICS.handoff("b", "a")) if m["kind"] == "grant"]
                return [datetime.fromisoformat(grant["until"]).timestamp() for grant in grants]

            def due_s(device):
                return json.loads(it.store.load(f"{device}.due.json"))["until_s"]

            status = TOPICS.status("a", "bs")
            await eventually(lambda: it.on(status)[-1].get("detail") == "the connection was lost")
            assert due_s("a.radio") <= max(granted_s())
            assert due_s("b.energy") <= until_s + 0.001  # Messages hold milliseconds.

            await clock.sleep_until(until_s)
            assert not it.gx.charging
            await eventually(lambda: not it.inverter.charging)
            await eventually(lambda: it.gx.window("Day") < 0 and not radio.asleep)
            assert radio.writes[-1][1:] == ["toBeNotEnergySaving"]

            watchdog.terminate()
            code, output = await ended(watchdog)
            assert code == 0
            assert "the radio of a: put in its safe state" in output
