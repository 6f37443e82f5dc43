"""Estimate each site's load from radios that cannot tell whose users they carry.

A host measures only the sum of its own load and its guests'. The forecast says how that sum was
expected to be made up, and the error is shared out as least squares would: to each site by how
uncertain its forecast was. So the estimates always add up to what the host measured.

Two cases leave the split in doubt. A full radio measures only a lower bound, and `hidden_load`
estimates the rest. And a jump far beyond the forecast is usually one site's doing, with nothing to
say whose. Both are reported as unexplained, so that a policy can wake the guests and measure.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from enaam.controller.forecast.base import Forecaster
from enaam.controller.forecast.series import finite
from enaam.model.accounts import servable_load
from enaam.model.radio import FULL_LOAD
from enaam.protocols.messages import BsTelemetry
from enaam.scenario.network import Network
from enaam.scenario.series import DAY_S, Array

BAND_S = 3 * 3600
"""How long ago a site was measured is kept for each part of the day of this length."""
_BANDS = round(DAY_S / BAND_S)

# A spread must reach each of these quantiles of the forecast. The far ones show rare bursts.
_TAIL_LEVELS = (0.95, 0.99, 0.998)
# For a forecaster without quantiles: the spread, as a share of the load.
_ASSUMED_ERROR = 0.1
_LEAST_SPREAD = 1e-3
# The correlation of neighbours' errors until some are seen, and the steps that this counts for.
_FIRST_CORRELATION, _FIRST_STEPS = 0.3, 10
_CORRELATION_MEMORY_H = 48.0
# A jump is unexplained if it is this unlikely, and takes this share of the radio.
_UNLIKELY, _LARGE_JUMP = 0.01, 0.25
# A load that filled a radio went on beyond it by this share of its jump, which counts as no less
# than `_LEAST_JUMP`.
_OVERSHOOT, _LEAST_JUMP = 0.5, 0.2
# The load of a guest from another cluster whose lease was not overheard.
_UNHEARD_LOAD = 0.2


def spreads_above(chance: float) -> float:
    """How many spreads above its mean a load is with this chance.

    A load is its mean plus a spread times Student's t with two degrees of freedom, whose tail is
    heavy as bursts of traffic are.
    """
    return (1 - 2 * chance) / math.sqrt(2 * chance * (1 - chance))


_TAIL_SPREADS = np.array([spreads_above(1 - level) for level in _TAIL_LEVELS])[:, None, None]


def forecast_loads(forecaster: Forecaster, time_s: float, steps: int) -> tuple[Array, Array]:
    """The mean and the spread of each site's load, by step. No load counts beyond a full radio."""
    means = np.minimum(forecaster.predict(time_s, steps), 1.0)
    if type(forecaster).quantile is not Forecaster.quantile:
        tails = np.array([forecaster.quantile(time_s, steps, level) for level in _TAIL_LEVELS])
        above = np.minimum(tails, np.maximum(1.2 * means, 1.0)) - means
        spreads = (above / _TAIL_SPREADS).max(axis=0, initial=0.0)
        if spreads.any():
            return means, np.maximum(spreads, _LEAST_SPREAD)
    return means, np.maximum(_ASSUMED_ERROR * (means + 0.05), _LEAST_SPREAD)


def pooled_spread(total: float, squares: float, correlation: float) -> float:
    """The spread of a sum of loads, from the sum of their spreads and of the squares."""
    return math.sqrt(max(correlation * total * total + (1 - correlation) * squares, 0.0))


def hidden_load(expected: float, capacity: float = 1.0) -> float:
    """How far beyond its awake `capacity` a full radio's load probably went, given `expected`."""
    jump = capacity - expected
    return max(-jump, 0.0) + _OVERSHOOT * max(jump, _LEAST_JUMP * capacity)


def last_measured_s(start_s: float, step_s: float, load: Array) -> Array:
    """When each site last had a value in `load`, by band of the day and site."""
    times_s = start_s + step_s * np.arange(len(load))
    seen_s, bands = np.where(np.isnan(load), -np.inf, times_s[:, None]), times_s // BAND_S % _BANDS
    return np.array([seen_s[bands == band].max(axis=0, initial=-np.inf) for band in range(_BANDS)])


@dataclass(frozen=True)
class LoadEstimate:
    """The loads of the step that ended at `time_s`. Arrays are by known site, and NaN is unknown.

    Every load is a share of that site's own radio.
    """

    time_s: float
    correlation: float
    """Of the forecast errors of two sites."""
    load: Array
    """Of the site's own users."""
    spread: Array
    """How far off `load` may be: 0 for a measurement."""
    certainty: Array
    """As `Forecaster.observe_estimates` takes it. 0 if there is nothing to learn from `load`."""
    dropped: Array
    """The part of `load` for which its host had no room."""
    carried: Array
    """The traffic on the site's radio, guests included."""
    unheard: Array
    """The part of that which came from guests that are not known sites."""
    unexplained: NDArray[np.bool_]
    """Whether the site shared a radio that was full, or whose load jumped."""
    unmeasured_s: Array
    """How long ago the site was last measured by itself, at the time of day of the next step."""

    @classmethod
    def unknown(
        cls, time_s: float, sites: int, correlation: float = _FIRST_CORRELATION
    ) -> "LoadEstimate":
        """The estimate for a step of which nothing was heard."""
        load, carried = np.full((2, sites), np.nan)
        spread, certainty, dropped, unheard, unmeasured_s = np.zeros((5, sites))
        flags = np.zeros(sites, dtype=bool)
        parts = load, spread, certainty, dropped, carried, unheard, flags, unmeasured_s
        return cls(time_s, correlation, *parts)


class _User(NamedTuple):
    """A site whose users are on a host's radio, with its forecast or its measured load.

    `column` is None for a site that is not known. One unit of its load takes `weight` of the radio
    and brings `share` of traffic.
    """

    column: int | None
    weight: float
    share: float
    mean: float
    spread: float


class _Error(NamedTuple):
    """A radio's load less its forecast, with the sum of the sites' spreads and of their squares."""

    error: float
    total: float
    squares: float


class LoadEstimator:
    """Turns each step's telemetry of the `known` sites into a `LoadEstimate`.

    `measured_s` is from `last_measured_s`, for the history before the start.
    """

    def __init__(
        self, network: Network, known: Sequence[str], measured_s: Array | None = None
    ) -> None:
        self._network = network
        self._column = {site: index for index, site in enumerate(known)}
        never = np.full((_BANDS, len(known)), -np.inf)
        self._measured_s = never if measured_s is None else measured_s.copy()
        self._most_steps = max(_CORRELATION_MEMORY_H / network.timing.step_h, _FIRST_STEPS)
        self._steps = float(_FIRST_STEPS)
        self._covariance, self._variance = _FIRST_CORRELATION, 1.0
        self._latest = LoadEstimate.unknown(-math.inf, len(known))

    def at(self, time_s: float) -> LoadEstimate:
        """The estimate for the step that ended at `time_s`."""
        if abs(self._latest.time_s - time_s) < 1:
            return self._latest
        return LoadEstimate.unknown(time_s, len(self._column), self._correlation)

    def note_measured(self, start_s: float, sites: NDArray[np.bool_]) -> None:
        """Note which sites measured their own load in the step that began at `start_s`."""
        self._measured_s[int(start_s // BAND_S % _BANDS), sites] = start_s

    def update(
        self,
        time_s: float,
        radios: Mapping[str, BsTelemetry],
        leased: Mapping[str, float],
        forecaster: Forecaster,
    ) -> LoadEstimate:
        """Estimate the step that ended at `time_s`, before `forecaster` has observed it."""
        start_s = time_s - self._network.timing.step_s
        means, spreads = (finite(x[0]).tolist() for x in forecast_loads(forecaster, start_s, 1))
        found = self._latest = LoadEstimate.unknown(time_s, len(means), self._correlation)
        errors, forecast = [], (list(means), list(spreads))
        for site, bs in radios.items():
            if bs.offered is not None:
                index = self._column[site]
                errors.append(
                    _Error(bs.offered - means[index], spreads[index], spreads[index] ** 2)
                )
                found.load[index] = means[index] = bs.offered
                found.certainty[index], spreads[index] = 1.0, 0.0
        for site, bs in radios.items():
            if bs.radio == "awake" and bs.carried is not None:
                users = [self._user(site, u, means, spreads, leased) for u in (site, *bs.guests)]
                errors += _split(found, users, bs.carried, bool(bs.mixed), bs.capacity or 1.0)
                if bs.guests and bs.offered is not None:
                    blind = [self._user(site, u, *forecast, leased) for u in (site, *bs.guests)]
                    _doubt_as_if_live(found, blind, sum(u.weight * u.mean for u in users))
        self._learn_correlation(errors)
        self.note_measured(start_s, found.certainty == 1)
        found.unmeasured_s[:] = time_s - self._measured_s[int(time_s // BAND_S % _BANDS)]
        return found

    @property
    def _correlation(self) -> float:
        return min(max(self._covariance / (self._variance + 1e-9), 0.0), 1.0)

    def _user(
        self,
        host: str,
        site: str,
        means: Sequence[float],
        spreads: Sequence[float],
        leased: Mapping[str, float],
    ) -> _User:
        network, column = self._network, self._column.get(site)
        share = network.sites[host].share_of(network.sites[site])
        shares = 1.0 if site == host else network.guest_cost * share, share
        if column is not None:
            return _User(column, *shares, means[column], spreads[column])
        load = leased.get(site, _UNHEARD_LOAD)
        return _User(None, *shares, load, _ASSUMED_ERROR * (load + 0.05))

    def _learn_correlation(self, errors: Sequence[_Error]) -> None:
        """From pairs of radios: within one, the estimates move together by construction."""
        errors = [each for each in errors if each.total > 0]
        if len(errors) < 2:
            return
        correlation = self._correlation
        scores = score_squares = common = common_squares = 0.0
        for error, total, squares in errors:
            spread = pooled_spread(total, squares, correlation)
            score, share = min(max(error / spread, -6), 6), total / spread
            scores, score_squares = scores + score, score_squares + score * score
            common, common_squares = common + share, common_squares + share * share
        product = (scores**2 - score_squares) / (common**2 - common_squares)
        self._steps = min(self._steps + 1, self._most_steps)
        self._covariance += (product - self._covariance) / self._steps
        self._variance += (score_squares / len(errors) - self._variance) / self._steps


def _split(
    found: LoadEstimate, users: Sequence[_User], busy: float, mixed: bool, capacity: float = 1.0
) -> list[_Error]:
    """Share one radio's load out among its `users`, the host first, and write it into `found`.

    Returns the radio's error if that was measured in full.
    """
    rho, full = found.correlation, busy >= FULL_LOAD * capacity
    total = squares = expected = 0.0
    for user in users:
        total += user.weight * user.spread
        squares += (user.weight * user.spread) ** 2
        expected += user.weight * user.mean
    spread = pooled_spread(total, squares, rho)
    error = busy + full * hidden_load(expected, capacity) - expected if spread else 0.0
    # Each site's covariance with the radio's load, over the variance of that load.
    gains = [
        (rho * total + (1 - rho) * user.weight * user.spread) * user.spread / (spread**2 or 1.0)
        for user in users
    ]
    loads = _with_error(users, gains, error) if spread else [user.mean for user in users]
    jumped = error > max(spreads_above(_UNLIKELY) * spread, _LARGE_JUMP)
    unexplained = len(users) > 1 and spread > 0 and (full or jumped)
    # A site's own load counts up to one radio, so only sharing or sleeping layers can drop any.
    needed = sum(u.weight * servable_load(load) for u, load in zip(users, loads, strict=True))
    kept, traffic, host = capacity / max(needed, capacity), 0.0, users[0].column
    for user, gain, load in zip(users, gains, loads, strict=True):
        traffic += user.share * servable_load(load) * kept
        if user.column is None:
            found.unheard[host] += user.share * load
            continue
        found.dropped[user.column] = servable_load(load) * (1 - kept)
        found.unexplained[user.column] = unexplained
        if user.spread:
            certainty = min((gain * spread / user.spread) ** 2, 0.99)
            variance = user.spread**2 * (1 - certainty)
            if unexplained:  # All of the jump may be this site's, or none.
                blame = min(gain * user.weight, 1.0)
                variance += blame * (1 - blame) * (error / user.weight) ** 2
            found.load[user.column], found.spread[user.column] = load, math.sqrt(variance)
            found.certainty[user.column] = 0.0 if mixed else certainty
    found.carried[host] = traffic
    return [] if full or mixed else [_Error(error, total, squares)]


def _doubt_as_if_live(found: LoadEstimate, users: Sequence[_User], needed: float) -> None:
    """In shadow mode every site is measured, but live control would have to wake some to know.

    Without this, shadow mode would promise a saving that live control cannot make.
    """
    live = LoadEstimate.unknown(found.time_s, len(found.load), found.correlation)
    _split(live, users, min(needed, 1.0), mixed=False)
    found.unexplained[live.unexplained] = True
    found.spread[live.unexplained] = live.spread[live.unexplained]


def _with_error(users: Sequence[_User], gains: Sequence[float], error: float) -> list[float]:
    """Each user's load with its part of `error`. What one cannot give up, the others do."""
    loads = [max(user.mean + gain * error, 0.0) for user, gain in zip(users, gains, strict=True)]
    open_ = [(user, load) for user, load in zip(users, loads, strict=True) if user.spread]
    wanted = sum(user.weight * user.mean for user, _ in open_) + error
    scale = max(wanted, 0.0) / (sum(user.weight * load for user, load in open_) or 1.0)
    return [load * scale if user.spread else load for user, load in zip(users, loads, strict=True)]
