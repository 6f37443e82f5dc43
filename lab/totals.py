"""A ledger's totals, added up step by step."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from enaam.controller.policies.registry import DEFAULT
from enaam.lab.plant.hardware import LedgerRow
from enaam.model.accounts import (
    EXPORT,
    GENERATOR,
    SOLAR,
    WEAR,
    Account,
    SiteEnergy,
    servable_load,
    served_share,
)
from enaam.scenario.notices import share_text
from enaam.scenario.scenario import Scenario

_RESERVE_TOLERANCE_WH = 0.02
# Less than this is what adding up floats leaves of zero.
_LEAST_AMOUNT = 1e-9
_LATE_SHARE = 0.10


def change_of(
    totals: Mapping[str, Any], baseline: Mapping[str, Any], key: str
) -> tuple[float, float | None]:
    """One amount of two summaries: its difference and, if both are positive, that as a share."""
    after, before = totals["unrounded"][key], baseline["unrounded"][key]
    return after - before, after / before - 1 if min(after, before) > _LEAST_AMOUNT else None


def work_name(servers: bool) -> str:
    """What `edge_served` is a share of: in a network with no edge server, that is the traffic."""
    return "edge work" if servers else "traffic"


def late_warning(late_share: float) -> str | None:
    """A warning if many changes missed their step, or None.

    It is for a run on the wall clock with no faults, where only the machine can make a change late.
    """
    if late_share < _LATE_SHARE:
        return None
    return (
        f"{late_share:.0%} of changes came too late for their step, because the machine could "
        "not keep up. Lower --speed for exact figures."
    )


def target_warning(policy: str, target: float, served: float, baseline_served: float) -> str | None:
    """A warning if `enaam-plus`, the one policy that has a service target, missed it."""
    if policy != DEFAULT or served >= target:
        return None
    cause = "It applies to a mean over days, so a short run or a fault can miss it."
    if baseline_served < target:
        cause = f"Nothing more could be woken: always-on serves {share_text(baseline_served)}."
    return (
        f"The service target of {share_text(target)} was missed, at {share_text(served)}. {cause}"
    )


class _Before(NamedTuple):
    """A site after the last step: its radio's state and layers, its battery and its generator."""

    radio: tuple[str, int]
    stored_wh: float
    running: bool = False


class LedgerTotals:
    """A run's `account`, and the counts that only a simulated plant can know."""

    def __init__(self, scenario: Scenario) -> None:
        timing, tariff = scenario.network.timing, scenario.tariff
        self._network = scenario.network
        times_s = timing.origin_s + timing.step_s * np.arange(len(scenario.run), dtype=np.float64)
        self._prices = tariff.prices(times_s)
        sites = self._network.sites.values()
        self._knows_carbon = bool(tariff.carbon_g_per_kwh) or (
            any(site.generator.present for site in sites) and not any(site.grid for site in sites)
        )
        self._before = {
            site.id: _Before(
                ("awake", site.radio.layer_count), site.battery.initial * site.battery.capacity_wh
            )
            for site in sites
        }
        self.account = Account(lowest_price=tariff.price_per_kwh.lowest(times_s))
        self.steps = self.asleep = self.down = self.switches = 0
        self.uncovered = self.below_reserve = 0
        self.spilled_wh = self.carried = 0.0

    def add(self, rows: list[LedgerRow]) -> None:
        """Count the next step, from a row for each site."""
        prices, hours = self._prices[self.steps], self._network.timing.step_h
        for row in rows:
            weight, site = self._network.weight[row.site], self._network.sites[row.site]
            before, running = self._before[row.site], bool(row.generator_wh)
            self._before[row.site] = _Before((row.radio, row.layers), row.battery_wh, running)
            energy = SiteEnergy(
                row.consumed_wh,
                row.solar_wh,
                row.grid_wh,
                before.stored_wh - row.battery_wh,
                row.generator_wh,
                row.exported_wh,
                started=running and not before.running,
            )
            self.account.add_step(site, energy, prices, hours)
            self.account.add_work(servable_load(row.offered), row.edge_served, weight)
            self.carried += weight * row.carried
            self.spilled_wh += row.spilled_wh
            self.asleep += row.radio == "asleep"
            self.down += row.radio == "down"
            self.switches += (row.radio, row.layers) != before.radio
            self.uncovered += not row.host
            self.below_reserve += row.battery_wh < site.battery.reserve_wh - _RESERVE_TOLERANCE_WH
        self.steps += 1

    @property
    def uptime(self) -> float:
        """The share of site-steps in which the site had power and its hardware worked."""
        site_steps = len(self._network.sites) * self.steps
        return served_share(site_steps - self.down, site_steps)

    def summary(self) -> dict[str, Any]:
        """The totals as `summary.json` has them. docs/ledger.md describes each key."""
        account, sites, step_h = self.account, self._network.sites, self._network.timing.step_h
        site_steps = max(len(sites) * self.steps, 1)
        peak_w = sum(site.peak_w for site in sites.values())
        carbon_kg = account.carbon_kg if self._knows_carbon else None
        fuel_carbon_kg = account.source(GENERATOR).carbon_g / 1000
        return {
            "sites": len(sites),
            "steps": self.steps,
            "consumed_kwh": round(account.consumed_kwh, 2),
            "grid_kwh": round(account.grid_kwh, 2),
            "cost": round(account.cost, 2),
            "radio_served": served_share(self.carried, account.servable),
            "edge_served": account.edge_served,
            "asleep_share": round(self.asleep / site_steps, 3),
            "switches_per_site_day": round(self.switches / site_steps * 24 / step_h, 1),
            "uncovered_site_steps": self.uncovered,
            "down_site_steps": self.down,
            "below_reserve_site_steps": self.below_reserve,
            "solar_kwh": round(account.supplied_wh(SOLAR) / 1000, 2),
            "spilled_kwh": round(self.spilled_wh / 1000, 2),
            "peak_kwh": round(peak_w * self.steps * step_h / 1000, 2),
            "carbon_kg": None if carbon_kg is None else round(carbon_kg, 2),
            "uptime": self.uptime,
            "fuel_l": round(account.fuel_l, 1),
            "generator_hours": round(account.generator_hours, 1),
            "generator_starts": account.generator_starts,
            "generator_kwh": round(account.supplied_wh(GENERATOR) / 1000, 2),
            "fuel_carbon_kg": round(fuel_carbon_kg, 2),
            "wear_cost": round(account.source(WEAR).cost, 2),
            "exported_kwh": round(account.supplied_wh(EXPORT) / 1000, 2),
            "export_earned": round(0.0 - account.source(EXPORT).cost, 2),
            "unrounded": {
                "fuel_l": account.fuel_l,
                "fuel_carbon_kg": fuel_carbon_kg,
                "consumed_kwh": account.consumed_kwh,
                "grid_kwh": account.grid_kwh,
                "cost": account.cost,
                "carbon_kg": carbon_kg,
            },
        }
