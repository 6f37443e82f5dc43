"""The paper's table of forecast errors, and the forecasters that its experiments use."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from enaam.controller.forecast.base import Forecaster, ForecastTask
from enaam.controller.forecast.lstm import Lstm
from enaam.controller.forecast.registry import fit_forecaster
from enaam.lab.studies.backtest import ForecastQuantity, score
from enaam.lab.studies.paper.day import SLOT_S, SLOTS, Profiles
from enaam.model.site import Site
from enaam.model.timing import Timing
from enaam.scenario.series import DAY_S, Array

TIMING = Timing(1_717_200_000.0, SLOT_S, SLOT_S)  # From 2024-06-01 00:00 UTC.
HORIZON_SLOTS = 3
HISTORY_DAYS = 4
HISTORY_START_S = TIMING.origin_s - HISTORY_DAYS * DAY_S
MIN_RAW_DAYS, MAX_RAW_DAYS, MAX_RAW_SITES = 3, 62, 100
# The paper trains on 67% of its data. Of six days, that is the history of every experiment.
_TRAIN_SHARE, _BACKTEST_DAYS = 0.67, 6


class Error(NamedTuple):
    """One row of the table of forecast errors.

    `data` is `profiles`, or `raw` for the series behind them. `rmse` is by slots ahead.
    """

    quantity: ForecastQuantity
    data: str
    forecaster: str
    rmse: tuple[float, ...]


def fit(
    quantity: ForecastQuantity, day: Array, seed: int, say: Callable[[str], None]
) -> Forecaster:
    """The paper's LSTM on the days before the experiment, or what stands in for it."""
    lines: list[str] = []
    task = _task(quantity, day.shape[1], seed, lines.append)
    fitted = fit_forecaster("lstm", task, HISTORY_START_S, np.tile(day, (HISTORY_DAYS, 1)))
    if not isinstance(fitted, Lstm):
        say(f"{lines[-1].rstrip('.')}, which is exact on a day that repeats.")
    return fitted


def errors(quantity: ForecastQuantity, profiles: Profiles, seed: int, lstm: bool) -> list[Error]:
    """The errors of the LSTM and of the last value, on the profiles and any long raw series."""
    series = {"profiles": np.tile(profiles.day, (_BACKTEST_DAYS, 1))}
    if profiles.raw is not None and len(profiles.raw) >= MIN_RAW_DAYS * SLOTS:
        series["raw"] = profiles.raw[-MAX_RAW_DAYS * SLOTS :, :MAX_RAW_SITES]
    found = []
    for data, values in series.items():
        task = _task(quantity, values.shape[1], seed, lambda line: None)
        for name in ("lstm", "last") if lstm else ("last",):
            result = score(name, task, HISTORY_START_S, values, _TRAIN_SHARE)
            if not result.fell_back and not np.isnan(result.rmse).any():
                found.append(Error(quantity, data, name, result.rmse))
    return found


def _task(
    quantity: ForecastQuantity, count: int, seed: int, notify: Callable[[str], None]
) -> ForecastTask:
    sites = tuple(Site(f"p{number}", 0.0, 0.0) for number in range(count))
    return ForecastTask(quantity, sites, TIMING, "UTC", HORIZON_SLOTS, seed, notify)


class ByProfile(Forecaster):
    """Serves a cluster from a forecaster of the profiles, so that hundreds share one training.

    `columns` gives each site's profile. Sites of one profile report the same values.
    """

    def __init__(self, fitted: Forecaster, columns: Sequence[int]) -> None:
        super().__init__(fitted.task)
        self._fitted = fitted
        self._columns = list(columns)

    def fit(self, start_s: float, history: Array) -> None:
        self._fitted.fit(start_s, np.array([self._by_profile(row) for row in history]))

    def observe(self, time_s: float, values: Array) -> None:
        self._fitted.observe(time_s, self._by_profile(values))

    def predict(self, time_s: float, steps: int) -> Array:
        return self._fitted.predict(time_s, steps)[:, self._columns]

    def _by_profile(self, values: Array) -> Array:
        row = np.full(len(self.task.sites), np.nan)
        np.fmax.at(row, self._columns, values)
        return row
