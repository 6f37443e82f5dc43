"""The yardstick's two programmes for HiGHS: the radios of one step, and one site's battery.

Both allow all that the plant allows, and charge no more than it does. So their optima are lower
bounds, which `yardstick` relies on.
"""

from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from enaam.model.site import Site
from enaam.scenario.network import Network
from enaam.scenario.series import Array

_INFINITY = highspy.kHighsInf
_WHOLE = 1e-6
Entries = list[tuple[Any, Any, Any]]


def _solver(entries: Entries, columns: tuple[Array, Array], rows: tuple[Array, Array]) -> Any:
    """A HiGHS solver loaded with a linear programme that has no costs yet.

    `entries` are (rows, columns, values) that broadcast. Bounds are (lower, upper).
    """
    row, column, value = (
        np.concatenate(part)
        for part in zip(*(np.broadcast_arrays(*e) for e in entries), strict=True)
    )
    matrix = coo_array((value, (row, column)), shape=(len(rows[0]), len(columns[0]))).tocsc()
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_ = np.zeros(matrix.shape[1])
    model.col_lower_, model.col_upper_ = columns
    model.row_lower_, model.row_upper_ = rows
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("threads", 1)
    solver.passModel(model)
    return solver


def _solve(solver: Any) -> Any:
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise ArithmeticError(f"HiGHS ended with {solver.getModelStatus().name}")
    return solver.getSolution()


class Relaxed(NamedTuple):
    """The optimum of one step's relaxed programme, with each site's power.

    `value` is the cost of the power less the reward for the work served.
    """

    value: float
    power_w: Array


class RadioStep:
    """The linear programme of one step: who is awake, who hosts whom and how much is served.

    Each site's power has a price, and served work a reward. `sizes` are the radios' capacities, as
    multiples of the first site's.
    """

    def __init__(self, network: Network) -> None:
        sites = list(network.sites.values())
        count = len(sites)
        pairs = [
            (network.column[guest], network.column[host])
            for guest, site in network.sites.items()
            for host in network.neighbours[guest]
            if network.can_host(host, guest) and not site.never_sleeps
        ]
        # A site that is its own host is awake, so the first `count` pairs are the radios.
        self._guests, self._hosts = np.array([(i, i) for i in range(count)] + pairs).T
        self.sizes = np.array(
            [site.capacity_per_hour / sites[0].capacity_per_hour for site in sites]
        )
        self._shares = self.sizes[self._guests] / self.sizes[self._hosts]
        self._asleep_w, self._awake_w, load_w, most = np.array([*map(_power_line, sites)]).T
        self._load_w, self._most = load_w, most
        self._slack = 1 - network.control.service_target
        self.full_w = float(((np.abs(self._awake_w) + load_w) / self.sizes).max())
        self._count, self._pairs = count, len(self._guests)
        own, pair, moved = np.arange(count), np.arange(self._pairs), np.arange(count, self._pairs)
        served, links = self._pairs + own, 2 * count + moved
        self._columns = np.arange(self._pairs + count, dtype=np.int32)
        entries: Entries = [
            (self._guests, pair, 1.0),  # Each site has one host.
            (count + own, served, 1.0),  # No more is served than arrives,
            (count + self._hosts, pair, -1.0),
            (2 * count + own, served, 1.0),  # or than an awake site can serve.
            (2 * count + own, own, -most),
            (links, moved, 1.0),  # A host is awake.
            (links, self._hosts[moved], -1.0),
        ]
        upper = np.concatenate([np.ones(count), np.zeros(count + self._pairs)])
        bounds = np.zeros(len(self._columns)), np.ones(len(self._columns))
        self._solver = _solver(entries, bounds, (np.where(upper > 0, 1.0, -_INFINITY), upper))

    def relax(self, load: Array, prices: Array, reward: float) -> Relaxed:
        """Solve the step with radios and users that may be split, which no real plan can beat."""
        self._set_step(load, prices, reward)
        values = np.array(_solve(self._solver).col_value)
        awake, served = values[: self._count], values[self._pairs :]
        power_w = self._asleep_w + self._awake_w * awake + self._load_w * served
        return Relaxed(float(prices @ power_w - reward * self.sizes @ served), power_w)

    def whole(self, load: Array, prices: Array, reward: float) -> list[int]:
        """The column of each site's host, its own if it is awake.

        It rounds one fractional choice after another, so the result is good but not optimal.
        """
        self._set_step(load, prices, reward)
        values = self._choices()
        for _ in range(self._pairs):
            split = np.where((values > _WHOLE) & (values < 1 - _WHOLE), values, 0.0)
            if not split.any():
                break
            radios = split[: self._count]
            values = self._fix(int((radios if radios.any() else split).argmax()))
        bounds = np.zeros(self._pairs), np.ones(self._pairs)
        self._solver.changeColsBounds(self._pairs, self._columns[: self._pairs], *bounds)
        hosts, chosen = np.arange(self._count), values > 0.5
        hosts[self._guests[chosen]] = self._hosts[chosen]
        return self._relieve_hosts(hosts, load * self.sizes, prices)

    def _relieve_hosts(self, hosts: NDArray[np.int64], load: Array, prices: Array) -> list[int]:
        """Move or wake guests of full hosts until the step meets the service target, if it can."""
        guests, targets, room = self._guests, self._hosts, self._most * self.sizes
        allowed = np.maximum(load - room, 0).sum() + self._slack * np.minimum(load, room).sum()
        for _ in range(self._pairs):
            over = np.bincount(hosts, load, self._count) - room
            if np.maximum(over, 0).sum() <= allowed:
                break
            freed = np.clip(over[hosts[guests]], 0, load[guests])
            freed -= np.clip(over[targets] + load[guests], 0, load[guests])
            wakes = guests == targets
            freed *= (hosts[guests] != guests) & (wakes | (hosts[targets] == targets))
            if freed.max() <= _WHOLE:
                break
            merit = np.where(wakes, freed / (1 + prices[guests]) / 1000, freed)
            pair = np.where(freed > _WHOLE, merit, -1).argmax()
            hosts[guests[pair]] = targets[pair]
        return [int(host) for host in hosts]

    def _choices(self) -> Array:
        return np.array(_solve(self._solver).col_value[: self._pairs])

    def _fix(self, column: int) -> Array:
        """Say yes or no to one choice, whichever leaves the lower cost. Yes is always possible."""
        solver = self._solver
        solver.changeColBounds(column, 1.0, 1.0)
        values, cost = self._choices(), solver.getObjectiveValue()
        solver.changeColBounds(column, 0.0, 0.0)
        solver.run()
        solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        if solved and solver.getObjectiveValue() < cost - _WHOLE:
            return np.array(solver.getSolution().col_value[: self._pairs])
        solver.changeColBounds(column, 1.0, 1.0)
        return values

    def _set_step(self, load: Array, prices: Array, reward: float) -> None:
        arriving = (load[self._guests] * self._shares).tolist()
        for pair, (host, value) in enumerate(zip(self._hosts.tolist(), arriving, strict=True)):
            self._solver.changeCoeff(self._count + host, pair, -value)
        costs = np.zeros(len(self._columns))
        costs[: self._count] = prices * self._awake_w
        costs[self._pairs :] = prices * self._load_w - reward * self.sizes
        self._solver.changeColsCost(len(costs), self._columns, costs)


def _power_line(site: Site) -> tuple[float, float, float, float]:
    """Least power asleep, more when awake, more for each load served, and the most it can serve."""
    radio, server = site.radio, site.server
    awake_w, load_w = radio.idle_w - radio.sleep_w, radio.full_w - radio.idle_w
    if not server.present:
        return radio.asleep_w + server.idle_w, awake_w, load_w, 1.0
    least_w = server.min_vms * min(map(server.vm_w, server.rates_mb_s))
    w_per_mb = min(server.vm_w(rate) / server.vm_mb(rate) for rate in server.rates_mb_s)
    load_w += (w_per_mb + server.data_w_per_mb) * server.work_mb(1.0)
    most = server.max_vms * server.vm_mb(server.rates_mb_s[-1]) / server.work_mb(1.0)
    return radio.asleep_w + server.idle_w + least_w, awake_w - least_w, load_w, min(most, 1.0)


class BatterySolution(NamedTuple):
    """The least cost of a site's demand over the run.

    By step, `margins` is what one more Wh would cost, and `stored_wh` the battery's level at the
    end.
    """

    cost: float
    margins: Array
    stored_wh: Array


class BatteryRun:
    """The linear programme that meets one site's demand most cheaply over the whole run.

    Prices are per Wh.
    """

    def __init__(self, site: Site, solar_wh: Array, prices: Array, refill: float, hours: float):
        battery, steps = site.battery, len(prices)
        self._solar_wh, self._steps = solar_wh, np.arange(steps, dtype=np.int32)
        grid, charge, discharge, stored = (self._steps + steps * k for k in range(4))
        balance, level = self._steps, self._steps + steps
        entries: Entries = [
            (balance, grid, 1.0),
            (balance, charge, -1.0),
            (balance, discharge, 1.0),
            (level, stored, 1.0),
            (level[1:], stored[:-1], -1.0),
            (level, charge, -battery.efficiency),
            (level, discharge, 1 / battery.efficiency),
        ]
        initial_wh, limit_wh = battery.initial * battery.capacity_wh, battery.max_w * hours
        radio_w = max(site.radio.sleep_w - site.radio.full_w, 0.0)
        most_wh = (site.peak_w + radio_w) * hours + site.server.max_vms * site.server.vm_switch_wh
        self._most_wh = most_wh
        lower = np.repeat([0.0, 0.0, 0.0, min(battery.reserve_wh, initial_wh)], steps)
        upper = np.repeat([most_wh + limit_wh, limit_wh, limit_wh, battery.capacity_wh], steps)
        levels = np.concatenate([[initial_wh], np.zeros(steps - 1)])
        rows = np.append(np.zeros(steps), levels), np.append(np.full(steps, _INFINITY), levels)
        self._solver = _solver(entries, (lower, upper), rows)
        self._solver.changeColsCost(steps, grid, prices)
        self._solver.changeColCost(int(stored[-1]), -refill)
        self._solver.changeObjectiveOffset(refill * initial_wh)

    def supply(self, consumed_wh: Array) -> BatterySolution:
        """Solve for this consumption, given by step."""
        steps = len(self._steps)
        lacking_wh = consumed_wh - self._solar_wh
        # At a negative price it pays to waste energy, but no more than the hardware can draw.
        most_wh = np.maximum(consumed_wh, self._most_wh)
        self._solver.changeRowsBounds(steps, self._steps, lacking_wh, most_wh)
        solution = _solve(self._solver)
        margins = np.maximum(np.array(solution.row_dual[:steps]), 0.0)
        stored_wh = np.array(solution.col_value[3 * steps :])
        return BatterySolution(self._solver.getObjectiveValue(), margins, stored_wh)
