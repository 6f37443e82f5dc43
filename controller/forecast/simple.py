"""Simple forecasters: baselines for the others, and the fallback when one cannot be fitted."""

import math

import numpy as np

from enaam.controller.forecast.base import Forecaster, ForecastTask
from enaam.controller.forecast.series import DAY_S, HOUR_S, Index, clean, clock_s, filled, mean_over
from enaam.scenario.series import Array

_MEMORY_DAYS = 14
_RATIO_FADES_S = 3 * HOUR_S


class _StepByStep(Forecaster):
    """A base that treats history like telemetry, and keeps each site's last slot of readings."""

    def __init__(self, task: ForecastTask) -> None:
        super().__init__(task)
        self._latest = np.full((task.timing.steps_per_slot, len(task.sites)), np.nan)

    def fit(self, start_s: float, history: Array) -> None:
        first = self.task.timing.step_index(start_s)
        bins = self._bins(first, len(history))
        for row, values in enumerate(clean(history)):
            self._update(first + row, bins[row], values)

    def observe(self, time_s: float, values: Array) -> None:
        step = self.task.timing.step_index(time_s)
        self._update(step, self._bins(step, 1)[0], clean(values))

    def _update(self, step: int, of_day: int, values: Array) -> None:
        """Take in one step's readings. `of_day` is the step's index within its day."""
        known = ~np.isnan(values)
        self._latest = np.where(known, np.vstack([self._latest[1:], values]), self._latest)

    def _bins(self, first: int, steps: int) -> Index:
        """Each step's index within its day."""
        of_day_s = clock_s(self.task, first, steps) % DAY_S
        return (of_day_s // self.task.timing.step_s).astype(np.int64)

    def _empty_day(self) -> Array:
        return np.full((math.ceil(DAY_S / self.task.timing.step_s), len(self.task.sites)), np.nan)

    def _last(self) -> Array:
        """Each site's mean latest reading. With none, it is the others' mean load, or 0 W."""
        last = mean_over(self._latest, 0)
        if self.task.quantity == "load":
            last = filled(last, mean_over(last, 0))
        return filled(last, 0.0)


class Last(_StepByStep):
    """Forecasts the mean of the latest slot's worth of readings, for every step to come."""

    def predict(self, time_s: float, steps: int) -> Array:
        return np.tile(self._last(), (steps, 1))


class Yesterday(_StepByStep):
    """Forecasts the latest reading from the same time of day."""

    def __init__(self, task: ForecastTask) -> None:
        super().__init__(task)
        self._day = self._empty_day()

    def _update(self, step: int, of_day: int, values: Array) -> None:
        super()._update(step, of_day, values)
        self._day[of_day] = filled(values, self._day[of_day])

    def predict(self, time_s: float, steps: int) -> Array:
        bins = self._bins(self.task.timing.step_index(time_s), steps)
        return filled(self._day[bins], self._last())


class Seasonal(_StepByStep):
    """Forecasts each site's mean day, scaled by the ratio of the latest readings to it.

    The ratio fades to 1 with a time constant of three hours.
    """

    def __init__(self, task: ForecastTask) -> None:
        super().__init__(task)
        self._day = self._empty_day()
        self._days_seen = np.zeros_like(self._day)
        self._seen, self._expected, self._seen_step = np.zeros((3, len(task.sites)))

    def _update(self, step: int, of_day: int, values: Array) -> None:
        super()._update(step, of_day, values)
        known = ~np.isnan(values)
        profile = filled(self._day[of_day], values)
        kept = np.exp(-np.abs(step - self._seen_step) * 2 / self.task.timing.steps_per_slot)
        self._seen = np.where(known, kept * (self._seen - values) + values, self._seen)
        self._expected = np.where(
            known, kept * (self._expected - profile) + profile, self._expected
        )
        self._seen_step[known] = step
        self._days_seen[of_day] += known
        days = np.clip(self._days_seen[of_day], 1, _MEMORY_DAYS)
        self._day[of_day] = np.where(known, profile + (values - profile) / days, profile)

    def predict(self, time_s: float, steps: int) -> Array:
        first = self.task.timing.step_index(time_s)
        # Without a floor, the ratio of two readings near zero, as at dawn, would be wild.
        floor = 0.2 * filled(mean_over(self._day, 0), 0.0) + 1e-9
        ratio = (self._seen + floor) / (self._expected + floor)
        age = np.abs(np.arange(first, first + steps)[:, None] - self._seen_step)
        fade = np.exp(-age * self.task.timing.step_s / _RATIO_FADES_S)
        return filled(self._day[self._bins(first, steps)] * (1 + (ratio - 1) * fade), self._last())
