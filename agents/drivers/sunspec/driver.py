"""A SunSpec inverter with a battery, controlled through the storage controls of model 124.

The model cannot set a floor. So each poll picks one of three limits on discharging: negative
(charge) under the floor, zero at it, and none above. Every limit carries the revert timer.
"""

import math
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from enaam.agents.devices import DeviceError, EnergyReading
from enaam.agents.drivers.base import Setting, Timeout
from enaam.agents.drivers.polled import PolledEnergy
from enaam.agents.drivers.sunspec import points
from enaam.agents.drivers.sunspec.link import SunSpecLink
from enaam.agents.drivers.sunspec.points import Model
from enaam.scenario.keys import Keys

LIMIT_DISCHARGE = 0b10
REVERT_S = 60
# The share of the capacity around the floor within which the limit does not change back.
BAND = 0.01
LOWEST_GRID_HZ = 40.0
MAX_POWER_W = 1e7
# Fronius lists the battery's charging and discharging among the solar inputs.
BATTERY_INPUTS = ("stcha", "stdischa")

Unit = Annotated[int, Field(ge=0, le=255)]


class SunSpecOptions(Keys):
    """The options of the `sunspec` driver. A unit is a Modbus unit id."""

    host: str = Field(min_length=1)
    port: int = Field(502, ge=1, le=65535)
    unit: Unit = 1
    meter_unit: Unit | None = None
    import_sign: Literal[1, -1] = 1
    solar_inputs: list[Annotated[int, Field(ge=1)]] | None = None
    revert_timer: bool = True
    timeout_s: Timeout = 5.0


class _Floor(NamedTuple):
    """The battery floor in force, and when it ends."""

    floor_wh: float
    until_s: float


class SunSpec(PolledEnergy[SunSpecOptions]):
    """The `sunspec` driver: each poll reads the inverter, and renews the limit for any floor."""

    Options = SunSpecOptions

    def __init__(self, options: SunSpecOptions, setting: Setting) -> None:
        super().__init__(options, setting)
        self.has_timer = options.revert_timer
        self.undo_s = 2 * options.timeout_s
        self._link = SunSpecLink(options.host, options.port, options.timeout_s)
        self._floor: _Floor | None = None
        self._charging = False

    async def sample(self) -> EnergyReading:
        """Read the inverter and, while a floor is in force, write the limit that keeps it."""
        async with self._link.connected():
            try:
                reading = await self._measure()
            except DeviceError:
                # Without a state of charge nothing could end the charging but the timer.
                if self._floor:
                    self._floor = _Floor(0.0, 0.0)
                    await self._release()
                    self._floor = None
                raise
            if self._floor:
                await self._apply_floor(self._floor, reading)
        return reading

    async def keep_floor(self, floor_wh: float, until_s: float) -> None:
        async with self.turn:
            self._floor = _Floor(floor_wh, until_s)
            try:
                await self.sample()
            except BaseException:
                self._floor = None
                raise

    async def self_use(self) -> None:
        async with self.turn:
            self._floor = None
            if self.site.battery.present:
                async with self._link.connected():
                    await self._release()

    async def check(self) -> list[str]:
        """Remarks on a missing meter, storage model or revert timer, and on the reserve."""
        async with self.turn, self._link.connected():
            storage = await self._model(points.STORAGE)
            meter = await self._meter()
        remarks = [] if meter else ["no meter: grid power and outages go unseen; set meter_unit"]
        if not self.site.battery.present:
            return remarks
        if storage is None:
            return [*remarks, "no storage model 124: the battery cannot be controlled"]
        if self.has_timer and storage.get("InOutWRte_RvrtTms") is None:
            remarks.append("no revert timer: set revert_timer = false and run the watchdog")
        return remarks + self.reserve_remarks(storage.get("MinRsvPct"), "MinRsvPct")

    async def _measure(self) -> EnergyReading:
        inverter = await self._model(*points.INVERTERS)
        if inverter and inverter.get("St") == points.INVERTER_FAULT:
            raise DeviceError("the inverter reports a fault")
        inverter_w, meter = _power_w(inverter), await self._meter()
        import_w = _power_w(meter, self.options.import_sign)
        hertz = meter.get("Hz") if meter else None
        consumed_w = None if inverter_w is None or import_w is None else inverter_w + import_w
        storage = await self._model(points.STORAGE)
        return EnergyReading(
            battery_wh=self.stored_wh(await self._charge_percent(storage)),
            solar_w=_at_least_zero(await self._solar_w(inverter_w)),
            grid_w=_at_least_zero(import_w) if self.site.grid else 0.0,
            consumed_w=_at_least_zero(consumed_w if self.site.grid else inverter_w),
            grid_ok=self.site.grid and (hertz is None or hertz >= LOWEST_GRID_HZ),
            minimum_wh=self.minimum_wh(storage.get("MinRsvPct") if storage else None),
        )

    async def _charge_percent(self, storage: Model | None) -> float | None:
        for each in points.BATTERIES:
            model = storage if each == points.STORAGE else await self._model(each)
            percent = model.get("ChaState" if each == points.STORAGE else "SoC") if model else None
            if percent is not None:
                return percent
        return None

    async def _solar_w(self, inverter_w: float | None) -> float | None:
        mppt = await self._model(points.MPPT)
        if mppt is None:  # With a battery behind it, the inverter's output is not all solar.
            return None if self.site.battery.present else inverter_w
        inputs, chosen = mppt.inputs(), self.options.solar_inputs
        if chosen and max(chosen) > len(inputs):
            raise DeviceError(f"solar_inputs names input {max(chosen)} of {len(inputs)}")
        known = [
            power_w
            for index, (name, power_w) in enumerate(inputs, 1)
            if power_w is not None
            and (index in chosen if chosen else not name.lower().startswith(BATTERY_INPUTS))
        ]
        return sum(known) if known else None

    async def _apply_floor(self, floor: _Floor, reading: EnergyReading) -> None:
        # Some inverters restart the timer at any request, even a read: hence one poll less.
        revert_s = int(min(self.clock.wall_s_until(floor.until_s) - self.poll_s, REVERT_S))
        band_wh = BAND * self.site.battery.capacity_wh
        if revert_s < 1 or not reading.grid_ok or reading.battery_wh > floor.floor_wh + band_wh:
            await self._release()
            self._floor = floor if revert_s >= 1 else None
            return
        self._charging = reading.battery_wh < floor.floor_wh - (0 if self._charging else band_wh)
        storage = await self._storage()
        if self.has_timer:
            await self._set(storage, "InOutWRte_RvrtTms", revert_s, again=True)
        await self._set(storage, "OutWRte", -self._charge_rate(storage), again=True)
        if self._charging and storage.get("ChaGriSet") is not None:
            await self._set(storage, "ChaGriSet", 1)
        await self._set(storage, "StorCtl_Mod", LIMIT_DISCHARGE, again=True)

    def _charge_rate(self, storage: Model) -> float:
        """The rate to charge at, as a percentage of WChaMax. Zero unless charging."""
        if not self._charging:
            return 0.0
        most_w = storage.get("WChaMax")
        if not most_w:
            raise DeviceError("the inverter reports no WChaMax to charge at")
        site = self.site
        spare_w = max((site.grid_max_w or math.inf) - site.peak_w, 0.0)
        return min(100 * min(site.battery.max_w, spare_w) / most_w, 100.0)

    async def _release(self) -> None:
        self._charging = False
        storage = await self._storage()
        for name, value in (("StorCtl_Mod", 0), ("OutWRte", 100), ("ChaGriSet", 0)):
            if storage.get(name) is not None:
                await self._set(storage, name, value)

    async def _set(self, storage: Model, name: str, value: float, again: bool = False) -> None:
        if again or storage.get(name) != value:
            await self._link.write(self.options.unit, storage, name, value)

    async def _storage(self) -> Model:
        storage = await self._model(points.STORAGE)
        if storage is None:
            raise DeviceError("the inverter has no storage model 124")
        return storage

    async def _meter(self) -> Model | None:
        unit = self.options.meter_unit
        meter = await self._link.model(self.options.unit if unit is None else unit, points.METERS)
        if meter is None and unit is not None:
            raise DeviceError(f"unit {unit} has no meter model")
        return meter

    async def _model(self, *ids: int) -> Model | None:
        return await self._link.model(self.options.unit, ids)


def _power_w(model: Model | None, sign: int = 1) -> float | None:
    power_w = model.get("W") if model else None
    if power_w is not None and abs(power_w) > MAX_POWER_W:
        raise DeviceError(f"the inverter or its meter reports {power_w:g} W")
    return None if power_w is None else sign * power_w


def _at_least_zero(power_w: float | None) -> float | None:
    return None if power_w is None else max(power_w, 0.0)
