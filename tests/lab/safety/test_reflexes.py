import pytest
from helpers.stage import Pair, PairWithReflexes, fault, play, radio, rows, said
from support import row_of_sites

from enaam.controller.policies.registry import find_policy
from enaam.model.battery import Battery

NO_CONTROLLER = fault("kill", "controller:*", 5)


def surge(guest, host):
    return [[0.1, 0.1]] * 2 + [[guest, host]] * 4


def test_reflexes_are_on_for_enaam_plus_alone():
    names = ("always-on", "deta-r", "enaam", "enaam-plus")
    assert [find_policy(name).reflexes for name in names] == [False, False, False, True]


@pytest.mark.parametrize(("policy", "sleep"), [(Pair, "zzzzzz"), (PairWithReflexes, "zzzAAA")])
def test_a_full_host_sends_its_guest_back_without_the_controller(policy, sleep):
    harness = play(NO_CONTROLLER, policy=policy, load=surge(0.5, 0.7), steps=6)
    assert radio(harness, "s0") == sleep


@pytest.mark.parametrize(("policy", "adds"), [(Pair, False), (PairWithReflexes, True)])
def test_a_hypervisor_adds_vms_without_the_controller(policy, adds):
    host = rows(play(NO_CONTROLLER, policy=policy, load=surge(0.1, 0.6), steps=6), "s1")
    assert host[2].edge_served < 0.3
    assert (host[3].edge_served == pytest.approx(0.7)) is adds
    assert (host[3].vms == host[2].vms) is not adds


def test_a_host_in_its_safe_state_has_reflexes_under_any_policy():
    harness = play(fault("kill", "bs:s1", 16, 1), NO_CONTROLLER, load=surge(0.5, 0.7), steps=6)
    assert radio(harness, "s0") == "zzzAAA"
    recalls = [body for _, body in said(harness, "bs:s1", "handoff") if body["kind"] == "recall"]
    assert recalls[0]["reason"].startswith("surge")


@pytest.mark.parametrize("policy", ["enaam", "deta-r", "enaam-plus"])
@pytest.mark.parametrize("loads", [(0.1, 0.2), (0.2, 0.1), (0.7, 0.7)])
def test_in_an_outage_a_site_uses_its_reserve_and_hands_over_before_it_goes_dark(policy, loads):
    class Quick(find_policy(policy)):
        forecaster = "last"

    sites = row_of_sites(2, battery=Battery(600.0, initial=0.6))
    harness = play(
        fault("grid-outage", "site:s1", 15), policy=Quick, load=loads, sites=sites, steps=30
    )
    failing, other = rows(harness, "s1"), rows(harness, "s0")
    dark = radio(harness, "s1").index("-")
    assert failing[dark - 1].battery_wh < 30
    assert failing[dark - 1].host == "s0"
    assert all(row.host for row in failing + other)
    assert min(row.battery_wh for row in other) >= 180 - 1e-6


def test_a_host_that_is_losing_power_recalls_its_guest_without_the_controller():
    sites = row_of_sites(2, battery=Battery(200.0))
    harness = play(NO_CONTROLLER, fault("grid-outage", "site:s1", 6), sites=sites, steps=6)
    assert radio(harness, "s0").index("A") < radio(harness, "s1").index("-")
    assert all(row.host for row in rows(harness, "s0"))
