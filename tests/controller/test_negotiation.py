"""The controller and the sites together, as seen on the bus and in the ledger."""

import asyncio
import json
from dataclasses import replace

import numpy as np
import pytest
from support import START_S, network_of, row_of_sites, scenario_of

import enaam
from enaam.broker.bus import MemoryBus
from enaam.controller.policies.registry import NAMES
from enaam.lab.faults.file import Fault
from enaam.lab.simulate import Simulation
from enaam.lab.trial import Recorder, Trial
from enaam.runtime.clock import VirtualClock, run_virtual
from enaam.scenario.synthetic.generate import generated_scenario


def overhear(trial):
    heard = []
    bus = MemoryBus(lambda delivery: heard.append((delivery.topic, json.loads(delivery.payload))))
    recorder = Recorder(trial, None)
    run_virtual(Simulation(recorder, trial.setups(), bus).play(lambda recorder: None))
    return heard, recorder


class MiddleSleepsOnFirst(enaam.Policy):
    forecaster = "last"

    def handoffs(self, now):
        return {"s1": "s0"}


def test_after_a_refusal_the_next_host_is_tried_and_the_plan_says_why():
    scenario = scenario_of(network_of(row_of_sites(3)), [0.9, 0.3, 0.2], steps=3)
    heard, recorder = overhear(Trial(scenario, MiddleSleepsOnFirst))
    turns = [(m["kind"], m["host"]) for topic, m in heard if "/handoff/" in topic]
    assert turns[:2] == [("request", "s0"), ("refuse", "s0")]
    assert (
        turns.index(("request", "s2")) < turns.index(("grant", "s2")) < turns.index(("renew", "s2"))
    )
    plan = [m for topic, m in heard if topic.endswith("/plan")][-1]["sites"]
    assert "no room" in plan["s1"]["reason"]
    assert plan["s2"]["vms"] == "13@8 1@4"
    assert [row.host for row in recorder.rows] == ["s0", "s2", "s2"]
    assert recorder.totals.asleep == 3


def test_a_refusal_is_not_held_back_when_the_plan_frees_no_room():
    scenario = scenario_of(network_of(row_of_sites(3)), [0.9, 0.3, 0.2], steps=1)
    heard, _ = overhear(Trial(scenario, MiddleSleepsOnFirst))
    first_grant = next(m for _, m in heard if m.get("kind") == "grant")
    assert first_grant["time"] == "2024-06-01T00:00:00Z"


class TakeTurnsOnMiddle(enaam.Policy):
    forecaster = "last"

    def handoffs(self, now):
        return {"s0": "s1"} if now.time_s < START_S + 1800 else {"s2": "s1"}


def test_a_host_waits_for_the_room_that_the_plan_frees():
    scenario = scenario_of(network_of(row_of_sites(3)), 0.4, steps=4)
    late = Fault(kind="delay", target="bs:s0", at_minutes=25, seconds=1)
    heard, recorder = overhear(Trial(scenario, TakeTurnsOnMiddle, faults=(late,)))
    turns = [(m["kind"], m["guest"]) for topic, m in heard if "/handoff/" in topic]
    assert turns[-3:] == [("request", "s2"), ("release", "s0"), ("grant", "s2")]
    assert [row.host for row in recorder.rows] == ["s0", "s1", "s1"]


def passing_round(guests):
    """A policy under which each guest moves on to the next one's host, after a slot."""

    class PassRound(enaam.Policy):
        forecaster = "last"

        def handoffs(self, now):
            shift = now.time_s >= START_S + 1800
            return {f"s{n}": f"s{guests + (n + shift) % guests}" for n in range(guests)}

        def next_host(self, now, hosts, guest):
            return None

    return PassRound


@pytest.mark.parametrize(
    ("guests", "hosts", "moved"),
    [
        ([0.3, 0.3], [0.5, 0.5], 1),
        ([0.3, 0.3, 0.3], [0.5, 0.5, 0.5], 2),
        ([0.3, 0.3], [0.5, 0.1], 2),
        ([0.3, 0.3], [0.1, 0.5], 2),
        ([0.3, 0.3, 0.3], [0.5, 0.1, 0.5], 3),
    ],
)
def test_guests_that_trade_hosts_do_not_wait_for_each_other(guests, hosts, moved):
    network = network_of(row_of_sites(2 * len(guests)), range_m=5000)
    trial = Trial(scenario_of(network, guests + hosts, steps=4), passing_round(len(guests)))
    heard, recorder = overhear(trial)
    answers = {m["time"][11:] for _, m in heard if m.get("kind") in ("grant", "refuse")}
    assert max(answers) == "00:30:00Z"
    assert sum(row.radio == "asleep" for row in recorder.rows) == moved


def test_a_new_leader_waits_for_the_first_telemetry_as_long_as_any_round_does():
    scenario = scenario_of(network_of(row_of_sites(3)), 0.2, steps=1)
    late = Fault(kind="delay", target="energy:s2", at_minutes=0, seconds=20, direction="out")
    heard, _ = overhear(Trial(scenario, faults=(late,)))
    plans = [m["sites"] for topic, m in heard if topic.endswith("/plan")]
    assert plans
    assert not [it for plan in plans for it in plan.values() if "silent" in it["reason"]]


def test_a_guest_releases_its_lease_when_traffic_returns():
    load = np.repeat([[0.1, 0.1], [0.45, 0.6]], 6, axis=0)
    scenario = scenario_of(network_of(row_of_sites(2)), load, steps=12)
    heard, recorder = overhear(Trial(scenario, "enaam", forecaster="last"))
    assert [m["kind"] for topic, m in heard if "/handoff/" in topic][-1] == "release"
    assert [row.radio for row in recorder.rows] == ["awake", "awake"]
    assert recorder.totals.asleep == 9


class Reckless(enaam.Policy):
    forecaster = "last"

    def handoffs(self, now):
        return {"s0": "s1", "s1": "s0", "s2": "s0", "s3": "nobody", "ghost": "s2"}

    def vms(self, now, hosts):
        return {"s0": enaam.Vms(), "s1": enaam.Vms.parse("99@8"), "s2": enaam.Vms.parse("2@7")}

    def battery_floors(self, now, hosts, vms):
        return {"s0": float("nan"), "s1": -5.0, "s2": 1e99}


def test_nothing_unsafe_in_a_plan_is_published():
    scenario = scenario_of(network_of(row_of_sites(4)), 0.1, steps=3)
    heard, recorder = overhear(Trial(scenario, Reckless))
    commands = [m for topic, m in heard if "/control/" in topic]
    assert {m["action"] for m in commands if "action" in m} == {"wake"}
    assert not [m for m in commands if "vms" in m]
    assert {m["floor_wh"] for m in commands if "floor_wh" in m} == {0, 2400}
    assert recorder.totals.summary()["edge_served"] == 1


@pytest.mark.parametrize("policy", NAMES)
def test_changing_the_future_changes_no_earlier_decision(policy):
    scenario = generated_scenario(6, days=0.25, history_days=4, clusters=2)
    load, solar_w = scenario.run.load.copy(), scenario.run.solar_w.copy()
    load[18:], solar_w[18:] = 0.9, 700
    other = replace(scenario, run=replace(scenario.run, load=load, solar_w=solar_w))
    first, second = (overhear(Trial(s, policy))[0] for s in (scenario, other))
    # Step 18 is the first to differ, so nothing may differ before its telemetry.
    telling = [i for i, (topic, _) in enumerate(first) if topic.endswith("/telemetry")][19 * 18]
    assert first[:telling] == second[:telling]
    assert first[telling:] != second[telling:]


class AtOnce:
    """Turns without a thread, which virtual time cannot wait for."""

    async def run(self, work):
        return work()


@pytest.mark.parametrize(("turns", "after_s"), [(None, 0), (AtOnce(), 60)])
def test_history_is_saved_each_slot_once_no_other_controller_waits(monkeypatch, turns, after_s):
    monkeypatch.setattr(VirtualClock, "turns", turns)
    trial = Trial(scenario_of(network_of(row_of_sites(3)), [0.3, 0.3, 0.2], steps=8))
    simulation, saved_s = Simulation(Recorder(trial, None), trial.setups()), []
    save, timing = simulation.store.save, trial.scenario.network.timing

    def note(name, data):
        if ".history-" in name:
            # The loop's time begins a step before the run.
            saved_s.append(asyncio.get_running_loop().time() - timing.step_s)
        save(name, data)

    simulation.store.save = note
    run_virtual(simulation.play(lambda recorder: None))
    assert saved_s[-2:] == pytest.approx([n * timing.slot_s + after_s for n in (1, 2)])
