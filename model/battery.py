"""The battery, and how solar power, battery and grid meet a site's demand."""

import math
from dataclasses import dataclass
from typing import NamedTuple


class Flows(NamedTuple):
    """The energy of one interval. `unmet_wh` is demand that nothing could supply."""

    grid_wh: float
    spilled_wh: float
    stored_wh: float
    unmet_wh: float


@dataclass(frozen=True, slots=True)
class Battery:
    """A site's battery, with `max_w` the most that it takes in or gives out.

    `initial` is its starting level, `low` the reserve and `up` the level that the paper's policies
    buy back to, each as a share of the capacity. `efficiency` applies each way. `wear_per_kwh` is
    the cost of each kWh that it gives out.
    """

    capacity_wh: float = 2400.0
    initial: float = 0.7
    low: float = 0.3
    up: float = 0.7
    efficiency: float = 0.95
    max_w: float = 1200.0
    wear_per_kwh: float = 0.0

    @property
    def present(self) -> bool:
        """Whether the site has a battery at all."""
        return self.capacity_wh > 0

    @property
    def reserve_wh(self) -> float:
        """The energy that is kept for grid outages."""
        return self.low * self.capacity_wh

    def balance(
        self,
        stored_wh: float,
        surplus_wh: float,
        hours: float,
        floor_wh: float = 0.0,
        grid: bool = True,
        grid_max_w: float = math.inf,
    ) -> Flows:
        """Settle one interval whose solar energy exceeds its demand by `surplus_wh`.

        A surplus charges the battery and a deficit drains it. With a grid, the battery stays at
        or above its floor and is charged up to it. The floor is never under the reserve, so
        self-use is a floor of zero. Without a grid the whole battery is used. What is beyond
        `grid_max_w` comes from the battery, even under its floor, but not under its reserve.
        """
        floor_wh = min(max(floor_wh, self.reserve_wh), self.capacity_wh) if grid else 0.0
        limit_wh, grid_wh = self.max_w * hours, grid_max_w * hours if grid else 0.0
        least_wh = self.inflow_wh(floor_wh - stored_wh)
        if grid and least_wh > surplus_wh + grid_wh:
            spare_wh = self.inflow_wh(min(self.reserve_wh - stored_wh, 0.0))
            least_wh = max(surplus_wh + grid_wh, spare_wh)
        inflow_wh = min(max(surplus_wh, least_wh, -limit_wh), self.room_wh(stored_wh, hours))
        lacking_wh = max(inflow_wh - surplus_wh, 0.0)
        gain_wh = inflow_wh * self.efficiency if inflow_wh > 0 else inflow_wh / self.efficiency
        return Flows(
            grid_wh=min(lacking_wh, grid_wh),
            spilled_wh=max(surplus_wh - inflow_wh, 0.0),
            stored_wh=min(max(stored_wh + gain_wh, 0.0), self.capacity_wh),
            unmet_wh=max(lacking_wh - grid_wh, 0.0),
        )

    def room_wh(self, stored_wh: float, hours: float) -> float:
        """The most that it takes in at its terminals in an interval."""
        return min(self.max_w * hours, self.inflow_wh(self.capacity_wh - stored_wh))

    def inflow_wh(self, gain_wh: float) -> float:
        """The energy at the terminals that changes the stored energy by `gain_wh`."""
        return gain_wh / self.efficiency if gain_wh > 0 else gain_wh * self.efficiency


NO_BATTERY = Battery(capacity_wh=0.0, max_w=0.0)
