"""The commands, as processes."""

import asyncio
import math
import re
import signal
from itertools import pairwise
from pathlib import Path

import pytest
from helpers.mast import TOPICS, ended, finished, mast, started, write_scenario
from helpers.stand_ins import eventually
from support import free_port
from typer.testing import CliRunner

from enaam.agents.live.doctor import check_clock, clock_error_s
from enaam.agents.live.locks import exclusive
from enaam.cli.live import services
from enaam.cli.main import app
from enaam.model.errors import InputError
from enaam.protocols.roles import ROLES


def called(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    return result.exit_code, result.output


def states(it, topic):
    return [message["state"] for message in it.on(topic)]


async def test_a_site_is_light_alone_obeys_holds_across_a_restart_and_stops_cleanly(tmp_path):
    async with mast(tmp_path, live=False, speed=1) as it:
        here, broker = (it.scenario, "--state", it.state), ("--broker", it.broker.url)
        statuses = [TOPICS.status(site, role) for site in "ab" for role in ROLES]
        bs = TOPICS.telemetry("a", "bs")
        with started("site", *here, *broker, "--site", "a", "b") as site:
            await eventually(lambda: all(states(it, topic) == ["online"] for topic in statuses))
            libraries = Path(f"/proc/{site.pid}/maps").read_text()  # noqa: ASYNC240
            assert "libvirt" in libraries
            assert not re.search("torch|pandas|sklearn|numpy", libraries)
            second, held = await asyncio.gather(
                finished("site", *here, *broker, "--site", "a"),
                finished("override", "hold", it.scenario, *broker, "--reason", "storm"),
            )
            assert second[0] == 2
            assert "already runs for a" in second[1]
            assert held == (0, "a: held ('storm')\nb: held ('storm')\n")
            await eventually(lambda: it.on(bs)[-1]["mode"] == "held")
            site.send_signal(signal.SIGINT)
            code, output = await ended(site)
        assert (code, "in shadow mode" in output, "Traceback" in output) == (0, True, False)
        await eventually(lambda: all(states(it, topic)[-1] == "offline" for topic in statuses))

        it.broker.kill()
        it.heard.clear()
        with started("site", *here, *broker, "--site", "a") as site:
            assert "shadow" in await asyncio.to_thread(site.stdout.readline)
            shown = called("override", "status", *here)
            assert shown == (
                0,
                "a: held ('storm')\nb: held ('storm'); its process is not running\n",
            )
            assert called("override", "release", *here, "--site", "a") == (0, "a: not held\n")
            it.broker.start()
            answers = TOPICS.override_status("a")
            await eventually(lambda: it.on(answers) and not it.on(answers)[-1]["held"])
            site.terminate()
            assert (await ended(site))[0] == 0
        assert it.inverter.writes == it.gx.writes == it.radios["a"].writes == []


async def epochs_with_a_standby(it, folder):
    """Those of the commands from just before a standby joins until just after it has left."""
    status, orders, stop = TOPICS.cluster_status("c1"), TOPICS.control("a", "bs"), asyncio.Event()

    async def next_command():
        count = len(it.on(orders))
        await eventually(lambda: it.on(orders)[count:])

    await next_command()
    before, said = len(it.heard), len(it.on(status))
    epochs = {it.on(orders)[-1]["epoch"]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(services, "Clock", lambda: it.clock)
        standby = asyncio.create_task(
            services.controller(it.scenario, None, it.broker.url, None, folder, None, stop)
        )
        await eventually((folder / "c1.savings.json").exists)
    stop.set()
    await standby
    await eventually(lambda: ("offline", "online") in pairwise(states(it, status)[said:]))
    await next_command()
    return epochs | {m["epoch"] for topic, m in it.heard[before:] if "/control/" in topic}


async def test_a_gateway_and_two_controllers_of_which_one_stands_by(tmp_path):
    async with mast(tmp_path, live=False, speed=600) as it:
        where = (it.scenario, "--cluster", "c1", "--broker", it.broker.url)
        status = TOPICS.cluster_status("c1")
        with (
            started("site", *where, "--state", it.state, clock=it.clock) as gateway,
            started("controller", *where, "--state", it.state, clock=it.clock) as leader,
        ):
            await eventually(lambda: it.on(TOPICS.savings("c1")))
            assert len(re.findall("as enaam-(?:bs|energy|hypervisor)", it.broker.log())) == 1
            # If the machine stalls, the standby rightly takes the lead. Then another one joins.
            for number in range(8):
                if len(await epochs_with_a_standby(it, tmp_path / f"standby-{number}")) == 1:
                    break
            else:
                pytest.fail("every standby took the lead")
            for process in (leader, gateway):
                process.terminate()
            (code, output), (gateway_code, _) = await asyncio.gather(ended(leader), ended(gateway))
        assert code == gateway_code == 0
        assert re.search(r"Estimate .* against always-on: .* edge work served", output)
        assert list(it.state.glob("c1.history-*.npz"))
        await eventually(lambda: states(it, status)[-1] == "offline")


async def test_the_doctor_reads_everything_writes_nothing_and_names_what_is_wrong(tmp_path):
    async with mast(tmp_path, live=True, speed=1) as it:
        it.gx.values["system/0/Dc/Battery/Soc"] = None
        where = ("--site", "a", "b", "--broker", it.broker.url, "--state", it.state)
        with exclusive(it.state, "a", "watchdog"):
            before = sorted(it.state.iterdir())
            code, output = await finished("doctor", it.scenario, *where)
        assert code == 1
        assert "ok    a energy: battery 960 Wh, solar 50 W, grid 60 W, consumed 180 W" in output
        assert "ok    b load: 15% of a full radio" in output
        assert "ok    a server: 3 VMs of the pool running" in output
        failed = set(re.findall("FAIL  (.*?):", output)) - {"clock"}
        assert failed == {"b energy", "b watchdog"}
        assert it.inverter.writes == it.gx.writes == it.radios["a"].writes == []
        assert sorted(it.state.iterdir()) == before


@pytest.mark.parametrize(("live", "verdict"), [(False, "warn"), (True, "FAIL")])
async def test_a_wake_program_that_is_missing_fails_only_a_live_site(tmp_path, live, verdict):
    async with mast(tmp_path, live=live, speed=1) as it:
        text = re.sub(r"(?m)^wake = .*$", 'wake = ["no-such-program"]', it.scenario.read_text())
        it.scenario.write_text(text)
        where = ("--site", "a", "--broker", it.broker.url, "--state", it.state)
        _, output = await finished("doctor", it.scenario, *where)
    assert f"{verdict}  a radio: wake: 'no-such-program' is no program" in output


def test_check_points_out_a_mistyped_driver(tmp_path):
    path = write_scenario(tmp_path, '[equipment.energy]\ndriver = "sunspce"\n')
    code, output = called("check", path)
    assert (code, output.count("Did you mean 'sunspec'?")) == (0, 1)


def test_the_clock_passes_only_within_half_the_allowed_error():
    verdicts = [check_clock(error_s, 30).verdict for error_s in (0.02, 16, math.inf, None)]
    assert verdicts == ["ok", "FAIL", "FAIL", "warn"]
    assert clock_error_s() in (None, math.inf) or 0 <= clock_error_s() <= 16


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("site --site a", "give --broker"),
        ("site --broker URL", "either --site or --cluster"),
        ("site --broker URL --site a c", "no site 'c'"),
        ("site --broker URL --site a --state scenario.toml", "cannot keep state"),
        ("site --broker URL --site a --state state", "cannot be simulated"),
        ("controller --join nowhere", "no run is going on"),
        ("controller --broker URL --cluster c7", "no cluster 'c7'"),
        ("override hold --state nowhere", "no site has run on this state folder"),
        ("override hold --broker URL", "is unreachable"),
    ],
)
def test_a_mistake_is_one_clear_message(tmp_path, monkeypatch, line, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)
    arguments = line.replace("URL", f"mqtt://127.0.0.1:{free_port()}").split()
    result = CliRunner().invoke(app, [*arguments, str(write_scenario(tmp_path))])
    assert isinstance(result.exception, InputError)
    assert words in str(result.exception)
