"""Layers and a generator behind the `commands` driver, with the real site and watchdog."""

import asyncio
from contextlib import suppress

import pytest
from helpers.mast import TOPICS, driver, ended, finished, latest, mast, started, table
from helpers.stand_ins import eventually

from enaam.agents.devices import DeviceError
from enaam.agents.drivers.base import RadioDriver
from enaam.agents.live.deadline import Deadline
from enaam.agents.live.locks import exclusive, is_running
from enaam.agents.live.modes import GuardedGenerator
from enaam.model.errors import InputError
from enaam.model.radio import Layer, Radio
from enaam.protocols.codec import encode
from enaam.protocols.messages import BsCommand, EnergyCommand
from enaam.runtime.store import FileStore
from enaam.scenario.synthetic.masts import layer_keys
from enaam.scenario.synthetic.write import toml_value

NAMES = ["L8", "L18", "L26"]
RADIO = Radio.of_layers([Layer(name, 1.0, 45.0, 60.0, 20.0) for name in NAMES])
# Each device keeps its state in a file of its name, and logs what it was told.
SCRIPT = """#!/bin/sh
[ $# = 1 ] && exec cat "$1"
echo "$*" >> told
case $2 in
  toBeEnergySaving) echo isEnergySaving ;;
  toBeNotEnergySaving) echo isNotEnergySaving ;;
  start) echo running ;;
  *) echo stopped ;;
esac > "$1.new" && mv "$1.new" "$1"
"""
LAYERS = {
    "layer_state": ["./device", "{layer}"],
    "layer_sleep": ["./device", "{layer}", "{control}"],
    "layer_wake": ["./device", "{layer}", "{control}"],
}
FIRST = {"state": ["./device", "L8"]} | {
    key: ["./device", "L8", "{control}"] for key in ("sleep", "wake")
}
GENERATOR = {"state": ["./device", "set"]} | {
    key: ["./device", "set", key] for key in ("start", "auto")
}


class Devices:
    def __init__(self, folder):
        self.folder = folder
        (folder / "device").write_text(SCRIPT)
        (folder / "device").chmod(0o755)
        for name in NAMES:
            (folder / name).write_text("isNotEnergySaving")
        (folder / "set").write_text("stopped")
        (folder / "told").touch()

    def awake(self):
        return [name for name in NAMES if "Not" in (self.folder / name).read_text()]

    def runs(self):
        return "running" in (self.folder / "set").read_text()

    def told(self):
        return (self.folder / "told").read_text().splitlines()


async def test_layers_sleep_from_the_last_down_and_coverage_wakes_first(tmp_path):
    devices, radio = (
        Devices(tmp_path),
        driver("radio", "commands", FIRST | LAYERS, tmp_path, radio=RADIO),
    )
    for count in (1, 1, 2):
        await radio.keep_layers(count, 4e9)
        assert (await radio.read(), await radio.read_layers()) == ("awake", count)
    await radio.sleep("h", 4e9)
    assert (await radio.read_layers(), devices.awake()) == (0, [])
    await radio.wake()
    order = [
        line.replace("toBe", "").replace("EnergySaving", "").strip() for line in devices.told()
    ]
    assert order == ["L26", "L18", "L18 Not", "L18", "L8", "L8 Not", "L18 Not", "L26 Not"]


async def test_a_driver_that_knows_no_layers_keeps_them_all_awake(tmp_path):
    radio = driver("radio", "commands", FIRST, tmp_path, radio=RADIO)
    assert await radio.read_layers() is None
    assert await RadioDriver.read_layers(radio) is None


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("radio", FIRST | {"layer_state": LAYERS["layer_state"]}, "layers need layer_sleep"),
        ("radio", FIRST | LAYERS | {"layer_wake": ["./device"]}, "layer_wake, with {layer}"),
        ("generator", {"state": ["x"], "start": ["x"]}, "needs both start and auto"),
        ("generator", GENERATOR | {"start_timer": True}, "Pass it {until}"),
    ],
)
def test_commands_that_cannot_work_are_refused(tmp_path, kind, options, words):
    with pytest.raises(InputError, match=words):
        driver(kind, "commands", options, tmp_path, radio=RADIO)


async def test_a_generators_state_must_be_the_bare_word(tmp_path):
    generator = driver(
        "generator", "commands", GENERATOR | {"state": ["echo", "not running"]}, tmp_path
    )
    with pytest.raises(DeviceError, match="not running or stopped"):
        await generator.read()


@pytest.mark.parametrize("stop", [["./device", "set", "stop"], ["false"]], ids=["works", "fails"])
async def test_a_stop_needs_the_watchdog_and_is_always_followed_by_auto(tmp_path, stop):
    devices, deadline = Devices(tmp_path), Deadline(FileStore(tmp_path), "s0", "generator")
    own = driver("generator", "commands", GENERATOR | {"stop": stop}, tmp_path)
    generator = GuardedGenerator(own, deadline)
    await generator.leave_alone()
    with pytest.raises(DeviceError, match="watchdog"):
        await generator.stop()
    assert devices.told() == []
    with exclusive(tmp_path, "s0", "watchdog"), suppress(DeviceError):
        await generator.stop()
    assert (devices.told()[-1], deadline.pending()) == ("set auto", None)


def add_mast(it, folder):
    """Site `a` gets layers and a generator, and loses its grid."""
    layers = f"[radio]\nlayers = {toml_value(layer_keys(NAMES))}\n"
    radio = table("equipment.sites.a.radio", **FIRST, **LAYERS, timeout_s=2)
    generator = table("equipment.sites.a.generator", driver="commands", **GENERATOR, timeout_s=2)
    it.scenario.write_text(it.scenario.read_text() + layers + radio + generator)
    (folder / "sites.csv").write_text(
        "site,lat,lon,grid,generator_rated_w\na,45,9,no,8000\nb,46,9,,\n"
    )
    return Devices(folder)


async def order_until(it, done):
    async with asyncio.timeout(90):
        while not done():
            now_s = it.clock.now()
            common = {"time": now_s, "id": next(it.command_ids), "epoch": 1, "site": "a"}
            common |= {"expires": now_s + 600, "until": now_s + 1170}
            it.bus.publish(
                TOPICS.control("a", "bs"), encode(BsCommand(action="wake", layers=1, **common))
            )
            energy = EnergyCommand(floor_wh=0, generator="run", **common)
            it.bus.publish(TOPICS.control("a", "energy"), encode(energy))
            await asyncio.sleep(0.5)


def reported(it):
    return latest(it, "a", "bs").get("layers"), latest(it, "a", "energy").get("generator")


@pytest.mark.parametrize("ending", ["kill", "terminate"])
async def test_layers_wake_and_a_run_ends_however_the_site_stops(tmp_path, ending):
    async with mast(tmp_path, live=True, speed=200) as it:
        devices = add_mast(it, tmp_path)
        where = it.scenario, "--site", "a", "--state", it.state
        with started("watchdog", *where, clock=it.clock):
            await eventually(lambda: is_running(it.state, "a", "watchdog"))
            with started("site", *where, "--broker", it.broker.url, clock=it.clock) as site:
                await order_until(it, lambda: reported(it) == (1, "running"))
                assert (devices.awake(), devices.runs()) == (["L8"], True)
                getattr(site, ending)()
                await ended(site)
            if ending == "kill":
                await eventually(lambda: devices.awake() == NAMES and not devices.runs())
            assert (devices.awake(), devices.runs()) == (NAMES, False)


async def test_shadow_mode_reports_both_and_writes_to_neither(tmp_path):
    async with mast(tmp_path, live=False, speed=200) as it:
        devices = add_mast(it, tmp_path)
        where = it.scenario, "--site", "a", "--state", it.state, "--broker", it.broker.url
        with started("site", *where, clock=it.clock):
            await order_until(it, lambda: reported(it) == (1, "running"))
        _, output = await finished("doctor", *where, clock=it.clock)
    assert devices.told() == []
    assert "3 of 3 awake" in output
    assert "stopped" in output
