"""The estimator, which splits a host's load among the sites whose users it carries."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import START_S, network_of, row_of_sites, scenario_of

import enaam
from enaam.controller.forecast.base import ForecastTask
from enaam.controller.forecast.pooled.forecaster import Pooled
from enaam.controller.loads import LoadEstimator
from enaam.lab.simulate import simulate
from enaam.lab.trial import Trial
from enaam.protocols.messages import BsTelemetry

NETWORK = network_of(row_of_sites(3), range_m=1000)


class Fixed(enaam.Forecaster):
    def __init__(self, means, margins):
        self.means, self.margins = np.array([means]), np.array([margins])

    def fit(self, start_s, history):
        pass

    def observe(self, time_s, values):
        pass

    def predict(self, time_s, steps):
        return self.means

    def quantile(self, time_s, steps, level):
        return self.means + self.margins


def split(carried, means, margins=(0.03,) * 3, network=NETWORK, known=3, leased=None, **more):
    """`s0` hosts the other two."""
    host = BsTelemetry(
        time=START_S, site="s0", radio="awake", carried=carried, guests=("s1", "s2"), **more
    )
    estimator = LoadEstimator(network, list(network.sites)[:known])
    forecaster = Fixed(means[:known], margins[:known])
    return estimator.update(START_S, {"s0": host}, leased or {}, forecaster)


LOADS = st.lists(st.floats(0, 1), min_size=3, max_size=3)


@given(st.floats(0, 0.97), LOADS, LOADS, st.floats(1, 3), st.floats(0.2, 5))
def test_estimates_are_not_negative_and_add_up_to_the_reading(busy, means, margins, cost, size):
    sites = dict(NETWORK.sites, s1=replace(NETWORK.sites["s1"], capacity_per_hour=size))
    found = split(busy, means, margins, replace(NETWORK, sites=sites, guest_cost=cost))
    assert (found.load >= 0).all()
    assert found.load @ [1, cost * size, cost] == pytest.approx(busy, abs=1e-6)
    assert ((found.certainty > 0) & (found.certainty < 1)).all()
    assert found.dropped.sum() == pytest.approx(0, abs=1e-9)


def test_the_least_predictable_site_takes_most_of_an_error():
    found = split(0.7, (0.2, 0.2, 0.2), margins=(0.01, 0.2, 0.01))
    assert found.load[1] > 0.29
    assert not found.unexplained.any()


def test_a_full_radio_is_a_lower_bound_and_drops_some_load():
    found = split(1.0, (0.2, 0.2, 0.2))
    assert found.load.sum() > 1.1
    assert found.dropped.sum() == pytest.approx(found.load.sum() - 1)
    assert found.unexplained.all()


def test_a_jump_may_be_any_one_sites():
    found = split(0.9, (0.1, 0.1, 0.1))
    assert found.unexplained.all()
    assert (found.load + 2 * found.spread > 0.7).all()


def test_a_guest_that_is_not_heard_counts_as_its_lease_says():
    found = split(0.6, (0.1, 0.1, 0.0), known=2, leased={"s2": 0.4})
    assert found.load == pytest.approx([0.1, 0.1])
    assert found.unheard[0] == pytest.approx(0.4)


def test_nothing_is_learnt_from_a_period_in_which_guests_came_or_went():
    assert not split(0.5, (0.2, 0.2, 0.2), mixed=True).certainty.any()


def test_estimates_do_not_narrow_the_forecasters_quantiles():
    def width(certainty):
        task = ForecastTask("load", (NETWORK.sites["s0"],), NETWORK.timing, "UTC", 9)
        forecaster, random = Pooled(task), np.random.default_rng(0)
        for step in range(4 * 144):
            load = 0.3 * np.exp(0.15 * np.sqrt(certainty) * random.normal(size=1))
            forecaster.observe_estimates(START_S + 600 * step, load, np.array([certainty]))
        time_s = START_S + 4 * 86_400
        return (forecaster.quantile(time_s, 1, 0.95) - forecaster.predict(time_s, 1)).item()

    assert width(0.25) == pytest.approx(width(1.0), rel=0.25)


def test_a_policy_sees_no_reading_of_a_sleeper_but_an_estimate_that_follows_its_host():
    seen = []

    class Watcher(enaam.Policy):
        forecaster, every_step = "last", True

        def handoffs(self, now):
            seen.append((now.sites["s0"].offered, now.last_load.sum(), now.load(1).sum()))
            return {"s0": "s1"}

    load = np.repeat([[0.1, 0.1], [0.3, 0.1]], 6, axis=0)
    simulate(Trial(scenario_of(network_of(row_of_sites(2)), load, steps=12), Watcher))
    # s0 has 0.3 and s1 0.1, but their radio cannot say whose the rise was.
    assert seen[-1] == pytest.approx((0.2, 0.4, 0.4))
