import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from enaam.controller.policies.plus.battery import Terms, plan_batteries
from enaam.model.battery import NO_BATTERY, Battery

HOURS = 0.5


def follow(battery, stored_wh, surplus_wh, prices, end_price=0.0, grid_max_w=np.inf):
    """The cost of obeying the plan, and the level after each step."""
    terms = Terms(battery.wear_per_kwh, grid_max_w)
    plan = plan_batteries([battery], surplus_wh[:, None], prices, HOURS, end_price, terms=terms)
    cost, levels_wh = 0.0, []
    for step, (energy_wh, price) in enumerate(zip(surplus_wh, prices, strict=True)):
        floor_wh = plan.floors_wh(step, np.array([stored_wh]))[0]
        flows = battery.balance(stored_wh, energy_wh, HOURS, floor_wh, grid_max_w=grid_max_w)
        cost += battery.wear_per_kwh * battery.efficiency * max(stored_wh - flows.stored_wh, 0)
        cost, stored_wh = cost + price * flows.grid_wh, flows.stored_wh
        levels_wh.append(stored_wh)
    return cost - end_price * stored_wh, np.array(levels_wh)


def optimum(battery, stored_wh, surplus_wh, prices, end_price, grid_max_w):
    """The same problem for HiGHS, in grid energy, charge and discharge by step."""
    steps = len(prices)
    eye, running = np.eye(steps), np.tri(steps)
    gain = np.hstack([0 * eye, running * battery.efficiency, -running / battery.efficiency])
    room = [battery.capacity_wh - stored_wh] * steps + [stored_wh - battery.reserve_wh] * steps
    result = linprog(
        np.concatenate([prices, np.zeros(steps), np.full(steps, battery.wear_per_kwh)])
        - end_price * gain[-1],
        np.vstack([np.hstack([-eye, eye, -eye]), gain, -gain]),
        np.concatenate([surplus_wh, room]),
        bounds=[(0, grid_max_w * HOURS)] * steps + [(0, battery.max_w * HOURS)] * (2 * steps),
        method="highs",
    )
    return result.fun - end_price * stored_wh


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_the_plan_costs_what_the_linear_programme_does(seed):
    rng = np.random.default_rng(seed)
    battery = Battery(
        capacity_wh=rng.uniform(200, 5000),
        low=rng.uniform(0, 0.6),
        efficiency=rng.choice([0.8, 0.95, 1.0]),
        max_w=rng.uniform(50, 2000),
        wear_per_kwh=rng.choice([0.0, 0.02, 0.15]),
    )
    stored_wh = rng.uniform(battery.reserve_wh, battery.capacity_wh)
    sun_wh = np.maximum(np.sin(np.arange(48) / 7.6 + rng.uniform(0, 6)), 0) * rng.uniform(0, 500)
    surplus_wh = sun_wh - rng.uniform(40, 100, 48)
    prices = rng.choice(rng.uniform(0, 0.5, rng.choice([1, 2, 48])), 48)
    problem = battery, stored_wh, surplus_wh, prices, rng.choice([0.0, 0.9 * prices.min()])
    problem += (rng.choice([np.inf, 250.0, 600.0]),)
    assert follow(*problem)[0] == pytest.approx(optimum(*problem), rel=1e-6, abs=1e-4)


def test_room_is_kept_for_the_most_negative_price():
    battery = Battery(capacity_wh=1000, low=0.0, max_w=2400)
    prices = np.array([0.2, -0.01, -0.3, 0.2, 0.2])
    _, levels_wh = follow(battery, 0.0, np.full(5, -50.0), prices)
    assert levels_wh[:3].tolist() == pytest.approx([0, 0, 1000])


def test_under_a_negative_price_it_buys_before_the_sun_takes_the_room():
    battery = Battery(capacity_wh=1000, low=0.0, efficiency=1.0, max_w=1400)
    prices = np.array([-0.2] * 6 + [0.2] * 2)
    cost, _ = follow(battery, 0.0, np.full(8, 200.0), prices)
    assert cost == pytest.approx(-0.2 * (500 + 100))


def test_a_price_for_exports_makes_room_for_the_sun_worth_less():
    battery = Battery(capacity_wh=1000, low=0.0, efficiency=1.0, max_w=4000)
    surplus_wh = np.zeros((3, 4, 1))
    surplus_wh[1:, :, 0] = (-1000, 1500, 1500, 1500), (-1000, -1000, -1000, -1000)
    floors_wh = [
        plan_batteries(
            [battery], surplus_wh, np.array([0.1, 0.3, 0.3]), HOURS, terms=Terms(exports=export)
        ).floors_wh(0, np.zeros(1))[0]
        for export in (0.0, 0.08)
    ]
    assert floors_wh == [0, 1000]


def test_a_battery_under_its_reserve_is_refilled_at_any_price():
    battery = Battery()
    _, levels_wh = follow(battery, 0.0, np.full(6, -50.0), np.array([9.0] * 3 + [0.1] * 3))
    assert levels_wh[0] == pytest.approx(battery.max_w * HOURS * battery.efficiency)
    assert levels_wh[1:].min() >= battery.reserve_wh - 1e-9


@pytest.mark.parametrize(("dull_skies", "bought"), [(1, False), (3, True)])
def test_it_buys_ahead_only_when_a_dull_day_is_likely_enough(dull_skies, bought):
    battery = Battery(capacity_wh=1000, low=0.0, max_w=4000)
    surplus_wh = np.zeros((3, 4, 1))
    surplus_wh[1] = 1500.0
    surplus_wh[1, :dull_skies] = -400.0
    plan = plan_batteries([battery], surplus_wh, np.array([0.15, 0.3, 0.3]), HOURS)
    floor_wh = plan.floors_wh(0, np.zeros(1))[0]
    assert floor_wh == pytest.approx(400 / battery.efficiency if bought else 0)


def test_sites_planned_together_get_the_plans_that_they_get_alone():
    rng = np.random.default_rng(0)
    batteries = [Battery(), NO_BATTERY, Battery(capacity_wh=500, efficiency=0.8)]
    surplus_wh, prices = rng.uniform(-100, 80, (48, 3)), rng.uniform(-0.05, 0.4, 48)
    together = plan_batteries(batteries, surplus_wh, prices, HOURS)
    for site, battery in enumerate(batteries):
        alone = plan_batteries([battery], surplus_wh[:, [site]], prices, HOURS)
        assert np.array_equal(alone.buy_to_wh[:, 0], together.buy_to_wh[:, site])
        assert np.array_equal(alone.keep_to_wh[:, 0], together.keep_to_wh[:, site])
    assert together.buy_to_wh[:, 0].max() > batteries[0].reserve_wh
