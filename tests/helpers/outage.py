"""`enaam run` on three NATS nodes, while each in turn is killed and started again."""

import asyncio
import csv
import json
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from brokers import nats_cluster, until

from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import MqttBus
from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.synthetic.write import write_scenario

STEP_S = 600


@dataclass
class Outage:
    """`resumed_s` is the wall time until every cluster had planned again and been obeyed."""

    node: int
    clients: int
    resumed_s: float


@dataclass
class Outcome:
    outages: list[Outage]
    asleep: list[int]
    uncovered: int


class Progress:
    """Follows the run through one node, which is not the one to be killed."""

    def __init__(self, bus, clusters):
        self._clusters = clusters
        self._planned, self._obeyed = set(), set()
        bus.subscribe("enaam/v1/+/cluster/+/plan", self._on_plan)
        bus.subscribe("enaam/v1/+/site/+/hypervisor/telemetry", self._on_telemetry)

    async def in_control(self, timeout_s):
        """Until each cluster has made a new plan, and each site then reports a command in force."""
        await asyncio.sleep(0.1)  # What is already on its way proves nothing.
        self._planned.clear()
        await until(lambda: self._planned == set(self._clusters), timeout_s)
        self._obeyed.clear()
        sites = {site for members in self._clusters.values() for site in members}
        await until(lambda: self._obeyed == sites, timeout_s)

    def _on_plan(self, delivery):
        self._planned.add(json.loads(delivery.payload)["cluster"])

    def _on_telemetry(self, delivery):
        if "command" in (telemetry := json.loads(delivery.payload)):
            self._obeyed.add(telemetry["site"])


async def play(folder, sites, step_wall_s, kills, steps_after=2):
    """Leaves scenario.toml and run/ in `folder`. A node stays dead until control is back."""
    scenario = generated_scenario(sites, days=2, history_days=3)
    path, outages = write_scenario(scenario, folder), []
    with nats_cluster() as cluster, (folder / "run.log").open("w") as log:
        options = ("--broker", cluster.url, "--speed", STEP_S / step_wall_s, "--no-dashboard")
        arguments = map(str, ("run", path, *options, "--out", folder / "run"))
        run = await asyncio.create_subprocess_exec(
            sys.executable, "-m", "enaam", *arguments, stdout=log, stderr=log
        )
        try:
            for node in range(kills):
                outages.append(await _lose(cluster, node, scenario.network.clusters))
                await asyncio.sleep(steps_after * step_wall_s)
                if node + 1 < kills:
                    await asyncio.to_thread(cluster.nodes[node].start)
        finally:
            if run.returncode is None:
                run.terminate()
            await run.wait()
    with (folder / "run/steps.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    asleep = Counter({row["time"]: 0 for row in rows})
    asleep.update(row["time"] for row in rows if row["radio"] == "asleep")
    return Outcome(outages, list(asleep.values()), sum(not row["host"] for row in rows))


async def _lose(cluster, node, clusters):
    victim, witness = cluster.nodes[node], cluster.nodes[node - 1]
    async with MqttBus(BrokerAccess.resolve(witness.url, {}), "witness", max_retry_s=0.2) as bus:
        progress = Progress(bus, clusters)
        await bus.wait_ready(60)
        await progress.in_control(120)
        clients, killed_s = _connections(victim.port), time.monotonic()
        victim.kill()
        await progress.in_control(120)
        return Outage(node + 1, clients, time.monotonic() - killed_s)


def _connections(port):
    sockets = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
    established = "01"
    return sum(s[1].endswith(f":{port:04X}") and s[3] == established for s in sockets)
