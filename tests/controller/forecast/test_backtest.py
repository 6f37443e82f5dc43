import csv
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, START_S, enaam, network_of, row_of_sites, scenario_of, shared

from enaam.controller.forecast.base import Forecaster
from enaam.controller.forecast.simple import Last
from enaam.lab.studies import backtest as module
from enaam.lab.studies.backtest import backtest, score
from enaam.model.errors import InputError
from enaam.scenario.loading.load import load_scenario


@pytest.fixture(scope="module")
def squares():
    """Three other squares of Milan over 62 days, Christmas included."""
    start_s, load = 1_383_260_400.0, np.full((62 * 144, 3), np.nan)
    for column, square in enumerate((4159, 4556, 5161)):
        with shared(f"formats/traffic/ts_full_square_{square}.csv").open() as file:
            for row in csv.DictReader(file):
                load[int(int(row["time_ms"]) / 1000 - start_s) // 600, column] = row["internet"]
    return start_s, load / np.nanmax(load, axis=0)


def test_errors_on_a_ramp_are_those_worked_out_by_hand(task_of):
    ramp = np.repeat(np.arange(21.0), 3)[:, None] * [1, 5, 0]
    ramp[40, 0] = np.nan
    result = score("last", task_of(sites=3), START_S, ramp)
    assert result.rmse == pytest.approx((1 / 20, 2 / 20, 3 / 20), rel=0.05)
    assert result.coverage == {}


def test_coverage_is_the_share_of_steps_under_the_quantile(task_of):
    class Uniform(Last):
        def quantile(self, time_s, steps, level):
            return np.full((steps, 4), level)

    values = np.random.default_rng(0).random((1500, 4))
    coverage = score(Uniform, task_of(), START_S, values).coverage
    assert coverage == pytest.approx({0.5: 0.5, 0.95: 0.95, 0.995: 0.995}, abs=0.025)


def test_a_forecaster_is_shown_only_the_past(task_of):
    class Watcher(Last):
        def fit(self, start_s, history):
            assert history.base is None
            self.latest_s = history[-1, 0]

        def observe(self, time_s, values):
            assert values.base is None and values[0] == time_s
            self.latest_s = time_s

        def predict(self, time_s, steps):
            assert self.latest_s == time_s - 600
            return time_s + 600.0 * np.arange(steps)[:, None]

    times_s = START_S + 600.0 * np.arange(1, 100)[:, None]
    assert score(Watcher, task_of(sites=1), START_S + 600, times_s).rmse == (0, 0, 0)


def test_a_large_network_is_forecast_cluster_by_cluster(traffic, monkeypatch):
    scenario = scenario_of(network_of(row_of_sites(4), clusters=2), traffic(2), steps=288)
    (whole,) = backtest(scenario, ["last"], ["load"])
    sizes = []

    class Counting(Last):
        def fit(self, start_s, history):
            sizes.append(history.shape[1])
            super().fit(start_s, history)

    monkeypatch.setattr(module, "MAX_SITES_TOGETHER", 3)
    assert backtest(scenario, [Counting], ["load"])[0].rmse == pytest.approx(whole.rmse)
    assert sizes == [2, 2]


def test_a_fallback_is_not_passed_off_as_the_forecaster(task_of, traffic):
    assert score("lstm", task_of(), START_S, traffic(1)).fell_back
    assert not score("pooled", task_of(), START_S, traffic(1)).fell_back


class Flat(Last):
    def predict(self, time_s, steps):
        return np.zeros(steps)


@pytest.mark.parametrize(
    ("kind", "rows", "share", "message"),
    [
        (Flat, 144, 0.5, r"Flat gave shape \(9,\)"),
        (Forecaster, 144, 0.5, "Define fit, observe, predict"),
        ("last", 12, 0.67, "leaves 2 slots"),
        ("last", 144, 67, "share for training"),
        ("last", 144, np.nan, "share for training"),
    ],
)
def test_bad_input_gets_a_clear_error(kind, rows, share, message, task_of, traffic):
    with pytest.raises(InputError, match=message):
        score(kind, task_of(), START_S, traffic(1)[:rows], share)


def test_pooled_matches_boosted_trees_on_milan():
    milan = load_scenario(shared("cases/milan/scenario.toml"))
    last, pooled = backtest(milan, ["last", "pooled"], ["load"])
    assert last.rmse == pytest.approx((0.066, 0.085, 0.104), abs=0.0005)
    assert np.all(np.array(pooled.rmse) <= (0.057, 0.067, 0.074))
    assert 0.93 <= pooled.coverage[0.95] <= 0.97


@pytest.mark.parametrize(
    ("days", "share", "step_s"),
    [(62, 50 / 62, 600), (12, 5 / 12, 600), (62, 0.67, 3600)],
    ids=["over Christmas", "five days of history", "hourly steps"],
)
def test_pooled_leads_and_is_calibrated_on_other_traffic(days, share, step_s, squares, task_of):
    start_s, load = squares
    load = load[: days * 144].reshape(-1, step_s // 600, 3).mean(axis=1)
    task = replace(task_of(sites=3, step_s=step_s, start_s=start_s), timezone="Europe/Rome")
    pooled, *others = (score(k, task, start_s, load, share) for k in ("pooled", "seasonal", "last"))
    assert all(np.all(np.array(pooled.rmse) < other.rmse) for other in others)
    assert 0.93 <= pooled.coverage[0.95] <= 0.97


def test_the_command_scores_the_manuals_example_on_the_demo(tmp_path):
    example = (ROOT / "docs/python.md").read_text().split("```python\n")[1].split("```")[0]
    (tmp_path / "mine.py").write_text(example)
    done = enaam(
        "forecast", "--forecaster", "mine.py:Smoothed", "--forecaster", "last", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in done.stdout.splitlines() if line.startswith(("Smo", "last"))]
    assert [row[0] for row in rows] == ["Smoothed", "last"] * 2
    assert all(0 < float(row[1]) < float(row[3]) < 1 for row in rows)
    assert "Generated load" in done.stdout


def test_the_command_refuses_an_unknown_forecaster():
    done = enaam("forecast", "--forecaster", "lsmt")
    assert done.returncode == 2 and "Did you mean lstm?" in done.stderr
