from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from enaam.agents.plausibility import LEAST_LIMIT_W
from enaam.controller.forecast.registry import fit_forecaster
from enaam.lab.simulate import simulate
from enaam.lab.studies.paper import forecasts
from enaam.lab.studies.paper.bench import Bench, Case, CaseResult, Saving, solar_w
from enaam.lab.studies.paper.compare import comparison
from enaam.lab.studies.paper.day import MAX_PROFILES, Profiles
from enaam.lab.studies.paper.experiments import Study, deal, plan
from enaam.lab.trial import Trial

WAVE = 0.5 - 0.4 * np.cos(np.arange(48) / 48 * 2 * np.pi)
LOAD = np.column_stack([WAVE, 0.4 * np.roll(WAVE, 9)])
SUN_W = solar_w(np.maximum(WAVE - 0.5, 0)[:, None])
PAIR = Case("enaam", True, 5.0, 0.0, 2, ((1, 0), (0, 0)))


def bench_of(load):
    """With the last value as its forecaster, whose errors show any mix-up of sites."""
    fitted = [
        fit_forecaster(
            "last",
            forecasts._task(quantity, day.shape[1], 0, print),
            forecasts.HISTORY_START_S,
            np.tile(day, (forecasts.HISTORY_DAYS, 1)),
        )
        for quantity, day in (("load", load), ("solar", SUN_W))
    ]
    return Bench(load, SUN_W, *fitted, seed=0)


def test_shared_forecasters_give_the_result_of_an_ordinary_simulation():
    bench = bench_of(LOAD)
    day, _, asleep_share = bench.play(PAIR)
    summary = simulate(Trial(bench.scenario(PAIR), "enaam", forecaster="last"))
    totals, always_on = summary["totals"], summary["baseline"]
    assert asleep_share == totals["asleep_share"] > 0
    assert day.served == pytest.approx(totals["edge_served"], abs=1e-5)
    for saving, kwh in zip(day[:2], (totals["peak_kwh"], always_on["consumed_kwh"]), strict=True):
        assert saving == pytest.approx(1 - totals["consumed_kwh"] / kwh, abs=0.002)


def test_the_agents_believe_the_papers_sun(caplog):
    assert SUN_W.max() > LEAST_LIMIT_W
    bench_of(LOAD).play(PAIR)
    assert caplog.messages == []


@pytest.mark.parametrize(("vm_max_mb", "vms_w"), [(5, 27 * 4.96), (10, 13 * 7.84 + 4.96)])
def test_a_full_site_saves_what_the_papers_table_says(vm_max_mb, vms_w):
    case = replace(PAIR, vm_max_mb=vm_max_mb, eta=1.0, cluster_size=1, sites=((0, 0),))
    hour = bench_of(np.ones((48, 1))).play(case).hours[-1]
    assert hour.against_peak == pytest.approx(1 - (16.704 + vms_w) / 286.704, abs=1e-4)
    assert hour.served == pytest.approx(1)


@given(st.integers(1, 10), st.integers(1, MAX_PROFILES), st.integers(0, 2**32 - 1))
def test_every_cluster_size_faces_the_same_mix_of_profiles(size, loads, seed):
    sites = deal(size, loads, 3, seed)
    assert 24 <= len(sites) <= 90
    assert len(sites) % size == 0
    assert Counter(load for load, _ in sites) == dict.fromkeys(range(loads), len(sites) // loads)


def test_the_table_finds_thresholds_and_gains_in_the_curves():
    def outcome(case):
        saving = 0.55 - 0.2 * case.eta + 0.02 * (case.cluster_size - 1)
        saving -= 0.4 * (case.policy == "deta-r")
        return CaseResult(Saving(saving, saving / 2, 0.9 + case.eta / 10), (), 0.0)

    cases, profiles = dict(plan(2, 1, 0)), Profiles(LOAD, "here")
    outcomes = {point: outcome(case) for point, case in cases.items()}
    sections = comparison(Study(profiles, profiles, 0, "lstm", [], cases, outcomes))
    _, savings, alone, together, gains = sections.values()
    assert savings[1] == ("ENAAM, 10 MB", "69%", "55.0%", "27.5%", "90.0%")
    assert alone[0] == ("ENAAM, 5 MB", "0.4", "0.2 (51.0%)", "25.5%", "92.0%")
    assert alone[-1].measured == "none (15.0%)"
    assert together[0].measured == "0.7 (51.0%)"
    assert gains[0][1:] == ("+9", "+10.0", "+5.0", "95.0%")
    assert gains[2][1:] == ("+16", "+18.0", "+9.0", "90.0%")


def test_the_lstm_is_scored_on_a_wave_better_than_the_last_value():
    pytest.importorskip("torch")
    lstm, last = forecasts.errors("load", Profiles(LOAD, "here"), 0, lstm=True)
    step = np.sqrt(np.mean((WAVE - np.roll(WAVE, 1)) ** 2)) / 0.8
    assert (lstm.forecaster, last.forecaster) == ("lstm", "last")
    assert last.rmse[0] == pytest.approx(step, rel=0.03)
    assert lstm.rmse[2] < last.rmse[2] / 2
