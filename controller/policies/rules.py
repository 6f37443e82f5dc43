"""The two baselines, which use no forecast: no control at all, and a vendor's thresholds."""

from collections.abc import Mapping

import numpy as np

from enaam.controller.policies.base import Policy
from enaam.controller.situation import Hosts, Situation
from enaam.model.server import Vms
from enaam.model.timing import within_hours
from enaam.scenario.series import Array

# `rules` runs VMs for this many times the last load.
HEADROOM = 1.6


class AlwaysOn(Policy):
    """Radios awake, all VMs on at the rate that the CPU's governor picks, batteries in self-use."""

    forecaster = "last"
    _managed = False

    def vms(self, now: Situation, hosts: Hosts) -> Mapping[str, Vms]:
        servers = {site: self.network.sites[site].server for site in self.cluster.members}
        return {site: s.share_evenly(s.max_vms, s.work_mb(1.0)) for site, s in servers.items()}


class Thresholds(Policy):
    """The policy `rules`: what an operator gets from a vendor's energy-saving thresholds.

    A site sleeps when the last readings would leave its host under `control.sleep_below`. A host
    that is over `control.wake_above` wakes all its guests. Layers follow the same two thresholds.
    Batteries stay in self-use, and generators are left alone.
    """

    forecaster = "last"
    every_step = True
    reflexes = True

    def handoffs(self, now: Situation) -> Hosts:
        control, column = self.network.control, self.cluster.column
        if not self._in_window(now.time_s):
            for site in self.cluster.members:
                now.explain(site, f"awake: outside the hours {control.sleep_hours}")
            return {}
        load, before = _last_load(now), now.handoffs_in_force()
        busy = now.radio_load(load, before)
        hosts = {g: host for g, host in before.items() if busy[column[host]] <= control.wake_above}
        # Their split is only an estimate, so these are measured before they take any role again.
        woken = {*before.keys() - hosts.keys(), *(guest for guest, _ in now.refused)}
        for site in sorted(self.cluster.members, key=lambda site: load[column[site]]):
            if site in woken:
                now.explain(site, "woken: its host was over the threshold, or sent it back")
            elif site in hosts or site in hosts.values():
                continue
            elif not now.may_sleep(site):
                now.explain(site, "awake: it may not sleep")
            elif host := self._quiet_host(now, hosts, site, woken):
                hosts[site] = host
            else:
                now.explain(site, f"awake: no host would stay under {control.sleep_below:.0%}")
        busy = now.radio_load(load, hosts)
        for guest, host in hosts.items():
            now.explain(guest, f"sleeps: {host} takes its users at load {busy[column[host]]:.2f}")
            now.explain(host, f"hosts at load {busy[column[host]]:.2f}")
        return hosts

    def next_host(self, now: Situation, hosts: Hosts, guest: str) -> str | None:
        """None: a threshold has no second choice, and is looked at again in the next step."""
        return None

    def awake_layers(self, now: Situation, hosts: Hosts) -> Mapping[str, int]:
        control, layers = self.network.control, {}
        busy = now.radio_load(_last_load(now), hosts).tolist()
        for site, load in zip(self.cluster.members, busy, strict=False):
            radio, awake = self.network.sites[site].radio, now.sites[site].layers
            if awake is not None and site not in hosts and self._in_window(now.time_s):
                fewest = radio.layers_for(load, control.wake_above + 1e-9)
                layers[site] = min(max(awake, fewest), radio.layers_for(load, control.sleep_below))
                full = load / radio.capacity(layers[site])
                now.explain(
                    site, f"{now.reasons.get(site, 'awake')}; its layers are {full:.0%} full"
                )
        return layers

    def vms(self, now: Situation, hosts: Hosts) -> Mapping[str, Vms]:
        pooled = now.pooled(_last_load(now), hosts).tolist()
        servers = {site: self.network.sites[site].server for site in self.cluster.members}
        return {
            site: server.allocate(server.work_mb(min(HEADROOM * load, 1.0)))
            for (site, server), load in zip(servers.items(), pooled, strict=False)
        }

    def _quiet_host(self, now: Situation, hosts: Hosts, guest: str, woken: set[str]) -> str | None:
        """The neighbour that would be least full with `guest`, if that is under the threshold."""
        load, column = _last_load(now), self.cluster.column
        busy = now.radio_load(load, hosts)
        options = [
            (busy[column[host]] + load[column[guest]] * self.network.radio_share(host, guest), host)
            for host in now.candidates(guest)
            if host not in hosts and host not in woken
        ]
        fits = options and min(options)[0] < self.network.control.sleep_below
        return min(options)[1] if fits else None

    def _in_window(self, time_s: float) -> bool:
        hours = self.network.control.sleep_hours
        return hours is None or within_hours(hours, time_s, self.network.timezone)


def _last_load(now: Situation) -> Array:
    """A site without a reading for the last step counts as it was before."""
    return np.where(np.isnan(now.last_load), now.load(1)[0], now.last_load)
