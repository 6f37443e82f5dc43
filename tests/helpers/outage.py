"""`enaam run` on three NATS nodes, while each in turn is killed and started again."""

import asyncio
import csv
import json
import sys
import time
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from brokers import nats_cluster, until

from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import MqttBus
from enaam.lab.run.pace import PacedClock
from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.synthetic.write import write_scenario

STEP_S = 600
LEASE_STEPS = 2


@dataclass
class Outage:
    """`resumed_s` is the wall time until every cluster had planned again and been obeyed.

    By `lapsed_step`, every lease from before the outage had ended.
    """

    node: int
    clients: int
    resumed_s: float
    lapsed_step: int


@dataclass
class Outcome:
    outages: list[Outage]
    asleep: list[int]
    uncovered: int


class Progress:
    """Follows the run through one node, which is not the one to be killed."""

    def __init__(self, bus, clusters):
        self._clusters = clusters
        self._planned_s, self._obeyed_s = {}, {}
        bus.subscribe("enaam/v1/+/cluster/+/plan", self._on_plan)
        bus.subscribe("enaam/v1/+/site/+/hypervisor/telemetry", self._on_telemetry)

    async def in_control(self, since_s, timeout_s):
        """Until each cluster has made a new plan, and each site then reports a command in force.

        Messages are judged by their own times: what was already on its way proves nothing.
        """

        async def all_after(time_s, times_s, names):
            await until(lambda: all(times_s.get(name, 0) > time_s for name in names), timeout_s)

        await all_after(since_s, self._planned_s, self._clusters)
        sites = [site for members in self._clusters.values() for site in members]
        await all_after(max(self._planned_s.values()), self._obeyed_s, sites)

    def _on_plan(self, delivery):
        plan = json.loads(delivery.payload)
        self._planned_s[plan["cluster"]] = _time_s(plan)

    def _on_telemetry(self, delivery):
        if "command" in (telemetry := json.loads(delivery.payload)):
            self._obeyed_s[telemetry["site"]] = _time_s(telemetry)


async def play(folder, sites, step_wall_s, kills):
    """Leaves scenario.toml and run/ in `folder`. A node stays dead until a site sleeps anew."""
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
                outages.append(await _lose(cluster, node, scenario.network.clusters, folder))
                await until(lambda: any(_asleep(_rows(folder))[outages[-1].lapsed_step :]), 120)
                if node + 1 < kills:
                    await asyncio.to_thread(cluster.nodes[node].start)
        finally:
            if run.returncode is None:
                run.terminate()
            await run.wait()
    rows = _rows(folder)
    return Outcome(outages, _asleep(rows), sum(not row["host"] for row in rows))


def _time_s(message):
    return datetime.fromisoformat(message["time"]).timestamp()


def _rows(folder):
    """Without a line that is still being written."""
    return list(csv.DictReader((folder / "run/steps.csv").read_text().split("\n")[:-1]))


def _asleep(rows):
    asleep = Counter({row["time"]: 0 for row in rows})
    asleep.update(row["time"] for row in rows if row["radio"] == "asleep")
    return list(asleep.values())


async def _lose(cluster, node, clusters, folder):
    victim, witness = cluster.nodes[node], cluster.nodes[node - 1]
    async with MqttBus(BrokerAccess.resolve(witness.url, {}), "witness", max_retry_s=0.2) as bus:
        progress = Progress(bus, clusters)
        await bus.wait_ready(60)
        await progress.in_control(0, 120)
        clock = PacedClock(*json.loads((folder / "run/running.json").read_text())["clock"])
        clients, killed_s = _connections(victim.port), time.monotonic()
        victim.kill()
        lost_s = clock.now()
        await progress.in_control(lost_s, 120)
        lapsed_step = int((lost_s - clock.start_s) // STEP_S) + LEASE_STEPS + 1
        return Outage(node + 1, clients, time.monotonic() - killed_s, lapsed_step)


def _connections(port):
    sockets = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
    established = "01"
    return sum(s[1].endswith(f":{port:04X}") and s[3] == established for s in sockets)
