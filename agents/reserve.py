"""Whether a battery's own controller keeps the scenario's reserve, and what to do if it does not.

Promise S5 leaves the reserve to the device while no floor is in force. A device whose own minimum
is lower would spend the charge that is meant for outages, so the site then keeps a floor itself.
"""

import math

from enaam.agents.devices import EnergyReading
from enaam.model.battery import Battery
from enaam.model.timing import Timing

# A level this far under the reserve, as a share of the capacity, is no error of the gauge.
MARGIN = 0.02
# One fall can be an outage that began and ended between two readings.
FALLS = 2
# A device that was seen to spend the reserve is trusted again after this long.
DISTRUST_S = 86_400.0


class Reserve:
    """Watches a battery's readings. `fault` says why its reserve is not safe with the device."""

    def __init__(self, battery: Battery, timing: Timing) -> None:
        self._battery = battery
        self._step_h = timing.step_h
        self._last: EnergyReading | None = None
        self._falls = 0
        self._distrust_until_s = -math.inf
        self.fault: str | None = None

    def read(self, time_s: float, reading: EnergyReading) -> None:
        """Take in a reading that is believed."""
        battery, before, self._last = self._battery, self._last, reading
        low_wh = battery.reserve_wh - MARGIN * battery.capacity_wh
        on_grid = before is not None and before.grid_ok and reading.grid_ok
        fell = before and on_grid and reading.battery_wh < min(low_wh, before.battery_wh)
        self._falls = self._falls + 1 if fell else 0
        if self._falls >= FALLS:
            self._distrust_until_s = time_s + DISTRUST_S
        wanted = f"the reserve of {battery.low:.0%}"
        if reading.minimum_wh is not None and reading.minimum_wh < low_wh:
            own = reading.minimum_wh / battery.capacity_wh
            self.fault = f"the device's own minimum is {own:.0%}: raise it to {wanted}"
        elif time_s < self._distrust_until_s:
            self.fault = f"the battery fell under {wanted} with the grid up: raise its own minimum"
        else:
            self.fault = None

    @property
    def needs_floor(self) -> bool:
        """Whether the device could spend some of the reserve within two steps."""
        battery, last = self._battery, self._last
        reach_wh = 2 * battery.max_w * self._step_h / battery.efficiency
        return bool(self.fault and last and last.battery_wh < battery.reserve_wh + reach_wh)
