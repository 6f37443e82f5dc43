"""What an energy manager may do with a generator (promise S8).

The generator stays under its own automatic control, so nothing can keep it from starting at its
`start` level. A command can only add a run, which ends by itself on a timer, or end a run once, and
that only after its minimum time.
"""

from functools import partial

from enaam.agents.devices import EnergyReading, GeneratorDevice
from enaam.model.site import Site
from enaam.model.timing import within_hours
from enaam.protocols.messages import GeneratorOrder, GeneratorState
from enaam.runtime.audit import Write
from enaam.scenario.network import Network

DID_NOT_START = "the generator did not start"


class GeneratorControl:
    """Follows a generator's runs, and carries out each order as far as it is safe."""

    def __init__(self, site: Site, network: Network, device: GeneratorDevice, write: Write) -> None:
        self._write = write
        self._site = site
        self._network = network
        self._timing = network.timing
        self._device = device
        self._power: EnergyReading | None = None
        self._read_s = 0.0
        # The latest moment at which the present run can have begun.
        self._since_s: float | None = None
        self._asked_s: float | None = None
        # When the run that was asked for ends: 0 for none, and None if the device may have any.
        self._until_s: float | None = None
        self._failed = False

    async def read(self, step_s: float, power: EnergyReading | None) -> GeneratorState:
        """Read the generator, beside the step's reading of the battery if there is one."""
        before, self._power, since_s, self._since_s = self._power, power, self._since_s, None
        in_a_row, self._read_s = step_s - self._read_s < 1.5 * self._timing.step_s, step_s
        asked_s, self._asked_s = self._asked_s, None
        running = await self._device.read()
        if running is None:
            return "unknown"
        if running:
            self._since_s = (since_s or asked_s or step_s) if in_a_row else step_s
        elif before and power and in_a_row and not (before.grid_ok or power.grid_ok):
            was_low = self._site.generator.must_start(self._site.battery, before.battery_wh)
            self._failed |= asked_s is not None or was_low
        self._failed &= not running
        return "running" if running else "failed" if self._failed else "stopped"

    async def obey(
        self, order: GeneratorOrder | None, now_s: float, until_s: float, is_new: bool
    ) -> None:
        """Carry out the order in force. Only one that `is_new` stops a run."""
        power, generator = self._power, self._site.generator
        quiet = generator.quiet_hours and within_hours(
            generator.quiet_hours, now_s + self._timing.settling_s, self._network.timezone
        )
        if order == "run" and power and not (power.grid_ok or quiet):
            return await self._run(now_s, until_s)
        began_s = self._since_s or self._asked_s
        young = (
            began_s and now_s + self._timing.settling_s - began_s < 60 * generator.min_run_minutes
        )
        if young and power and not power.grid_ok:
            return None
        await self.leave_alone()
        low = power is None or generator.must_start(self._site.battery, power.battery_wh)
        if order == "stop" and is_new and self._since_s and not (young or low):
            self._since_s = None
            await self._write("generator-stop", self._device.stop)
        return None

    async def leave_alone(self) -> None:
        """End any run that was asked for. This is the safe state."""
        if self._until_s != 0:
            self._until_s = self._asked_s = None
            await self._write("generator-auto", self._device.leave_alone)
            self._until_s = 0.0

    async def _run(self, now_s: float, until_s: float) -> None:
        if until_s != self._until_s or not (self._since_s or self._asked_s):
            self._until_s = None
            await self._write("generator-run", partial(self._device.run, until_s), until=until_s)
            self._until_s = until_s
            # A run that was asked for late in a step is judged, and timed, from the next.
            if now_s - self._timing.step_start(now_s) < self._timing.settling_s / 2:
                self._asked_s = self._asked_s or self._timing.step_start(now_s)
