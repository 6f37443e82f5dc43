"""Masts through the agents: the reference case, outages, fuel, and the live estimate."""

import json
import math
from dataclasses import replace

import microgrids as mgs
import numpy as np
import pytest
from helpers.estimating import estimate
from helpers.weather import flat_panel
from support import START_S, audit, enaam, network_of, row_of_sites, scenario_of, shared

from enaam.lab.chaos.harness import Harness
from enaam.lab.plant.hardware import Plant
from enaam.lab.simulate import simulate
from enaam.lab.totals import LedgerTotals, change_of
from enaam.lab.trial import Trial
from enaam.model.battery import Battery
from enaam.model.generator import Generator
from enaam.model.radio import Layer, Radio
from enaam.model.server import NO_SERVER
from enaam.scenario.loading.load import load_scenario
from enaam.scenario.outages import Outage, knowable
from enaam.scenario.synthetic.masts import masts_scenario

HOUR_S = 3600
RADIO = Radio.of_layers([Layer(name, 0.5, 100.0, 110.0, 20.0) for name in "ab"])


def with_outages(scenario, outages):
    history = replace(scenario.history, outages=knowable(outages, scenario.run.start_s))
    return replace(scenario, history=history, run=replace(scenario.run, outages=tuple(outages)))


def rows_of(scenario, policy="enaam-plus", site="s0"):
    return [rows[site] for _, rows in Harness(Trial(scenario, policy)).run().steps]


def lone(steps, load=0.3, solar_w=0.0, control=None, **hardware):
    sites = row_of_sites(1, server=NO_SERVER, **hardware)
    return scenario_of(network_of(sites, step_s=1800.0, **control or {}), load, steps, solar_w)


@pytest.mark.parametrize(
    ("policy", "cost", "within"), [("always-on", 1074.80, 0.01), ("rules", 1021.11, 0.03)]
)
def test_the_baselines_on_towers_match_the_yardsticks(tmp_path, policy, cost, within):
    path = shared("cases/towers/scenario.toml")
    simulate(Trial(load_scenario(path), policy), tmp_path)
    assert audit(path, tmp_path)["cost"] == pytest.approx(cost, rel=within)


def test_enaam_plus_on_towers_saves_fuel_and_never_goes_dark(tmp_path):
    path = shared("cases/towers/scenario.toml")
    ours = simulate(Trial(load_scenario(path)), tmp_path)["totals"]
    totals = audit(path, tmp_path)
    assert totals["cost"] <= 770
    assert totals["fuel_l"] <= 240
    assert totals["generator_starts"] <= 75
    assert totals["edge_served"] >= 0.995
    assert totals["down_site_steps"] == 0
    for key in ("cost", "fuel_l", "generator_hours", "generator_starts", "switches_per_site_day"):
        assert ours[key] == pytest.approx(totals[key], abs=0.11), key


def test_a_day_of_the_demo_over_a_broker_is_what_simulate_gives(tmp_path):
    options = "--masts", "--port", 0, "--no-dashboard", "--speed", 1800
    done = enaam("run", *options, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    real = json.loads((tmp_path / "summary.json").read_text())["totals"]
    virtual = simulate(Trial(masts_scenario()), None)["totals"]
    for key in ("cost", "consumed_kwh", "fuel_l", "edge_served"):
        assert real[key] == pytest.approx(virtual[key], rel=0.01), key
    for words in ("outages are generated", "Fuel, l", "Uptime", "Traffic served"):
        assert words in done.stdout
    assert "VM" not in done.stdout
    assert "dge work" not in done.stdout
    written = load_scenario(tmp_path / "scenario/scenario.toml")
    assert written.network.sites == masts_scenario().network.sites
    assert written.run.outages == masts_scenario().run.outages


@pytest.mark.parametrize(("announced_h", "known_h"), [(math.inf, 15), (10, 10)])
def test_an_outage_changes_no_decision_before_it_is_known(announced_h, known_h):
    scenario = masts_scenario()
    start_s = scenario.run.start_s
    past = [each for each in scenario.run.outages if each.end_s < start_s]
    cut = Outage(start_s + 15 * HOUR_S, start_s + 23 * HOUR_S, None, start_s + announced_h * HOUR_S)
    sent = []
    for outages in (past, [*past, cut]):
        record = Harness(Trial(with_outages(scenario, outages))).run()
        sent.append([p for p in record.sent["controller:c1"] if "/control/" in p.topic])
    first = next(a for a, b in zip(*sent, strict=False) if a != b)
    assert known_h <= (first.time_s - start_s) / HOUR_S < known_h + 4


def test_a_battery_is_charged_before_an_announced_cut():
    scenario = lone(48, battery=Battery(capacity_wh=1200, initial=0.3))
    cut = Outage(START_S + 18 * HOUR_S, START_S + 24 * HOUR_S)
    dark = [
        sum(row.radio == "down" for row in rows_of(with_outages(scenario, [outage])))
        for outage in (cut, cut._replace(announced_s=START_S))
    ]
    assert dark[0] > 4
    assert dark[1] == 0


def test_charge_is_kept_for_the_hours_in_which_the_grid_has_been_failing():
    scenario = lone(40, battery=Battery(capacity_wh=1200, initial=0.3))
    days_s = START_S - 86_400 * np.arange(1, 30, 2)
    log = [Outage(day_s + 20 * HOUR_S, day_s + 24 * HOUR_S) for day_s in days_s.tolist()]
    calm, warned = (rows_of(with_outages(scenario, past))[-1].battery_wh for past in ([], log))
    assert calm == pytest.approx(360, abs=30)
    assert warned > 4 * 121.84 / 0.95


def test_in_a_long_outage_layers_are_shed_to_keep_coverage_for_longer():
    scenario = lone(24, load=0.7, radio=RADIO, grid=False, battery=Battery(initial=0.6))
    ours, rules = (rows_of(scenario, policy) for policy in ("enaam-plus", "rules"))
    lasted = [[row.radio for row in rows].index("down") for rows in (ours, rules)]
    assert lasted[0] > 1.4 * lasted[1]
    assert {row.layers for row in ours[1 : lasted[0]]} == {1}


def test_the_generator_stays_off_for_the_sun_to_come_and_runs_before_quiet_hours():
    hardware = {"grid": False, "battery": Battery(capacity_wh=2400, initial=0.5)}
    generator = Generator(rated_w=1000, cost_per_start=0.05, quiet_hours="02:00-09:00")
    rows = rows_of(lone(18, generator=generator, pv_kwp=0.0, **hardware))
    assert any(row.generator_wh for row in rows[:4])
    assert not any(row.generator_wh for row in rows[4:])
    sunny = rows_of(lone(18, solar_w=150.0, generator=generator, **hardware))
    assert not any(row.generator_wh for row in sunny)


def test_a_generator_that_follows_the_load_agrees_with_microgrids_over_a_year():
    sun = flat_panel("723170TYA.CSV")
    load = 0.4 + 0.3 * np.sin(np.arange(8760) * np.pi / 12)
    generator = Generator(rated_w=4000, min_load=0, min_run_minutes=0, start=0, stop=0)
    battery = Battery(capacity_wh=12_000, initial=0.5, efficiency=0.95, max_w=6000)
    radio = Radio(1000.0, 2000.0, 500.0)
    sites = row_of_sites(1, radio=radio, server=NO_SERVER, battery=battery, grid=False)
    network = network_of([replace(sites[0], generator=generator)], step_s=3600.0, slot_s=3600.0)
    scenario = scenario_of(network, load[:, None], 8760, 8000 * sun[:, None])
    ours = LedgerTotals(scenario)
    Plant(scenario, on_step=lambda _, rows: ours.add(rows)).advance(3e9)
    theirs = mgs.sim_operation(
        mgs.Microgrid(
            mgs.Project(),
            radio.awake_w(load) / 1000,
            mgs.DispatchableGenerator(4, 0.08145, 0.246, 1.4, 0, 0, 1e4),
            mgs.Battery(12, 0, 0, 15, 3000, 0.5, 0.5, loss_factor=0.05, SoC_ini=0.5),
            {"pv": mgs.Photovoltaic(8, sun, 0, 0, 25, derating_factor=1.0)},
        )
    )
    # It gives out 1 / 1.05 of what is stored, where this model gives out 0.95.
    assert theirs.gen_hours > 2000
    assert ours.account.fuel_l == pytest.approx(theirs.gen_fuel, rel=0.005)
    assert ours.account.generator_hours == pytest.approx(theirs.gen_hours, rel=0.005)
    assert ours.down == theirs.shed_hours == 0


@pytest.mark.parametrize("mode", ["live", "shadow"])
def test_the_estimate_follows_layers_and_fuel(mode):
    trial = Trial(masts_scenario(days=3))
    (estimator,), _ = estimate(trial, mode)
    ledger = simulate(trial, None)
    ours, base = estimator.estimate.managed, estimator.estimate.baseline
    for name, within in (("consumed_kwh", 0.01), ("cost", 0.03), ("fuel_l", 0.05)):
        saving = -change_of(ledger["totals"], ledger["baseline"], name)[1]
        assert saving > 0.05
        assert 1 - getattr(ours, name) / getattr(base, name) == pytest.approx(saving, abs=within)
