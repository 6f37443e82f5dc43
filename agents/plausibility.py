"""Limits on what a site's power plant can truly report.

A false reading would be planned on, and would stay in the estimate of savings for good. The limits
are wide, since the scenario's hardware figures are often rough.
"""

import math

from enaam.agents.devices import DeviceError, EnergyReading
from enaam.model.battery import Battery
from enaam.model.site import Site

# A power is believed up to this many times its rating, and always up to `LEAST_LIMIT_W`.
RATINGS, LEAST_LIMIT_W = 10.0, 10_000.0
# A battery's level may move this much faster than `max_w` allows, plus this share of its capacity.
SPEED_MARGIN, LEVEL_MARGIN = 1.25, 0.05


def check_powers(site: Site, reading: EnergyReading) -> None:
    """Raise `DeviceError` for a power far beyond the site's hardware."""
    if max(reading.solar_w or 0, reading.consumed_w or 0, reading.grid_w or 0) <= LEAST_LIMIT_W:
        return
    peak_w = site.peak_w
    for name, power_w, rated_w in (
        ("solar power", reading.solar_w, 1000 * site.pv_kwp),
        ("consumption", reading.consumed_w, peak_w),
        ("grid power", reading.grid_w, peak_w + site.battery.max_w),
    ):
        if power_w is not None and power_w > max(RATINGS * rated_w, LEAST_LIMIT_W):
            raise DeviceError(
                f"implausible {name}: {power_w:,.0f} W, where the scenario's hardware "
                f"comes to {rated_w:,.0f} W"
            )


class BatteryLevel:
    """The last level that was believed, against which each new one is checked.

    The range that is believed widens with time, so a gauge that was recalibrated is followed after
    a few steps.
    """

    def __init__(self, battery: Battery, step_s: float) -> None:
        self._battery = battery
        self._step_s = step_s
        self._believed: tuple[float, float] | None = None

    def check(self, time_s: float, level_wh: float) -> None:
        """Raise `DeviceError` if the battery cannot have reached this level. Else believe it."""
        battery = self._battery
        before_s, before_wh = self._believed or (time_s, level_wh)
        hours = max(time_s - before_s, self._step_s) / 3600
        reach_wh = SPEED_MARGIN * battery.max_w / battery.efficiency * hours
        if abs(level_wh - before_wh) > reach_wh + LEVEL_MARGIN * battery.capacity_wh:
            raise DeviceError(
                f"implausible battery level: {level_wh:,.0f} Wh after {before_wh:,.0f} Wh, "
                f"which is faster than battery.max_w allows"
            )
        if math.isfinite(level_wh):
            self._believed = time_s, level_wh
