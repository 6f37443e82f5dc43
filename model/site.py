"""A site: where it stands and what hardware it has."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from enaam.model.battery import Battery, Flows
from enaam.model.generator import STOPPED, Generator, GeneratorRun
from enaam.model.radio import Radio
from enaam.model.server import Server, Vms


class Orders(NamedTuple):
    """What a site's power plant is told: the battery's floor, and to run or stop a generator."""

    floor_wh: float = 0.0
    generator: bool | None = None


class Settled(NamedTuple):
    """An interval's energy, with what the generator made and its `run` afterwards."""

    flows: Flows
    generator_wh: float = 0.0
    run: GeneratorRun = STOPPED


@dataclass(frozen=True, slots=True)
class Site:
    """A radio with its edge server, battery, panels of `pv_kwp`, grid connection and generator.

    `id` is safe in a topic, and `name` is the user's own text, for display only.
    `capacity_per_hour` is the traffic that fills the radio, in the unit of the traffic file.
    `grid_max_w` is the most that it may draw from the grid, or None for no limit.
    """

    id: str
    lat: float
    lon: float
    name: str = ""
    radio: Radio = field(default_factory=Radio)
    server: Server = field(default_factory=Server)
    battery: Battery = field(default_factory=Battery)
    pv_kwp: float = 1.0
    capacity_per_hour: float = 1.0
    grid: bool = True
    never_sleeps: bool = False
    generator: Generator = field(default_factory=Generator)
    grid_max_w: float | None = None

    def share_of(self, guest: "Site") -> float:
        """The load on this site's radio for each unit of load on the guest's."""
        return guest.capacity_per_hour / self.capacity_per_hour

    def awake_w(self, carried: float, vms: Vms) -> float:
        """What radio and server draw at a load from 0 to 1."""
        served_mb = self.server.work_mb(self.server.served(vms, carried))
        return self.radio.awake_w(carried) + self.server.power_w(vms, served_mb)

    def asleep_w(self, vms: Vms) -> float:
        """What radio and server draw while the radio sleeps."""
        return self.radio.asleep_w + self.server.power_w(vms, 0.0)

    def settle(
        self,
        stored_wh: float,
        surplus_wh: float,
        hours: float,
        grid: bool,
        orders: Orders,
        run: GeneratorRun = STOPPED,
    ) -> Settled:
        """Meet an interval's demand from sun, battery, and the grid or else the generator."""
        battery, made_wh, after = self.battery, 0.0, STOPPED
        if self.generator.present and not grid:
            made_wh, after = self.generator.play(
                battery, stored_wh, surplus_wh, hours, run, orders.generator
            )
        limit_w = self.grid_max_w or math.inf
        flows = battery.balance(
            stored_wh, surplus_wh + made_wh, hours, orders.floor_wh, grid, limit_w
        )
        return Settled(flows, made_wh, after)

    @property
    def peak_w(self) -> float:
        """Full load with every VM at the top rate: the paper's baseline."""
        return self.awake_w(1.0, Vms.of([(self.server.max_vms, self.server.rates_mb_s[-1])]))
