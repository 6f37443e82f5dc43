"""The hypervisor's agent: it runs the VMs that it is told to, or as many as the load needs."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from enaam.agents.base import Mode, SiteAgent, live, rounded
from enaam.agents.devices import DeviceError, ServerDevice
from enaam.model.server import Vms
from enaam.protocols.codec import Rejected
from enaam.protocols.messages import BsTelemetry, HypervisorCommand, HypervisorTelemetry
from enaam.runtime.actor import Environment

# Left to itself, the hypervisor sizes for this much more than the last step's load.
HEADROOM = 1.3


class Hypervisor(SiteAgent[HypervisorCommand]):
    """Runs the commanded VMs, and sizes them itself in a surge or without a command."""

    role = "hypervisor"
    command_type = HypervisorCommand

    def __init__(
        self, site: str, env: Environment, device: ServerDevice, mode: Callable[[], Mode] = live
    ) -> None:
        super().__init__(site, env, mode)
        self._device = device
        self._running: tuple[Vms, bool] | None = None
        self._demand: float | None = None
        self._radio: BsTelemetry | None = None
        self._commanded_s = 0.0

    async def start(self) -> None:
        await super().start()
        self.listen(self.topics.telemetry(self.site.id, "bs"), BsTelemetry, self._on_radio)

    def check(self, command: HypervisorCommand) -> None:
        if not self.site.server.allows(Vms.parse(command.vms)):
            raise Rejected("unsafe", "VM count or rate outside the server's limits")

    async def measure(self, step_s: float) -> None:
        self._demand = None
        try:
            reading = await self.device(self._device.read())
        except DeviceError:
            self.publish(HypervisorTelemetry, step_s)
            self._running = None
        else:
            demand, served = rounded(reading.demand, 4), rounded(reading.served, 4)
            vms = str(reading.vms)
            if self.publish(HypervisorTelemetry, step_s, vms=vms, demand=demand, served=served):
                self._demand = demand
            if self._running and self._running[0].count != reading.vms.count:
                self._running = None
        await self._adjust(step_s)

    async def apply(self, now_s: float) -> None:
        self._commanded_s = now_s
        await self._adjust(now_s)

    def forget_writes(self) -> None:
        self._running = None

    async def _on_radio(self, topic: str, telemetry: BsTelemetry) -> None:
        if telemetry.site != self.site.id:
            raise Rejected("unknown-site", "the payload does not match the topic")
        if self._radio is None or telemetry.time > self._radio.time:
            self._radio = telemetry
            if self.command is None or self._demand is None:
                self.cause = "the radio's load"
                await self._adjust(self.clock.now())

    async def _adjust(self, now_s: float) -> None:
        wanted = self._wanted(now_s)
        if wanted != self._running and self.site.server.present:
            self._running = None
            with suppress(DeviceError):
                await self.write("vms", partial(self._device.run, *wanted), vms=wanted[0])
                self._running = wanted

    def _wanted(self, now_s: float) -> tuple[Vms, bool]:
        server, radio = self.site.server, self._radio
        if radio and now_s - radio.time >= 2 * self.timing.step_s:
            radio = None
        demand = radio.carried if self._demand is None and radio else self._demand
        if self.command:
            vms = Vms.parse(self.command.vms)
            # A command of this step was planned on the same reading, and knows who has left.
            older = self._commanded_s < self.timing.step_start(now_s)
            surge = demand is not None and server.served(vms, demand) < demand
            if not (self.command.reflexes and older and surge and vms.count < server.max_vms):
                return vms, self.command.governed
        elif radio and radio.offered is not None:
            # In shadow mode, a radio that would have slept carried nothing but kept its users.
            demand = max(demand or 0.0, radio.offered)
        elif radio and radio.radio == "asleep":
            # It may wake at any moment, to a load that nothing has measured.
            demand = None
        if demand is None or self.holds & {"awake", "hands-off"}:
            return server.share_evenly(server.max_vms, server.work_mb(1.0)), True
        return server.allocate(server.work_mb(demand) * HEADROOM), False
