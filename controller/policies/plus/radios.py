"""Turn what the controller has heard into the search's terms, and its result into handoffs."""

import math

from enaam.controller.policies.plus.arrange import Arrangement, Rules
from enaam.controller.policies.plus.border import Border
from enaam.controller.policies.plus.costs import HostCost
from enaam.controller.policies.plus.demand import Demand, Loads
from enaam.controller.policies.plus.measuring import Measuring
from enaam.controller.situation import Cluster, Hosts, Situation
from enaam.model.topology import distance_m

MAX_OPTIONS = 12
"""A site is offered to this many of its nearest neighbours."""
_UNSEEN_SPREAD = 0.1


class Radios:
    """Decides which members sleep, and remembers when each was last switched."""

    def __init__(self, cluster: Cluster, costs: list[HostCost], demand: Demand) -> None:
        self._cluster = cluster
        self._costs = costs
        self._demand = demand
        network, members = cluster.network, len(cluster.members)
        self._nearest = [self._in_reach(site) for site in cluster.members]
        self._border = Border(cluster)
        horizon_h = network.control.horizon_slots * network.timing.slot_h
        self._switch_w = network.control.switch_wh / horizon_h
        self._dwell_s = 60 * network.control.dwell_minutes - 1
        self._woken_s = [-math.inf] * members
        self._slept_s = [-math.inf] * members
        self._troubled: set[str] = set()
        self._measuring = Measuring(cluster, costs)

    def choose(self, now: Situation) -> Hosts:
        """The handoffs for this step, with a reason for each member."""
        cluster, known = self._cluster, self._cluster.known
        for site, _ in now.refused:  # Its host has just sent it back.
            self._woken_s[cluster.column[site]] = now.time_s
        self._forgive(now)
        found = now.handoffs_in_force()
        self._measuring.update(now, found, self._demand.ahead.means)
        kept = {guest: host for guest, host in found.items() if guest not in self._measuring.sites}
        arrangement = self.arrange(now, kept, self._demand.ahead)
        rules = self._rules(now, kept)
        arrangement.improve(rules)
        hosts = {known[guest]: known[host] for guest, host in sorted(arrangement.hosts.items())}
        for index, site in enumerate(cluster.members):
            if (site in hosts) != (site in found):
                (self._slept_s if site in hosts else self._woken_s)[index] = now.time_s
        self._explain(now, arrangement, rules)
        return hosts

    def next_host(self, now: Situation, hosts: Hosts, guest: str) -> str | None:
        """The cheapest other host for a guest that was refused, if that beats staying awake."""
        column = self._cluster.column
        arrangement = self.arrange(now, hosts, self._demand.ahead)
        if column[guest] not in arrangement.pools or guest in hosts.values():
            return None
        host = arrangement.best_host(column[guest], self._rules(now, hosts))
        return None if host is None else self._cluster.known[host]

    def arrange(self, now: Situation, hosts: Hosts, loads: Loads) -> Arrangement:
        """The load at each awake site, with the members placed as in `hosts`."""
        cluster, members = self._cluster, len(self._cluster.members)
        arrangement = Arrangement(
            self._costs, loads, self._demand.pooled_spread, cluster.network.guest_cost
        )
        wanted = set(hosts.values())
        for index, site in enumerate(cluster.known):
            view = now.sites[site]
            if site in wanted or (site not in hosts if index < members else view.host is None):
                arrangement.open(index, self._strangers(now, index, loads) if view.guests else ())
        for guest, host in hosts.items():
            arrangement.place(cluster.column[guest], cluster.column[host])
        return arrangement

    def _strangers(self, now: Situation, host: int, loads: Loads) -> list[tuple[float, float]]:
        """The loads of a site's guests that this plan cannot move."""
        site, column = self._cluster.known[host], self._cluster.column
        view = now.sites[site]
        guests = sorted(column.get(guest, -1) for guest in now.fixed_guests(site))
        others = [(loads.means[g], loads.spreads[g]) for g in guests if g >= 0]
        if -1 in guests:
            # This controller does not hear every guest.
            size = self._costs[host].size
            rest = size if view.carried is None else max(now.estimate.unheard[host], 0.05) * size
            others.append((rest, _UNSEEN_SPREAD * rest))
        return others

    def _forgive(self, now: Situation) -> None:
        """The end of a fault ends every dwell, so that sites are soon asleep again."""
        troubled = {site for site, view in now.sites.items() if view.trouble or view.failing}
        if self._troubled - troubled:
            self._woken_s = [-math.inf] * len(self._woken_s)
        self._troubled = troubled

    def _rules(self, now: Situation, hosts: Hosts) -> Rules:
        cluster = self._cluster
        open_to_us, promised = self._border.turn(now.time_s)
        tolls = self._border.tolls(now, [cost.weight for cost in self._costs])
        rules = Rules(self._options(now, hosts, open_to_us), tolls, self._switch_w)
        kept_awake = (promised & set(hosts.values())) | self._measuring.sites.keys()
        for index, site in enumerate(cluster.members):
            if now.sites[site].failing and now.may_sleep(site):
                rules.must_leave.add(index)
                rules.stay_asleep.add(index)
            elif self._just_woken(now, index) or site in kept_awake or not now.may_sleep(site):
                rules.stay_awake.add(index)
            elif 0 <= now.time_s - self._slept_s[index] < self._dwell_s:
                rules.stay_asleep.add(index)
        return rules

    def _options(self, now: Situation, hosts: Hosts, open_to_us: set[str]) -> list[list[int]]:
        """For each member, the hosts that it may ask now and the one that it has."""
        cluster, known = self._cluster, self._cluster.known
        fit = open_to_us.union(cluster.members) - self._troubled - self._measuring.sites.keys()
        options = []
        for site, nearest in zip(cluster.members, self._nearest, strict=True):
            mine = [h for h in nearest if known[h] in fit and (site, known[h]) not in now.refused]
            if site in hosts and cluster.column[hosts[site]] not in mine:
                mine.append(cluster.column[hosts[site]])
            options.append(mine)
        return options

    def _in_reach(self, site: str) -> list[int]:
        network, column = self._cluster.network, self._cluster.column
        hosts = [h for h in network.neighbours[site] if h in column and network.can_host(h, site)]
        if len(hosts) > MAX_OPTIONS:
            hosts.sort(key=lambda host: distance_m(network.sites[host], network.sites[site]))
        return [column[host] for host in hosts[:MAX_OPTIONS]]

    def _explain(self, now: Situation, result: Arrangement, rules: Rules) -> None:
        cluster, hosting = self._cluster, set(result.hosts.values())
        for index, site in enumerate(cluster.members):
            energy = f"its energy costs {self._costs[index].weight:.0%} of the usual"
            if (host := result.hosts.get(index)) is not None:
                why = f"sleeps: {cluster.known[host]} takes its users at load "
                why += f"{result.share(host):.2f}"
                if index in rules.must_leave:
                    why = f"losing its radio or its power, so it {why}"
            elif cluster.network.sites[site].never_sleeps:
                why = "awake: set never to sleep"
            elif silent := [g for g in now.fixed_guests(site) if g in cluster.members]:
                why = f"awake until {silent[0]} confirms that its radio has woken"
            elif index in hosting or now.fixed_guests(site):
                why = f"hosts at load {result.share(index):.2f}"
            else:
                why = f"{'woken' if now.sites[site].host else 'awake'}: "
                why += self._why_awake(now, result, rules, index)
            now.explain(site, f"{why}; {energy}")

    def _why_awake(self, now: Situation, result: Arrangement, rules: Rules, index: int) -> str:
        site = self._cluster.members[index]
        if site in self._measuring.sites:
            return f"its own load is being measured, since {self._measuring.sites[site]}"
        if not self._nearest[index]:
            return "no host is in range"
        if index not in rules.stay_awake:
            return result.why_awake(index, rules)
        if any(guest == site for guest, _ in now.refused):
            return "its host sent it back"
        if self._just_woken(now, index):
            return "woken less than dwell_minutes ago"
        return "it stays free to host for a neighbouring cluster in this step"

    def _just_woken(self, now: Situation, index: int) -> bool:
        return 0 <= now.time_s - self._woken_s[index] < self._dwell_s
