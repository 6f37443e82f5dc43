"""Build the agents and controllers of a trial, in `simulate` and in the processes of `run`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import TYPE_CHECKING

from enaam.agents.site import build_agent
from enaam.broker.bus import Bus
from enaam.lab.faults.file import STANDBY_SUFFIX, ActorId, Fault
from enaam.lab.faults.impair import impaired
from enaam.lab.plant.wiring import Call, wire
from enaam.protocols.roles import ROLES
from enaam.runtime.actor import Actor, Environment
from enaam.runtime.clock import Clock
from enaam.runtime.store import Store
from enaam.scenario.network import Network

if TYPE_CHECKING:
    from enaam.controller.setup import ControllerSetup


def cluster_of(part: ActorId, network: Network) -> str:
    """The cluster of a controller or of its standby."""
    return part.id if part.id in network.clusters else part.id.removesuffix(STANDBY_SUFFIX)


@dataclass(frozen=True)
class ActorFactory:
    """Builds actors on the plant's devices.

    `faults` are those to be imitated inside the process, and `clock` tells the true time.
    """

    network: Network
    setups: Mapping[str, "ControllerSetup"]
    faults: Sequence[Fault]
    seed: int
    bus: Bus
    clock: Clock
    store: Store
    call: Call

    def build(self, part: ActorId) -> Actor:
        """A new life of an agent or a controller."""
        timing = self.network.timing
        # Seeded by the time too, so that no two lives of a part choose the same ids.
        life = f"{self.seed}/{part}/{max(self.clock.now(), timing.origin_s)}"
        luck = Random(f"{life}/faults")
        bus, clock = impaired(part, self.faults, self.bus, self.clock, timing.origin_s, luck)

        def env(begin_s: float) -> Environment:
            return Environment(self.network, bus, clock, self.store, Random(life), begin_s)

        for role in ROLES:
            if part.role == role:
                devices = wire(part.id, timing, self.call, clock, self.clock)
                return build_agent(part.id, role, env(timing.origin_s), devices)
        # Imported here so that a process of sites stays small.
        from enaam.controller.agent import Controller

        cluster = cluster_of(part, self.network)
        # The first controller has asked who leads before the start, and its standby asks after.
        begin_s = timing.origin_s + timing.step_s * (-1 if cluster == part.id else 0.5)
        return Controller(self.setups[cluster], env(begin_s))
