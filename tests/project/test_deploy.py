import asyncio
import re
import shlex
import socket
import subprocess

import pytest
import typer
import yaml
from support import ROOT, tool

from enaam.agents.live.watchdog import run_watchdog
from enaam.cli.main import app
from enaam.scenario.loading.network import load_network

UNITS = sorted((ROOT / "deploy/systemd").glob("*.service"))
COMPOSE = yaml.safe_load((ROOT / "deploy/docker/compose.yaml").read_text())["services"]


def options_of(arguments):
    """Raises for a command or an option that does not exist."""
    command = typer.main.get_command(app).commands[arguments[0]]
    return command.make_context(arguments[0], arguments[1:]).params


def test_systemd_accepts_every_unit():
    assert len(UNITS) == 5
    done = subprocess.run(
        [tool("systemd-analyze"), "verify", *UNITS], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "enaam" not in done.stderr


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_systemd_rates_every_unit_as_well_confined(unit):
    command = [tool("systemd-analyze"), "security", "--offline=true", "--threshold=20", unit]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_units_run_real_commands_and_a_site_shares_its_watchdogs_state():
    lines = re.findall("ExecStart=/usr/bin/env enaam (.*)", "".join(u.read_text() for u in UNITS))
    found = {line.split()[0]: options_of(shlex.split(line)) for line in lines}
    assert set(found) == {"controller", "dashboard", "site", "watchdog"}
    assert found["site"]["state"] == found["watchdog"]["state"]


def test_the_compose_file_runs_real_commands_for_every_cluster_of_the_demo():
    found = {name: options_of(service["command"]) for name, service in COMPOSE.items()}
    clusters = list(load_network(None).clusters)
    assert list(found["sites"]["clusters"]) == list(found["watchdog"]["clusters"]) == clusters
    assert COMPOSE["sites"]["volumes"] == COMPOSE["watchdog"]["volumes"]


async def test_the_watchdog_tells_systemd_that_it_is_alive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    monkeypatch.setenv("WATCHDOG_USEC", "30000000")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(20)
        watching = asyncio.create_task(run_watchdog([], stop := asyncio.Event()))
        assert await asyncio.to_thread(systemd.recv, 100) == b"WATCHDOG=1"
        stop.set()
        await watching
