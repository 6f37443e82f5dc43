import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from support import audit, enaam, network_of, row_of_sites, scenario_of

from enaam.lab.studies.bound import yardstick
from enaam.lab.studies.compare import compare
from enaam.lab.studies.programmes import RadioStep
from enaam.model.errors import InputError
from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.synthetic.write import write_scenario
from enaam.scenario.tariff import Bands, Tariff


def test_the_command_prints_and_stores_each_policy_beside_baseline_and_yardstick(tmp_path):
    path = write_scenario(generated_scenario(4, days=0.5, history_days=2), tmp_path)
    out = tmp_path / "out"
    done = enaam("compare", path, "--policy", "enaam-plus", "--out", out)
    assert done.returncode == 0, done.stderr
    stored = json.loads((out / "comparison.json").read_text())
    assert (stored["format_version"], stored["status"]) == (1, "finished")
    lines = {line.split()[0]: line for line in reversed(done.stdout.splitlines()) if line}
    assert "simulated, on generated traffic" in done.stdout
    assert f"{stored['baseline']['cost']:.2f}" in lines["always-on"]
    bound = stored["yardstick"]["bound"]
    assert f"serves 99.50% costs under {bound['cost']:.2f}" in lines["Proven"]
    for run in (*stored["runs"], stored["yardstick"]):
        assert f"{run['totals']['edge_served']:.2%}" in lines[run["policy"]]
        assert bound["cost"] <= run["totals"]["cost"] < stored["baseline"]["cost"]
        assert audit(path, out / run["folder"])["cost"] == run["totals"]["cost"]


def test_bad_input_is_refused_before_anything_is_played(tmp_path):
    scenario = scenario_of(network_of(row_of_sites(1)), 0.2, steps=3)
    with pytest.raises(InputError, match="no policy 'nope'"):
        compare(scenario, ["always-on", "nope"], tmp_path)
    assert not list(tmp_path.iterdir())
    stored = compare(scenario, ["always-on", "always-on"], tmp_path, yardstick_s=0)
    assert [run["policy"] for run in stored["runs"]] == ["always-on", "rules"]
    assert stored["yardstick"] is None
    with pytest.raises(InputError, match="already holds"):
        compare(scenario, ["enaam-plus"], tmp_path)


@pytest.mark.parametrize("night_price", [0.15, -0.05])
def test_the_bound_is_under_and_near_a_schedule_that_meets_the_target(night_price):
    rng = np.random.default_rng(1)
    network = network_of(row_of_sites(5), range_m=500, step_s=3600.0, slot_s=3600.0)
    sun_w = np.maximum(np.sin((np.arange(48) - 6) * np.pi / 12), 0)[:, None] * [0, 1, 2, 3, 4] * 150
    scenario = scenario_of(network, rng.uniform(0.05, 0.7, (48, 5)), 48, sun_w)
    tariff = Tariff("EUR", Bands({"00:00": night_price, "04:00": 0.3}, "UTC"))
    found = yardstick(replace(scenario, tariff=tariff), None, 600, pytest.fail)
    assert found["totals"]["edge_served"] >= 0.995
    assert found["totals"]["uncovered_site_steps"] == 0
    assert 0 <= found["totals"]["cost"] - found["bound"]["cost"] < (0.4 if night_price > 0 else 1)


def test_no_choice_of_hosts_beats_the_relaxed_step():
    rng = np.random.default_rng(2)
    sites = [replace(s, capacity_per_hour=rng.uniform(1, 3)) for s in row_of_sites(4)]
    step = RadioStep(network_of(sites, range_m=1000))
    for _ in range(5):
        load, prices = rng.uniform(0, 0.9, 4), rng.uniform(0, 2, 4)
        least = step.relax(load, prices, 300.0).value
        for hosts in itertools.product(range(4), repeat=4):
            if any(hosts[host] != host for host in hosts):
                continue
            carried = np.minimum(np.bincount(hosts, load * step.sizes, 4) / step.sizes, 1)
            value = -300.0 * carried @ step.sizes
            for index, site in enumerate(sites):
                vms = site.server.allocate(site.server.work_mb(carried[index]))
                awake = hosts[index] == index
                power_w = site.awake_w(carried[index], vms) if awake else site.asleep_w(vms)
                value += prices[index] * power_w
            assert least <= value + 1e-6


def test_no_bound_is_claimed_for_sites_without_a_grid():
    scenario = scenario_of(network_of(row_of_sites(2, grid=False)), 0.2, solar_w=300)
    found = yardstick(scenario, None, 600, pytest.fail)
    assert found["bound"] is None
    assert found["totals"]["asleep_share"] == 0.5


def test_a_yardstick_out_of_time_says_so_and_claims_nothing():
    said = []
    scenario = scenario_of(network_of(row_of_sites(2)), 0.2)
    assert yardstick(scenario, None, 1e-9, said.append) is None
    assert "ran out of time" in said[0]
