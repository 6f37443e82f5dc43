"""What each site's energy costs now, and what its battery should do."""

from dataclasses import replace

import numpy as np

from enaam.controller.policies.plus.battery import BatteryPlan, plan_batteries
from enaam.controller.situation import Cluster, Situation
from enaam.scenario.series import Array

AHEAD_S = 86_400
REPLAN_S = 1800
# Four equally likely solar scenarios, as quantiles of the forecast.
SOLAR_LEVELS = (0.125, 0.375, 0.625, 0.875)
# Even spilled sunshine counts for this much, or a sunny network would save nothing at all.
LEAST_WEIGHT = 0.3
# The weight of a site without a grid that is sure to run short.
SCARCE_WEIGHT = 10.0
_ROLE_LASTS_H = 3.0
_HABIT_DAYS = 3.0


class Energy:
    """The battery plan, and what it makes energy cost at each site.

    `weights` has the cost of a Wh used at each known site, where 1 is the day's mean price.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._timing = timing = cluster.network.timing
        sites = [cluster.network.sites[site] for site in cluster.known]
        self._batteries = [site.battery for site in sites]
        self._low_wh, self._high_wh, self._efficiency = np.array(
            [(b.reserve_wh, b.capacity_wh, b.efficiency) for b in self._batteries]
        ).T
        self._block = max(1, round(REPLAN_S / timing.step_s))
        self._habit_w = np.zeros((24, len(sites)))
        self._seen = np.zeros(24)
        self._plan: BatteryPlan | None = None
        self._planned = range(0)
        self._grid: list[bool] = []
        self._price = 0.0
        self.weights = [1.0] * len(sites)

    def update(self, now: Situation, power_w: Array) -> None:
        """Call once a step, with what each known site draws at present."""
        step = self._timing.step_index(now.time_s)
        hour = int(now.time_s // 3600 % 24)
        self._seen[hour] = min(self._seen[hour] + 1, max(_HABIT_DAYS / self._timing.step_h, 1))
        self._habit_w[hour] += (power_w - self._habit_w[hour]) / self._seen[hour]
        sites = self._cluster.network.sites
        grid = [sites[site].grid and now.sites[site].grid_ok for site in self._cluster.known]
        if step not in self._planned or grid != self._grid:
            # Should planning fail, no old plan is left in force and the next step tries again.
            self._plan, self._planned, self.weights = None, range(0), [1.0] * len(grid)
            self._grid, near = grid, self._block - step % self._block
            self._replan(now, power_w, near)
            self._planned = range(step, step + near)

    def floors(self, now: Situation) -> dict[str, tuple[float, str]]:
        """The floor and its reason, for each member that should not be in plain self-use."""
        if self._plan is None:
            return {}
        step = self._planned.index(self._timing.step_index(now.time_s))
        stored_wh = self._stored_wh(now, self._low_wh)
        floors_wh = self._plan.floors_wh(step, stored_wh).tolist()
        floors = {}
        for index, site in enumerate(self._cluster.members):
            battery, floor_wh = self._batteries[index], floors_wh[index]
            if self._grid[index] and floor_wh > battery.reserve_wh + 1e-6:
                verb = "charges to" if floor_wh > stored_wh[index] + 1e-6 else "keeps"
                why = "while the price is negative" if self._price < 0 else "for dearer hours"
                floors[site] = floor_wh, f"{verb} {floor_wh / battery.capacity_wh:.0%} {why}"
        return floors

    def _replan(self, now: Situation, power_w: Array, near: int) -> None:
        """Plan the `near` steps up to the next plan one by one, and the rest of a day in blocks."""
        step_h = self._timing.step_h
        steps = max(round(AHEAD_S / self._timing.step_s), near + 1)
        starts = np.concatenate([np.arange(near), np.arange(near, steps, self._block)])
        counts = np.diff(starts, append=steps)
        hours = counts * step_h
        prices = np.add.reduceat(self._prices(now, steps), starts) / counts
        solar_w = np.stack([now.solar_w(steps, level) for level in SOLAR_LEVELS], axis=1)
        demand_wh = self._demand_w(now.time_s, starts * step_h, power_w) * hours[:, None]
        surplus_wh = np.add.reduceat(solar_w, starts) * step_h - demand_wh[:, None]
        if not (np.isfinite(surplus_wh).all() and np.isfinite(prices).all()):
            raise ValueError("the solar forecast or a price is not a number")
        # Equal prices must stay equal, whatever the rounding of their sums.
        prices = prices.round(9)
        stored_wh = self._stored_wh(now, (self._low_wh + self._high_wh) / 2)
        after_wh = stored_wh + surplus_wh[:near].mean(axis=1).sum(axis=0)

        def plan_at(prices: Array, end_price: float) -> tuple[BatteryPlan, Array]:
            """The plan, and the cost of using more: spilled, from the battery or from the grid."""
            plan = plan_batteries(self._batteries, surplus_wh, prices, hours, end_price, near)
            price = max(float(prices[:near].mean()), 0.0)
            cost = np.clip(plan.worth(near - 1, after_wh) / self._efficiency, 0, price)
            cost = np.where(after_wh < self._low_wh, price, cost) * (after_wh <= self._high_wh)
            return plan, cost / max(float(np.abs(prices) @ hours / hours.sum()), 1e-12)

        plan, cost = plan_at(prices, max(float(prices.min()), 0.0) * float(self._efficiency.min()))
        weights = LEAST_WEIGHT + (1 - LEAST_WEIGHT) * np.minimum(cost, SCARCE_WEIGHT / 2)
        if not all(self._grid):
            # What a site would have had to buy is what it lacks.
            shortage = plan_at(np.ones(len(prices)), 1 / SCARCE_WEIGHT)[1]
            weights = np.where(self._grid, weights, LEAST_WEIGHT + SCARCE_WEIGHT * shortage)
        # The rest of the day's levels would only take up memory until the next plan.
        plan = replace(plan, levels_wh=plan.levels_wh[:near].copy())
        self._plan, self._price, self.weights = plan, float(prices[0]), weights.tolist()

    def _prices(self, now: Situation, steps: int) -> Array:
        objective = self._cluster.network.control.objective
        if objective == "cost":
            return now.prices(steps)
        carbon = now.carbon(steps) if objective == "carbon" else None
        return np.ones(steps) if carbon is None else carbon

    def _demand_w(self, time_s: float, ahead_h: Array, power_w: Array) -> Array:
        """A site's present role fades into what it has been drawing at that time of day."""
        known = self._seen > 0
        habit_w = np.where(known[:, None], self._habit_w, self._habit_w[known].mean(axis=0))
        usual_w = habit_w[((time_s / 3600 + ahead_h) % 24).astype(np.int64)]
        return np.asarray(usual_w + (power_w - usual_w) * np.exp(-ahead_h / _ROLE_LASTS_H)[:, None])

    def _stored_wh(self, now: Situation, unknown_wh: Array) -> Array:
        read_wh = np.array([now.sites[s].battery_wh for s in self._cluster.known], dtype=np.float64)
        return np.where(np.isnan(read_wh), unknown_wh, np.minimum(read_wh, self._high_wh))
