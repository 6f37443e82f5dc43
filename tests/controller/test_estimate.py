"""The estimate, beside the ledger of a simulated plant, which knows the truth."""

import asyncio
import json
from random import Random

import numpy as np
import pytest
from support import network_of, row_of_sites, scenario_of

from enaam.broker.bus import MemoryBus
from enaam.controller.estimate import Estimate, Heard
from enaam.controller.savings import Savings
from enaam.lab.simulate import Simulation, simulate
from enaam.lab.trial import Recorder, Trial
from enaam.protocols.messages import BsTelemetry, EnergyTelemetry, HypervisorTelemetry
from enaam.runtime.actor import Environment
from enaam.runtime.clock import VirtualClock, run_virtual
from enaam.runtime.store import MemoryStore

STEPS = 144
DAY = np.sin(np.linspace(0, np.pi, STEPS))[:, None]
NETWORK = network_of(row_of_sites(4))
SCENARIO = scenario_of(NETWORK, 0.05 + DAY**2 * [0.2, 0.3, 0.4, 0.25], STEPS, 300 * DAY**6)


class Disguised(MemoryBus):
    """Passes on what a real site would have been able to say."""

    def __init__(self, mode):
        super().__init__()
        self.mode = mode

    def relay(self, delivery):
        message = json.loads(delivery.payload)
        if delivery.topic.endswith("/telemetry"):
            unknown = ["demand", "served"]
            if self.mode == "shadow":
                message["mode"] = "shadow"
                unknown += ["consumed_w", "grid_w"]
            elif message.get("radio") == "asleep" or message.get("guests"):
                unknown.append("offered")
            message = {key: value for key, value in message.items() if key not in unknown}
        self.publish(delivery.topic, json.dumps(message).encode())


def estimated(policy, mode, lives):
    """`lives` has the first step, the last, the store and whether it leads, for each estimator."""
    trial, bus = Trial(SCENARIO, policy, forecaster="last"), Disguised(mode)
    setups, timing, found = trial.setups(), NETWORK.timing, {}

    async def live(clock, index, first, last, store, leads):
        await clock.sleep_until(timing.origin_s + (first - 0.4) * timing.step_s)
        env = Environment(NETWORK, bus, clock, store, Random(0))
        found[index] = Savings(setups["c1"], env, lambda: leads, lambda _: None)
        task = asyncio.create_task(found[index].run())
        await clock.sleep_until(timing.origin_s + (last + 0.6) * timing.step_s)
        task.cancel()

    async def main():
        clock = VirtualClock(timing.origin_s - timing.step_s)
        tasks = [asyncio.create_task(live(clock, i, *life)) for i, life in enumerate(lives)]
        await Simulation(Recorder(trial, None), setups, MemoryBus(bus.relay)).play(lambda _: None)
        await asyncio.gather(*tasks)

    run_virtual(main())
    return [found[index].progress for index in range(len(lives))]


@pytest.fixture(scope="module")
def truth():
    summary = simulate(Trial(SCENARIO, "enaam", forecaster="last"))
    return summary["totals"], summary["baseline"]


@pytest.mark.parametrize("mode", ["live", "shadow"])
def test_the_estimate_is_close_to_what_both_policies_really_use(truth, mode):
    (report,) = estimated("enaam", mode, [(0, STEPS, MemoryStore(), True)])
    assert truth[0]["consumed_kwh"] < 0.9 * truth[1]["consumed_kwh"]
    for ours, real in zip((report.totals, report.baseline), truth, strict=True):
        # It leaves out the first step, which at night is worth 0.11 kWh, or 0.017 EUR.
        for name, step in (("consumed_kwh", 0.11), ("grid_kwh", 0.11), ("cost", 0.017)):
            assert 0 <= real[name] - getattr(ours, name) <= 2 * step
        assert ours.edge_served == pytest.approx(real["edge_served"], abs=0.001)


def test_always_on_saves_nothing():
    (report,) = estimated("always-on", "live", [(0, STEPS, MemoryStore(), True)])
    assert report.totals.consumed_kwh == pytest.approx(report.baseline.consumed_kwh, rel=1e-3)
    assert report.totals.cost == pytest.approx(report.baseline.cost, rel=1e-3)


def test_the_count_outlives_a_restart_and_reaches_a_late_standby(truth):
    store = MemoryStore()
    lives = [(0, 70, store, True), (71, STEPS, store, True), (100, STEPS, MemoryStore(), False)]
    _, restarted, standby = estimated("enaam", "live", lives)
    assert restarted.steps == standby.steps == STEPS - 1
    assert restarted.totals.consumed_kwh == pytest.approx(truth[0]["consumed_kwh"], abs=0.11)
    assert standby.totals.cost == pytest.approx(restarted.totals.cost, rel=1e-3)


@pytest.mark.parametrize("trouble", [{"mode": "held"}, {"fault": "hung"}])
def test_a_held_or_faulty_site_counts_for_neither_side(trouble):
    def steps_counted(**fields):
        estimate = Estimate()
        for time_s in (600.0, 1200.0):
            common = {"time": time_s, "site": "s0"}
            heard = Heard(
                BsTelemetry(radio="awake", offered=0.1, carried=0.1, **common),
                EnergyTelemetry(battery_wh=900.0, **common),
                HypervisorTelemetry(vms="4@8", **common, **fields),
            )
            estimate.add(NETWORK, SCENARIO.tariff, time_s, {"s0": heard}, {})
        return estimate.steps, estimate.baseline.consumed_wh > 0

    assert (steps_counted(), steps_counted(**trouble)) == ((1, True), (0, False))
