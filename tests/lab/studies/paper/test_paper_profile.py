"""The `paper` profile and a lone site's power saving, through the agents."""

from dataclasses import replace

import numpy as np
import pytest
from support import network_of, row_of_sites, scenario_of

from enaam.lab.simulate import simulate
from enaam.lab.trial import Trial
from enaam.scenario.loading.hardware import paper_hardware

QUIET = 0.01  # 1.7 MB, under the paper's threshold of 4.
EPSILON = 78 / 112


def play(load, policy="enaam", count=1, profile="paper", step_s=1800.0, site=None, **control):
    """Each step's rows, and the summary."""
    sites = row_of_sites(count, **paper_hardware()._asdict() | (site or {}))
    network = network_of(sites, step_s=step_s, forecaster="last", **control)
    scenario = scenario_of(replace(network, profile=profile), load, steps=12, history_steps=6)
    steps = []
    summary = simulate(Trial(scenario, policy), watch=lambda recorder: steps.append(recorder.rows))
    return steps, summary


def idle_radio_w(row, step_h=0.5):
    """What is left of a steady step's power without the server and the load's part."""
    vms_w = sum(count * (4 + 6 * (rate / 20) ** 2) for count, rate in row.vms.groups)
    return row.consumed_wh / step_h - 3 - vms_w - 10.6 * (144.8 / 112 - 1) * row.carried


def test_a_slot_costs_the_sum_of_the_papers_table():
    steps, summary = play(0.5, eta=1)
    row = steps[-1][0]
    assert str(row.vms) == "13@8 1@4"  # 67.5 MB of edge work, 5 MB to a VM.
    assert idle_radio_w(row) == pytest.approx(10.6)
    assert summary["totals"]["edge_served"] == 1
    assert summary["totals"]["peak_kwh"] == pytest.approx((13.7 + 3 + 270) * 6 / 1000, abs=0.005)


def test_at_eta_zero_only_the_floor_keeps_vms_running():
    floored, bare = (play(0.6, eta=0, vm_floor=floor) for floor in (True, False))
    assert {rows[0].vms.count for rows in floored[0]} == {17}
    assert {rows[0].vms.count for rows in bare[0]} == {1}
    assert floored[1]["totals"]["edge_served"] > 0.99
    assert bare[1]["totals"]["edge_served"] == pytest.approx(3.2 / 81, abs=1e-4)


@pytest.mark.parametrize("policy", ["enaam", "deta-r"])
@pytest.mark.parametrize("step_s", [600.0, 1800.0])
def test_a_quiet_lone_site_saves_power_in_every_step_and_still_serves(policy, step_s):
    steps, summary = play(QUIET, policy, step_s=step_s)
    for (row,) in steps[1:]:
        assert (row.radio, row.vms.count) == ("awake", 1)
        assert idle_radio_w(row, step_s / 3600) == pytest.approx(10.6 * EPSILON)
    assert summary["totals"]["edge_served"] == 1


def test_power_saving_ends_with_the_quiet():
    steps, _ = play(np.array([QUIET] * 6 + [0.5] * 6)[:, None])
    assert idle_radio_w(steps[5][0]) == pytest.approx(10.6 * EPSILON)
    assert idle_radio_w(steps[8][0]) == pytest.approx(10.6)


def test_the_physical_profile_has_no_power_saving():
    steps, _ = play(QUIET, profile="physical")
    assert idle_radio_w(steps[-1][0]) == pytest.approx(10.6)


def test_a_host_never_saves_power():
    steps, _ = play(QUIET / 2, count=2)
    guest, host = sorted(steps[-1], key=lambda row: row.radio)
    assert (guest.radio, guest.host) == ("asleep", host.site)
    assert idle_radio_w(host) == pytest.approx(10.6)


@pytest.mark.parametrize("policy", ["enaam", "deta-r"])
def test_a_lone_site_under_its_low_battery_threshold_saves_power(policy):
    battery = replace(paper_hardware().battery, initial=0.2)
    steps, _ = play(0.5, policy, site={"battery": battery, "grid": False}, vm_floor=True)
    row = steps[-1][0]
    assert row.vms.count == 1
    assert idle_radio_w(row) == pytest.approx(10.6 * EPSILON)


def test_the_battery_is_bought_back_to_its_upper_threshold():
    battery = replace(paper_hardware().battery, initial=0.5)
    steps, _ = play(0.5, site={"battery": battery})
    assert [row.battery_wh / battery.capacity_wh for (row,) in steps] == pytest.approx([0.7] * 12)
