"""Rounds of control in `enaam run` over Mosquitto, beside bare clients with the same messages.

    python benchmarks/rounds.py [LAYOUT:SITES ...]

A layout is `grid`, or `real` for that many of Milan's sites, from the centre outwards.
"""

import asyncio
import csv
import json
import multiprocessing
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import bare
from common import SHARED, cpu_s, header, memory_mb, row

# isort: split
from brokers import mosquitto

from enaam.broker.mqtt import MqttBus
from enaam.lab.pace import MOST_WALL_SHARE
from enaam.lab.run import SITE_STATE, Run, Setting
from enaam.lab.trial import Trial
from enaam.model.site import Site
from enaam.model.topology import distance_m
from enaam.scenario.generate import generated_scenario

CASES = ("grid:25", "grid:250", "grid:1000", "real:1000", "grid:10000")
POSITIONS = SHARED / "formats/sites/aggregated_bs_data-LTE.csv"
# Every slot begins like the last of these: with battery plans, and all commands sent afresh.
ROUNDS = ("first", "second", "third", "new slot")
HISTORY_DAYS = 3
STEP_S = 600
ROLES = ("controllers", "sites", "plant", "broker")
DEVICE_ORDERS = ("sleep", "wake", "hold", "run_vms")


@dataclass
class Round:
    """`messages` holds wall time, topic, bytes and the retain flag. `ended_s` is a wall time."""

    messages: list[tuple[float, str, int, bool]] = field(default_factory=list)
    handoffs: Counter[str] = field(default_factory=Counter)
    leases: set[str] = field(default_factory=set)
    plans: dict[str, bytes] = field(default_factory=dict)
    ended_s: float = 0.0
    asleep: int = 0

    def planned_sites(self) -> int:
        """Sites whose cluster's last plan knew their telemetry."""
        sites = (
            site for plan in self.plans.values() for site in json.loads(plan)["sites"].values()
        )
        return sum(not site["reason"].startswith("silent") for site in sites)


class TimedRun(Run):
    """Notes each message on the broker, and each order that reaches a device."""

    def __init__(self, trial: Trial, setting: Setting, broker_pid: int) -> None:
        super().__init__(trial, setting, lambda line: print(line, file=sys.stderr))
        self.rounds: defaultdict[int | None, Round] = defaultdict(Round)
        self.memory_mb: dict[str, float] = {}
        self.cpu_s: list[dict[str, float]] = []
        self._broker_pid = broker_pid

    def current(self) -> Round:
        """Leases are renewed in mid-step, which is no part of a round."""
        step, into_s = divmod(self.clock.now() - self.trial.start_s, STEP_S)
        return self.rounds[int(step) if into_s < STEP_S / 2 else None]

    def began_s(self, step: int) -> float:
        return self.clock.origin_s + step * STEP_S / self.clock.speed

    def lanes(self) -> dict[str, int]:
        """The process of each cluster, from 1. That of the sites is 0."""
        groups = [p.parts for p in self._processes if p.parts[0].role == "controller"]
        return {part.id: lane for lane, parts in enumerate(groups, 1) for part in parts}

    def hear(self, delivery) -> None:
        topic, payload, retained = delivery
        now, now_s = self.current(), time.time()
        now.messages.append((now_s, sys.intern(topic), len(payload), retained))
        if "/control/" in topic:
            now.ended_s = now_s
        elif topic.endswith("/plan"):
            now.plans[topic] = payload
        elif "/handoff/" in topic:
            message = json.loads(payload)
            now.handoffs[message["kind"]] += 1
            if message["kind"] == "request":
                now.leases.add(message["lease"])

    def watch(self, books) -> None:
        step = books.totals.steps - 1
        self.rounds[step].asleep = sum(each.radio == "asleep" for each in books.rows)
        pids = defaultdict(list, plant=["self"], broker=[self._broker_pid])
        for process in self._processes:
            role = "controllers" if process.parts[0].role == "controller" else "sites"
            pids[role].append(process.pid)
        self.memory_mb = {role: sum(map(memory_mb, pids[role])) for role in ROLES}
        self.cpu_s.append({role: sum(map(cpu_s, pids[role])) for role in ROLES})

    async def _perform(self, books, watch):
        status = await super()._perform(books, watch)
        files = (self._private / SITE_STATE).iterdir()
        self.memory_mb["state"] = sum(file.stat().st_blocks for file in files) * 512 / 1e6
        return status

    async def _prepare(self, books) -> None:
        def timed(order):
            def call(*arguments):
                self.current().ended_s = time.time()
                return order(*arguments)

            return call

        for name in DEVICE_ORDERS:
            setattr(books.plant, name, timed(getattr(books.plant, name)))
        await super()._prepare(books)


def real_sites(count: int) -> list[Site]:
    with POSITIONS.open(newline="") as file:
        places = [(float(each["lat"]), float(each["lng"])) for each in csv.DictReader(file)]
    centre = Site("centre", *map(statistics.median, zip(*places, strict=True)))
    sites = [Site(f"s{n}", *at, capacity_per_hour=4000.0) for n, at in enumerate(places)]
    return sorted(sites, key=lambda site: distance_m(site, centre))[:count]


def scripts_for(run: TimedRun, step: int) -> list[bare.Script]:
    """Telemetry, then commands, then handoffs. A topic keeps its length and gains an addressee."""
    network, lanes, now = run.trial.scenario.network, run.lanes(), run.rounds[step]
    telemetry, handoffs, answers, expected = [], [], defaultdict(list), Counter()
    for at_s, topic, size, retain in now.messages:
        kind, name, *rest = topic.split("/")[3:]
        if at_s > now.ended_s or kind == "run":
            continue
        lane = lanes[name if kind == "cluster" else network.cluster_of[name]]
        if kind == "site":
            handoff = rest[0] == "handoff"
            burst = handoffs if handoff else telemetry
            to = 0 if handoff else lane if rest[-1] == "telemetry" else None
        else:
            burst, to = answers[lane], 0 if kind == "control" else None
        expected[to] += 1
        burst.append((f"to/{'-' if to is None else to}/bar{topic[8:]}", size, retain))
    commands = expected[0] - len(handoffs)
    return [
        bare.Script(["to/0/#"], [(0, telemetry), (commands, handoffs)], expected[0]),
        *(
            bare.Script([f"to/{lane}/#"], [(expected[lane], answers[lane])], expected[lane])
            for lane in set(lanes.values())
        ),
    ]


async def play(run: TimedRun) -> float:
    """Returns the seconds that it took to fit the forecasters."""
    async with run:
        access, began_s = await run.open(), time.perf_counter()
        run.fit()
        fit_s = time.perf_counter() - began_s
        async with MqttBus(access, "listener") as listener:
            listener.subscribe("enaam/#", run.hear)
            await listener.wait_ready(30)
            await run.play(run.watch)
    return fit_s


def measure(case: str) -> dict:
    layout, count = case.split(":")[0], int(case.split(":")[1])
    sites = real_sites(count) if layout == "real" else count
    scenario = generated_scenario(sites, len(ROUNDS) * STEP_S / 86_400, HISTORY_DAYS)
    # Commands count for the first minute of a step. That minute gets this much of the wall clock.
    minute_s = min(1.5 + count / 200, 45.0)
    with tempfile.TemporaryDirectory() as out, mosquitto() as broker:
        setting = Setting(Path(out), MOST_WALL_SHARE * STEP_S / minute_s, broker_url=broker.url)
        run = TimedRun(Trial(scenario), setting, broker.pid)
        fit_s = asyncio.run(play(run))
        rounds = [figures(run, step, broker.port) for step in range(len(ROUNDS))]
    site_steps = count * (len(ROUNDS) - 1)
    cpu_ms = {
        role: 1000 * (run.cpu_s[-1][role] - run.cpu_s[0][role]) / site_steps for role in ROLES
    }
    return {"rounds": rounds, "memory_mb": run.memory_mb, "cpu_ms": cpu_ms, "fit_s": fit_s}


def figures(run: TimedRun, step: int, port: int) -> dict:
    now, scripts = run.rounds[step], scripts_for(run, step)
    return {
        "took_s": now.ended_s - run.began_s(step),
        "bare_s": bare.play(port, scripts),
        "messages": sum(len(burst) for script in scripts for _, burst in script.bursts),
        "telemetry": sum(topic.endswith("/telemetry") for _, topic, _, _ in now.messages),
        "planned": now.planned_sites(),
        "asleep": now.asleep,
        "asked": len(now.leases),
        "repeated": now.handoffs["request"] - len(now.leases),
        "granted": now.handoffs["grant"],
        "refused": now.handoffs["refuse"],
    }


def main(cases: list[str]) -> None:
    header(
        *("Sites", "Round", "Messages", "Round, s", "Bare, s", "Ratio", "Telemetry"),
        *("Sites planned", "Asleep", "Leases asked / asked again / granted / refused"),
    )
    results = {}
    for case in cases:
        if case.startswith("real") and not POSITIONS.exists():
            print(f"Left out {case}: {POSITIONS} is not here.", file=sys.stderr)
            continue
        # A process for each case, so that its peak of memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results[case] = pool.submit(measure, case).result()
        for name, it in zip(ROUNDS, results[case]["rounds"], strict=True):
            times = (f"{x:.3g}" for x in (it["took_s"], it["bare_s"], it["took_s"] / it["bare_s"]))
            leases = " / ".join(str(it[k]) for k in ("asked", "repeated", "granted", "refused"))
            counts = (it[key] for key in ("telemetry", "planned", "asleep"))
            row(case, name, it["messages"], *times, *counts, leases)
    print(f"\nParts: {' / '.join(ROLES)} / saved state. CPU time is for each site and step.")
    header("Sites", "Four rounds, s", "Fitting, s", "Peak memory, MB", "Its parts", "CPU, ms")
    for case, it in results.items():
        total_s, used = sum(each["took_s"] for each in it["rounds"]), it["memory_mb"]
        parts = " / ".join(f"{mb:.0f}" for mb in used.values())
        cpu = " / ".join(f"{ms:.2f}" for ms in it["cpu_ms"].values())
        row(case, f"{total_s:.3g}", f"{it['fit_s']:.1f}", f"{sum(used.values()):.0f}", parts, cpu)


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
