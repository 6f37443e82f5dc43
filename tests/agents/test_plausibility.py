"""A false reading from a power plant is a fault, and is neither planned on nor counted."""

from dataclasses import replace

import pytest
from helpers.stage import play, said
from hypothesis import given
from hypothesis import strategies as st

from enaam.agents.plausibility import BatteryLevel
from enaam.lab.plant.hardware import Plant
from enaam.model.battery import Battery


def reports_with(monkeypatch, first_minute, last_minute, **false):
    """The energy manager's telemetry by step, if its device reads `false` between those minutes."""
    true = Plant.read_energy

    def read(plant, site, now_s):
        minute = (now_s - plant.latch_s(0)) / 60 + 1
        reading = true(plant, site, now_s)
        return replace(reading, **false) if first_minute <= minute <= last_minute else reading

    monkeypatch.setattr(Plant, "read_energy", read)
    return [body for _, body in said(play(judged=False), "energy:s1", "telemetry")]


@pytest.mark.parametrize(
    ("false", "fault"),
    [
        ({"consumed_w": 2e6}, "implausible consumption: 2,000,000 W"),
        ({"solar_w": 2e6}, "implausible solar power"),
        ({"grid_w": 2e6}, "implausible grid power"),
        ({"battery_wh": 2400.0}, "implausible battery level: 2,400 Wh"),
        ({"battery_wh": 0.0}, "implausible battery level: 0 Wh"),
    ],
)
def test_one_false_reading_costs_one_step_and_is_not_published(monkeypatch, false, fault):
    reports = reports_with(monkeypatch, 35, 45, **false)
    assert [step for step, body in enumerate(reports) if "fault" in body] == [4]
    assert reports[4]["fault"].startswith(fault)
    assert not reports[4].keys() & {"battery_wh", "solar_w", "grid_w", "consumed_w"}


def test_a_gauge_that_stays_at_its_new_level_is_believed_within_an_hour(monkeypatch):
    reports = reports_with(monkeypatch, 35, 999, battery_wh=2400.0)
    assert "fault" in reports[4]
    assert {body.get("battery_wh") for body in reports[10:]} == {2400.0}


@given(
    st.builds(Battery, capacity_wh=st.floats(0, 1e5), efficiency=st.floats(0.5, 1)),
    st.lists(st.tuples(st.floats(-1e4, 1e4), st.floats(0, 1e5), st.booleans()), max_size=30),
)
def test_every_level_that_a_modelled_battery_can_reach_is_believed(battery, steps):
    level, stored_wh = BatteryLevel(battery, 600), battery.initial * battery.capacity_wh
    for step, (surplus_wh, floor_wh, grid) in enumerate(steps):
        stored_wh = battery.balance(stored_wh, surplus_wh, 1 / 6, floor_wh, grid).stored_wh
        level.check(600 * step, stored_wh)  # Raises if it is not.
