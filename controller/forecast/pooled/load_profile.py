"""A site's usual load: its mean day, corrected for the weekday and for the last few days.

All of it is in logarithms, since noise and holidays scale load rather than add to it. One ridge
regression for all sites learns how far to trust each correction, by how well it foretold each day.
"""

import numpy as np

from enaam.controller.forecast.base import ForecastTask
from enaam.controller.forecast.pooled.profile import UsualProfile
from enaam.controller.forecast.series import HOUR_S, Flags, around_the_clock
from enaam.scenario.series import Array

_OFFSET = 0.02  # Keeps the logarithm of an idle radio finite.
_UNKNOWN_LOAD = 0.3
_MAX_LOAD = 100.0
_DAY_BEGINS_H = 4  # Friday night belongs to Friday, and the curve changes when load is least.
_WEEK_KEPT = 0.8
_LATELY_KEPT = 0.6
_BLEND_KEPT = 0.95
# Before any evidence: the site's own corrections, the same for all sites together, and the pull
# toward the shared and toward a smoother day. The order is that of `_corrections`.
_PRIOR = np.array([0.5, 0.1, 0.2, 0.3, 0.1, 0.1, 0.1, 0.2])
_PRIOR_WEIGHT = 1.0
# Day 0, 1 January 1970, was a Thursday.
_WEEKEND = np.array([0, 0, 1, 1, 0, 0, 0])


class LoadProfile(UsualProfile):
    reach_s = 12 * HOUR_S

    def __init__(self, task: ForecastTask) -> None:
        super().__init__(task, bin_s=HOUR_S / 2)
        shape = (self.bins, len(task.sites))
        # Sums fade only when a reading replaces them, so a gap of any length loses nothing.
        self._sum, self._weight = np.zeros((2, 7, *shape), dtype=np.float32)
        self._lately = np.zeros(shape)
        self._shared = np.zeros((self.bins, 1))
        self._level = np.full(len(task.sites), np.log(_UNKNOWN_LOAD + _OFFSET))
        self._mean_day = self._shared + self._level
        self._met = np.zeros(len(task.sites), dtype=bool)
        self._familiar = np.zeros(shape, dtype=bool)
        self._gram = _PRIOR_WEIGHT * np.eye(len(_PRIOR))
        self._moment = _PRIOR_WEIGHT * _PRIOR
        self._blend = _PRIOR

    # Not attributes, of which each of thousands of unpickled forecasters would hold a copy.
    @property
    def _narrow(self) -> Array:
        return around_the_clock(self.bins, width_h=0.4)

    @property
    def _wide(self) -> Array:
        return around_the_clock(self.bins, width_h=1.0)

    def days(self, first: int, steps: int) -> Array:
        return super().days(first, steps) - _DAY_BEGINS_H / 24

    def gather(self, days: Array, values: Array) -> bool:
        """A new site starts from the others' daily shape, at the level of its first reading."""
        self._add(days, _log(values))
        if self._met.all() or not (new := ~self._met & ~np.isnan(values).all(axis=0)).any():
            return False
        rows = np.isnan(values[:, new]).argmin(axis=0)
        self._level[new] = _log(values[rows, new]) - self._shared[self.bin_of(days[rows]), 0]
        self._met |= new
        self._level[~self._met] = self._level[self._met].mean()
        fresh = new | ~self._met
        self._mean_day[:, fresh] = self._shared + self._level[fresh]
        return True

    def familiar(self, days: Array) -> Flags:
        return self._familiar[self.bin_of(days)]

    def curve(self, days: Array) -> Array:
        whole = (days // 1).astype(np.int64)
        table = np.stack([self._usual_day(day) for day in range(whole.min(), whole.max() + 1)])
        place = days % 1 * self.bins - 0.5
        bins, day = np.minimum(place, self.bins - 2).astype(np.int64), whole - whole.min()
        low, high = table[day, bins], table[day, bins + 1]
        return np.asarray(low + (place - bins)[:, None] * (high - low))

    def split(self, curve: Array, values: Array) -> tuple[Array, Array]:
        known = ~np.isnan(values)
        return np.where(known, _log(values) - curve, 0.0), known.astype(np.float64)

    def join(self, curve: Array, departures: Array, deviation: Array | float = 0.0) -> Array:
        logs = curve + departures + np.minimum(deviation, 0.7) ** 2 / 2
        return np.asarray(np.maximum(np.exp(np.minimum(logs, np.log(_MAX_LOAD))) - _OFFSET, 0.0))

    def _usual_day(self, day: int) -> Array:
        return np.asarray(self._mean_day + self._corrections(day) @ self._blend)

    def _corrections(self, day: int) -> Array:
        """By bin, site and kind: this kind of day, this weekday, lately, and so on."""
        alike = _WEEKEND[day % 7] == _WEEKEND
        kind = self._excess(self._sum[alike].sum(0), self._weight[alike].sum(0), self._mean_day)
        weekday = self._excess(self._sum[day % 7], self._weight[day % 7], self._mean_day + kind)
        corrections = np.empty((*kind.shape, len(_PRIOR)))
        for index, own in enumerate((kind, weekday, self._wide @ self._lately)):
            corrections[..., index] = own
            corrections[..., 3 + index] = own.sum(1, keepdims=True) / max(self._met.sum(), 1)
        corrections[..., 6] = self._shared + self._level - self._mean_day
        corrections[..., 7] = self._wide @ self._mean_day - self._mean_day
        return corrections

    def _excess(self, total: Array, weight: Array, base: Array) -> Array:
        """The smoothed mean's excess over `base`, drawn toward zero where readings are few."""
        return np.asarray(self._wide @ (total - weight * base) / (self._wide @ weight + 0.5))

    def _learn(self, day: int, means: Array, seen: Array) -> None:
        corrections = self._corrections(day)
        missed = means - self._mean_day
        trusted = seen * self._familiar
        self._learn_blend(corrections, missed, trusted)
        surprise = trusted * (missed - corrections[..., 0])
        self._lately = _LATELY_KEPT * self._lately + (1 - _LATELY_KEPT) * surprise
        kept = 1 - (1 - _WEEK_KEPT) * seen
        self._sum[day % 7] = kept * self._sum[day % 7] + seen * means
        self._weight[day % 7] = kept * self._weight[day % 7] + seen
        self._learn_mean_day()

    def _doubt(self, kept: float) -> None:
        self._sum *= kept
        self._weight *= kept
        self._lately *= kept

    def _learn_blend(self, corrections: Array, missed: Array, trusted: Array) -> None:
        # A shift of the whole day is soon seen and followed, so it is mostly shape that counts.
        rows = np.concatenate([corrections, missed[..., None]], axis=2) * trusted[..., None]
        rows -= 0.7 * trusted[..., None] * rows.sum(0) / np.maximum(trusted.sum(0), 1)[:, None]
        rows = rows.reshape(-1, len(_PRIOR) + 1)
        products = rows.T @ rows
        prior_weight = (1 - _BLEND_KEPT) * _PRIOR_WEIGHT
        self._gram = _BLEND_KEPT * self._gram + products[:-1, :-1]
        self._gram += prior_weight * np.eye(len(_PRIOR))
        self._moment = _BLEND_KEPT * self._moment + products[:-1, -1] + prior_weight * _PRIOR
        self._blend = np.linalg.solve(self._gram, self._moment)

    def _learn_mean_day(self) -> None:
        """Hours that a site has never reported take the shape that the other sites share."""
        total, weight = self._sum.sum(0), self._weight.sum(0)
        per_site, per_bin = weight.sum(0), weight.sum(1, keepdims=True)
        for _ in range(2):
            level = (total - weight * self._shared).sum(0) / np.maximum(per_site, 1e-9)
            shape = (total - weight * level).sum(1, keepdims=True)
            self._shared = self._narrow @ shape / (self._narrow @ per_bin + 0.01)
        self._level = np.where(per_site > 0, level, level[per_site > 0].mean())
        base, near = self._shared + self._level, self._narrow @ weight
        self._mean_day = base + self._narrow @ (total - weight * base) / (near + 0.2)
        self._familiar = near > 0.3


def _log(load: Array) -> Array:
    return np.log(np.minimum(load, _MAX_LOAD) + _OFFSET)
