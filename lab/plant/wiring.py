"""The plant as an agent sees it: its devices, whether in this process or another."""

from collections.abc import Awaitable, Callable
from typing import Any

from enaam.agents.devices import (
    DeviceError,
    EnergyDevice,
    EnergyReading,
    GeneratorDevice,
    Load,
    LoadCounter,
    RadioSwitch,
    ServerDevice,
    ServerReading,
)
from enaam.agents.radio import MeteredRadio
from enaam.agents.site import Devices
from enaam.model.radio import RadioState
from enaam.model.server import Vms
from enaam.model.site import Site
from enaam.model.timing import Timing
from enaam.runtime.clock import Clock

# As long as the `commands` driver waits by default for a radio that does not wake.
WAKE_TIMEOUT_S = 20.0

Call = Callable[..., Awaitable[Any]]
"""Calls a method of the plant: its name, the site, and the arguments after the time."""


def wire(site: Site, timing: Timing, call: Call, clock: Clock, true_clock: Clock) -> Devices:
    """A site's devices on the plant. Their timers follow `clock`, which may be wrong."""
    parts = site.id, call, clock, true_clock
    switch = _Switch(*parts)
    radio = MeteredRadio(site.id, switch, _Counter(switch), timing, clock, model=site.radio)
    return Devices(radio, _Energy(*parts), _Server(*parts), _Generator(*parts))


def direct(plant: object, clock: Clock) -> Call:
    """Calls to a plant in this process, at the time of `clock`."""

    async def call(method: str, site: str, *arguments: Any) -> Any:
        return getattr(plant, method)(site, clock.now(), *arguments)

    return call


class _Device:
    """One device of a site, whose methods are calls to the plant."""

    def __init__(self, site: str, call: Call, clock: Clock, true_clock: Clock) -> None:
        self._site = site
        self._call = call
        self._clock = clock
        self._true_clock = true_clock

    def _true_s(self, time_s: float) -> float:
        if self._clock is self._true_clock:
            return time_s
        return time_s - self._clock.now() + self._true_clock.now()


class _Switch(_Device, RadioSwitch):
    """The plant's radio. One call reads both its state and its counter."""

    load: Load | None = None

    async def read(self) -> RadioState:
        answer: tuple[RadioState, Load | None] = await self._call("read_radio", self._site)
        state, load = answer
        self.load = load and Load(load.share, load.since_s - self._true_s(0.0))
        return state

    async def sleep(self, host: str, until_s: float) -> None:
        await self._call("sleep", self._site, host, self._true_s(until_s))

    async def wake(self) -> None:
        await self._or_fail(await self._call("wake", self._site))

    async def read_layers(self) -> int:
        count: int = await self._call("read_layers", self._site)
        return count

    async def keep_layers(self, count: int, until_s: float) -> None:
        await self._or_fail(
            await self._call("keep_layers", self._site, count, self._true_s(until_s))
        )

    async def _or_fail(self, obeyed: bool) -> None:
        if not obeyed:
            await self._true_clock.sleep_until(self._true_clock.now() + WAKE_TIMEOUT_S)
            raise DeviceError(f"the radio did not wake in {WAKE_TIMEOUT_S:g} s")

    async def save_power(self, until_s: float) -> None:
        await self._call("save_power", self._site, self._true_s(until_s))


class _Counter(LoadCounter):
    """The load that came with the last reading of a switch."""

    def __init__(self, switch: _Switch) -> None:
        self._switch = switch
        self.max_age_s = 0.0

    async def read(self) -> Load | None:
        return self._switch.load


class _Energy(_Device, EnergyDevice):
    """The plant's battery, panels and grid."""

    async def read(self) -> EnergyReading:
        reading: EnergyReading = await self._call("read_energy", self._site)
        return reading

    async def keep_floor(self, floor_wh: float, until_s: float) -> None:
        await self._call("keep_floor", self._site, floor_wh, self._true_s(until_s))

    async def self_use(self) -> None:
        await self._call("keep_floor", self._site, 0.0, 0.0)


class _Generator(_Device, GeneratorDevice):
    """The plant's generator. Like most, it tells whether it runs, but not what it makes."""

    async def read(self) -> bool:
        running: bool = await self._call("read_generator", self._site)
        return running

    async def run(self, until_s: float) -> None:
        await self._call("run_generator", self._site, self._true_s(until_s))

    async def leave_alone(self) -> None:
        await self._call("run_generator", self._site, 0.0)

    async def stop(self) -> None:
        await self._call("stop_generator", self._site)


class _Server(_Device, ServerDevice):
    """The plant's server."""

    async def read(self) -> ServerReading:
        reading: ServerReading = await self._call("read_server", self._site)
        return reading

    async def run(self, vms: Vms, governed: bool) -> None:
        await self._call("run_vms", self._site, vms, governed)
