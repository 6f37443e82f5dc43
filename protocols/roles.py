"""The three agents of a site: what each is called, and which messages it sends and obeys."""

from typing import Literal, NamedTuple

from enaam.protocols import messages as m

Role = Literal["bs", "energy", "hypervisor"]
"""An agent's name in topics, fault files and saved state."""


class RoleFacts(NamedTuple):
    """What goes with a role. `title` is its name for people."""

    title: str
    telemetry: type[m.Telemetry]
    command: type[m.Command]


ROLES: dict[Role, RoleFacts] = {
    "bs": RoleFacts("base station", m.BsTelemetry, m.BsCommand),
    "energy": RoleFacts("energy manager", m.EnergyTelemetry, m.EnergyCommand),
    "hypervisor": RoleFacts("hypervisor", m.HypervisorTelemetry, m.HypervisorCommand),
}
