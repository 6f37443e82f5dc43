"""Promise S7: a radio that does not wake stays covered."""

from dataclasses import replace

import pytest
from helpers.stage import fault, play, radio, rows, said
from support import START_S, audit, row_of_sites, shared

from enaam.controller.policies.base import Policy
from enaam.lab.simulate import simulate
from enaam.lab.trial import Trial
from enaam.scenario.loading.load import load_scenario


class SwapAfterASlot(Policy):
    """s0 sleeps on s1. Then s0 is to wake, and s1 to sleep on s2."""

    forecaster = "last"

    def handoffs(self, now):
        return {"s0": "s1"} if now.time_s < START_S + 1800 else {"s1": "s2"}


@pytest.mark.parametrize(
    "others",
    [
        (),
        (fault("kill", "bs:s0", 15, 90),),
        (fault("kill", "bs:s1", 35, 20),),
        (fault("partition", "site:s0", 15, 90),),
    ],
    ids=["alone", "its agent dead", "its host restarted", "cut off"],
)
def test_a_radio_that_does_not_wake_keeps_its_host_awake(others):
    jammed = fault("wake-fails", "bs:s0", 5, 100)
    harness = play(jammed, *others, policy=SwapAfterASlot, sites=row_of_sites(3))
    assert radio(harness, "s0") == "z" * 11 + "A" * 7
    assert {row.host for row in rows(harness, "s0")[:11]} == {"s1"}
    assert radio(harness, "s1")[:11] == "A" * 11
    assert radio(harness, "s1")[-3:] == "zzz"


def test_the_fault_is_steady_and_the_host_runs_vms_for_the_stuck_site(caplog):
    jammed = fault("wake-fails", "bs:s0", 5, 100)
    harness = play(jammed, policy=SwapAfterASlot, sites=row_of_sites(3), load=0.3)
    reports = [body for minute, body in said(harness, "bs:s0", "telemetry") if 35 < minute < 105]
    assert {body.get("fault") for body in reports} == {"the radio did not wake in 20 s"}
    assert [row.edge_served for row in rows(harness, "s1")[4:11]] == pytest.approx([0.6] * 7)
    assert "bs:s1: stays awake until s0 confirms" in caplog.text


def test_a_lost_release_keeps_a_host_awake_only_until_it_has_asked():
    harness = play(
        fault("drop", "bs:s0", 29, 2, direction="out"), policy=SwapAfterASlot, sites=row_of_sites(3)
    )
    assert radio(harness, "s0") == "zzz" + "A" * 15
    assert radio(harness, "s1") == "AAAA" + "z" * 14


@pytest.mark.parametrize("controllers", ["run", "die"])
def test_with_a_quarter_of_milan_jammed_for_nine_hours_nobody_is_uncovered(tmp_path, controllers):
    case = shared("cases/milan/scenario.toml")
    trial = Trial(load_scenario(case, 0.5), "enaam-plus")
    jammed = list(trial.scenario.network.sites)[::4]
    faults = [fault("wake-fails", f"bs:{site}", 120, 540) for site in jammed]
    faults += [fault("kill", "controller:*", 180)] * (controllers == "die")
    simulate(replace(trial, faults=tuple(faults)), tmp_path / "out")
    checked = audit(case, tmp_path / "out")
    assert checked["uncovered_site_steps"] == 0
    last = (tmp_path / "out/steps.csv").read_text().splitlines()[1 + 65 * 25 : 1 + 66 * 25]
    assert sum(f",{site},asleep," in line for line in last for site in jammed) >= 3


@pytest.mark.parametrize("others", [(), (fault("kill", "controller:c1", 35, 10),)])
def test_a_host_that_lost_its_saved_state_is_kept_awake_by_the_controller(others):
    def wipe(harness):
        del harness.store.records["s1.bs.json"]

    harness = play(
        fault("wake-fails", "bs:s0", 5, 100),
        fault("kill", "bs:s1", 35, 5),
        *others,
        policy=SwapAfterASlot,
        sites=row_of_sites(3),
        cues=[(37, wipe)],
        judged=False,
    )
    assert {row.host for row in rows(harness, "s0")[:11]} == {"s1"}
    assert radio(harness, "s1")[-3:] == "zzz"
