"""Who sleeps and who hosts: a local search that starts from the network as it is.

A move wakes a site, puts one to sleep, does both, or only finds guests new hosts. It is made when
it saves more than its switches cost. Sites are numbers here: columns of `Cluster.known`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from enaam.controller.policies.plus.costs import HostCost
from enaam.controller.policies.plus.demand import Loads

# The limit of work: hosts priced in one plan, for each member. A move under way is finished.
PRICINGS_PER_SITE = 600
MAX_PASSES = 4
# No guest is added beyond this share of a radio: the host would refuse it, or soon send it back.
FULL = 0.95
HANDOVER_SHARE = 0.1
"""The price of moving a sleeping site's users to another host, as a share of a switch."""
REPACKED_GUESTS = 8
_LEAST_GAIN = 1e-6


class Pool(NamedTuple):
    """The load at an awake site, as sums over the sites whose users it carries, and its cost.

    `mean`, `spreads` and `squares` are of their traffic. `extra` is the radio capacity that guests
    take beyond their traffic, and `most` the capacity of all these sites' own radios.
    """

    mean: float
    spreads: float
    squares: float
    extra: float
    most: float
    cost: float


_EMPTY = Pool(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


class Move(NamedTuple):
    """A change that saves `gain` W: new hosts by site, and new pools, None for a sleeper."""

    gain: float
    hosts: dict[int, int]
    pools: dict[int, Pool | None]


@dataclass
class Rules:
    """What the search may do now, and the price in W of switching a radio.

    `options` has the hosts that each member may use. `tolls` is the cost of a guest at each.
    """

    options: Sequence[Sequence[int]]
    tolls: Sequence[float]
    switch_w: float
    stay_awake: set[int] = field(default_factory=set)
    stay_asleep: set[int] = field(default_factory=set)
    must_leave: set[int] = field(default_factory=set)


class Arrangement:
    """Who sleeps on whom, and what each awake site then carries and costs.

    `hosts` has the members that sleep. `pools` has every awake site that could host.
    """

    def __init__(
        self,
        costs: Sequence[HostCost],
        loads: Loads,
        spread: Callable[[float, float], float],
        guest_cost: float = 1.0,
    ) -> None:
        self._guest_extra = guest_cost - 1
        self._costs = costs
        self._means, self._spreads = loads
        self._spread = spread
        self.hosts: dict[int, int] = {}
        self.pools: dict[int, Pool] = {}
        self.pricings = 0

    def open(self, site: int, others: Iterable[tuple[float, float]] = ()) -> None:
        """Count `site` as awake, with the (mean, spread) of loads that cannot be moved."""
        pool = self._alone(site)
        for mean, spread in others:
            pool = self._plus(site, pool, mean, spread, 1.0)
        self.pools[site] = pool

    def place(self, guest: int, host: int) -> None:
        """Count `guest` as asleep on `host`, which is open."""
        self.hosts[guest] = host
        self.pools[host] = self._with(host, self.pools[host], guest)

    def load(self, host: int) -> tuple[float, float, float]:
        """The mean, spread and `extra` of all that an awake site carries."""
        pool = self.pools[host]
        return pool.mean, self._spread(pool.spreads, pool.squares), pool.extra

    def share(self, host: int) -> float:
        """The mean load of an awake site, as a share of its radio."""
        pool = self.pools[host]
        return (pool.mean + pool.extra) / self._costs[host].size

    def best_host(self, guest: int, rules: Rules) -> int | None:
        """The cheapest host with room for an awake site, if that beats staying awake."""
        move = self._try(rules, [], sleep=guest)
        return move.hosts[guest] if move and move.gain > -rules.switch_w else None

    def why_awake(self, site: int, rules: Rules) -> str:
        """Why the search leaves awake a site that may sleep, has no guests and has neighbours."""
        if not any(host in self.pools for host in rules.options[site]):
            return "no neighbour is awake and free to host it now"
        if (move := self._try(rules, [], sleep=site)) is None:
            return f"no host has room for load {self.share(site):.2f}"
        if move.gain <= -rules.switch_w:
            return "sleep would cost more than it saves, in a host's energy or in missed work"
        if move.gain <= _LEAST_GAIN:
            return "sleep would save less than switch_wh"
        return "the search ended before it came to this handoff"

    def improve(self, rules: Rules) -> None:
        """Make each site's best move in turn, until none gains or the limit of work is met."""
        limit = self.pricings + PRICINGS_PER_SITE * len(rules.options)
        for _ in range(MAX_PASSES):
            moved = False
            for site in self._by_impact(rules):
                if self.pricings >= limit:
                    return
                best = None
                for move in self._moves(rules, site):
                    if move and move.gain > (best.gain if best else _LEAST_GAIN):
                        best = move
                    if self.pricings >= limit:
                        break
                if best:
                    self._make(best)
                    moved = True
            if not moved:
                return

    def _by_impact(self, rules: Rules) -> list[int]:
        """Sleepers first, and then awake sites by their network impact, the least first."""

        def impact(site: int) -> float:
            if site not in self.pools:
                return -1.0
            moved = self.pools[site].mean
            loads = (
                (self.pools[host].mean + moved) / self._costs[host].size
                for host in rules.options[site]
                if host in self.pools
            )
            return max(loads, default=0.0)

        return sorted(range(len(rules.options)), key=impact)

    def _moves(self, rules: Rules, site: int) -> Iterator[Move | None]:
        if site in self.hosts:
            host = self.hosts[site]
            yield self._try(rules, [site])
            pressed = self.share(host) > FULL or self.pools[host].mean > self._costs[host].capacity
            if site not in rules.must_leave and (site not in rules.stay_asleep or pressed):
                fellows = [guest for guest in self._guests(host) if guest != site]
                yield self._try(rules, fellows, wake=site)
        elif site in self.pools and site not in rules.stay_awake:
            guests = self._guests(site)
            yield (plain := self._try(rules, guests, sleep=site))
            if plain and plain.gain > 0:
                return
            near = set(rules.options[site])
            others = [g for g, host in self.hosts.items() if host in near][:REPACKED_GUESTS]
            if others:
                yield self._try(rules, guests + others, sleep=site)
            for other in rules.options[site]:
                if other in self.hosts and other not in rules.stay_asleep:
                    rest = [guest for guest in guests if guest != other]
                    yield self._try(rules, rest, wake=other, sleep=site)

    def _try(
        self, rules: Rules, guests: list[int], wake: int | None = None, sleep: int | None = None
    ) -> Move | None:
        """Take `guests` off their hosts, switch the radios, and place all, the heaviest first."""
        pools: dict[int, Pool | None] = {}
        hosts: dict[int, int] = {}
        gain = 0.0
        for guest in guests if wake is None else [*guests, wake]:
            host = self.hosts[guest]
            gain += rules.tolls[host]
            if host != sleep:
                pools[host] = self._without(host, pools.get(host) or self.pools[host], guest)
        if wake is not None:
            pools[wake], hosts[wake] = self._alone(wake), wake
            gain -= rules.switch_w
        if sleep is not None:
            pools[sleep], guests = None, [*guests, sleep]
            gain += 1e6 if sleep in rules.must_leave else -rules.switch_w
        for guest in sorted(guests, key=self._means.__getitem__, reverse=True):
            if (found := self._cheapest(rules, guest, pools)) is None:
                return None
            hosts[guest], pool, fee = found
            pools[hosts[guest]] = pool
            gain -= fee
        for site, after in pools.items():
            before = self.pools.get(site)
            gain += (before.cost if before else 0.0) - (after.cost if after else 0.0)
        return Move(gain, hosts, pools)

    def _cheapest(
        self, rules: Rules, guest: int, changed: dict[int, Pool | None]
    ) -> tuple[int, Pool, float] | None:
        """A host, its pool with the guest in it, and the fees for going there."""
        mean, old = self._means[guest], self.hosts.get(guest)
        best, least = None, float("inf")
        for host in rules.options[guest]:
            pool = changed[host] if host in changed else self.pools.get(host)
            if pool is None:
                continue
            limit = FULL * self._costs[host].size
            if host == old:
                # A guest may stay at a host that is too full already, unless others have come.
                limit = max(limit, self.pools[host].mean + self.pools[host].extra + 1e-9)
            if pool.mean + pool.extra + mean * (1 + self._guest_extra) > limit:
                continue
            after, fee = self._with(host, pool, guest), rules.tolls[host]
            if old is not None and host != old:
                fee += HANDOVER_SHARE * rules.switch_w
            if (extra := after.cost - pool.cost + fee) < least:
                best, least = (host, after, fee), extra
        self.pricings += 1
        return best

    def _make(self, move: Move) -> None:
        for site, pool in move.pools.items():
            if pool is None:
                del self.pools[site]
            else:
                self.pools[site] = pool
        for site, host in move.hosts.items():
            if host == site:
                del self.hosts[site]
            else:
                self.hosts[site] = host

    def _guests(self, site: int) -> list[int]:
        return [guest for guest, host in self.hosts.items() if host == site]

    def _alone(self, site: int) -> Pool:
        return self._plus(
            site,
            _EMPTY,
            self._means[site],
            self._spreads[site],
            self._costs[site].size,
            guest=False,
        )

    def _with(self, host: int, pool: Pool, guest: int) -> Pool:
        return self._plus(
            host, pool, self._means[guest], self._spreads[guest], self._costs[guest].size
        )

    def _without(self, host: int, pool: Pool, guest: int) -> Pool:
        return self._plus(
            host, pool, -self._means[guest], -self._spreads[guest], -self._costs[guest].size
        )

    def _plus(
        self, host: int, pool: Pool, mean: float, spread: float, size: float, guest: bool = True
    ) -> Pool:
        self.pricings += 1
        extra = pool.extra + guest * self._guest_extra * mean
        mean += pool.mean
        spreads, squares = pool.spreads + spread, pool.squares + spread * abs(spread)
        cost = self._costs[host](mean, self._spread(spreads, squares), extra, pool.most + size)
        return Pool(mean, spreads, squares, extra, pool.most + size, cost)
