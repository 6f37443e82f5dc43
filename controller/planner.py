"""Ask a policy for a plan, and check it before anything is published."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from enaam.controller.estimate import orders_of
from enaam.controller.policies.base import Policy, least_loaded
from enaam.controller.situation import Hosts, Situation
from enaam.model.server import Vms
from enaam.model.site import Orders
from enaam.protocols.handoff.host import MAX_LEASES
from enaam.protocols.messages import GeneratorOrder, SitePlan


@dataclass(frozen=True)
class Decisions:
    """A checked plan for a cluster's members, and the situation that it was made in."""

    now: Situation
    hosts: Hosts
    vms: Mapping[str, Vms]
    floors_wh: Mapping[str, float]
    power_saving: Collection[str]
    layers: Mapping[str, int]
    generators: Mapping[str, GeneratorOrder]

    def orders(self) -> dict[str, Orders]:
        """What each member's power plant is told, where it is told anything."""
        return {
            site: orders_of(self.floors_wh.get(site), self.generators.get(site))
            for site in (*self.floors_wh, *self.generators)
        }

    def expected_load(self, site: str) -> float:
        """The load that a site's users are expected to bring, for its request to a host."""
        return round(min(float(self.now.planned_load[0, self.now.cluster.column[site]]), 1e3), 3)

    def making_room_for(self, guest: str) -> tuple[str, ...]:
        """Those that this plan takes off a guest's new host, or the host itself if it is woken.

        Guests that trade places would each wait for the next until their hosts gave up. Of such a
        ring, the one that is likeliest to fit at once does not wait.
        """
        host = self.hosts[guest]
        if self.now.sites[host].host:
            return (host,)
        leaving = [other for other in self._leaving(host) if not self._rings_back(other, guest)]
        return tuple(sorted(leaving))[:MAX_LEASES]

    def _leaving(self, host: str) -> list[str]:
        members, guests = self.now.cluster.members, self.now.sites[host].guests
        return [guest for guest in guests if guest in members and self.hosts.get(guest) != host]

    def _rings_back(self, other: str, guest: str) -> bool:
        """Whether `other` waits for `guest`, through guests that all fit worse than it does."""
        waiting, seen = [other], {other}
        while waiting:
            site = waiting.pop()
            if site in self.hosts and self._fit(site) > self._fit(guest):
                awaited = set(self._leaving(self.hosts[site])) - seen
                waiting += awaited
                seen |= awaited
        return guest in seen

    def _fit(self, guest: str) -> tuple[float, str]:
        """The load at a guest's new host if nobody leaves it. The id settles a tie."""
        host = self.hosts[guest]
        share = self.now.cluster.network.radio_share(host, guest)
        return (self.now.sites[host].carried or 0.0) + share * self.expected_load(guest), guest

    def describe(self) -> dict[str, SitePlan]:
        """Each member's part of the `Plan` message."""
        now = self.now
        load = now.planned_load.clip(0, 1e3).round(3).T.tolist()
        last = now.last_load.clip(0, 1e3).round(3).tolist()
        solar_w = now.slot_solar_w.clip(0, 1e9).round(1).T.tolist()
        return {
            site: SitePlan(
                host=self.hosts.get(site),
                vms=str(self.vms[site]) if site in self.vms else None,
                floor_wh=self.floors_wh.get(site),
                load_estimate=None if math.isnan(last[column]) else last[column],
                load_forecast=tuple(load[column]),
                solar_forecast_w=tuple(solar_w[column]),
                reason=(now.sites[site].trouble or now.reasons.get(site) or "as planned")[:300],
                layers=self.layers.get(site),
                generator=self.generators.get(site),
            )
            for column, site in enumerate(now.cluster.members)
        }


def decide(policy: Policy, now: Situation) -> Decisions:
    """Ask the policy for each decision in turn, and drop whatever is unsafe."""
    hosts = _checked_hosts(policy, now, policy.handoffs(now))
    layers = _checked_layers(now, hosts, policy.awake_layers(now, hosts))
    vms = _checked_vms(now, policy.vms(now, hosts))
    floors_wh = _checked_floors(now, policy.battery_floors(now, hosts, vms))
    generators = _checked_generators(now, policy.generator_runs(now))
    saving = policy._power_saving(now, hosts)
    return Decisions(now, hosts, vms, floors_wh, saving, layers, generators)


def amend(
    policy: Policy, before: Decisions, refused: str | None = None, why: str = ""
) -> Decisions:
    """Find the next host for a guest that was refused, and size layers and VMs again."""
    now, hosts = before.now, dict(before.hosts)
    if refused:
        old = hosts.pop(refused)
        now.refused.add((refused, old))
        new = policy.next_host(now, hosts, refused)
        if new:
            hosts[refused] = new
        outcome = f"{new} is asked next" if new else "the policy named no other host"
        now.explain(refused, f"{old} said {why!r}; {outcome}")
        if not hosts and policy.every_step:
            # The plan rested on that one handoff, so another site may now be the one to sleep.
            hosts = dict(policy.handoffs(now))
    hosts = _checked_hosts(policy, now, hosts)
    layers = _checked_layers(now, hosts, policy.awake_layers(now, hosts))
    vms, saving = _checked_vms(now, policy.vms(now, hosts)), policy._power_saving(now, hosts)
    return replace(before, hosts=hosts, vms=vms, power_saving=saving, layers=layers)


def _checked_hosts(policy: Policy, now: Situation, wanted: Hosts) -> dict[str, str]:
    hosts = {}
    for guest in now.cluster.members:
        if (host := wanted.get(guest)) is None:
            continue
        if now.may_sleep(guest) and host in now.candidates(guest) and host not in wanted:
            hosts[guest] = host
        else:
            now.explain(guest, f"stays awake: a handoff to {host} is not safe now")
    for site in now.cluster.members:
        if policy._managed and now.sites[site].failing and site not in hosts:
            _rescue(now, hosts, site)
    return hosts


def _rescue(now: Situation, hosts: dict[str, str], site: str) -> None:
    """Hand over a failing site's users even to a full host, and wake one if need be."""
    if not now.may_sleep(site):
        return
    load, host = least_loaded(now, hosts, site)
    sleeping = [other for other in now.candidates(site) if other in hosts]
    if load > 1 and sleeping:
        host = sleeping[0]
        del hosts[host]
        now.explain(host, f"woken to take the users of {site}")
    if host:
        hosts[site] = host
        now.explain(site, "losing its radio or its power")


def _checked_layers(now: Situation, hosts: Hosts, wanted: Mapping[str, int]) -> dict[str, int]:
    """The first layer sleeps only under a lease, and a site in trouble keeps all awake."""
    sites = now.cluster.network.sites
    return {
        site: min(max(int(wanted[site]), 1), sites[site].radio.layer_count)
        for site in now.cluster.members
        if site in wanted and site not in hosts and now.sites[site].layers is not None
        if not now.sites[site].trouble
    }


def _checked_generators(now: Situation, wanted: Mapping[str, bool]) -> dict[str, GeneratorOrder]:
    return {
        site: "run" if wanted[site] else "stop"
        for site in now.cluster.members
        if site in wanted and now.sites[site].generator not in (None, "unknown")
    }


def _checked_vms(now: Situation, wanted: Mapping[str, Vms]) -> dict[str, Vms]:
    """A site with no VMs in the plan sizes its own, which suits one in trouble."""
    sites = now.cluster.network.sites
    return {
        site: wanted[site]
        for site in now.cluster.members
        if site in wanted
        and not now.sites[site].trouble
        and sites[site].server.allows(wanted[site])
    }


def _checked_floors(now: Situation, wanted: Mapping[str, float]) -> dict[str, float]:
    floors_wh = {}
    for site in now.cluster.members:
        battery, floor_wh = now.cluster.network.sites[site].battery, wanted.get(site, 0.0)
        if (
            math.isfinite(floor_wh)
            and floor_wh > battery.reserve_wh
            and not now.sites[site].read_only
            and (not now.sites[site].trouble or now.sites[site].kept_awake)
        ):
            floors_wh[site] = round(min(float(floor_wh), battery.capacity_wh), 1)
    return floors_wh
