"""The day-ahead battery plan, for many sites at once and without a solver.

The more a battery holds, the less one more Wh in it is worth. So for any worth there is a level
below which stored energy is worth more than that, and going back in time this level follows

    level[t] = clip(level[t + 1] - gain[t], reserve, capacity)

where `gain` is what an owner who put that worth on energy would store in step t. Only a few worths
matter: each price with the loss of charging, and with the loss and wear of discharging. A battery
buys up to the level of the first and keeps the level of the second. For one forecast and prices
that are not negative, this is the optimum of the linear programme.

The sun cannot be refused: it charges the battery until that is full, and only then is it exported.
So under a negative price, a battery that waits loses to the sun the room that it was paid to fill.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from enaam.model.battery import Battery
from enaam.scenario.series import Array

# Worths between the prices, which a mean over several outcomes needs.
_EXTRA_WORTHS = 12


class Terms(NamedTuple):
    """The rest of a tariff: `wear` and `grid_max_w` by site, and the price of `exports` by step."""

    wear: Array | float = 0.0
    grid_max_w: Array | float = np.inf
    exports: Array | float = 0.0


_PRICES_ALONE = Terms()


@dataclass(frozen=True)
class BatteryPlan:
    """The levels that batteries should buy up to and keep, at the end of each step.

    `levels_wh` is by step, worth and site, and the others by step and site.
    """

    worths: Array
    levels_wh: Array
    buy_to_wh: Array
    keep_to_wh: Array

    def floors_wh(self, step: int, stored_wh: Array) -> Array:
        """The floor for each battery, as `Battery.balance` takes it."""
        return np.clip(stored_wh, self.buy_to_wh[step], self.keep_to_wh[step])

    def worth(self, step: int, stored_wh: Array) -> Array:
        """What a little more in each battery would save, in the unit of the prices."""
        above = (stored_wh < self.levels_wh[step]).sum(axis=0)
        rank = np.minimum(above, len(self.worths) - 1)
        return np.asarray(self.worths[rank, np.arange(len(stored_wh))])


def plan_batteries(
    batteries: Sequence[Battery],
    surplus_wh: Array,
    prices: Array,
    hours: Array | float,
    end_price: float = 0.0,
    blind_steps: int = 1,
    terms: Terms = _PRICES_ALONE,
) -> BatteryPlan:
    """Plan for solar energy less demand, by step and site. What is left is worth `end_price`.

    `surplus_wh` may be by step, outcome and site, for equally likely outcomes. The plan then covers
    the steps before they can be told apart, and at least `blind_steps`.
    """
    outcomes_wh = surplus_wh if surplus_wh.ndim == 3 else surplus_wh[:, None]
    steps, sites = len(prices), np.arange(len(batteries))
    low_wh, high_wh, efficiency, max_w = np.array(
        [(b.reserve_wh, b.capacity_wh, b.efficiency, b.max_w) for b in batteries]
    ).T
    step_h = np.broadcast_to(hours, steps)[:, None]
    limit_wh, grid_wh = step_h * max_w, step_h * terms.grid_max_w
    sells_at = np.broadcast_to(terms.exports, steps)[:, None] / efficiency
    buy_at, keep_at = _break_even(prices, efficiency, terms.wear)
    extra = [0.0, end_price]
    if outcomes_wh.shape[1] > 1:
        extra += np.linspace(0, prices.max(), _EXTRA_WORTHS)[1:-1].tolist()
    worths = np.concatenate(
        [
            *_break_even(np.unique(prices), efficiency, terms.wear),
            np.unique(np.extract(terms.exports, terms.exports))[:, None] / efficiency,
            np.repeat([extra], len(sites), 0).T,
        ]
    )
    worths.sort(axis=0)
    buys, keeps = worths >= buy_at[:, None], worths >= keep_at[:, None]
    exports = worths < sells_at[:, None]

    def gain_of(inflow_wh: Array) -> Array:
        return np.asarray(np.minimum(inflow_wh * efficiency, inflow_wh / efficiency))

    def go_back(level_wh: Array, part: slice, part_wh: Array) -> Array:
        """The levels at the start of each step of `part`, and at its end."""
        most_wh, surplus_wh = limit_wh[part, None, None], part_wh[:, :, None]
        alone_wh = gain_of(np.clip(surplus_wh, -most_wh, most_wh))
        bought_wh = gain_of(np.clip(surplus_wh + grid_wh[part, None, None], -most_wh, most_wh))
        buying = buys[part, None]
        if prices[part].min() < 0:
            # Only the part of a charge that the sun leaves to the grid is paid for.
            paid = 1 - np.maximum(alone_wh, 0) / np.maximum(bought_wh, 1e-9)
            at = buy_at[part, None, None]
            buying = worths >= np.maximum(at, at * paid)
        kept_wh = np.maximum(alone_wh, np.minimum(bought_wh, 0))
        gain_wh = np.where(buying, bought_wh, np.where(keeps[part, None], kept_wh, alone_wh))
        # Where a full battery is worth more than this, so is one that overflows into an export.
        overflows = exports[part, None] & (alone_wh > 0) & ~buying if exports.any() else None
        levels_wh = np.empty((len(gain_wh) + 1, *gain_wh.shape[1:]))
        levels_wh[-1] = level_wh
        for step in range(len(gain_wh) - 1, -1, -1):
            if overflows is not None:
                gain_wh[step] *= ~(overflows[step] & (level_wh >= high_wh))
            level_wh = np.maximum(level_wh - gain_wh[step], low_wh)
            level_wh = np.minimum(level_wh, high_wh, out=levels_wh[step])
        return levels_wh

    differ = (np.ptp(outcomes_wh, axis=1) > 0.01 * limit_wh + 1e-9)[:, high_wh > 0].any(axis=1)
    blind = min(max(int(differ.argmax()), blind_steps), steps) if differ.any() else steps
    level_wh: Array = low_wh + (high_wh - low_wh) * (worths < end_price)
    if blind < steps:
        each_wh = go_back(level_wh, slice(blind, None), outcomes_wh[blind:])[0]
        level_wh = _mean_levels(each_wh, worths, low_wh)
    mean_wh = outcomes_wh[:blind].mean(axis=1, keepdims=True)
    levels_wh = go_back(level_wh, slice(blind), mean_wh)[1:, 0]
    rows = np.arange(blind)[:, None]
    buy_to_wh, keep_to_wh = (
        levels_wh[rows, reached[:blind].argmax(axis=1), sites] for reached in (buys, keeps)
    )
    return BatteryPlan(worths, levels_wh, buy_to_wh, keep_to_wh)


def _break_even(prices: Array, efficiency: Array, wear: Array | float) -> tuple[Array, Array]:
    """The worths from which it pays to charge from the grid, and to stop discharging."""
    buy_at = prices[:, None] / efficiency
    return buy_at, np.minimum((prices[:, None] - wear) * efficiency, buy_at)


def _mean_levels(levels_wh: Array, worths: Array, low_wh: Array) -> Array:
    """The levels at which the mean worth over all outcomes passes each of `worths`."""
    outcomes, _, sites = levels_wh.shape
    rises = np.tile(np.diff(worths, axis=0, append=worths[-1:]) / outcomes, (outcomes, 1))
    flat_wh, columns = levels_wh.reshape(-1, sites), np.arange(sites)
    order = np.argsort(-flat_wh, axis=0, kind="stable")
    means = worths[0] + rises[order, columns].cumsum(axis=0)
    passed = worths + 1e-9 * np.abs(worths).max()
    places = [means[:, site].searchsorted(passed[:, site], "right") for site in range(sites)]
    return np.asarray(np.vstack([flat_wh[order, columns], low_wh])[np.array(places).T, columns])
