"""A built-in solar forecast and one from outside, mixed by how well each has done.

    forecast = built-in + weight x (scale x outside - built-in)

`scale` makes up for a site's shade, dirt or wrong size. `weight` is the least-squares fit over
earlier forecasts, for each of three spans of lead time. It starts at 1, so an outside forecast is
believed until it has a record. One that then does no better than chance falls to 0.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from enaam.controller.forecast.base import Forecaster
from enaam.scenario.feeds.news import News
from enaam.scenario.series import DAY_S, Array

MEMORY_S = 30 * DAY_S
RECORD_S = 14 * DAY_S
# Both forecasts of the next day are noted this often, to be judged as it passes.
_NOTED_EVERY_S = 3 * 3600
_LEADS_S = np.array([3600.0, 3 * 3600.0])
# The starting weight counts for as much as two hours in which the two are 0.1 kW per kWp apart.
_PRIOR = 2 * 0.1**2
# The starting scale counts for as much as this many kWh per kWp.
_PRIOR_YIELD = 4.0
# After its first days, a weight counts only as far as it stands out from chance.
_TRUSTED_DAYS, _STANDARD_ERRORS = 3.0, 2.5


class _Noted(NamedTuple):
    """Both forecasts as made at `time_s`, in kW per kWp, by step and site."""

    time_s: float
    own: Array
    outside: Array


class Weighed(Forecaster):
    """Wraps a fitted solar forecaster. Where `news` has no forecast, it gives that one's alone."""

    def __init__(self, own: Forecaster, news: News) -> None:
        super().__init__(own.task)
        self._own = own
        self._news = news
        self._peak_w = np.array([1000 * site.pv_kwp for site in self.task.sites])
        self._per_w = np.divide(
            1, self._peak_w, np.zeros_like(self._peak_w), where=self._peak_w > 0
        )
        self._noted: deque[_Noted] = deque(maxlen=round(DAY_S / _NOTED_EVERY_S))
        # By lead, the sums of the products of: the built-in error, the difference, the built-in.
        self._sums = np.zeros((3, 3, len(_LEADS_S) + 1))
        # By site, the sums of what was measured and of what was forecast.
        self._yields = np.zeros((2, len(self._peak_w)))
        self._days = 0.0

    @classmethod
    def fitted(
        cls,
        fit: Callable[[Array], Forecaster],
        start_s: float,
        step_s: float,
        history: Array,
        news: News,
    ) -> "Weighed":
        """Fit on the start of a history and play through the rest, to have a record at once."""
        first_s = news.solar[0].issued_s if news.solar else math.inf
        least = max(len(history) - RECORD_S / step_s, 2 * DAY_S / step_s)
        split = round(min(max(least, (first_s - start_s) / step_s), len(history)))
        weighed = cls(fit(history[:split]), news)
        weighed.fit(start_s + split * step_s, history[split:])
        if split < len(history):
            weighed._own = fit(history)  # As it would be without any outside forecast.
        return weighed

    def fit(self, start_s: float, history: Array) -> None:
        for row, values in enumerate(history):
            self.observe(start_s + row * self.task.timing.step_s, values)

    def observe(self, time_s: float, values: Array) -> None:
        timing = self.task.timing
        if not self._noted or time_s - self._noted[-1].time_s >= _NOTED_EVERY_S:
            steps = math.ceil(DAY_S / timing.step_s)
            own = self._own.predict(time_s, steps) * self._per_w
            self._noted.append(_Noted(time_s, own, self._outside(time_s, steps)))
        kept, seen = math.exp(-timing.step_s / MEMORY_S), values * self._per_w
        self._sums *= kept
        for noted in self._noted:
            row = round((time_s - noted.time_s) / timing.step_s)
            if 0 <= row < len(noted.own):
                own = noted.own[row]
                self._judge(row, np.array([seen - own, noted.outside[row] - own, own]))
        pair = np.broadcast_arrays(seen, self._news.kw_per_kwp(time_s, 1, timing.step_s))
        self._yields = kept * self._yields + np.where(np.isnan(sum(pair)), 0, pair) * timing.step_h
        self._days = kept * self._days + np.isfinite(sum(pair)).any() * timing.step_s / DAY_S
        self._own.observe(time_s, values)

    def predict(self, time_s: float, steps: int) -> Array:
        return self._mixed(time_s, self._own.predict(time_s, steps))[0]

    def quantile(self, time_s: float, steps: int, level: float) -> Array:
        """The built-in spread around the mix, narrowed as far as the mix has erred less."""
        own_w = self._own.predict(time_s, steps)
        mixed_w, spread = self._mixed(time_s, own_w)
        return np.maximum(mixed_w + spread * (self._own.quantile(time_s, steps, level) - own_w), 0)

    @property
    def weights(self) -> Array:
        """The weight of the outside forecast: within an hour, within three, and beyond."""
        (_, both, error_own), (_, difference, difference_own), (_, _, own) = self._sums
        # What merely scaling the built-in forecast would explain is no credit to the other.
        share = difference_own / (own + _PRIOR)
        both, difference = both - share * error_own, difference - share * difference_own
        fit = ((both + _PRIOR) / (difference + _PRIOR)).clip(0, 1)
        # A day's errors go together, so each day is one sample for the fit's standard error.
        left = np.maximum(self._sums[0, 0] - 2 * fit * both + fit**2 * difference, 0)
        variance = left / (difference + _PRIOR) / max(self._days, 1)
        proven = 1 - _STANDARD_ERRORS**2 * variance / np.maximum(fit**2, 1e-12)
        return np.asarray(fit * np.maximum(proven, math.exp(-self._days / _TRUSTED_DAYS)))

    def _outside(self, time_s: float, steps: int) -> Array:
        measured, forecast = self._yields + _PRIOR_YIELD
        stated = self._news.kw_per_kwp(time_s, steps, self.task.timing.step_s)
        return np.asarray(stated[:, None] * (measured / forecast) * (self._peak_w > 0))

    def _judge(self, row: int, terms: Array) -> None:
        """Sites share their weather, so their mean counts as one piece of evidence."""
        known = ~np.isnan(terms.sum(axis=0)) & (self._peak_w > 0)
        if known.any():
            products = terms[:, known] @ terms[:, known].T
            lead = _LEADS_S.searchsorted(row * self.task.timing.step_s, "right")
            # A step is in about seven of the notes that reach beyond three hours.
            share = self.task.timing.step_h / known.sum() / (7 if lead == len(_LEADS_S) else 1)
            self._sums[..., lead] += products * share

    def _mixed(self, time_s: float, own_w: Array) -> tuple[Array, Array]:
        """The forecast, and the ratio of its spread to the built-in one."""
        outside_w = self._outside(time_s, len(own_w)) * self._peak_w
        weights, ((error, both), (_, difference)) = self.weights, self._sums[:2, :2]
        left = error - 2 * weights * both + weights**2 * difference
        spreads = np.sqrt(((left + _PRIOR * (1 - weights / 2)) / (error + _PRIOR)).clip(0, 1))
        lead = _LEADS_S.searchsorted(self.task.timing.step_s * np.arange(len(own_w)), "right")
        known = ~np.isnan(outside_w)
        mixed_w = np.where(known, own_w + weights[lead, None] * (outside_w - own_w), own_w)
        return mixed_w, np.where(known, spreads[lead, None], 1.0)
