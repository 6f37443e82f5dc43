from dataclasses import replace

import numpy as np
import pytest
from support import audit, network_of, row_of_sites, scenario_of, shared

from enaam.lab.faults.file import Fault
from enaam.scenario.loading.load import load_scenario
from enaam.scenario.synthetic.generate import generated_scenario


def asleep(step):
    return {site: row.host for site, row in step.items() if row.radio == "asleep"}


def test_half_a_day_of_milan_passes_the_audit_and_saves_energy(play, tmp_path):
    path = shared("cases/milan/scenario.toml")
    totals, _ = play(load_scenario(path, days=0.5), out=tmp_path)
    checked = audit(path, tmp_path)
    assert checked["consumed_kwh"] == totals["consumed_kwh"] < 42  # always-on: 50
    assert checked["edge_served"] > 0.99
    assert checked["uncovered_site_steps"] == checked["below_reserve_site_steps"] == 0


def test_the_same_seed_gives_the_same_ledger(play, tmp_path):
    scenario = generated_scenario(6, days=0.2, history_days=2, clusters=2)
    for name in "ab":
        assert play(scenario, out=tmp_path / name)[0]["asleep_share"] > 0
    assert (tmp_path / "a/steps.csv").read_bytes() == (tmp_path / "b/steps.csv").read_bytes()


@pytest.mark.parametrize("count", [2, 4])
def test_clusters_of_one_site_sleep_across_borders_without_flapping(play, count):
    network = network_of(row_of_sites(count), clusters=count)
    totals, steps = play(scenario_of(network, 0.15, steps=36))
    assert len(asleep(steps[-1])) == count // 2
    assert all(asleep(step) == asleep(steps[-1]) for step in steps[16:])
    assert totals["switches_per_site_day"] <= 4
    assert (totals["edge_served"], totals["uncovered_site_steps"]) == (1, 0)


def test_a_guest_comes_home_when_its_host_beyond_the_border_fills_up(play):
    load = np.full((30, 2), 0.15)
    load[18:] = 0.7
    _, steps = play(scenario_of(network_of(row_of_sites(2), clusters=2), load, steps=30))
    assert asleep(steps[17])
    assert not any(asleep(step) for step in steps[19:])
    assert all(row.edge_served == pytest.approx(0.7) for row in steps[-1].values())


@pytest.mark.parametrize(
    ("kind", "target"), [("kill", "controller:*"), ("site-down", "site:s1"), ("kill", "bs:s1")]
)
def test_sites_sleep_again_within_two_slots_of_a_fault_whatever_the_dwell(play, kind, target):
    scenario = scenario_of(network_of(row_of_sites(3), dwell_minutes=600), 0.1, steps=20)
    fault = Fault(kind=kind, target=target, at_minutes=30, for_minutes=90)
    _, steps = play(scenario, faults=(fault,))
    assert len(asleep(steps[2])) == len(asleep(steps[18])) == 2
    assert not asleep(steps[11])


def test_noisy_load_is_served_close_to_a_modest_target(play):
    scenario = generated_scenario(3, days=4, history_days=5, step_minutes=30)
    control = scenario.network.control.model_copy(update={"service_target": 0.98})
    totals, _ = play(replace(scenario, network=replace(scenario.network, control=control)))
    assert totals["edge_served"] == pytest.approx(0.98, abs=0.008)
