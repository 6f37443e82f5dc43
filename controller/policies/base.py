"""What a controller asks of a policy."""

from collections.abc import Collection, Mapping
from typing import ClassVar

from enaam.controller.situation import Cluster, Hosts, Situation
from enaam.model.server import Vms


class Policy:
    """Decides for one cluster who sleeps, which VMs run and what the batteries do.

    Override what you need. By default every radio and layer stays awake, VMs fit the forecast,
    batteries stay in self-use and generators are left alone. Each plan calls `handoffs`,
    `awake_layers`, `vms`, `battery_floors` and `generator_runs` in turn. A refusal calls
    `next_host`, and then the second and third again. The controller drops whatever would be unsafe.
    """

    forecaster: ClassVar[str] = "pooled"
    every_step: ClassVar[bool] = False
    """Plan every step, not once a slot."""
    reflexes: ClassVar[bool] = False
    """Let sites answer a surge by themselves."""
    crosses_borders: ClassVar[bool] = False
    """Listen to neighbours in other clusters, and allow them as hosts."""
    _managed: ClassVar[bool] = True

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.network = cluster.network

    def handoffs(self, now: Situation) -> Hosts:
        """The members that should sleep, each with its host."""
        return {}

    def next_host(self, now: Situation, hosts: Hosts, guest: str) -> str | None:
        """A host for `guest` given the other handoffs: the least loaded one that has room."""
        load, host = least_loaded(now, hosts, guest)
        return host if load <= 1 else None

    def vms(self, now: Situation, hosts: Hosts) -> Mapping[str, Vms]:
        """The VMs of each member. One that is left out sizes its own."""
        pooled = now.pooled(now.planned_load[0], hosts)
        servers = [self.network.sites[site].server for site in self.cluster.members]
        return {
            site: server.allocate(server.work_mb(min(float(load), 1.0)))
            for site, server, load in zip(self.cluster.members, servers, pooled, strict=False)
        }

    def battery_floors(
        self, now: Situation, hosts: Hosts, vms: Mapping[str, Vms]
    ) -> Mapping[str, float]:
        """The Wh that each member must keep stored, buying if need be. Left out is self-use."""
        return {}

    def awake_layers(self, now: Situation, hosts: Hosts) -> Mapping[str, int]:
        """How many layers each awake member keeps awake. Left out is all."""
        return {}

    def generator_runs(self, now: Situation) -> Mapping[str, bool]:
        """True to run a member's generator, and False to end its run. Left out is left alone."""
        return {}

    def _power_saving(self, now: Situation, hosts: Hosts) -> Collection[str]:
        """The lone members that serve in the `paper` profile's power-saving mode."""
        return ()


def least_loaded(now: Situation, hosts: Hosts, guest: str) -> tuple[float, str | None]:
    """The awake candidate that would be least loaded with `guest`, and that load."""
    network, column = now.cluster.network, now.cluster.column
    pooled = now.radio_load(now.planned_load[0], hosts)
    own = float(now.planned_load[0, column[guest]])
    options = [
        (float(pooled[column[host]]) + own * network.radio_share(host, guest), host)
        for host in now.candidates(guest)
        if host not in hosts
    ]
    return min(options) if options else (float("inf"), None)
