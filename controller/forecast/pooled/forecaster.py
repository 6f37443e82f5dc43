"""The default forecaster. It learns from all of a task's sites together, and never stops.

A forecast is the usual curve (`usual_load`, `usual_solar`) plus what is left of the present
departure from it (`departures`). Quantiles come from its own past errors (`spread`). History is
replayed through the same code as telemetry, so every error it learns from was a real forecast's.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from enaam.controller.forecast.base import Forecaster, ForecastTask
from enaam.controller.forecast.pooled.load_profile import LoadProfile
from enaam.controller.forecast.pooled.profile import UsualProfile
from enaam.controller.forecast.pooled.quantiles import ErrorShape, Noise, unrest_kept
from enaam.controller.forecast.pooled.residuals import INPUTS, Residuals, RunningMeans, leads_of
from enaam.controller.forecast.pooled.solar_profile import SolarProfile
from enaam.controller.forecast.series import DAY_S, HOUR_S, Flags, Index, clean
from enaam.scenario.series import Array

_REPLAYED_DAYS = 56  # Older history would have faded by the end.
_REHEARSED_DAYS = 10  # History before these teaches the usual curve alone, which is quick.
_CHUNK_ROWS = 150
_LEARN_EVERY_S = 6 * HOUR_S
_FADES_S = DAY_S  # a departure, beyond the last lead that has a regression
_DRIFTS_S = 28 * DAY_S  # the usual curve, while nobody looks
_MAX_ERROR = 5.0  # in units of the noise; a larger one counts as no more than this
_NEVER = -(2**40)


class _Window(NamedTuple):
    """What depends on the time alone, by step."""

    curve: Array
    noise: Array
    familiar: Flags


class _Outlook(NamedTuple):
    """A forecast by step and site. `leads` counts steps from the site's latest reading."""

    curve: Array
    departures: Array
    scale: Array
    leads: Array


class _Outcomes(NamedTuple):
    """What happened, by step and site, kept until it is learnt from."""

    days: Array
    departures: Array
    says: Array
    noise: Array
    familiar: Flags
    sizes: Array


class Pooled(Forecaster):
    def __init__(self, task: ForecastTask) -> None:
        super().__init__(task)
        step_s, sites = task.timing.step_s, len(task.sites)
        self._profile: UsualProfile = (
            LoadProfile(task) if task.quantity == "load" else SolarProfile(task)
        )
        self._leads = np.array(leads := leads_of(step_s, self._profile.reach_s))
        self._lesson_steps = max(1, round(_LEARN_EVERY_S / step_s))
        self._residuals = Residuals(task, leads)
        self._noise = Noise(task)
        self._shape = ErrorShape(step_s, leads)
        self._unrest = RunningMeans(unrest_kept(step_s), sites)
        self._next = _NEVER
        self._heard: Index = np.full(sites, _NEVER)
        # By site: the regression's inputs and then the unrest, as they stand after the last step.
        self._state = np.zeros((sites, INPUTS + 1))
        # Earlier states, whose forecasts are still to be compared with outcomes. They are many,
        # and far noisier than the three digits that are kept of them.
        self._origins = [np.full((leads[-1], sites, INPUTS + 1), np.nan, dtype=np.float16)]
        self._outcomes: list[_Outcomes] = []
        self._waiting_steps = 0
        # Both are caches, each with its first step.
        self._window: tuple[int, _Window] | None = None
        self._outlook: tuple[int, _Outlook] | None = None

    def fit(self, start_s: float, history: Array) -> None:
        history = clean(history)
        rows = np.flatnonzero(~np.isnan(history).all(axis=1))
        if not len(rows):
            return
        per_day = DAY_S / self.task.timing.step_s
        rows = rows[-round(_REPLAYED_DAYS * per_day) :]
        history = history[rows[0] : rows[-1] + 1]
        first = self.task.timing.step_index(start_s) + int(rows[0])
        rehearsed = first - rows[0] + rows[-min(len(rows), round(_REHEARSED_DAYS * per_day))]
        midnights = np.flatnonzero(np.diff(self._profile.days(first, len(history)) // 1)) + 1
        for begin, end in pairwise([0, *midnights.tolist(), len(history)]):
            for row in range(begin, end, _CHUNK_ROWS):
                chunk = history[row : min(row + _CHUNK_ROWS, end)]
                if not np.isnan(chunk).all():
                    take = self._take if first + row + len(chunk) > rehearsed else self._skim
                    take(first + row, chunk)
        self._learn()

    def observe(self, time_s: float, values: Array) -> None:
        step = self.task.timing.step_index(time_s)
        # A step a little in the past is a repeat. One far in the past is a clock set right.
        if not 0 < self._next - step <= self.task.timing.steps_per_slot:
            self._take(step, clean(values)[None])

    def predict(self, time_s: float, steps: int) -> Array:
        outlook = self._look(time_s, steps)
        deviation = self._error(outlook, self._shape.deviation)
        return self._profile.join(outlook.curve, outlook.departures, deviation)

    def quantile(self, time_s: float, steps: int, level: float) -> Array:
        outlook = self._look(time_s, steps)
        error = self._error(outlook, self._shape.quantile(level))
        return self._profile.join(outlook.curve, outlook.departures + error)

    def _error(self, outlook: _Outlook, by_lead: Array) -> Array:
        return np.asarray(np.interp(outlook.leads, self._leads, by_lead) * outlook.scale)

    def _look(self, time_s: float, steps: int) -> _Outlook:
        first = self.task.timing.step_index(time_s)
        if not self._outlook or self._outlook[0] != first or len(self._outlook[1].curve) < steps:
            self._outlook = first, self._forecast(first, max(steps, self.task.horizon_steps, 1))
        outlook = self._outlook[1]
        if steps <= self.task.horizon_steps < len(outlook.curve):
            # A day's outlook is large, and is done with once the questions turn to the near steps.
            near = _Outlook(*(part[: self.task.horizon_steps].copy() for part in outlook))
            self._outlook = first, near
        return _Outlook(*(part[:steps] for part in outlook))

    def _forecast(self, first: int, steps: int) -> _Outlook:
        window, step_s = self._cached_window(first, steps), self.task.timing.step_s
        ahead = np.arange(first, first + steps)
        leads = np.abs(ahead - self._next) + 1
        place = np.interp(leads, self._leads, np.arange(len(self._leads)))
        below = np.minimum(place.astype(np.int64), len(self._leads) - 2)
        known = self._residuals.at_leads(self._state[:, :-1])
        departures = known[below] + (place - below)[:, None] * (known[below + 1] - known[below])
        departures *= np.exp(np.minimum(self._leads[-1] - leads, 0) * step_s / _FADES_S)[:, None]
        if self.task.quantity == "load":
            # Load has no reason to return to a curve that is only a guess.
            departures = np.where(window.familiar, departures, self._state[:, :2].mean(axis=1))
        site_leads = np.abs(ahead[:, None] - self._heard).astype(np.float64)
        drift = 2 - np.exp(np.minimum(self._leads[-1] - site_leads, 0) * step_s / _DRIFTS_S)
        scale = window.noise * drift * self._widening(self._state[:, -1], leads[:, None])
        return _Outlook(window.curve, departures, scale, site_leads)

    def _widening(self, unrest: Array, leads: Index) -> Array:
        """Large errors come in spells, which say less and less about later steps."""
        return np.asarray(1 + unrest * 0.7 / (1 + leads * self.task.timing.step_h / 3))

    def _cached_window(self, first: int, steps: int) -> _Window:
        if not self._window or not 0 <= first - self._window[0] <= len(self._window[1][0]) - steps:
            self._window = (
                first,
                self._window_on(self._profile.days(first, steps + self._lesson_steps)),
            )
        begin, window = first - self._window[0], self._window[1]
        return _Window._make(part[begin : begin + steps] for part in window)

    def _window_on(self, days: Array) -> _Window:
        usual = self._profile
        return _Window(usual.curve(days), self._noise.at(days), usual.familiar(days))

    def _skim(self, first: int, values: Array) -> Array:
        """Show steps of one day to the usual curve alone. Returns their times in days."""
        days = self._profile.days(first, len(values))
        if days[0] // 1 != self._profile.day:
            self._open_day(days[:1])
        if self._profile.gather(days, values):
            self._window = None
        return days

    def _take(self, first: int, values: Array) -> None:
        """Take in steps of one day."""
        if first != self._next:
            self._skip(abs(first - self._next))
        days = self._skim(first, values)
        window = self._cached_window(first, 1) if len(values) == 1 else self._window_on(days)
        departures, says = self._profile.split(window.curve, values)

        states = np.empty((len(values) + 1, *self._state.shape))
        states[0], states[1:, :, :-1] = self._state, self._residuals.inputs(departures, says)
        errors = departures - self._residuals.expected(states[:-1, :, :-1], 0)
        sizes = np.minimum(np.abs(errors) / window.noise, _MAX_ERROR)
        states[1:, :, -1] = self._unrest.advance(sizes - 1, says).mean(axis=0)
        self._state, self._next, self._outlook = states[-1].copy(), first + len(values), None
        heard = np.where(says > 0.1, np.arange(first, self._next)[:, None], _NEVER).max(axis=0)
        self._heard = np.where(heard == _NEVER, self._heard, heard)

        # A silent site's state is a guess, and errors that follow from it belong to no one lead.
        states[1:, :, -1][np.isnan(values)] = np.nan
        familiar = window.familiar.copy()
        self._keep(
            states[1:], _Outcomes(days, departures, says, window.noise.copy(), familiar, sizes)
        )

    def _skip(self, steps: int) -> None:
        self._residuals.means.skip(steps)
        self._unrest.skip(steps)
        if self._next != _NEVER:
            states = np.full((min(steps, self._leads[-1]), *self._state.shape), np.nan)
            zeros = np.zeros(states.shape[:2])
            self._keep(
                states, _Outcomes(np.zeros(len(zeros)), zeros, zeros, zeros + 1, zeros > 0, zeros)
            )

    def _open_day(self, days: Array) -> None:
        guessed = ~self._profile.familiar(days)[0]
        self._profile.open_day(int(days[0] // 1))
        # Departures from a guess say nothing about the curve that has now replaced it.
        self._residuals.means.forget(guessed & self._profile.familiar(days)[0])
        self._window = None

    def _keep(self, states: Array, outcomes: _Outcomes) -> None:
        self._origins.append(states.astype(np.float16))
        self._outcomes.append(outcomes)
        self._waiting_steps += len(states)
        if self._waiting_steps >= self._lesson_steps:
            self._learn()

    def _learn(self) -> None:
        if not self._outcomes:
            return
        origins, reach = np.concatenate(self._origins), self._leads[-1]
        seen = _Outcomes(*(np.concatenate(part) for part in zip(*self._outcomes, strict=True)))
        self._origins, self._outcomes, self._waiting_steps = [origins[-reach:].copy()], [], 0
        rows = np.flatnonzero(seen.says.any(axis=1))
        if not len(rows):
            return
        seen = _Outcomes._make(part[rows] for part in seen)
        silent = np.isnan(origins[..., -1])
        origins[silent] = 0.0
        # From here on arrays are by lead, step and site.
        sources = reach + rows - self._leads[:, None]
        states, says = origins.astype(np.float64)[sources], seen.says * ~silent[sources]
        inputs = states[..., :-1]
        expected = np.stack([self._residuals.expected(x, lead) for lead, x in enumerate(inputs)])
        scale = seen.noise * self._widening(states[..., -1], self._leads[:, None, None])
        errors = (seen.departures - expected) / scale
        deviation = np.maximum(self._shape.deviation, 1)[:, None, None]
        # Huber's weights: a burst pulls the regression no harder than a large ordinary error.
        calm = 1 / np.maximum(np.abs(errors) / (3 * deviation), 1.0)
        weights = says * seen.familiar * calm / (scale * deviation) ** 2
        self._residuals.learn(inputs, seen.departures, weights)
        self._shape.learn(errors, says)
        self._noise.learn(seen.days, seen.sizes * seen.noise, says[0])
        self._window = self._outlook = None
