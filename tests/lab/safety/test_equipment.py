"""The faults of disks, watchdogs, sensors and inverters, played in virtual time."""

import pytest
from helpers.stage import Pair, fault, play, radio, rows, said
from support import row_of_sites

from enaam.model.battery import NO_BATTERY, Battery


def faults_said(harness, name, first_minute, last_minute):
    reports = said(harness, name, "telemetry")
    return {body.get("fault") for minute, body in reports if first_minute <= minute <= last_minute}


@pytest.mark.parametrize(
    ("kind", "target", "agent", "text"),
    [
        ("disk-full", "site:s1", "bs:s1", "No space left on device"),
        ("disk-full", "bs:s0", "bs:s0", "the disk is full"),
        ("no-watchdog", "site:s0", "bs:s0", "`enaam watchdog` is not running"),
        ("unreachable", "bs:s1", "bs:s1", "the device does not answer"),
        ("unreachable", "hypervisor:s1", "hypervisor:s1", "the device does not answer"),
        ("unreachable", "energy:s0", "energy:s0", "the device does not answer"),
        ("false-power", "energy:s0", "energy:s0", "implausible consumption: 2,000,000 W"),
    ],
)
def test_a_fault_is_steady_and_named_and_control_resumes_after_it(kind, target, agent, text):
    harness = play(fault(kind, target, 25, 60))
    faults = faults_said(harness, agent, 39, 85)
    assert all(faults)
    assert all(text in each or "disk is full" in each for each in faults)
    assert radio(harness, "s0")[5:9] == "AAAA"
    assert radio(harness, "s0")[-6:] == "zzzzzz"


def test_a_controller_with_a_full_disk_goes_on_and_says_so(caplog):
    assert radio(play(fault("disk-full", "controller:c1", 0)), "s0") == "z" * 18
    assert "cannot save the history" in caplog.text


def test_a_false_full_battery_buys_nothing():
    class KeepsItsCharge(Pair):
        every_step = True

        def battery_floors(self, now, hosts, vms):
            return {site: view.battery_wh or 0.0 for site, view in now.sites.items()}

    sites = row_of_sites(2, battery=Battery(initial=0.4))
    harness = play(fault("false-charge", "energy:s0", 25, 10), policy=KeepsItsCharge, sites=sites)
    assert max(row.battery_wh for row in rows(harness, "s0")) <= 960
    assert "implausible battery level" in faults_said(harness, "energy:s0", 29, 31).pop()


@pytest.mark.parametrize("site", ["s0", "s1"])
def test_without_a_battery_a_silent_inverter_bars_neither_sleeping_nor_hosting(site):
    sites = row_of_sites(2, battery=NO_BATTERY)
    harness = play(fault("unreachable", f"energy:{site}", 0), sites=sites)
    assert radio(harness, "s0") == "z" * 18
    assert faults_said(harness, f"energy:{site}", 0, 180) == {"the device does not answer"}


@pytest.mark.parametrize("others", [(), (fault("kill", "controller:c1", 0),)])
def test_a_site_keeps_the_reserve_that_its_inverter_spends_and_says_so(others):
    sites = row_of_sites(2, battery=Battery(initial=0.52, low=0.5))
    harness = play(fault("low-reserve", "energy:*", 0), *others, sites=sites, steps=36)
    levels_wh = [row.battery_wh for row in rows(harness, "s1")]
    assert 0.45 * 2400 < min(levels_wh) < 0.48 * 2400
    assert levels_wh[8:] == pytest.approx([1200] * 28)
    assert faults_said(harness, "energy:s1", 70, 360) == {
        "the battery fell under the reserve of 50% with the grid up: raise its own minimum"
    }
    assert radio(harness, "s0") == ("A" if others else "z") * 36


def test_an_outage_between_two_readings_is_not_blamed_on_the_inverter():
    sites = row_of_sites(2, battery=Battery(capacity_wh=300, initial=0.3))
    harness = play(fault("grid-outage", "site:s1", 30.5, 5), sites=sites)
    assert min(row.battery_wh for row in rows(harness, "s1")) < 70
    assert faults_said(harness, "energy:s1", 0, 180) == {None}
