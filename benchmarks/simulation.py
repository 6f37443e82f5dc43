"""The speed of `enaam simulate` and `enaam --help`, and the bytes that a site moves in a day."""

import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

from kit.common import ENAAM, ROOT, SHARED, header, row

from enaam.broker.bus import MemoryBus
from enaam.broker.client.packets import encode_publish
from enaam.lab.simulate import Simulation
from enaam.lab.trial import Recorder, Trial
from enaam.runtime.clock import run_virtual
from enaam.scenario.synthetic.generate import generated_scenario

MILAN = SHARED / "cases/milan/scenario.toml"
SITES = 100
RELEASE, REPEATS = "a7aced1", 3


def wall_s(*command: object) -> float:
    began_s = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began_s


def starting() -> None:
    header("Command", "Median of 9, s")
    commands = {
        "enaam --help": (*ENAAM, "--help"),
        "python -c pass": (sys.executable, "-c", "pass"),
    }
    for name, command in commands.items():
        row(name, f"{statistics.median(wall_s(*command) for _ in range(9)):.3f}")


def milan() -> None:
    """This checkout and the release take turns, since a machine's speed drifts."""
    header("Milan, ten days", "Version", "s", "Times as fast", "Site-steps a second")
    with tempfile.TemporaryDirectory() as folder:
        old = Path(folder, "enaam")
        old.mkdir()
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        released = "env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "enaam"
        commands = {
            RELEASE: (*released, "simulate"),
            "now, one core": (*ENAAM, "simulate", "--jobs", "1"),
            "now, every core": (*ENAAM, "simulate"),
        }
        for policy in ("always-on", "enaam-plus"):
            least_s = dict.fromkeys(commands, math.inf)
            for version in REPEATS * list(commands):
                out = tempfile.mkdtemp(dir=folder)
                taken_s = wall_s(*commands[version], MILAN, "--policy", policy, "--out", out)
                least_s[version] = min(least_s[version], taken_s)
            summary = json.loads(Path(out, "summary.json").read_text())
            site_steps = summary["totals"]["steps"] * len(summary["sites"])
            for version, taken_s in least_s.items():
                cells = f"{least_s[RELEASE] / taken_s:.2f}", f"{site_steps / taken_s:.0f}"
                row(policy, version, f"{taken_s:.1f}", *cells)


def a_day() -> None:
    """Bytes are whole MQTT 5 packets. A site also gets its own radio and energy telemetry back."""
    trial, packets, sizes = Trial(generated_scenario(SITES)), Counter(), Counter()

    def count(delivery) -> None:
        topic, (kind, site, *rest) = delivery.topic, delivery.topic.split("/")[3:]
        size = len(encode_publish(topic, delivery.payload, False, v5=True))
        ends = {"site": [site], "control": [site]}.get(kind, [None])
        if rest[0] == "handoff":
            ends.append(rest[1])
        elif rest in (["bs", "telemetry"], ["energy", "telemetry"]):
            ends.append(site)
        for end in ends:
            packets[end] += 1
            sizes[end] += size

    marks_s = []
    simulation = Simulation(Recorder(trial, None), trial.setups(), MemoryBus(count))
    run_virtual(simulation.play(lambda _: marks_s.append(time.process_time())))
    header("On a site's link in a day", "Packets", "kB")
    for name, pick in (("mean", statistics.mean), ("busiest site", max)):
        values = [pick(c[s] for s in trial.scenario.network.sites) for c in (packets, sizes)]
        row(name, f"{values[0]:.0f}", f"{values[1] / 1000:.0f}")
    steps_ms = [1000 * (b - a) / SITES for a, b in pairwise(marks_s)]
    header("CPU for a site and step, in memory", "ms")
    for name, pick in (("median", statistics.median), ("mean", statistics.mean), ("most", max)):
        row(name, f"{pick(steps_ms):.2f}")


if __name__ == "__main__":
    starting()
    a_day()
    if MILAN.exists():
        milan()
    else:
        print(f"Left out Milan: {MILAN} is not here.", file=sys.stderr)
