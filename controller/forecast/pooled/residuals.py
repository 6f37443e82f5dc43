"""Predict residuals from the profile, with a ridge regression for each of a few leads.

The inputs are running means of a site's residuals over several spans, and those of its neighbours.
Each site's coefficients are drawn toward the ones fitted to all sites together, and those toward a
prior, so that forecasts are usable from the first reading on.
"""

from functools import lru_cache

import numpy as np

from enaam.controller.forecast.base import ForecastTask
from enaam.controller.forecast.series import DAY_S, HOUR_S, Flags, Index
from enaam.scenario.series import Array

_SPANS_S = (HOUR_S / 2, 2 * HOUR_S, 8 * HOUR_S, 32 * HOUR_S)
_MEANS = 1 + len(_SPANS_S)  # The first is the latest reading.
_NEAR = (0, 1, 2)  # the means that are also taken from neighbours
INPUTS = _MEANS + len(_NEAR) + 2
_NEIGHBOURS = 6
_MEMORY_S = 21 * DAY_S
# Ridge penalties. Rows are scaled to a noise near 1, so these count in readings.
_TO_PRIOR = 30.0
_TO_SHARED = 1000.0
# A Gram matrix is symmetric, so only its upper half is kept. `_WHOLE` finds each cell in that.
_UPPER = np.triu_indices(INPUTS)
_WHOLE = np.empty((INPUTS, INPUTS), dtype=np.int64)
_WHOLE[_UPPER] = _WHOLE[_UPPER[::-1]] = np.arange(len(_UPPER[0]))


def leads_of(step_s: float, reach_s: float) -> list[int]:
    """The leads that get a regression, in steps: 1, 2, 3, 5, 9 and so on up to `reach_s`."""
    leads, last = [1, 2], max(2, round(reach_s / step_s))
    while leads[-1] < last:
        leads.append(min(last, 2 * leads[-1] - 1))
    return leads


@lru_cache(maxsize=8)
def _kernel(kept: tuple[float, ...], rows: int) -> Array:
    """Matrices that map a running mean's last value and `rows` readings to its next values."""
    age = np.arange(rows)[:, None] - np.arange(-1, rows)
    rate = np.array(kept)[:, None, None]
    kernel = np.where(age >= 0, rate ** np.maximum(age, 0), 0.0)
    kernel[..., 1:] *= 1 - rate
    return kernel


class RunningMeans:
    """Exponentially weighted means for each site, over several spans from short to long.

    `kept` is the share that each mean keeps at each step. The weight that gaps leave missing in one
    mean is filled from the next longer one.
    """

    def __init__(self, kept: tuple[float, ...], sites: int) -> None:
        self._kept = kept
        self._sums = np.zeros((len(kept), 1, 2 * sites))

    def skip(self, steps: int) -> None:
        """Fade the means as if `steps` steps had passed with no readings."""
        self._sums *= np.array(self._kept)[:, None, None] ** steps

    def forget(self, sites: Flags) -> None:
        """Reset the means of the flagged sites."""
        self._sums[..., np.tile(sites, 2)] = 0.0

    def advance(self, values: Array, reliability: Array) -> Array:
        """Add rows of readings, and return the means after each, of shape (spans, rows, sites)."""
        rows, sites = values.shape
        stacked = np.empty((len(self._kept), rows + 1, 2 * sites))
        stacked[:, :1], stacked[:, 1:, :sites], stacked[:, 1:, sites:] = (
            self._sums,
            values * reliability,
            reliability,
        )
        sums = _kernel(self._kept, rows) @ stacked
        self._sums = sums[:, -1:].copy()
        means, empty = sums[..., :sites], 1 - sums[..., sites:]
        means[-1] /= 1 - 0.9 * empty[-1]
        for span in range(len(means) - 2, -1, -1):
            means[span] += empty[span] * means[span + 1]
        return np.asarray(means)


class ResidualModel:
    """Linear predictors of the residual, one for each lead and site, fitted incrementally."""

    def __init__(self, task: ForecastTask, leads: list[int]) -> None:
        step_s, sites = task.timing.step_s, len(task.sites)
        self._step_s, self._leads = step_s, np.array(leads)
        spans_s = np.array([step_s / 10, *np.maximum(_SPANS_S, step_s * np.arange(1, _MEANS))])
        self.means = RunningMeans(tuple(np.exp(-step_s / spans_s)), sites)
        self._near = _nearest(task)
        self._prior = np.zeros((INPUTS, len(leads)))
        fades = np.exp(-(self._leads - 1) * step_s / np.maximum(2 * spans_s, HOUR_S)[:, None])
        self._prior[:_MEANS] = np.array([0.45, 0.25, 0.15, 0.05, 0.1])[:, None] * fades
        self._prior[_MEANS - 1] += 0.4 * (1 - fades[2]) * fades[-1]
        # How many rows count as one independent sample: errors at a long lead overlap, and sites
        # share their weather. The ridge penalties grow by this factor.
        self._redundancy = self._leads[:, None] * (sites if task.quantity == "solar" else 1.0)
        self._gram = np.zeros((len(leads), sites, len(_UPPER[0])))
        self._moment = np.zeros((len(leads), sites, INPUTS))
        self._weights = np.repeat(self._prior.T[:, None], sites, axis=1)

    def inputs(self, residuals: Array, reliability: Array) -> Array:
        """Advance the running means, and return the inputs after each row: (rows, sites, INPUTS).

        They are the site's five means, the three shortest of its neighbours relative to their
        8-hour mean, and two terms for a recent rise.
        """
        means = self.means.advance(residuals, reliability)
        inputs = np.empty((*residuals.shape, INPUTS))
        inputs[..., :_MEANS] = means.transpose(1, 2, 0)
        # A silent neighbour adds nothing.
        near = reliability[:, self._near]
        moved = ((means[: len(_NEAR)] - means[-2])[..., self._near] * near).sum(-1)
        inputs[..., _MEANS:-2] = (moved / (near.sum(-1) + 0.5)).transpose(1, 2, 0)
        # A burst of load passes sooner than a dip.
        inputs[..., -2] = np.maximum(means[0] - means[1], 0.0)
        inputs[..., -1] = np.maximum(means[1] - means[3], 0.0)
        return inputs

    def expected(self, inputs: Array, lead: int) -> Array:
        """The predicted residuals at the lead of index `lead`, of shape (rows, sites)."""
        return np.asarray(np.einsum("rsi,si->rs", inputs, self._weights[lead]))

    def at_leads(self, inputs: Array) -> Array:
        """The residuals predicted from one row of inputs, of shape (leads, sites)."""
        return np.asarray(np.einsum("si,lsi->ls", inputs, self._weights))

    def learn(self, inputs: Array, outcomes: Array, weights: Array) -> None:
        """Add weighted samples and refit, while older samples fade.

        `inputs` has shape (leads, rows, sites, INPUTS), `outcomes` (rows, sites) and `weights`
        (leads, rows, sites).
        """
        scaled = (inputs * weights[..., None]).transpose(0, 2, 3, 1)
        kept = np.exp(-(weights > 0).sum(1) * self._step_s / _MEMORY_S)[..., None]
        self._gram = kept * self._gram + (scaled @ inputs.transpose(0, 2, 1, 3))[..., *_UPPER]
        self._moment = kept * self._moment + (scaled @ outcomes.T[..., None])[..., 0]
        redundancy = self._redundancy
        shared = _ridge(
            self._gram.sum(1), self._moment.sum(1), self._prior.T, _TO_PRIOR * redundancy
        )
        self._weights = _ridge(
            self._gram, self._moment, shared[:, None], _TO_SHARED * redundancy[:, None]
        )


def _ridge(gram: Array, moment: Array, prior: Array, penalty: Array) -> Array:
    """Ridge coefficients drawn toward `prior`, from the upper halves of Gram matrices."""
    pulled = (moment + penalty * prior)[..., None]
    matrix = gram[..., _WHOLE] + penalty[..., None] * np.eye(INPUTS)
    return np.asarray(np.linalg.solve(matrix, pulled)[..., 0])


def _nearest(task: ForecastTask) -> Index:
    """For each site, the columns of the nearest others."""
    lat = np.array([site.lat for site in task.sites])
    lon = np.array([site.lon for site in task.sites])
    count = max(0, min(_NEIGHBOURS, len(lat) - 1))
    nearest = np.empty((len(lat), count), dtype=np.int64)
    for site in range(len(lat)):
        apart = np.hypot(lat - lat[site], (lon - lon[site]) * np.cos(np.radians(lat[site])))
        apart[site] = np.inf
        nearest[site] = np.argsort(apart, kind="stable")[:count]
    return nearest
