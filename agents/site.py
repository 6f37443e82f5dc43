"""Put a site's agents together."""

from collections.abc import Callable
from typing import Any, NamedTuple

from enaam.agents.base import Mode, SiteAgent, live
from enaam.agents.base_station import BaseStation
from enaam.agents.devices import EnergyDevice, GeneratorDevice, ServerDevice
from enaam.agents.energy_manager import EnergyManager
from enaam.agents.hypervisor import Hypervisor
from enaam.agents.radio import MeteredRadio
from enaam.protocols.roles import Role
from enaam.runtime.actor import Environment


class Devices(NamedTuple):
    """The hardware of one site, real or simulated."""

    radio: MeteredRadio
    energy: EnergyDevice
    server: ServerDevice
    generator: GeneratorDevice


def build_agent(
    site: str, role: Role, env: Environment, devices: Devices, mode: Callable[[], Mode] = live
) -> SiteAgent[Any]:
    """A site's agent for one role, on its device."""
    if role == "bs":
        return BaseStation(site, env, devices.radio, mode)
    if role == "energy":
        return EnergyManager(site, env, devices.energy, mode, devices.generator)
    return Hypervisor(site, env, devices.server, mode)
