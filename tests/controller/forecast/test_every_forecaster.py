import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import START_S

from enaam.controller.forecast import lstm
from enaam.controller.forecast.base import ForecastTask
from enaam.controller.forecast.registry import NAMES, fit_forecaster
from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.model.timing import Timing

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module", autouse=True)
def short_training():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lstm, "_UPDATES", 20)
        yield


def forecasts(forecaster, values, first):
    made = []
    for row in range(first, len(values)):
        time_s = START_S + 600 * row
        made.append([forecaster.predict(time_s, 9), forecaster.quantile(time_s, 9, 0.95)])
        forecaster.observe(time_s, values[row])
    return np.array(made)


@pytest.mark.parametrize("quantity", ["load", "solar"])
@pytest.mark.parametrize("name", NAMES)
def test_changing_the_future_changes_no_earlier_forecast(name, quantity, task_of, traffic):
    values = traffic(5) * (1000 if quantity == "solar" else 1)
    changed = values.copy()
    changed[500:] *= 1.5
    before, after = (
        forecasts(fit_forecaster(name, task_of(quantity), START_S, x[:432]), x[:660], 432)
        for x in (values, changed)
    )
    assert np.array_equal(before[: 501 - 432], after[: 501 - 432])
    assert not np.array_equal(before, after)


@pytest.mark.parametrize("name", NAMES)
def test_neither_pickling_nor_asking_changes_later_forecasts(name, task_of, traffic):
    values = traffic(5)[:480]
    fitted = fit_forecaster(name, task_of(), START_S, values[:432])
    copy = pickle.loads(pickle.dumps(fitted))
    fitted.predict(START_S + 600 * 432, 300)[:] = -1
    assert np.array_equal(forecasts(fitted, values, 432), forecasts(copy, values, 432))


readings = st.floats(0, 2000) | st.sampled_from([np.nan, np.inf, -3.0, 0.0, 1e11, 1e300])
jumps = st.sampled_from([1, 1, 1, 2, 40, 144, 2000, 400_000, 0, -500])


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=25)
@given(
    quantity=st.sampled_from(["load", "solar"]),
    step_s=st.sampled_from([60.0, 420.0, 600.0, 3600.0, 86400.0]),
    lat=st.sampled_from([-89.0, 0.0, 45.0, 78.0]),
    rows=st.lists(st.tuples(jumps, readings, readings), max_size=25),
    steps=st.integers(0, 40),
)
def test_forecasts_are_finite_and_ordered_whatever_arrives(
    name, quantity, step_s, lat, rows, steps
):
    sites = (Site("a", lat, 170.0), Site("b", lat, 170.1, pv_kwp=0.0))
    task = ForecastTask(quantity, sites, Timing(START_S, step_s, step_s), "America/Havana", 3)
    history = np.array([row[1:] for row in rows[:1]]).reshape(-1, 2)
    forecaster, time_s = fit_forecaster(name, task, START_S, history), START_S
    for jump, *values in [*rows, (1, 0.5, 0.5)]:
        time_s += jump * (step_s if jump < 10_000 else 600)
        low, high = (forecaster.quantile(time_s, steps, level) for level in (0.0, 0.995))
        for forecast in (forecaster.predict(time_s, steps), low, high):
            assert forecast.shape == (steps, 2)
            assert (np.isfinite(forecast) & (forecast >= 0)).all()
        assert (low <= high).all()
        forecaster.observe(time_s, np.array(values))


@pytest.mark.parametrize("name", ["yesterday", "seasonal", "pooled"])
def test_load_follows_the_local_clock_when_it_changes(name, task_of):
    change_s = 1_729_990_800.0  # 2024-10-27 01:00 UTC, when Rome goes back an hour
    start_s = change_s - 14 * 86400
    local_h = (3 + np.arange(14 * 144) / 6) % 24
    history = np.where((local_h >= 9) & (local_h < 17), 0.8, 0.1)[:, None]
    task = task_of(sites=1, timezone="Europe/Rome", start_s=start_s)
    forecast = fit_forecaster(name, task, start_s, history).predict(change_s, 144)[:, 0]
    busy_h = 2 + np.flatnonzero(forecast > 0.3) / 6
    assert (busy_h[0], busy_h[-1] + 1 / 6) == pytest.approx((9, 17), abs=0.2)


def test_an_unknown_name_gets_a_suggestion(task_of):
    with pytest.raises(InputError, match="Did you mean pooled"):
        fit_forecaster("Poled", task_of(), START_S, np.empty((0, 4)))


def test_the_default_forecaster_loads_no_heavy_library():
    code = """
import sys, numpy
from enaam.controller.forecast.registry import ForecastTask, fit_forecaster
from enaam.model.site import Site
from enaam.model.timing import Timing
for quantity in "load", "solar":
    task = ForecastTask(quantity, (Site("a", 45, 9),), Timing(), "UTC", 9)
    fit_forecaster("pooled", task, 0, numpy.ones((300, 1))).predict(180000, 9)
print({"torch", "pandas", "pvlib", "sklearn", "scipy"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr
