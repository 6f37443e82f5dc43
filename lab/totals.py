"""A ledger's totals, added up step by step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from enaam.lab.plant.hardware import LedgerRow
from enaam.protocols import messages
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


def late_warning(late_share: float) -> str | None:
    """For a run on the wall clock with no faults, where only the machine can make a change late."""
    if late_share < _LATE_SHARE:
        return None
    return (
        f"{late_share:.0%} of changes came too late for their step, because the machine could "
        "not keep up. Lower --speed for exact figures."
    )


class LedgerTotals:
    """Cost is the grid bill, plus refilling the batteries to their start at the lowest price."""

    def __init__(self, scenario: Scenario) -> None:
        timing, tariff = scenario.network.timing, scenario.tariff
        self._sites = list(scenario.network.sites.values())
        self._step_h = timing.step_h
        times_s = timing.origin_s + timing.step_s * np.arange(len(scenario.run), dtype=np.float64)
        self._prices = tariff.price_per_kwh.actual(times_s)
        self._refill_price = tariff.price_per_kwh.lowest(times_s)
        self._carbon = tariff.carbon_g_per_kwh.actual(times_s) if tariff.carbon_g_per_kwh else None
        self._radios = ["awake"] * len(self._sites)
        self._initial_wh = sum(s.battery.initial * s.battery.capacity_wh for s in self._sites)
        self._peak_w = sum(site.peak_w for site in self._sites)
        # Loads are shares of each site's own radio, so sites are weighed by their capacity.
        self._weights = [
            s.capacity_per_hour / self._sites[0].capacity_per_hour for s in self._sites
        ]
        self.stored_wh = self._initial_wh
        self.steps = self.asleep = self.switches = self.uncovered = self.below_reserve = 0
        self.down = 0
        self.consumed_wh = self.grid_wh = self.solar_wh = self.spilled_wh = 0.0
        self.servable = self.carried = self.served = self.bill = self.carbon_g = 0.0

    def add(self, rows: list[LedgerRow]) -> None:
        grid_wh = self.stored_wh = 0.0
        for site, row, radio, weight in zip(
            self._sites, rows, self._radios, self._weights, strict=True
        ):
            self.servable += weight * min(row.offered, 1.0)
            self.carried += weight * row.carried
            self.served += weight * row.edge_served
            self.consumed_wh += row.consumed_wh
            self.solar_wh += row.solar_wh
            self.spilled_wh += row.spilled_wh
            self.stored_wh += row.battery_wh
            self.asleep += row.radio == "asleep"
            self.down += row.radio == "down"
            self.switches += row.radio != radio
            self.uncovered += not row.host
            self.below_reserve += row.battery_wh < site.battery.reserve_wh - _RESERVE_TOLERANCE_WH
            grid_wh += row.grid_wh
        self._radios = [row.radio for row in rows]
        self.grid_wh += grid_wh
        self.bill += grid_wh / 1000 * float(self._prices[self.steps])
        if self._carbon is not None:
            self.carbon_g += grid_wh / 1000 * float(self._carbon[self.steps])
        self.steps += 1

    @property
    def cost(self) -> float:
        return self.bill + (self._initial_wh - self.stored_wh) / 1000 * self._refill_price

    def summary(self) -> dict[str, Any]:
        """`peak_kwh` is the paper's baseline: every site at peak power all the time."""
        site_steps = max(len(self._sites) * self.steps, 1)
        return {
            "sites": len(self._sites),
            "steps": self.steps,
            "consumed_kwh": round(self.consumed_wh / 1000, 2),
            "grid_kwh": round(self.grid_wh / 1000, 2),
            "cost": round(self.cost, 2),
            "radio_served": self._share(self.carried),
            "edge_served": self._share(self.served),
            "asleep_share": round(self.asleep / site_steps, 3),
            "switches_per_site_day": round(self.switches / site_steps * 24 / self._step_h, 1),
            "uncovered_site_steps": self.uncovered,
            "down_site_steps": self.down,
            "below_reserve_site_steps": self.below_reserve,
            "solar_kwh": round(self.solar_wh / 1000, 2),
            "spilled_kwh": round(self.spilled_wh / 1000, 2),
            "peak_kwh": round(self._peak_w * self.steps * self._step_h / 1000, 2),
            "carbon_kg": None if self._carbon is None else round(self.carbon_g / 1000, 2),
            "unrounded": {
                "consumed_kwh": self.consumed_wh / 1000,
                "grid_kwh": self.grid_wh / 1000,
                "cost": self.cost,
                "carbon_kg": None if self._carbon is None else self.carbon_g / 1000,
            },
        }

    def message(self) -> messages.Totals:
        return messages.Totals(
            consumed_kwh=round(self.consumed_wh / 1000, 6),
            grid_kwh=round(self.grid_wh / 1000, 6),
            cost=round(self.cost, 6),
            edge_served=self._share(self.served),
        )

    def _share(self, load: float) -> float:
        return round(load / self.servable, 5) if self.servable else 1.0
