"""Each site's load as a mean and a spread, and how far the errors of neighbours go together."""

import math
from typing import NamedTuple

import numpy as np

from enaam.controller.policies.plus.costs import spreads_above
from enaam.controller.situation import Cluster, Situation
from enaam.scenario.series import Array

TAIL_LEVEL = 0.95
_TAIL_SPREADS = spreads_above(1 - TAIL_LEVEL)
# A load that high above its forecast is a surprise, and may be a change that the forecaster has
# yet to learn. VMs are then sized for it to last, and after two in a row so are radios.
SURPRISE_SPREADS = spreads_above(0.01)
_LEAST_SPREAD = 1e-3
_MOST_LOAD = 3.0
_MEMORY_H = 48.0
# Until errors have been seen: their size as a share of the load, and their correlation.
_FIRST_ERROR, _FIRST_CORRELATION, _FIRST_STEPS = 0.15, 0.3, 10
# A plan can be changed again, so later steps count less: by this many e-folds over the horizon.
FADE = 12


class Loads(NamedTuple):
    """The mean and spread of each known site's load, in the cluster's common unit."""

    means: list[float]
    spreads: list[float]


class Demand:
    """The loads that the policy plans for.

    `step` is for the coming step. `ahead` is for the horizon, its first steps counting most.
    """

    def __init__(self, cluster: Cluster, sizes: list[float]) -> None:
        network = cluster.network
        self._cluster = cluster
        self._sizes = np.array(sizes)
        steps = network.control.horizon_slots * network.timing.steps_per_slot
        fading = np.exp(-FADE * np.arange(steps) / steps)
        self._fading = fading / fading.sum()
        self._most_steps = max(_MEMORY_H / network.timing.step_h, _FIRST_STEPS)
        self._steps = float(_FIRST_STEPS)
        self._errors = np.full(len(sizes), _FIRST_ERROR)
        self._products = np.array([_FIRST_CORRELATION, 1.0])
        self._forecast: tuple[float, Array, Array] | None = None
        self._surprises = np.zeros(len(sizes))
        self.correlation = _FIRST_CORRELATION
        self.step = self.ahead = Loads([], [])

    def update(self, now: Situation) -> None:
        """Call once a step."""
        offered = self._offered(now)
        self._learn(now.time_s, offered)
        means, tails = now.load(len(self._fading)), now.load(len(self._fading), TAIL_LEVEL)
        if not np.isfinite(means + tails).all():
            raise ValueError("the load forecast is not a number")
        spreads = (tails - means) / _TAIL_SPREADS
        if not (spreads[0] > 0).any():  # This forecaster has no quantiles.
            spreads = self._errors * (means + 0.05)
        means, spreads = means.clip(0, _MOST_LOAD), spreads.clip(_LEAST_SPREAD, 1)
        self._forecast = now.time_s, means[0], spreads[0]
        self.step = self._loads(means[0], spreads[0], offered, 1)
        self.ahead = self._loads(self._fading @ means, self._fading @ spreads, offered, 2)

    def pooled_spread(self, total: float, squares: float) -> float:
        """The spread of a sum of loads, from the sum of their spreads and of the squares."""
        return math.sqrt(self.correlation * total * total + (1 - self.correlation) * squares)

    def _offered(self, now: Situation) -> Array:
        """Each site's last load, or NaN. Unmeasured sites share what else came to their host."""
        column, sizes = self._cluster.column, self._sizes
        offered = np.array([now.sites[site].offered for site in column], dtype=np.float64)
        if self._forecast is None or not np.isnan(offered).any():
            return offered
        expected = self._forecast[1] + 0.01
        for host, index in column.items():
            view = now.sites[host]
            if view.demand is None or view.host or not view.guests <= column.keys():
                continue
            pool = sorted({index, *(column[guest] for guest in view.guests)})
            if unheard := [site for site in pool if np.isnan(offered[site])]:
                rest = max(view.demand * sizes[index] - np.nansum(offered[pool] * sizes[pool]), 0)
                offered[unheard] = expected[unheard] * rest / (expected[unheard] @ sizes[unheard])
        return offered

    def _loads(self, means: Array, spreads: Array, offered: Array, surprises: int) -> Loads:
        lasting = np.where(self._surprises >= surprises, np.minimum(offered, _MOST_LOAD), 0.0)
        means = np.maximum(means, lasting)
        return Loads((means * self._sizes).tolist(), (spreads * self._sizes).tolist())

    def _learn(self, now_s: float, offered: Array) -> None:
        step_s = self._cluster.network.timing.step_s
        if self._forecast is None or abs(now_s - self._forecast[0] - step_s) > 1:
            self._surprises[:] = 0
            return
        _, means, spreads = self._forecast
        heard = ~np.isnan(offered)
        errors = np.where(heard, offered - means, 0.0)
        self._surprises = (self._surprises + 1) * (errors > SURPRISE_SPREADS * spreads)
        self._steps = min(self._steps + 1, self._most_steps)
        shares = np.minimum(np.abs(errors) / (means + 0.05), 2.0)
        self._errors += heard * (shares - self._errors) / self._steps
        near = slice(max(len(self._cluster.members), 2))
        if (count := int(heard[near].sum())) > 1:
            scores = (errors / spreads)[near].clip(-6, 6)
            squares = float(scores @ scores)
            products = (float(scores.sum()) ** 2 - squares) / (count - 1)
            self._products += (np.array([products, squares]) / count - self._products) / self._steps
            self.correlation = min(max(float(self._products[0] / (self._products[1] + 1e-9)), 0), 1)
