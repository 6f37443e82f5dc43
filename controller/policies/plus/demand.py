"""The loads that `enaam-plus` plans for: a mean and a spread for each site."""

from typing import NamedTuple

import numpy as np

from enaam.controller.loads import LoadEstimate, pooled_spread, spreads_above
from enaam.controller.situation import Cluster, Situation
from enaam.scenario.series import Array

# A plan can be changed again, so later steps count less: by this many e-folds over the horizon.
FADE = 12
# A mean that is raised to the last load keeps the forecast's 95% quantile, but no less than this
# share of its spread.
_LEAST_SPREAD_KEPT = 0.5


class Loads(NamedTuple):
    """The mean and spread of each known site's load, in the cluster's common unit."""

    means: list[float]
    spreads: list[float]


class Demand:
    """The forecast, but never under the last load, and wider where that load is unexplained.

    `step` is for the coming step. `ahead` is for the horizon, its first steps counting most.
    """

    def __init__(self, cluster: Cluster, sizes: list[float]) -> None:
        network = cluster.network
        self._sizes = np.array(sizes)
        steps = network.control.horizon_slots * network.timing.steps_per_slot
        fading = np.exp(-FADE * np.arange(steps) / steps)
        self._fading = fading / fading.sum()
        self._correlation = 0.0
        self.step = self.ahead = Loads([], [])

    def update(self, now: Situation) -> None:
        """Call once a step."""
        means, spreads = now.load_and_spread(len(self._fading))
        if not np.isfinite(means + spreads).all():
            raise ValueError("the load forecast is not a number")
        self._correlation = now.estimate.correlation
        self.step = self._loads(means[0], spreads[0], now.estimate)
        self.ahead = self._loads(self._fading @ means, self._fading @ spreads, now.estimate)

    def pooled_spread(self, total: float, squares: float) -> float:
        """The spread of a sum of loads, from the sum of their spreads and of the squares."""
        return pooled_spread(total, squares, self._correlation)

    def _loads(self, means: Array, spreads: Array, last: LoadEstimate) -> Loads:
        raised = np.fmax(means, last.load)
        left = spreads - (raised - means) / spreads_above(0.05)
        spreads = np.hypot(
            np.maximum(left, _LEAST_SPREAD_KEPT * spreads),
            last.spread * last.unexplained,
        )
        return Loads((raised * self._sizes).tolist(), (spreads * self._sizes).tolist())
