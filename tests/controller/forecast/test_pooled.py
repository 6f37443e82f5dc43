import pickle

import numpy as np
import pytest
from support import START_S

from enaam.controller.forecast.pooled.solar_profile import clear_sky
from enaam.controller.forecast.registry import fit_forecaster
from enaam.lab.studies.backtest import score
from enaam.model.site import Site

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def at(row):
    return START_S + 600 * row


def play(forecaster, values, first):
    for row, readings in enumerate(values, first):
        forecaster.observe(at(row), readings)


def sunshine_w(days, clearness=1.0):
    """A panel at the test sites that a wall shades until 08:00 UTC."""
    times = (at(np.arange(days * 144)) + 300) / 86400
    power_w = 900 * clear_sky(times, np.array([45.0]), np.array([9.0]))
    power_w[times % 1 < 8 / 24] *= 0.3
    return power_w * np.repeat(np.broadcast_to(clearness, days), 144)[:, None]


def test_it_learns_the_day_from_telemetry_alone(task_of, traffic):
    forecaster = fit_forecaster("pooled", task_of(), START_S, np.empty((0, 4)))
    play(forecaster, traffic(3), 0)
    assert forecaster.predict(at(432), 144) == pytest.approx(traffic(1, noise=0), rel=0.2)


def test_it_learns_that_weekends_differ(task_of, traffic):
    values = traffic(24)
    values[np.arange(len(values)) // 144 % 7 < 2] *= 0.4  # The first day is a Saturday.
    forecaster = fit_forecaster("pooled", task_of(), START_S, values[: 21 * 144])
    saturday, _, monday = forecaster.predict(at(21 * 144), 432).reshape(3, 144, 4)[:, 48:]
    assert saturday.mean() / monday.mean() == pytest.approx(0.4, abs=0.1)


def test_a_site_with_no_history_borrows_the_others_day(task_of, traffic):
    history, truth = traffic(5), traffic(1, noise=0) * [3, 1, 1, 1]
    history[:, 0] = np.nan
    forecaster = fit_forecaster("pooled", task_of(), START_S, history)
    width = forecaster.quantile(at(720), 1, 0.95) / forecaster.predict(at(720), 1)
    assert width[0, 0] > width[0, 1:].max()
    play(forecaster, truth[:6], 720)
    assert forecaster.predict(at(726), 100)[:, 0] == pytest.approx(truth[6:106, 0], rel=0.15)


def test_a_site_that_sleeps_every_night_keeps_its_night(task_of, traffic):
    values = traffic(12)
    values[(np.arange(len(values)) % 144 < 36) & (np.arange(len(values)) >= 432), 0] = np.nan
    forecaster = fit_forecaster("pooled", task_of(), START_S, values[: 11 * 144])
    play(forecaster, values[11 * 144 :][:18], 11 * 144)
    night = forecaster.predict(at(11 * 144 + 18), 18)
    assert night == pytest.approx(traffic(1, noise=0)[18:36], rel=0.15)


def test_years_of_silence_keep_the_day_and_widen_the_quantiles(task_of, traffic):
    forecaster = fit_forecaster("pooled", task_of(), START_S, traffic(7))
    later = 144 * 364 * 6
    assert forecaster.predict(at(later), 144) == pytest.approx(traffic(1, noise=0), rel=0.2)
    soon, late = (forecaster.quantile(at(row), 1, 0.95) for row in (7 * 144, later))
    assert (late > soon).all()
    play(forecaster, 2 * traffic(5), later)
    forecast = forecaster.predict(at(later + 720), 144)
    assert forecast.mean() == pytest.approx(2 * traffic(1).mean(), rel=0.15)


def test_it_goes_on_learning_after_its_clock_is_set_back(task_of, traffic):
    forecaster = fit_forecaster("pooled", task_of(), at(144 * 70), traffic(3))
    play(forecaster, 2 * traffic(2), 0)
    assert forecaster.predict(at(288), 3) == pytest.approx(2 * traffic(1, noise=0)[:3], rel=0.25)


def test_quantiles_recover_when_the_noise_triples(task_of, traffic):
    values = np.vstack([traffic(7, noise=0.05), traffic(5, noise=0.15, seed=1)])
    result = score("pooled", task_of(), START_S, values, train_share=8 / 12)
    assert result.coverage[0.95] == pytest.approx(0.95, abs=0.02)


def test_its_state_stays_the_same_size(task_of, traffic):
    forecaster = fit_forecaster("pooled", task_of(), START_S, traffic(2))
    size = len(pickle.dumps(forecaster))
    play(forecaster, traffic(6), 288)
    assert len(pickle.dumps(forecaster)) < 1.1 * size


@pytest.mark.parametrize(("lat", "lon"), [(45.5, 9.2), (-33.9, 151.2), (69.6, -150.0)])
def test_the_clear_sky_matches_pvlib(lat, lon):
    import pandas as pd
    import pvlib

    times_s = START_S + np.arange(0, 20 * 365 * 86400, 1_000_003)
    sun = pvlib.solarposition.get_solarposition(
        pd.to_datetime(times_s, unit="s", utc=True), lat, lon
    )
    expected = pvlib.clearsky.haurwitz(sun.zenith).ghi.to_numpy() / 1000
    ours = clear_sky(times_s / 86400, np.array([lat]), np.array([lon]))[:, 0]
    assert ours == pytest.approx(expected, abs=0.002)


def test_it_learns_a_panels_shade_and_gives_nothing_at_night(task_of):
    forecaster = fit_forecaster("pooled", task_of("solar", 1), START_S, sunshine_w(8))
    forecast, truth = forecaster.predict(at(8 * 144), 144), sunshine_w(9)[-144:]
    assert np.abs(forecast - truth).mean() < 0.05 * truth.mean()
    assert not forecast[truth == 0].any()


def test_after_a_dull_spell_the_forecast_returns_to_the_mean(task_of):
    clearness = np.repeat([1.0, 0.3, 0.9, 1.0, 0.4, 1.0, 0.3], 2)
    history, clear = sunshine_w(14, clearness)[:-72], sunshine_w(17)[14 * 144 - 72 :]
    forecaster = fit_forecaster("pooled", task_of("solar", 1), START_S, history)
    noons = forecaster.predict(at(len(history)), 433)[::144, 0] / clear[:433:144, 0]
    assert noons[0] == pytest.approx(0.3, abs=0.06)
    assert noons[0] < noons[1] < noons[3] == pytest.approx(0.7, abs=0.12)


def test_with_no_history_solar_follows_the_panels_size(task_of):
    sites = [Site(f"s{kwp}", 45, 9, pv_kwp=kwp) for kwp in (0, 1, 2)]
    forecaster = fit_forecaster("pooled", task_of("solar", sites), START_S, np.empty((0, 3)))
    none, one, two = forecaster.predict(START_S, 144).max(axis=0)
    assert none == 0 and 300 < one < 900 and two == pytest.approx(2 * one)
    assert not forecaster.quantile(START_S, 144, 0.995)[:, 0].any()
