"""The coming day as the energy plans see it: sun less demand, prices and outages, in stages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from enaam.controller.forecast.series import finite
from enaam.controller.policies.plus.costs import HostCost
from enaam.controller.situation import Cluster, SiteView, Situation
from enaam.model.site import Site
from enaam.scenario.series import Array

AHEAD_S = 86_400
# Four solar scenarios, taken as equally likely: these quantiles of the forecast, moved so that
# their mean is the expected value. A day's sum varies less than its steps do, since clouds come and
# go, so each keeps only a share of its distance from that mean.
SOLAR_LEVELS, SOLAR_SPREAD_KEPT = (0.125, 0.375, 0.625, 0.875), 0.6
_ROLE_LASTS_H = 3.0
_HABIT_DAYS = 3.0
_CURVE_LOADS = np.linspace(0, 1, 21)


class Day(NamedTuple):
    """What is expected of each stage of the day. The first `near` stages are single steps.

    `surplus_wh` is sun less demand, by stage, scenario and site. `prices` and `exports` are per
    kWh, in the unit of the objective, which is money only if `in_money`.
    """

    near: int
    hours: Array
    surplus_wh: Array
    prices: Array
    exports: Array
    in_money: bool

    @property
    def mean_price(self) -> float:
        """The mean size of the price."""
        return float(np.abs(self.prices) @ self.hours / self.hours.sum())

    def merged(self, starts: NDArray[np.int64]) -> "Day":
        """The same day in longer stages, which begin at these of its own."""
        hours = np.add.reduceat(self.hours, starts)
        # Equal prices must stay equal, whatever the rounding of their sums.
        prices, exports = (
            (np.add.reduceat(rate * self.hours, starts) / hours).round(9)
            for rate in (self.prices, self.exports)
        )
        surplus_wh = np.add.reduceat(self.surplus_wh, starts)
        return Day(self.near, hours, surplus_wh, prices, exports, self.in_money)


class Outlook:
    """Forecasts each known site's surplus.

    Its demand is what its forecast load would draw, corrected by its habit at that hour: sleeping,
    hosting, or keeping layers and VMs spare. The correction starts from its present role.
    """

    def __init__(self, cluster: Cluster, costs: Sequence[HostCost]) -> None:
        self._network = cluster.network
        self._sites = cluster.known_sites
        curves_w = np.array([[c.power_w(load * c.size) for load in _CURVE_LOADS] for c in costs])
        # The sites' curves lie side by side on one axis, so that one call interpolates them all.
        self._offsets = 2.0 * np.arange(len(costs))
        self._curve = (self._offsets[:, None] + _CURVE_LOADS).ravel(), curves_w.ravel()
        self._habit_w = np.zeros((24, len(costs)))
        self._seen = np.zeros(24)
        self._present_w = np.zeros(len(costs))

    def learn(self, now: Situation) -> None:
        """Call once a step."""
        hour, most = int(now.time_s // 3600 % 24), _HABIT_DAYS / self._network.timing.step_h
        drawn_w = [_drawn_w(site, now.sites[site.id]) for site in self._sites]
        self._present_w = finite(drawn_w - self._awake_w(now.last_load[None])[0])
        self._seen[hour] = min(self._seen[hour] + 1, max(most, 1))
        self._habit_w[hour] += (self._present_w - self._habit_w[hour]) / self._seen[hour]

    def day(self, now: Situation, near: int) -> Day:
        """The coming day, step by step."""
        timing, objective = self._network.timing, self._network.control.objective
        steps = max(round(AHEAD_S / timing.step_s), near + 1)
        solar_w = np.stack([now.solar_w(steps, level) for level in SOLAR_LEVELS], axis=1)
        apart_w = SOLAR_SPREAD_KEPT * (solar_w - solar_w.mean(axis=1, keepdims=True))
        solar_w = np.maximum(now.solar_w(steps)[:, None] + apart_w, 0.0)
        surplus_wh = (solar_w - self._demand_w(now, steps)[:, None]) * timing.step_h
        prices, exports = np.ones(steps), np.zeros(steps)
        if objective == "cost":
            prices, exports = now.prices(steps), now.export_prices(steps)
        elif objective == "carbon" and (carbon := now.carbon(steps)) is not None:
            prices = carbon
        if not (np.isfinite(surplus_wh).all() and np.isfinite(prices).all()):
            raise ValueError("the solar forecast or a price is not a number")
        hours = np.full(steps, timing.step_h)
        return Day(near, hours, surplus_wh, prices, exports, objective == "cost")

    def _demand_w(self, now: Situation, steps: int) -> Array:
        ahead_h, known = np.arange(steps) * self._network.timing.step_h, self._seen > 0
        habit_w = np.where(known[:, None], self._habit_w, self._habit_w[known].mean(axis=0))
        usual_w = habit_w[((now.time_s / 3600 + ahead_h) % 24).astype(np.int64)]
        extra_w = usual_w + (self._present_w - usual_w) * np.exp(-ahead_h / _ROLE_LASTS_H)[:, None]
        return np.maximum(self._awake_w(now.load(steps)) + extra_w, 0.0)

    def _awake_w(self, load: Array) -> Array:
        places = np.minimum(np.maximum(load, 0.0), 1.0) + self._offsets
        return np.asarray(np.interp(places.T, *self._curve).T)


def _drawn_w(site: Site, view: SiteView) -> float:
    """What a site draws as it was last heard, or NaN if its load is unknown."""
    if view.host:
        return site.asleep_w(view.vms)
    if view.carried is None:
        return np.nan
    busy = min(view.carried / site.radio.capacity(view.layers or None), 1.0)
    served_mb = site.server.work_mb(site.server.served(view.vms, view.carried))
    return site.radio.awake_w(busy, view.layers or None) + site.server.power_w(view.vms, served_mb)
