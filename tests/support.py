"""Helpers that tests of several folders share."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from enaam.model.site import Site
from enaam.model.timing import Timing
from enaam.model.topology import find_clusters, find_neighbours
from enaam.scenario.keys import Control
from enaam.scenario.network import Network
from enaam.scenario.scenario import Scenario
from enaam.scenario.series import Traces
from enaam.scenario.tariff import Bands, Tariff

ROOT = Path(__file__).resolve().parent.parent
LAYERS = [
    "model",
    "protocols",
    "scenario",
    "broker",
    "runtime",
    "controller",
    "agents",
    "lab",
    "web",
    "cli",
]
START_S = 1_717_200_000.0  # 2024-06-01 00:00 UTC


def shared(relative):
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"../shared/{relative} is not here")
    return path


def tool(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not found:
        pytest.skip(f"{name} is not installed")
    return found


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def enaam(*args, timeout=300, **options):
    command = [sys.executable, "-m", "enaam", *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def audit(scenario, run):
    """The independent audit's totals. Fails on any violation."""
    command = [sys.executable, shared("tools/audit.py"), scenario, run]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def row_of_sites(count, **hardware):
    """Sites s0, s1, ... 222 m apart on a line."""
    return [Site(f"s{i}", lat=45 + 0.002 * i, lon=9.0, **hardware) for i in range(count)]


def network_of(sites, range_m=300, clusters=1, step_s=600.0, slot_s=1800.0, **control):
    neighbours = find_neighbours(sites, range_m)
    return Network(
        name="test",
        timezone="UTC",
        timing=Timing(START_S, step_s, slot_s),
        sites={site.id: site for site in sites},
        neighbours=neighbours,
        find_clusters=lambda: find_clusters(sites, neighbours, clusters, range_m),
        control=Control(**control),
    )


def scenario_of(network, load, steps=18, solar_w=0.0, history_steps=288):
    """`load` and `solar_w` are anything that broadcasts to (steps, sites).

    The history repeats the first step.
    """
    shape = (steps, len(network.sites))
    run = [np.broadcast_to(np.asarray(x, dtype=float), shape).copy() for x in (load, solar_w)]
    past = [np.repeat(x[:1], history_steps, axis=0) for x in run]
    return Scenario(
        network=network,
        tariff=Tariff("EUR", Bands({"00:00": 0.15, "08:00": 0.30, "20:00": 0.15}, "UTC")),
        history=Traces(START_S - history_steps * network.timing.step_s, *past),
        run=Traces(START_S, *run),
    )
