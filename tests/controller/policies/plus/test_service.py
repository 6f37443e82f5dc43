"""The service target, through the agents, on what real radios can tell."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.bursty import bursty_scenario
from support import enaam, network_of, row_of_sites, scenario_of

from enaam.model.server import Server
from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.synthetic.write import write_scenario

QUIET = [0.2, 0.1, 0.08, 0.12]


@pytest.mark.parametrize("history_steps", [3, 20 * 144], ids=["half-an-hour", "20-days"])
@pytest.mark.parametrize("site", range(4))
@pytest.mark.parametrize("low_steps", [1, 12])
def test_a_surge_of_four_hours_loses_traffic_in_three_steps_at_most(
    play, site, history_steps, low_steps
):
    load = np.tile(QUIET, (42, 1))
    load[12:36, site] = [0.72] * low_steps + [0.92] * (24 - low_steps)
    network = network_of(row_of_sites(4), range_m=1000)
    _, steps = play(scenario_of(network, load, steps=42, history_steps=history_steps))
    assert sum(row.radio == "asleep" for row in steps[11].values()) >= 2
    lost = [sum(row.offered - row.edge_served for row in step.values()) for step in steps]
    assert 1 <= sum(each > 1e-6 for each in lost) <= 3


@pytest.mark.parametrize("seed", [1, 2])
def test_the_target_is_met_on_cells_with_frequent_bursts(play, seed):
    totals, _ = play(bursty_scenario(12, seed=seed))
    assert totals["edge_served"] >= 0.995
    assert totals["asleep_share"] > 0


def test_the_price_rises_until_bursts_that_history_never_showed_are_served(play):
    """Calm history, then a burst of 15 times the load every eleventh hour."""
    load = np.full((240, 4), 0.05)
    load[5::11] = 0.75
    network = network_of(row_of_sites(4), range_m=1000, step_s=3600.0, slot_s=3600.0)
    _, steps = play(scenario_of(network, load, steps=240), forecaster="yesterday")
    served = [sum(row.edge_served for row in step.values()) for step in steps]
    assert sum(served[:24]) < 0.9 * load[:24].sum()
    assert sum(served[120:]) >= 0.995 * load[120:].sum()


def test_a_sleeper_with_old_history_is_measured_once_in_each_part_of_the_day(play):
    """The evening needs no waking, since the step before the start was measured."""
    sites = row_of_sites(2)
    network = network_of([sites[0], replace(sites[1], never_sleeps=True)], step_s=1800.0)
    scenario = scenario_of(network, [0.3, 0.1], steps=48 * 3)
    old = replace(scenario.history, start_s=scenario.history.start_s - 400 * 86_400)
    _, steps = play(replace(scenario, history=old))
    awake = [index for index, step in enumerate(steps) if step["s0"].radio == "awake"]
    assert {index % 48 // 6 for index in awake} == set(range(7))
    assert len(awake) <= 10


def test_a_sleeper_with_a_fresh_forecast_is_left_asleep(play):
    sites = row_of_sites(2)
    network = network_of([sites[0], replace(sites[1], never_sleeps=True)], step_s=1800.0)
    totals, _ = play(scenario_of(network, [0.3, 0.1], steps=48))
    assert totals["asleep_share"] == 0.5


def test_a_run_says_when_nothing_more_can_be_woken(tmp_path):
    scenario = generated_scenario(3, days=0.5, history_days=2, server={"max_vms": 3})
    assert next(iter(scenario.network.sites.values())).server == Server(max_vms=3)
    done = enaam("simulate", write_scenario(scenario, tmp_path), "--out", tmp_path / "out")
    assert done.stderr.count("service target of 99.50% is out of reach") == 1
    for text in (done.stdout, (tmp_path / "out/report.html").read_text()):
        assert "The service target of 99.50% was missed" in text
        assert "Nothing more could be woken" in text
