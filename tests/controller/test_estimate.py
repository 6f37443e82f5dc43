"""The estimate, beside the ledger of a simulated plant, which knows the truth."""

from dataclasses import replace
from datetime import UTC

import numpy as np
import pytest
from helpers.estimating import estimate
from support import network_of, row_of_sites, scenario_of

import enaam
from enaam.controller.estimate import Estimate, Heard
from enaam.controller.savings import in_words
from enaam.lab.simulate import simulate
from enaam.lab.totals import change_of
from enaam.lab.trial import Trial
from enaam.model.accounts import Account
from enaam.protocols.messages import BsTelemetry, EnergyTelemetry, HypervisorTelemetry
from enaam.runtime.store import MemoryStore
from enaam.scenario.series import Series
from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.tariff import Tariff, day_ahead_prices

STEPS = 144
DAY = np.sin(np.linspace(0, np.pi, STEPS))[:, None]
NETWORK = network_of(row_of_sites(4))
SCENARIO = scenario_of(NETWORK, 0.05 + DAY**2 * [0.2, 0.3, 0.4, 0.25], STEPS, 300 * DAY**6)


def estimated(policy, mode, lives, **options):
    trial = Trial(SCENARIO, policy, forecaster="last")
    estimators, _ = estimate(trial, mode, [("c1", *life) for life in lives], **options)
    return [each.progress for each in estimators]


class AllVmsOnFirstHost(enaam.Policy):
    """Only the radio can then drop work."""

    forecaster = "last"

    def handoffs(self, now):
        return {"s1": "s0"}

    def vms(self, now, hosts):
        return dict.fromkeys(self.cluster.members, enaam.Vms.parse("27@8"))


def with_price_file(scenario, lowest):
    """Hourly prices with two peaks a day, which fall to `lowest` on the first afternoon."""
    hours = np.arange(24 * 5)
    prices = 0.2 + 0.1 * np.sin(hours * np.pi / 6) + 0.02 * np.cos(hours * 2.0)
    prices[24 + 13] = lowest
    series = Series(scenario.run.start_s - 86_400, 3600, ("",), prices[:, None])
    return replace(scenario, tariff=Tariff("EUR", day_ahead_prices(series, 600, UTC)))


@pytest.fixture(scope="module")
def generated():
    return generated_scenario(8, days=2, history_days=5, clusters=2)


@pytest.mark.parametrize("lowest", [None, 0.03], ids=["bands", "price-file"])
def test_the_estimated_saving_is_within_a_point_of_the_ledgers(generated, lowest):
    trial = Trial(generated if lowest is None else with_price_file(generated, lowest))
    live, ledger = estimate(trial, "live")
    shadow, untouched = estimate(trial, "shadow")
    assert untouched["totals"]["cost"] == untouched["baseline"]["cost"]
    for estimators in (live, shadow):
        ours = sum((each.estimate.managed for each in estimators), Account())
        base = sum((each.estimate.baseline for each in estimators), Account())
        for name in ("cost", "consumed_kwh"):
            saving = -change_of(ledger["totals"], ledger["baseline"], name)[1]
            assert saving > 0.1
            assert 1 - getattr(ours, name) / getattr(base, name) == pytest.approx(saving, abs=0.01)


@pytest.mark.parametrize("lowest", [0.03, -0.2])
def test_a_battery_that_ends_fuller_is_worth_the_lowest_price_and_is_never_a_debt(lowest):
    trial = Trial(with_price_file(scenario_of(NETWORK, 0.1, STEPS, 600.0), lowest), "always-on")
    (estimator,), ledger = estimate(trial, "live")
    assert ledger["totals"]["grid_kwh"] == 0
    worth = 4 * 0.3 * 2.4 * max(lowest, 0)  # Four batteries of 2.4 kWh go from 70% to full.
    assert ledger["totals"]["unrounded"]["cost"] == pytest.approx(-worth)
    assert estimator.progress.totals.cost == pytest.approx(-worth)


@pytest.mark.parametrize("mode", ["live", "shadow"])
def test_what_the_meter_shows_beyond_the_model_counts_for_both_sides(mode):
    life = [(0, 36, MemoryStore(), True)]
    (plain,) = estimated("enaam", mode, life)
    (cooled,) = estimated("enaam", mode, [(0, 36, MemoryStore(), True)], unmodelled_w=50.0)
    extra_kwh = 4 * 0.05 * plain.steps / 6
    for side in ("totals", "baseline"):
        more = getattr(cooled, side).consumed_kwh - getattr(plain, side).consumed_kwh
        assert more == pytest.approx(extra_kwh, rel=0.01)


def test_sites_count_for_the_share_served_by_their_capacity_as_in_the_ledger():
    small, large = row_of_sites(2)
    network = network_of([small, replace(large, capacity_per_hour=9.0)], range_m=1)
    load = np.where(np.arange(STEPS)[:, None] % 6 < 3, [0.1, 0.3], [1.5, 0.3])
    trial = Trial(scenario_of(network, load, STEPS), "enaam", forecaster="last")
    (estimator,), ledger = estimate(trial, "live")
    assert 0.8 < ledger["totals"]["edge_served"] < 0.9
    served = estimator.progress.totals.edge_served
    assert served == pytest.approx(ledger["totals"]["edge_served"], abs=0.001)


@pytest.fixture(scope="module")
def truth():
    summary = simulate(Trial(SCENARIO, "enaam", forecaster="last"))
    return summary["totals"], summary["baseline"]


@pytest.mark.parametrize("mode", ["live", "shadow"])
def test_the_estimate_is_close_to_what_both_policies_really_use(truth, mode):
    (report,) = estimated("enaam", mode, [(0, STEPS, MemoryStore(), True)])
    assert truth[0]["consumed_kwh"] < 0.9 * truth[1]["consumed_kwh"]
    for ours, real in zip((report.totals, report.baseline), truth, strict=True):
        # It leaves out the first step, which at night is worth 0.11 kWh, or 0.017 EUR.
        assert 0 <= real["consumed_kwh"] - ours.consumed_kwh <= 2 * 0.11
        assert ours.edge_served == pytest.approx(real["edge_served"], abs=0.001)
    # Live, the baseline's batteries also follow an estimated split of each host's load.
    sides = list(zip((report.totals, report.baseline), truth, strict=True))
    for ours, real in sides if mode == "shadow" else sides[:1]:
        for name, step in (("grid_kwh", 0.11), ("cost", 0.017)):
            assert 0 <= real[name] - getattr(ours, name) <= 2 * step
    saving = -change_of(*truth, "cost")[1]
    assert 1 - report.totals.cost / report.baseline.cost == pytest.approx(saving, abs=0.01)


def test_always_on_saves_nothing():
    (report,) = estimated("always-on", "live", [(0, STEPS, MemoryStore(), True)])
    assert report.totals.consumed_kwh == pytest.approx(report.baseline.consumed_kwh, rel=1e-3)
    assert report.totals.cost == pytest.approx(report.baseline.cost, rel=1e-3)


def test_the_count_outlives_a_restart_and_reaches_a_late_standby(truth):
    store = MemoryStore()
    lives = [(0, 70, store, True), (71, STEPS, store, True), (100, STEPS, MemoryStore(), False)]
    _, restarted, standby = estimated("enaam", "live", lives)
    assert restarted.steps == standby.steps == STEPS - 1
    assert restarted.totals.consumed_kwh == pytest.approx(truth[0]["consumed_kwh"], abs=0.11)
    assert standby.totals.cost == pytest.approx(restarted.totals.cost, rel=1e-3)


def test_the_estimate_never_says_all_was_served_after_a_host_was_full():
    load = np.full((STEPS, 4), 0.1)
    load[40, 1] = 1.0
    trial = Trial(scenario_of(NETWORK, load, STEPS), AllVmsOnFirstHost)
    (estimator,), ledger = estimate(trial, "live")
    assert ledger["totals"]["edge_served"] < 1
    assert estimator.progress.totals.edge_served < 1
    assert "served 100.00% against" not in in_words([estimator])


@pytest.mark.parametrize("trouble", [{"mode": "held"}, {"fault": "hung"}])
def test_a_held_or_faulty_site_counts_for_neither_side(trouble):
    def steps_counted(**fields):
        estimate = Estimate()
        for time_s in (600.0, 1200.0):
            common = {"time": time_s, "site": "s0"}
            heard = Heard(
                BsTelemetry(radio="awake", offered=0.1, carried=0.1, **common),
                EnergyTelemetry(battery_wh=900.0, **common),
                HypervisorTelemetry(vms="4@8", **common, **fields),
            )
            estimate.add(NETWORK, SCENARIO.tariff, time_s, {"s0": heard}, {})
        return estimate.steps, estimate.baseline.consumed_wh > 0

    assert (steps_counted(), steps_counted(**trouble)) == ((1, True), (0, False))
