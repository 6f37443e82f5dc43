"""The real commands on a mast whose disk, radio, watchdog, clock or sensors fail."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest
from helpers.disks import fill, small_disk, with_no_temporary_folder, with_read_only
from helpers.mast import TOPICS, command_until, ended, finished, latest, mast, started
from helpers.stand_ins import eventually
from support import free_port

from enaam.agents.live.deadline import Deadline
from enaam.agents.live.locks import is_running
from enaam.agents.live.rescue import SavedDriver, rescue
from enaam.scenario.equipment import load_equipment
from enaam.scenario.loading.network import load_network

# The real command, which waits 2 s for a device and not a minute.
IMPATIENT = (
    "-c",
    "from enaam.agents.live import override; override.SAFE_S = 2; "
    "from enaam.cli.main import main; main()",
)
# The real command, on a clock that is a day ahead for as long as a file exists.
AHEAD = (
    "import os; from enaam.runtime.clock import Clock; true = Clock.now; "
    "Clock.__init__.__defaults__ = {clock.start_s}, {clock.origin_s}, {clock.speed}; "
    "Clock.now = lambda self: true(self) + 86_400 * os.path.exists('{flag}'); "
    "from enaam.cli.main import main; main()"
)


@contextmanager
def site_and_watchdog(it, state, **options):
    where = (it.scenario, "--site", "a", "b", "--state", state)
    with (
        started("watchdog", *where, clock=it.clock, **options) as watchdog,
        started("site", *where, "--broker", it.broker.url, clock=it.clock, **options) as site,
    ):
        yield site, watchdog


def ready(it, state):
    return is_running(state, "b", "watchdog") and all(latest(it, site, "bs") for site in "ab")


def python_makes_a_temporary_file(within):
    program = "import tempfile; tempfile.TemporaryFile()"
    return subprocess.run([*within, sys.executable, "-c", program], capture_output=True)


async def next_faults(it, site, role, count=3):
    """The fault in each of an agent's next readings."""
    topic = TOPICS.telemetry(site, role)
    first = len(it.on(topic))
    await eventually(lambda: len(it.on(topic)) >= first + count)
    return {reading.get("fault") for reading in it.on(topic)[first:]}


async def test_with_no_temporary_folder_the_site_and_the_watchdog_still_wake_the_radio(tmp_path):
    within = with_no_temporary_folder(tmp_path)
    assert b"No usable temporary directory" in python_makes_a_temporary_file(within).stderr
    async with mast(tmp_path, live=True, speed=200) as it:
        radio = it.radios["a"]
        radio.set("isEnergySaving")
        with site_and_watchdog(it, it.state, within=within) as (site, _):
            await eventually(lambda: ready(it, it.state) and not radio.asleep)
            await command_until(it, lambda: radio.asleep)
            site.kill()
            await eventually(lambda: not radio.asleep)


@pytest.mark.parametrize("trouble", ["misspelt key", "read-only state"])
async def test_after_a_power_cut_a_command_that_cannot_start_still_wakes_the_radio(
    tmp_path, trouble
):
    async with mast(tmp_path, live=True, speed=100) as it:
        radio, within = it.radios["a"], ()
        with site_and_watchdog(it, it.state):
            await eventually(lambda: ready(it, it.state))
            await command_until(it, lambda: radio.asleep and it.gx.charging)
        after_the_cut = shutil.copytree(it.state, tmp_path / "copy")
        if trouble == "misspelt key":
            it.scenario.write_text(it.scenario.read_text().replace("max_vms", "max_vm"))
        else:
            within = with_read_only(it.state)
        for command in (["site", "--broker", it.broker.url], ["watchdog"], ["override", "hold"]):
            shutil.rmtree(it.state)
            shutil.copytree(after_the_cut, it.state)
            radio.set("isEnergySaving")
            where = (it.scenario, "--site", "a", "b", "--state", it.state)
            code, output = await finished(*command, *where, within=within)
            assert (code, radio.asleep) == (2, False), output
            assert "the radio of a: put in its safe state" in output
            assert "the battery of b: put in its safe state" in output
            assert it.gx.window("Day") < 0


async def test_a_saved_driver_of_another_user_is_not_run(tmp_path, monkeypatch, caplog):
    async with mast(tmp_path, live=True, speed=1) as it:
        network = load_network(it.scenario)
        own = load_equipment(it.scenario, network)["a"]
        SavedDriver.of("a", "radio", network, own).save(it.state)
        Deadline(it.store, "a", "radio").set(1.0, needs_watchdog=False)
        if os.geteuid() == 0:
            os.chown(it.state / "a.radio.driver.json", 12345, 12345)
        else:
            monkeypatch.setattr(os, "geteuid", lambda: 0)
        await rescue([it.state], it.clock)
        assert it.radios["a"].writes == []
        assert "is another user's" in caplog.text


async def test_on_a_full_disk_each_agent_reports_a_steady_fault_and_the_doctor_fails(tmp_path):
    async with mast(tmp_path, live=True, speed=300) as it:
        with small_disk(tmp_path / "disk") as disk:
            state = shutil.copytree(it.state, disk / "state")
            with site_and_watchdog(it, state) as (site, _):
                await eventually(lambda: ready(it, state))
                await command_until(it, lambda: it.radios["a"].asleep)
                filler = fill(disk)

                def host_is_full():
                    fill(disk)  # A file that was being replaced has freed some space.
                    return "No space left" in latest(it, "b", "bs").get("fault", "")

                await command_until(it, host_is_full)
                await eventually(lambda: not it.radios["a"].asleep)
                faults = await next_faults(it, "b", "bs")
                assert faults == {"cannot save its state: No space left on device"}
                code, output = await finished("doctor", it.scenario, "--state", state)
                assert code == 1
                assert f"FAIL  state: {state} cannot be written (No space left" in output

                filler.unlink()
                await eventually(lambda: "fault" not in latest(it, "b", "bs"))
                await command_until(it, lambda: it.radios["a"].asleep)
                site.terminate()
                code, output = await ended(site)
                assert (code, "crashed" in output) == (0, False)


async def test_with_no_watchdog_the_fault_stands_until_one_starts(tmp_path):
    async with mast(tmp_path, live=True, speed=500) as it:
        where = (it.scenario, "--site", "a", "b", "--state", it.state)
        with started("site", *where, "--broker", it.broker.url, clock=it.clock):
            faults = await next_faults(it, "a", "bs")
            assert faults == {"it has no timer of its own, and `enaam watchdog` is not running"}
            with started("watchdog", *where, clock=it.clock):
                await eventually(lambda: "fault" not in latest(it, "a", "bs"))


async def test_a_hold_or_a_stop_that_cannot_wake_the_radio_says_so_and_exits_with_1(tmp_path):
    async with mast(tmp_path, live=True, speed=200) as it:
        script = tmp_path / "radio"
        script.write_text(script.read_text().replace("state=isNotEnergySaving", "exit 3"))
        with site_and_watchdog(it, it.state) as processes:
            await eventually(lambda: ready(it, it.state))
            await command_until(it, lambda: it.radios["a"].asleep)
            for where in (("--broker", it.broker.url), ("--state", it.state)):
                code, output = await finished(
                    "override", "hold", it.scenario, "--site", "a", *where, start=IMPATIENT
                )
                assert code == 1
                assert "but NOT in its safe state: 'radio" in output
            await next_faults(it, "b", "bs", count=4)  # Any lease has ended by then.
            assert latest(it, "b", "bs")["guests"] == ["a"]
            assert it.on(TOPICS.handoff("b", "a"))[-1]["reason"].startswith("the lease has ended")
            for process in processes:
                process.terminate()
                code, output = await ended(process)
                assert code == 1
                assert "its safe state: radio exited with 3" in output


async def test_a_hold_waits_for_the_radio_and_a_stop_frees_the_host(tmp_path):
    async with mast(tmp_path, live=True, speed=100) as it:
        with site_and_watchdog(it, it.state) as (site, _):
            await eventually(lambda: ready(it, it.state))
            await command_until(it, lambda: it.radios["a"].asleep)
            where = (it.scenario, "--site", "a", "--state", it.state)
            assert await finished("override", "hold", *where) == (0, "a: held ('at the site')\n")
            assert not it.radios["a"].asleep

            await finished("override", "release", *where)
            await command_until(it, lambda: it.radios["a"].asleep)
            site.terminate()
            assert (await ended(site))[0] == 0
            await eventually(lambda: it.on(TOPICS.handoff("a", "b"))[-1]["kind"] == "release")


async def test_the_controller_and_the_doctor_show_the_notices_of_the_scenario(tmp_path):
    async with mast(tmp_path, live=False, speed=1) as it:
        _, output = await finished("doctor", it.scenario, "--state", it.state)
        assert "warn  scenario: Prices are assumed." in output
        options = ("--broker", it.broker.url, "--state", it.state)
        with started("controller", it.scenario, *options) as controller:
            await eventually(lambda: any("heartbeat" in topic for topic, _ in it.heard))
            controller.terminate()
            assert "Prices are assumed." in (await ended(controller))[1]


async def test_a_hold_reaches_a_running_site_when_the_scenario_no_longer_loads(tmp_path):
    async with mast(tmp_path, live=True, speed=100) as it:
        with site_and_watchdog(it, it.state):
            await eventually(lambda: ready(it, it.state))
            await command_until(it, lambda: it.radios["a"].asleep)
            it.scenario.write_text(it.scenario.read_text().replace("max_vms", "max_vm"))
            code, output = await finished("override", "hold", it.scenario, "--state", it.state)
            assert (code, it.radios["a"].asleep) == (2, False)
            assert "a: held ('at the site')\nb: held" in output
            assert "max_vm" in output


async def test_false_readings_are_named_faults_and_are_not_published(tmp_path):
    async with mast(tmp_path, live=True, speed=300) as it:
        with site_and_watchdog(it, it.state):
            await eventually(lambda: latest(it, "b", "energy").get("battery_wh") == 960)
            for path, value, fault in (
                ("Ac/Consumption/L1/Power", 2e6, "implausible consumption"),
                ("Dc/Battery/Soc", 100.0, "implausible battery level"),
            ):
                true = it.gx.values[f"system/0/{path}"]
                it.gx.change(f"system/0/{path}", value)
                await eventually(lambda f=fault: f in latest(it, "b", "energy").get("fault", ""))
                it.gx.change(f"system/0/{path}", true)
                await eventually(lambda: "fault" not in latest(it, "b", "energy"))
    readings = [each for each in it.on(TOPICS.telemetry("b", "energy")) if "battery_wh" in each]
    assert {(each["battery_wh"], each["consumed_w"]) for each in readings} == {(960, 180)}


async def test_a_minimum_under_the_reserve_is_a_steady_fault_and_the_site_keeps_a_floor(tmp_path):
    async with mast(tmp_path, live=True, speed=100) as it:
        it.scenario.write_text(it.scenario.read_text() + "[battery]\nlow = 0.5\n")
        with site_and_watchdog(it, it.state) as (site, _):
            await eventually(
                lambda: ready(it, it.state) and it.gx.charging and it.inverter.charging
            )
            assert it.gx.window("Soc") == 50
            text = "the device's own minimum is 30%: raise it to the reserve of 50%"
            for each in "ab":
                await eventually(lambda each=each: latest(it, each, "energy").get("fault") == text)
            assert await next_faults(it, "b", "energy", count=1) == {text}
            site.terminate()
            assert (await ended(site))[0] == 0
            assert not (it.gx.charging or it.inverter.charging)


async def test_a_site_with_no_battery_sleeps_while_its_inverter_is_off_the_network(tmp_path):
    async with mast(tmp_path, live=True, speed=200) as it:
        text = it.scenario.read_text().replace(
            f"port = {it.inverter.port}", f"port = {free_port()}"
        )
        it.scenario.write_text(text + "[battery]\ncapacity_wh = 0\n")
        options = ("--broker", it.broker.url, "--state", it.state, "--policy", "rules")
        with (
            site_and_watchdog(it, it.state),
            started("controller", it.scenario, *options, clock=it.clock),
        ):
            await eventually(lambda: any(radio.asleep for radio in it.radios.values()))
            assert all(await next_faults(it, "a", "energy", count=2))


@pytest.mark.parametrize("wrong", ["site", "controller"])
async def test_a_process_whose_clock_was_a_day_ahead_says_so_and_control_resumes(tmp_path, wrong):
    async with mast(tmp_path, live=True, speed=200) as it:
        ahead, clock = tmp_path / "ahead", it.clock
        ahead.touch()
        timing = {"clock": clock}, {"start": ("-c", AHEAD.format(clock=clock, flag=ahead))}
        where = (it.scenario, "--site", "a", "b", "--state", it.state)
        options = ("--broker", it.broker.url, "--state", it.state, "--policy", "rules")
        with (
            started("watchdog", *where, clock=clock),
            started("site", *where, "--broker", it.broker.url, **timing[wrong == "site"]) as site,
            started("controller", it.scenario, *options, **timing[wrong != "site"]) as controller,
        ):
            await eventually(lambda: any("heartbeat" in topic for topic, _ in it.heard))
            await next_faults(it, "a", "bs", count=2)
            assert not any(radio.asleep for radio in it.radios.values())
            ahead.unlink()
            await eventually(lambda: any(radio.asleep for radio in it.radios.values()))
            process = site if wrong == "site" else controller
            process.terminate()
            assert "its clock was set back by 8" in (await ended(process))[1]
