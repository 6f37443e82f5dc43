"""A Victron system, through the MQTT topics of Venus OS 3.20 or later.

A floor is one of the five windows of ESS scheduled charging: the GX device charges to the window's
level, keeps it, and stops at the window's end. A window recurs a week later, so the
watchdog must clear it if this process cannot.
"""

import asyncio
import json
import math
import time
from collections.abc import Callable
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import Field

from enaam.agents.devices import DeviceError, EnergyReading
from enaam.agents.drivers.base import Setting
from enaam.agents.drivers.feed import FeedOptions, feed_bus, number, value_in
from enaam.agents.drivers.polled import PolledEnergy
from enaam.broker.bus import Delivery

SYSTEM = "system/0"
SOC = f"{SYSTEM}/Dc/Battery/Soc"
ESS = "settings/0/Settings/CGwacs/BatteryLife"
ZONE = "settings/0/Settings/System/TimeZone"
COMPLETED = "full_publish_completed"
QUIET_KEEPALIVE = b'{"keepalive-options": ["suppress-republish"]}'

# The device falls silent 60 s after a keep-alive.
ALIVE_S = 45.0
REFRESH_S = 300.0
MAX_VALUES = 5000
GRID_SOURCES, NO_SOURCE = (1, 3), (None, 0)
WINDOW_OFF = -7
OPTIMIZED_STATES = (*range(1, 9), 10, 11, 12)
# A window opens this much early, in case the device's clock is behind.
EARLY_S = 60


class VenusOptions(FeedOptions):
    """The options of the `venus` driver. `schedule` is the charge schedule that it takes over."""

    portal_id: str = Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")
    schedule: int = Field(5, ge=1, le=5)


class Venus(PolledEnergy[VenusOptions]):
    """The `venus` driver: it mirrors the GX device's values, and writes one charge schedule."""

    Options = VenusOptions

    def __init__(self, options: VenusOptions, setting: Setting) -> None:
        super().__init__(options, setting)
        self.undo_s = 2 * options.timeout_s
        self._window = f"{ESS}/Schedule/Charge/{options.schedule - 1}"
        self._values: dict[str, Any] = {}
        self._changed = asyncio.Event()
        self._alive_s = self._refreshed_s = -math.inf
        self._ahead_s = 0.0
        self._bus = feed_bus(options, setting)
        for path in (f"{SYSTEM}/#", f"{ESS}/#", ZONE, COMPLETED):
            self._bus.subscribe(f"N/{options.portal_id}/{path}", self._on_message)

    async def run(self) -> None:
        """Stay connected to the GX device's broker, and poll."""
        self._alive_s = -math.inf  # What changed while nobody listened is not in `_values`.
        async with self._bus:
            await super().run()

    async def sample(self) -> EnergyReading:
        await self._refresh()
        source = self._number(f"{SYSTEM}/Ac/ActiveIn/Source")
        grid_ok = self.site.grid and source in (*GRID_SOURCES, *NO_SOURCE)
        ac_solar = (f"Ac/PvOn{side}" for side in ("Grid", "Output", "Genset"))
        return EnergyReading(
            battery_wh=self.stored_wh(self._number(SOC)),
            # Most solar inverters leave the bus at night, and their power is then null.
            solar_w=self._power_w("Dc/Pv", *ac_solar) or 0.0,
            grid_w=self._power_w("Ac/Grid") if grid_ok else 0.0,
            consumed_w=self._power_w("Ac/Consumption", "Dc/System"),
            grid_ok=grid_ok,
            minimum_wh=self.minimum_wh(self._number(f"{ESS}/MinimumSocLimit")),
        )

    async def keep_floor(self, floor_wh: float, until_s: float) -> None:
        """Write a window of scheduled charging that runs from now to `until_s`."""
        async with self.turn:
            await self._refresh()
            if self._number(f"{ESS}/State") not in OPTIMIZED_STATES:
                raise DeviceError("ESS is not in an optimized mode, so it follows no schedule")
            day, start_s, duration_s = self._window_until(until_s)
            percent = math.ceil(100 * floor_wh / self.site.battery.capacity_wh - 1e-9)
            # Switched off first, so that half of a new window never joins half of the old.
            await self._set("Day", WINDOW_OFF)
            await self._set("Start", start_s)
            await self._set("Duration", duration_s)
            await self._set("Soc", percent)
            await self._set("AllowDischarge", 1)
            await self._set("Day", day)

    async def self_use(self) -> None:
        """Switch this driver's charge schedule off."""
        async with self.turn:
            await self._refresh()
            day = self._number(f"{self._window}/Day")
            if day is not None and day >= 0:
                await self._set("Day", WINDOW_OFF)

    async def check(self) -> list[str]:
        """Remarks on the reserve, the ESS mode, the device's clock and other charge schedules."""
        async with self.turn:
            await self._refresh()
        limit = self._number(f"{ESS}/MinimumSocLimit")
        remarks = self.reserve_remarks(limit, "the ESS minimum SOC")
        if self._number(f"{ESS}/State") not in OPTIMIZED_STATES:
            remarks.append("ESS is not in an optimized mode, so it follows no schedule")
        if abs(self._ahead_s) > self.setting.network.timing.clock_error_s:
            remarks.append(f"the GX device's clock is {self._ahead_s:+.0f} s off")
        for index in range(5):
            day = self._number(f"{ESS}/Schedule/Charge/{index}/Day")
            ours = self.setting.live and index + 1 == self.options.schedule
            if day is not None and day >= 0 and not ours:
                remarks.append(f"charge schedule {index + 1} is in use: switch it off")
        return remarks

    def _window_until(self, until_s: float) -> tuple[int, int, int]:
        """The window's weekday from Sunday, start and length, in the device's local time."""
        try:
            zone = ZoneInfo(self._values[ZONE].lstrip("/"))
        except (KeyError, AttributeError, ValueError, OSError):
            raise DeviceError("the GX device reports no known time zone") from None
        start_s, end_s = self.clock.now() + self._ahead_s - EARLY_S, until_s + self._ahead_s
        start, end = (datetime.fromtimestamp(int(each), zone) for each in (start_s, end_s))
        # Across a change of the clocks the two lengths differ, and the shorter is safe.
        duration_s = max(int(min((end - start).total_seconds(), end_s - start_s)), 0)
        return (
            start.isoweekday() % 7,
            start.hour * 3600 + start.minute * 60 + start.second,
            duration_s,
        )

    async def _refresh(self) -> None:
        """Bring `_values` up to date, or raise `DeviceError`.

        The device publishes only changes, so this asks for a value to tell an idle device from a
        dead one.
        """
        now_s = time.monotonic()
        lapsed = now_s - self._alive_s > ALIVE_S or now_s - self._refreshed_s > REFRESH_S
        self._alive_s = -math.inf
        try:
            await self._bus.wait_ready(self.options.timeout_s)
        except TimeoutError:
            raise DeviceError(f"cannot reach the GX device at {self.options.url}") from None
        if lapsed:
            self._values.clear()
            self._send("R", "keepalive")
            await self._until(lambda: COMPLETED in self._values, "answer; check portal_id")
            device_s = self._number(COMPLETED)
            self._ahead_s = 0.0 if device_s is None else device_s - self.clock.now()
            self._refreshed_s = now_s
        else:
            self._values.pop(SOC, None)
            self._send("R", "keepalive", QUIET_KEEPALIVE)
            self._send("R", SOC)
            await self._until(lambda: SOC in self._values, "answer")
        self._alive_s = now_s

    async def _set(self, name: str, value: int) -> None:
        path = f"{self._window}/{name}"
        if path not in self._values:
            raise DeviceError(f"the GX device has no {name} in its charge schedule; update it")
        if self._number(path) != value:
            self._send("W", path, json.dumps({"value": value}).encode())
            self._send("R", path)
            await self._until(lambda: self._number(path) == value, f"set {name} to {value}")

    async def _until(self, done: Callable[[], bool], action: str) -> None:
        try:
            async with asyncio.timeout(self.options.timeout_s):
                while not done():
                    self._changed.clear()
                    await self._changed.wait()
        except TimeoutError:
            raise DeviceError(f"the GX device did not {action}") from None

    def _send(self, verb: str, path: str, payload: bytes = b"") -> None:
        self._bus.publish(f"{verb}/{self.options.portal_id}/{path}", payload)

    def _on_message(self, delivery: Delivery) -> None:
        """A null value, and the empty payload of a device that has vanished, both become None."""
        path = delivery.topic.split("/", 2)[2]
        if not delivery.retained and (path in self._values or len(self._values) < MAX_VALUES):
            self._values[path] = value_in(delivery.payload, ["value"])
            self._changed.set()

    def _number(self, path: str) -> float | None:
        return number(self._values.get(path))

    def _power_w(self, *parts: str) -> float | None:
        paths = [
            f"{SYSTEM}/{part}{phase}/Power"
            for part in parts
            for phase in (("/L1", "/L2", "/L3") if part.startswith("Ac") else ("",))
        ]
        known = [power_w for path in paths if (power_w := self._number(path)) is not None]
        return max(sum(known), 0.0) if known else None
