"""The energy manager: it reports solar power, battery and grid, and keeps the battery's floor."""

from collections.abc import Callable
from contextlib import suppress

from enaam.agents.base import Mode, SiteAgent, live, rounded
from enaam.agents.devices import DeviceError, EnergyDevice, EnergyReading
from enaam.agents.plausibility import BatteryLevel, check_powers
from enaam.protocols.messages import EnergyCommand, EnergyTelemetry
from enaam.runtime.actor import Environment


class EnergyManager(SiteAgent[EnergyCommand]):
    """Keeps the commanded floor, and otherwise leaves the battery in self-use."""

    role = "energy"
    command_type = EnergyCommand

    def __init__(
        self, site: str, env: Environment, device: EnergyDevice, mode: Callable[[], Mode] = live
    ) -> None:
        super().__init__(site, env, mode)
        self._device = device
        self._in_self_use = False
        self._level = BatteryLevel(self.site.battery, self.timing.step_s)

    async def measure(self, step_s: float) -> None:
        try:
            reading = await self.device(self._read(step_s))
        except DeviceError:
            self.publish(EnergyTelemetry, step_s)
        else:
            self.publish(
                EnergyTelemetry,
                step_s,
                battery_wh=rounded(reading.battery_wh, 1),
                solar_w=rounded(reading.solar_w, 1),
                grid_w=rounded(reading.grid_w, 1),
                consumed_w=rounded(reading.consumed_w, 1),
                autonomy_s=rounded(self._autonomy_s(reading), 0),
            )
        if self.command is None:
            await self.apply(step_s)

    async def apply(self, now_s: float) -> None:
        battery = self.site.battery
        floor_wh = min(self.command.floor_wh, battery.capacity_wh) if self.command else 0.0
        with suppress(DeviceError):
            # Self-use keeps the reserve, so no floor can be lower than that (promise S5).
            if floor_wh > battery.reserve_wh:
                self._in_self_use = False
                await self.device(self._device.keep_floor(floor_wh, self.until_s))
            elif not self._in_self_use:
                await self.device(self._device.self_use())
                self._in_self_use = True

    async def _read(self, step_s: float) -> EnergyReading:
        reading = await self._device.read()
        check_powers(self.site, reading)
        self._level.check(step_s, reading.battery_wh)
        return reading

    def _autonomy_s(self, reading: EnergyReading) -> float | None:
        if reading.grid_ok:
            return None
        usable_wh = reading.battery_wh * self.site.battery.efficiency
        return min(3600 * usable_wh / max(self.site.peak_w, 1e-3), 1e9)
