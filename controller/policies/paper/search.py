"""ENAAM's lookahead search for one site (Dlamini et al., 2019, Algorithm 1).

A state is a VM count and a battery level. A control is an amount of work to provide for, spread
over VMs by `Server.allocate`. A slot costs (1 - eta) * energy + eta * shortfall^2. The search is
breadth-first, and of the paths that reach the same state it keeps the cheapest.

With a grid, the battery never limits a control, so states differ in their VM count alone. Without
one, a control must leave the reserve untouched unless it is the smallest there is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from enaam.model.server import Vms
from enaam.model.site import Site
from enaam.scenario.keys import Control
from enaam.scenario.series import Array

BATTERY_LEVELS = 200


@dataclass(frozen=True)
class Problem:
    """One site's search.

    Sequences have one entry per slot. `unit_wh` is the unit in which the cost counts energy.
    """

    site: Site
    control: Control
    slot_h: float
    unit_wh: float
    vm_count: int
    battery_wh: float
    grid: bool
    load: Sequence[float]
    solar_w: Sequence[float]
    power_saving: Sequence[bool]


class Choice(NamedTuple):
    """The VMs for the first slot, and the cost of the whole path."""

    vms: Vms
    cost: float


def work_levels_mb(problem: Problem, slot: int) -> Array:
    """The controls of a slot: equally spaced, from the least allowed up to the forecast."""
    server = problem.site.server
    each_mb = server.vm_mb(server.rates_mb_s[-1])
    most_mb = min(server.work_mb(min(problem.load[slot], 1.0)), each_mb * server.max_vms)
    if problem.power_saving[slot]:
        return np.array([min(most_mb, server.min_vms * each_mb)])
    fewest = math.ceil(most_mb / each_mb) if problem.control.vm_floor else server.min_vms
    least_mb = min(max(fewest - 0.5, 0.0) * each_mb, most_mb)
    levels = problem.control.work_levels
    return least_mb + (most_mb - least_mb) / (levels - 1) * np.arange(levels, dtype=np.float64)


def search(problem: Problem) -> Choice:
    """The first control of the cheapest path, and that path's cost."""
    server, eta = problem.site.server, problem.control.eta
    count = np.array([float(problem.vm_count)])
    stored_wh = np.array([problem.battery_wh])
    cost, first_mb = np.zeros(1), np.zeros(1)
    for slot in range(len(problem.load)):
        work_mb = work_levels_mb(problem, slot)
        counts, energy_wh, shortfall_mb = _outcomes(problem, slot, work_mb)
        energy_wh = energy_wh + server.vm_switch_wh * np.abs(counts - count[:, None])
        costs = cost[:, None] + (1 - eta) * energy_wh / problem.unit_wh + eta * shortfall_mb**2
        if problem.grid:
            parent, action = costs.argmin(axis=0), np.arange(len(work_mb))
        else:
            after_wh = _stored_wh(problem, slot, stored_wh[:, None], energy_wh)
            costs[:, 1:][after_wh[:, 1:] < problem.site.battery.reserve_wh] = np.inf
            parent, action = _cheapest_per_state(costs, counts, after_wh)
            stored_wh = after_wh[parent, action]
        count, cost = counts[action], costs[parent, action]
        first_mb = first_mb[parent] if slot else work_mb[action]
    best = int(cost.argmin())
    return Choice(server.allocate(float(first_mb[best])), float(cost[best]))


def _outcomes(problem: Problem, slot: int, work_mb: Array) -> tuple[Array, Array, Array]:
    """VM count, energy and shortfall of each control: `Server.allocate` for many at once."""
    server, radio = problem.site.server, problem.site.radio
    rate_mb = np.array([server.vm_mb(rate) for rate in server.rates_mb_s])
    rate_w = np.array([server.vm_w(rate) for rate in server.rates_mb_s])
    each_mb, each_w = rate_mb[-1], server.vm_w(server.rate_for(math.inf))
    busy = np.maximum(np.ceil((work_mb - 1e-9) / each_mb), 0)
    full, idle = np.maximum(busy - 1, 0), np.maximum(server.min_vms - busy, 0)
    last = np.searchsorted(rate_mb, np.minimum(work_mb - full * each_mb, each_mb) - 1e-9)
    capacity_mb = full * each_mb + (busy - full) * rate_mb[last] + idle * rate_mb[0]
    vms_w = full * each_w + (busy - full) * rate_w[last] + idle * rate_w[0]
    carried = min(problem.load[slot], 1.0)
    served_mb = np.minimum(capacity_mb, server.work_mb(carried))
    radio_w = radio.saving_w(carried) if problem.power_saving[slot] else radio.awake_w(carried)
    power_w = radio_w + server.idle_w + vms_w + server.data_w_per_mb * served_mb
    return busy + idle, power_w * problem.slot_h, server.work_mb(carried) - served_mb


def _stored_wh(problem: Problem, slot: int, stored_wh: Array, energy_wh: Array) -> Array:
    """The next battery level without a grid, rounded down to one of `BATTERY_LEVELS`."""
    battery = problem.site.battery
    surplus_wh = problem.solar_w[slot] * problem.slot_h - energy_wh
    inflow_wh = np.minimum(surplus_wh, battery.max_w * problem.slot_h)
    gain_wh = np.minimum(inflow_wh * battery.efficiency, inflow_wh / battery.efficiency)
    level_wh = max(battery.capacity_wh, 1e-9) / BATTERY_LEVELS
    after_wh = np.clip(stored_wh + gain_wh, 0, battery.capacity_wh)
    return np.asarray(np.floor(after_wh / level_wh + 1e-9) * level_wh)


def _cheapest_per_state(
    costs: Array, counts: Array, stored_wh: Array
) -> tuple[np.ndarray, np.ndarray]:
    parent, action = np.nonzero(np.isfinite(costs))
    keys = np.stack([costs[parent, action], stored_wh[parent, action], counts[action]])
    order = np.lexsort(keys)
    new_state = np.any(np.diff(keys[1:, order], axis=1, prepend=-1) != 0, axis=0)
    return parent[order[new_state]], action[order[new_state]]
