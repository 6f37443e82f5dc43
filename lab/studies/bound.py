"""The clairvoyant yardstick: what the bill could be if the whole run were known in advance.

One programme for all sites and steps would be far too large, so it is split at the price of each
site's energy in each step. Batteries set those prices, and radios answer them step by step.

A battery's cost is convex in the energy used, so each set of prices is a plane under it, and so is
a mean of such planes. The cheapest relaxed answer to a plane is therefore a proven lower bound. The
last prices then guide a schedule of whole radios, which the plant plays. That one is no bound.
"""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from enaam.controller.policies.plus.costs import menu_of
from enaam.lab.plant.hardware import LedgerRow, Plant
from enaam.lab.studies.programmes import BatteryRun, RadioStep
from enaam.lab.trial import Recorder, Trial
from enaam.model.accounts import refill_price
from enaam.scenario.scenario import Scenario
from enaam.scenario.series import Array

NAME = "clairvoyant"
MAX_SITE_STEPS = 500_000
PASSES = 12
_BOUND_SHARE = 0.4  # of the time, after which no further pass is begun
# For the schedule, in units of the mean price: the least that energy costs, and its cost without a
# grid. Missed work costs this many times the power of serving it.
_LEAST_PRICE, _OFF_GRID_PRICE, _MISSED_PRICE = 0.05, 20.0, 10.0


def yardstick(
    scenario: Scenario, out: Path | None, seconds: float, notify: Callable[[str], None]
) -> dict[str, Any] | None:
    """The schedule's totals and the bound, each None if it was not found. None if neither was."""
    if scenario.run.load.size > MAX_SITE_STEPS:
        notify(f"No yardstick: it takes {MAX_SITE_STEPS:,} site-steps at most. Lower --days.")
        return None
    if unknown := _beyond_the_programmes(scenario):
        notify(f"No yardstick: it cannot allow for {unknown}.")
        return None
    solver, totals = _Solver(scenario, seconds), None
    try:
        solver.find_prices()
        if scenario.network.guest_cost == 1:
            totals = solver.play(out)
        else:
            notify("No clairvoyant schedule: it cannot allow for sites.guest_cost.")
    except TimeoutError:
        notify("The yardstick ran out of time. Raise --yardstick-seconds, or lower --days.")
    except ArithmeticError as error:
        notify(f"The yardstick failed: {error}.")
    network, bound = scenario.network, None
    # The programmes know neither the paper's power-saving mode nor sites that go dark.
    if network.profile == "physical" and all(site.grid for site in network.sites.values()):
        bound = solver.bound()
    if totals is None and bound is None:
        return None
    folder = out.name if out and totals else None
    return {"policy": NAME, "folder": folder, "totals": totals, "proven": False, "bound": bound}


def _beyond_the_programmes(scenario: Scenario) -> str:
    sites = scenario.network.sites.values()
    has = {
        "layers": any(site.radio.layer_count > 1 for site in sites),
        "generators": any(site.generator.present for site in sites),
        "outages": any(outage.end_s > scenario.run.start_s for outage in scenario.run.outages),
        "exports": scenario.tariff.export_per_kwh is not None,
    }
    return " or ".join(name for name, present in has.items() if present)


class _Solver:
    """The yardstick's computation within a time limit, past which it raises `TimeoutError`.

    Prices are per Wh, in units of the run's mean price.
    """

    def __init__(self, scenario: Scenario, seconds: float) -> None:
        self._scenario, self._network = scenario, scenario.network
        self._began_s, self._seconds = time.monotonic(), seconds
        timing, rate = self._network.timing, scenario.tariff.price_per_kwh
        self._times_s = timing.origin_s + timing.step_s * np.arange(len(scenario.run), dtype=float)
        prices = rate.actual(self._times_s)
        self._mean_price = float(np.abs(prices).mean()) or 1.0
        self._prices = prices / self._mean_price
        self._refill = refill_price(rate.lowest(self._times_s)) / self._mean_price
        self._radios = RadioStep(self._network)
        self._batteries: list[BatteryRun] = []
        self._margins = np.zeros(scenario.run.load.shape)
        self._bound = -math.inf

    def bound(self) -> dict[str, float] | None:
        """The best proven lower bound on the cost, with its service target, or None."""
        if not math.isfinite(self._bound):
            return None
        cost = math.floor(self._bound * self._mean_price / 10) / 100
        return {"cost": cost, "edge_served": self._network.control.service_target}

    def find_prices(self) -> None:
        """Alternate between batteries and radios to price each site's energy in each step.

        Each pass also gives a lower bound, and the highest is kept.
        """
        load, hours = self._scenario.run.load, self._network.timing.step_h
        for column, site in enumerate(self._network.sites.values()):
            self._check_time()
            prices = self._prices if site.grid else np.full(len(load), _OFF_GRID_PRICE)
            solar_wh = self._scenario.run.solar_w[:, column] * hours
            self._batteries.append(BatteryRun(site, solar_wh, prices, self._refill, hours))
        work = float((np.minimum(load, 1.0) @ self._radios.sizes).sum())
        owed = self._network.control.service_target * work
        flat = np.ones(load.shape[1])
        consumed_wh = hours * np.array(
            [
                self._radios.relax(load[step], flat, 2 * self._radios.full_w).power_w
                for step in self._steps()
            ]
        )
        offset = 0.0
        for number in range(PASSES):
            share = 2 / (number + 2)
            costs, margins, _ = self._supply(consumed_wh)
            offset += share * (costs - float((margins * consumed_wh).sum()) - offset)
            self._margins += share * (margins - self._margins)
            reward = self._radios.full_w * float(self._margins.max())
            answers = [self._radios.relax(load[s], self._margins[s], reward) for s in self._steps()]
            bound = offset + hours * (sum(answer.value for answer in answers) + reward * owed)
            self._bound = max(self._bound, bound)
            consumed_wh += share * (hours * np.array([a.power_w for a in answers]) - consumed_wh)
            if time.monotonic() - self._began_s > _BOUND_SHARE * self._seconds:
                break

    def play(self, out: Path | None) -> dict[str, Any]:
        """Choose the hosts, see what they consume, and play them with the best battery levels."""
        load, prices = self._scenario.run.load, self._margins + _LEAST_PRICE
        reward = _MISSED_PRICE * self._radios.full_w * max(float(prices.max()), 1.0)
        hosts = [self._radios.whole(load[step], prices[step], reward) for step in self._steps()]
        consumed_wh: list[list[float]] = []

        def record(time_s: float, rows: list[LedgerRow]) -> None:
            consumed_wh.append([row.consumed_wh for row in rows])

        self._drive(Plant(self._scenario, (), record), hosts, np.zeros(load.shape))
        self._seconds = math.inf  # What is left is quick, and all would be lost without it.
        floors_wh = self._supply(np.array(consumed_wh))[2]
        recorder = Recorder(Trial(self._scenario, NAME), out, command="compare")
        self._drive(recorder.plant, hosts, floors_wh)
        return dict(recorder.close("finished")["totals"])

    def _drive(self, plant: Plant, hosts: list[list[int]], floors_wh: Array) -> None:
        sites, sizes = list(self._network.sites.values()), self._radios.sizes
        menus = [menu_of(site.server) for site in sites]
        for step, time_s in enumerate(self._times_s.tolist()):
            until_s = time_s + self._network.timing.step_s
            offered = self._scenario.run.load[step] * sizes
            carried = (np.bincount(hosts[step], offered, len(sites)) / sizes).tolist()
            for column, (site, host) in enumerate(zip(sites, hosts[step], strict=True)):
                if host == column:
                    plant.wake(site.id, time_s)
                else:
                    plant.sleep(site.id, time_s, sites[host].id, until_s)
                plant.run_vms(site.id, time_s, menus[column].enough(carried[column]), False)
                plant.keep_floor(site.id, time_s, float(floors_wh[step, column]), until_s)
            plant.advance(plant.latch_s(step))

    def _supply(self, consumed_wh: Array) -> tuple[float, Array, Array]:
        supplies = []
        for battery, column_wh in zip(self._batteries, consumed_wh.T, strict=True):
            self._check_time()
            supplies.append(battery.supply(column_wh))
        costs, margins, stored_wh = zip(*supplies, strict=True)
        return sum(costs), np.array(margins).T, np.array(stored_wh).T

    def _steps(self) -> Iterator[int]:
        for step in range(len(self._times_s)):
            self._check_time()
            yield step

    def _check_time(self) -> None:
        if time.monotonic() - self._began_s > self._seconds:
            raise TimeoutError
