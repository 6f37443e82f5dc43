"""A site: where it stands and what hardware it has."""

from dataclasses import dataclass, field

from enaam.model.battery import Battery
from enaam.model.radio import Radio
from enaam.model.server import Server, Vms


@dataclass(frozen=True, slots=True)
class Site:
    """A radio with its edge server, battery, panels of `pv_kwp` and grid connection.

    `id` is safe in a topic, and `name` is the user's own text, for display only.
    `capacity_per_hour` is the traffic that fills the radio, in the unit of the traffic file.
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

    def share_of(self, guest: "Site") -> float:
        """The load on this site's radio for each unit of load on the guest's."""
        return guest.capacity_per_hour / self.capacity_per_hour

    def awake_w(self, carried: float, vms: Vms) -> float:
        """What radio and server draw at a load from 0 to 1."""
        served_mb = self.server.work_mb(self.server.served(vms, carried))
        return self.radio.awake_w(carried) + self.server.power_w(vms, served_mb)

    def asleep_w(self, vms: Vms) -> float:
        """What radio and server draw while the radio sleeps."""
        return self.radio.sleep_w + self.server.power_w(vms, 0.0)

    @property
    def peak_w(self) -> float:
        """Full load with every VM at the top rate: the paper's baseline."""
        return self.awake_w(1.0, Vms.of([(self.server.max_vms, self.server.rates_mb_s[-1])]))
