"""Forecasters with nothing to train: yardsticks for the others, and their fallback."""

import math

import numpy as np

from enaam.controller.forecast.base import Forecaster, ForecastTask
from enaam.controller.forecast.series import DAY_S, HOUR_S, Index, clean, clock_s, filled, mean_over
from enaam.scenario.series import Array

_MEMORY_DAYS = 14
_DEPARTURE_FADES_S = 3 * HOUR_S


class _StepByStep(Forecaster):
    """Treats history as telemetry that came early, and keeps each site's latest slot."""

    def __init__(self, task: ForecastTask) -> None:
        super().__init__(task)
        self._latest = np.full((task.timing.steps_per_slot, len(task.sites)), np.nan)

    def fit(self, start_s: float, history: Array) -> None:
        first = self.task.timing.step_index(start_s)
        bins = self._bins(first, len(history))
        for row, values in enumerate(clean(history)):
            self._take(first + row, bins[row], values)

    def observe(self, time_s: float, values: Array) -> None:
        step = self.task.timing.step_index(time_s)
        self._take(step, self._bins(step, 1)[0], clean(values))

    def _take(self, step: int, of_day: int, values: Array) -> None:
        known = ~np.isnan(values)
        self._latest = np.where(known, np.vstack([self._latest[1:], values]), self._latest)

    def _bins(self, first: int, steps: int) -> Index:
        """Each step's place in its day."""
        of_day_s = clock_s(self.task, first, steps) % DAY_S
        return (of_day_s // self.task.timing.step_s).astype(np.int64)

    def _empty_day(self) -> Array:
        return np.full((math.ceil(DAY_S / self.task.timing.step_s), len(self.task.sites)), np.nan)

    def _last(self) -> Array:
        """A site that has never reported is taken to have the others' mean load, and no sun."""
        last = mean_over(self._latest, 0)
        if self.task.quantity == "load":
            last = filled(last, mean_over(last, 0))
        return filled(last, 0.0)


class Last(_StepByStep):
    """The mean of the latest slot's worth of readings, for every step to come."""

    def predict(self, time_s: float, steps: int) -> Array:
        return np.tile(self._last(), (steps, 1))


class Yesterday(_StepByStep):
    """The latest reading from the same time of day."""

    def __init__(self, task: ForecastTask) -> None:
        super().__init__(task)
        self._day = self._empty_day()

    def _take(self, step: int, of_day: int, values: Array) -> None:
        super()._take(step, of_day, values)
        self._day[of_day] = filled(values, self._day[of_day])

    def predict(self, time_s: float, steps: int) -> Array:
        bins = self._bins(self.task.timing.step_index(time_s), steps)
        return filled(self._day[bins], self._last())


class Seasonal(_StepByStep):
    """Each site's mean day, scaled by how far the latest readings were from it."""

    def __init__(self, task: ForecastTask) -> None:
        super().__init__(task)
        self._day = self._empty_day()
        self._days_seen = np.zeros_like(self._day)
        self._seen, self._expected, self._seen_step = np.zeros((3, len(task.sites)))

    def _take(self, step: int, of_day: int, values: Array) -> None:
        super()._take(step, of_day, values)
        known = ~np.isnan(values)
        usual = filled(self._day[of_day], values)
        kept = np.exp(-np.abs(step - self._seen_step) * 2 / self.task.timing.steps_per_slot)
        self._seen = np.where(known, kept * (self._seen - values) + values, self._seen)
        self._expected = np.where(known, kept * (self._expected - usual) + usual, self._expected)
        self._seen_step[known] = step
        self._days_seen[of_day] += known
        days = np.clip(self._days_seen[of_day], 1, _MEMORY_DAYS)
        self._day[of_day] = np.where(known, usual + (values - usual) / days, usual)

    def predict(self, time_s: float, steps: int) -> Array:
        first = self.task.timing.step_index(time_s)
        # Without a floor, the ratio of two readings near zero, as at dawn, would be wild.
        floor = 0.2 * filled(mean_over(self._day, 0), 0.0) + 1e-9
        ratio = (self._seen + floor) / (self._expected + floor)
        age = np.abs(np.arange(first, first + steps)[:, None] - self._seen_step)
        fade = np.exp(-age * self.task.timing.step_s / _DEPARTURE_FADES_S)
        return filled(self._day[self._bins(first, steps)] * (1 + (ratio - 1) * fade), self._last())
