"""Rolling backtests: fit on the first part of the data, then forecast and observe in turn."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from enaam.controller.forecast.base import Forecaster, ForecastTask
from enaam.controller.forecast.pooled.solar_profile import clear_sky
from enaam.controller.forecast.registry import NAMES, check_name, fit_forecaster
from enaam.controller.forecast.series import DAY_S, Flags, filled, slot_means
from enaam.model.errors import InputError
from enaam.runtime.plugins import load_class
from enaam.scenario.notices import count
from enaam.scenario.scenario import Scenario
from enaam.scenario.series import Array

ForecasterSpec = str | type[Forecaster]
ForecastQuantity = Literal["load", "solar"]

LEVELS = (0.5, 0.95, 0.995)
MAX_SITES_TOGETHER = 100
_DAYLIGHT = 0.05  # kW/m2 under a clear sky


@dataclass(frozen=True)
class Score:
    """How well one forecaster predicted one quantity, and the wall seconds that it took.

    `rmse[k]` is for the mean of the slot k + 1 ahead, as a share of each site's own range, averaged
    over sites. It is NaN if no site's values vary.

    `coverage` gives, for each of LEVELS, the share of steps at or under that quantile; for solar,
    in daylight only. It is empty for a forecaster with no quantiles of its own. `fell_back` says
    that the seasonal forecaster stood in.
    """

    forecaster: str
    quantity: ForecastQuantity
    rmse: tuple[float, ...]
    coverage: dict[float, float]
    fell_back: bool
    seconds: float = field(compare=False)


def backtest(
    scenario: Scenario,
    forecasters: Sequence[ForecasterSpec] = NAMES,
    quantities: Sequence[ForecastQuantity] = ("load", "solar"),
    *,
    train_share: float = 0.67,
    slots: int = 3,
    seed: int = 0,
    notify: Callable[[str], None] = lambda line: None,
) -> list[Score]:
    """Score forecasters on the scenario's history and run, joined.

    A forecaster is a built-in name, `module:Class`, `file.py:Class` or a class. One instance
    serves all sites, or, beyond MAX_SITES_TOGETHER, each cluster.
    """
    kinds = [resolve(forecaster) for forecaster in forecasters]
    network, history, run = scenario.network, scenario.history, scenario.run
    groups = None
    if len(network.sites) > MAX_SITES_TOGETHER:
        groups = [[network.column[site] for site in ids] for ids in network.clusters.values()]
    start_s = run.start_s - len(history) * network.timing.step_s
    sites, steps = tuple(network.sites.values()), slots * network.timing.steps_per_slot
    scores = []
    for quantity in quantities:
        values = np.vstack([x.load if quantity == "load" else x.solar_w for x in (history, run)])
        task = ForecastTask(quantity, sites, network.timing, network.timezone, steps, seed, notify)
        scores += [score(kind, task, start_s, values, train_share, groups) for kind in kinds]
    return scores


def score(
    kind: ForecasterSpec,
    task: ForecastTask,
    start_s: float,
    values: Array,
    train_share: float = 0.67,
    groups: Sequence[Sequence[int]] | None = None,
) -> Score:
    """Backtest on any array of steps by sites, as far ahead as the task's horizon.

    Each of `groups`, a list of columns, gets a forecaster of its own.
    """
    began_s, timing = time.perf_counter(), task.timing
    late = -timing.step_index(start_s) % timing.steps_per_slot
    start_s, values = start_s + late * timing.step_s, values[late:]
    slots = task.horizon_steps // timing.steps_per_slot
    trained = _slots_to_train(len(values) // timing.steps_per_slot, slots, train_share)
    trained *= timing.steps_per_slot
    tallies, fell_back = [], False
    for group in groups or [range(len(task.sites))]:
        part, own = values[:, list(group)], tuple(task.sites[column] for column in group)
        # Copies, so that nothing a forecaster is given leads to later rows.
        fitted = fit_forecaster(kind, replace(task, sites=own), start_s, part[:trained].copy())
        name = type(fitted).__name__
        fell_back |= name.lower() != kind if isinstance(kind, str) else type(fitted) is not kind
        tallies.append(_forecast_in_turn(fitted, replace(task, sites=own), start_s, part, trained))
    errors = np.concatenate([tally.rmse() for tally in tallies], axis=1)
    counted = sum(tally.counted for tally in tallies)
    under = np.sum([tally.under for tally in tallies], axis=0)
    return Score(
        forecaster=kind if isinstance(kind, str) else kind.__name__,
        quantity=task.quantity,
        rmse=tuple(_mean(row) for row in errors),
        coverage=dict(zip(LEVELS, (under / counted).tolist(), strict=True)) if counted else {},
        fell_back=fell_back,
        seconds=time.perf_counter() - began_s,
    )


class _Tally:
    """The error sums of one group of sites, so that memory does not grow with the test's length."""

    def __init__(self, task: ForecastTask, values: Array) -> None:
        self._per_slot = task.timing.steps_per_slot
        means = slot_means(values, self._per_slot)
        self._range = np.fmax.reduce(means) - np.fmin.reduce(means)
        slots = task.horizon_steps // self._per_slot
        self._squares, self._errors = np.zeros((2, slots, values.shape[1]))
        self.under, self.counted = np.zeros(len(LEVELS)), 0

    def add(self, forecast: Array, outcome: Array) -> None:
        """Count one forecast against what happened. Both are steps by sites."""
        errors = slot_means(forecast - outcome, self._per_slot)
        self._squares += filled(errors, 0.0) ** 2
        self._errors += ~np.isnan(errors)

    def add_quantiles(self, quantiles: list[Array], outcome: Array) -> None:
        """Count the outcomes at or under each quantile, given in the order of `LEVELS`."""
        self.under += [np.count_nonzero(outcome <= quantile) for quantile in quantiles]
        self.counted += int(np.count_nonzero(~np.isnan(outcome)))

    def rmse(self) -> Array:
        """The RMSE by slot ahead and site, as a share of the site's range. NaN if it has none."""
        rmse = np.sqrt(self._squares / np.where(self._errors > 0, self._errors, np.nan))
        return np.asarray(rmse / np.where(self._range > 0, self._range, np.nan))


def _forecast_in_turn(
    forecaster: Forecaster, task: ForecastTask, start_s: float, values: Array, trained: int
) -> _Tally:
    tally, timing = _Tally(task, values), task.timing
    steps = task.horizon_steps // timing.steps_per_slot * timing.steps_per_slot
    has_quantiles = type(forecaster).quantile is not Forecaster.quantile
    covered = np.where(_uncertain(task, start_s, len(values)), values, np.nan)
    shape = (steps, len(task.sites))
    for row in range(trained, len(values) - steps + 1):
        time_s = start_s + row * timing.step_s
        if row % timing.steps_per_slot == 0:
            forecast = _checked(forecaster, forecaster.predict(time_s, steps), shape)
            tally.add(forecast, values[row : row + steps])
            if has_quantiles:
                quantiles = (forecaster.quantile(time_s, steps, level) for level in LEVELS)
                checked = [_checked(forecaster, quantile, shape) for quantile in quantiles]
                tally.add_quantiles(checked, covered[row : row + steps])
        forecaster.observe(time_s, values[row].copy())
    return tally


def _uncertain(task: ForecastTask, start_s: float, steps: int) -> Flags:
    """Which steps of which sites count for coverage: all for load, and daylight for solar.

    Any quantile covers a panel in the dark, which would overstate the coverage.
    """
    if task.quantity == "load":
        return np.ones((steps, len(task.sites)), dtype=bool)
    days = (start_s + (np.arange(steps) + 0.5) * task.timing.step_s) / DAY_S
    lat, lon, pv_kwp = np.array([(site.lat, site.lon, site.pv_kwp) for site in task.sites]).T
    return np.asarray((clear_sky(days, lat, lon) > _DAYLIGHT) & (pv_kwp > 0))


def _checked(forecaster: Forecaster, forecast: object, shape: tuple[int, int]) -> Array:
    try:
        array = np.array(forecast, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != shape or not (np.isfinite(array) & (array >= 0)).all():
        got = f"shape {array.shape}" if array.shape != shape else "negative or missing values"
        raise InputError(
            f"The forecaster {type(forecaster).__name__} gave {got}. Return {shape[0]} steps by "
            f"{shape[1]} sites of finite numbers, none negative."
        )
    return array


def _slots_to_train(total_slots: int, slots: int, train_share: float) -> int:
    if not 0 <= train_share < 1:
        raise InputError(
            f"The share for training is {train_share:g}. Make it at least 0 and under 1."
        )
    if slots < 1:
        raise InputError("A backtest must look at least one slot ahead.")
    trained = int(total_slots * train_share)
    if total_slots - trained < slots:
        raise InputError(
            f"The data leaves {count(total_slots - trained, 'slot')} to test on, and a forecast "
            f"spans {slots}. Give more data, train on a smaller share or look fewer slots ahead."
        )
    return trained


def resolve(kind: ForecasterSpec) -> ForecasterSpec:
    """A checked built-in name, or a loaded class."""
    if isinstance(kind, str):
        if ":" in kind:
            return load_class(kind, Forecaster)
        check_name(kind)
    return kind


def _mean(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else float("nan")
