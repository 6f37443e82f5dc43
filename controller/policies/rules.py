"""The baseline: a network that nobody manages."""

from collections.abc import Mapping

from enaam.controller.policies.base import Policy
from enaam.controller.situation import Hosts, Situation
from enaam.model.server import Vms


class AlwaysOn(Policy):
    """Radios awake, all VMs on at the rate that the CPU's governor picks, batteries in self-use."""

    forecaster = "last"
    _managed = False

    def vms(self, now: Situation, hosts: Hosts) -> Mapping[str, Vms]:
        servers = {site: self.network.sites[site].server for site in self.cluster.members}
        return {site: s.share_evenly(s.max_vms, s.work_mb(1.0)) for site, s in servers.items()}
