"""Faults of a site's computer and of its links to devices: the disk, the watchdog and sensors."""

import errno
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from enaam.agents.devices import DeviceError
from enaam.agents.live.deadline import NO_WATCHDOG
from enaam.lab.faults.file import ActorId, Fault, FaultKind, active
from enaam.lab.plant.wiring import Call
from enaam.runtime.store import Store
from enaam.scenario.network import Network

KINDS: tuple[FaultKind, ...] = (
    "disk-full",
    "no-watchdog",
    "unreachable",
    "false-power",
    "false-charge",
)
FALSE_POWER_W = 2e6
# Each ends with its timer, which is 0 for a return to the safe state.
_LEAVE_THE_SAFE_STATE = ("sleep", "keep_layers", "keep_floor", "run_generator")


@dataclass(frozen=True)
class FaultyEquipment(Store):
    """An actor's store, and its calls to the plant, as its `faults` leave them.

    `now` tells the true time.
    """

    faults: Sequence[Fault]
    network: Network
    now: Callable[[], float]
    store: Store
    plant: Call

    @staticmethod
    def faults_of(actor: ActorId, faults: Sequence[Fault]) -> list[Fault]:
        """The faults that this class imitates for an actor."""
        return [fault for fault in faults if fault.kind in KINDS and fault.names(actor)]

    def load(self, name: str) -> bytes | None:
        return self.store.load(name)

    def save(self, name: str, data: bytes) -> None:
        if self._has("disk-full"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self.store.save(name, data)

    def obstacle(self) -> str | None:
        """Why a radio or a battery may not leave its safe state, as at a live site."""
        if self._has("no-watchdog"):
            return NO_WATCHDOG
        return "cannot save its deadline: the disk is full" if self._has("disk-full") else None

    async def call(self, method: str, site: str, *arguments: Any) -> Any:
        """Call a method of the plant, and falsify its answer."""
        if self._has("unreachable"):
            raise DeviceError("the device does not answer")
        unsafe = method in _LEAVE_THE_SAFE_STATE and arguments[-1]
        if unsafe and (why := self.obstacle()):
            raise DeviceError(why)
        answer = await self.plant(method, site, *arguments)
        if method == "read_energy" and self._has("false-power"):
            answer = replace(answer, consumed_w=FALSE_POWER_W)
        if method == "read_energy" and self._has("false-charge"):
            answer = replace(answer, battery_wh=self.network.sites[site].battery.capacity_wh)
        return answer

    def _has(self, kind: FaultKind) -> bool:
        faults = active(self.faults, self.network.timing.origin_s, self.now())
        return any(fault.kind == kind for fault in faults)
