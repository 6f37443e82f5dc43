"""What it costs to keep a site awake under an uncertain load: power, and work that is missed.

A load is a mean plus a spread times Student's t with two degrees of freedom. That tail is heavy,
as bursts of traffic are, and both its quantiles and the load expected beyond a capacity have closed
forms. Costs are in W at the day's mean price, over those of the same site asleep.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

from enaam.controller.loads import spreads_above
from enaam.model.server import Server, Vms
from enaam.model.site import Site

_VM_CHOICES = 4  # on either side of the ideal capacity
# In forecasts of power, layers are taken to be sized for this many times the load.
_LAYER_HEADROOM = 1.3


def missed(mean: float, spread: float, capacity: float) -> float:
    """The load expected beyond `capacity`."""
    room = capacity - mean
    return (math.sqrt(2 * spread * spread + room * room) - room) / 2


class Menu(NamedTuple):
    """Sets of VMs by rising capacity, as a radio load. None serves more for less than another."""

    capacities: tuple[float, ...]
    powers_w: tuple[float, ...]
    counts: tuple[int, ...]
    vms: tuple[Vms, ...]

    def enough(self, load: float) -> Vms:
        """The cheapest that serves `load`, or else the largest."""
        return self.vms[min(bisect_left(self.capacities, load), len(self.vms) - 1)]

    @property
    def w_per_load(self) -> float:
        """The mean power of VMs for one more unit of load."""
        span = self.capacities[-1] - self.capacities[0]
        return (self.powers_w[-1] - self.powers_w[0]) / span if span > 0 else 0.0


@lru_cache(maxsize=256)
def menu_of(server: Server) -> Menu:
    """The sets of VMs that are worth running on a server."""
    if not server.present:
        return Menu((1.0,), (0.0,), (0,), (Vms(),))
    full_mb = max(server.work_mb(1.0), 1e-9)
    priced = [
        (round(server.power_w(vms, 0.0), 9), -min(server.capacity_mb(vms) / full_mb, 1.0), vms)
        for vms in _sets(server)
    ]
    kept: list[tuple[float, float, int, Vms]] = []
    for power_w, less, vms in sorted(priced, key=lambda each: (*each[:2], each[2].groups)):
        if not kept or -less > kept[-1][0] + 1e-12:
            kept.append((-less, power_w, vms.count, vms))
    return Menu(*zip(*kept, strict=True))


def _sets(server: Server) -> Iterator[Vms]:
    """More and more VMs at the thriftiest rate, and the fewest and the most at rising rates."""
    rates, least = server.rates_mb_s, server.min_vms
    thrifty = min(rates, key=lambda rate: server.vm_w(rate) / server.vm_mb(rate))
    yield Vms.of([(least, rates[0])])
    for count in range(1, server.max_vms + 1):
        idle = max(least - count, 0), rates[0]
        yield from (Vms.of([(count - 1, thrifty), (1, last), idle]) for last in rates)
    for total, (slower, faster) in product((least, server.max_vms), pairwise(rates)):
        yield from (
            Vms.of([(count, faster), (total - count, slower)]) for count in range(total + 1)
        )


class HostCost:
    """The cost in W of one site as a host, when called with a load's mean and spread.

    Loads are in a unit common to the cluster, and `size` fills its whole radio. Of that radio, the
    first `layers` are awake, or else all.
    """

    def __init__(self, site: Site, size: float, layers: int | None = None) -> None:
        radio = site.radio
        self.size = size
        self._awake_size = size * radio.capacity(layers)
        self._server = server = site.server
        self._menu = menu = menu_of(server)
        self.sleep_saves_w = radio.awake_w(0.0, layers) - radio.asleep_w
        self._asleep_w = site.asleep_w(menu.vms[0])
        data_w = server.data_w_per_mb * server.work_mb(1.0) if server.present else 0.0
        self._radio_w = (radio.awake_w(1.0, layers) - radio.awake_w(0.0, layers)) / self._awake_size
        self._load_w = self._radio_w + data_w / size
        self._vm_w = menu.w_per_load / size
        self.capacity = min(menu.capacities[-1] * size, self._awake_size)
        self.set_prices(1.0, 1.0)

    def set_prices(self, weight: float, penalty_w: float) -> None:
        """Set the cost of a W here (`weight`), and that of a unit of missed load.

        `awake_w` is then the cost of being awake, and `spread_w` that of a unit of spread.
        """
        self.weight, self._penalty_w = weight, penalty_w
        # Capacity pays up to where the chance of needing it is its cost over the penalty.
        chance = min(max(weight * self._vm_w / penalty_w, 1e-12), 0.5)
        self._margin = spreads_above(chance)
        self.spread_w = weight * self._vm_w * self._margin + penalty_w * missed(0, 1, self._margin)
        self._mean_w = weight * (self._load_w + self._vm_w)
        self.awake_w = weight * self.sleep_saves_w

    def __call__(self, mean: float, spread: float, extra: float, most: float) -> float:
        """The cost of a `Pool` with these figures."""
        capacity, cost = self.capacity, self.awake_w
        if extra > 1e-9:
            capacity = min(capacity, self._radio_capacity(mean, extra))
            cost += self.weight * self._radio_w * extra
        # Load beyond what the sites' own radios could carry is no work, so it cannot be missed.
        cost -= self._penalty_w * missed(mean, spread, most)
        if mean + self._margin * spread <= capacity:
            return cost + self._mean_w * mean + self.spread_w * spread
        # Missed load is charged the radio's power too, or dropping it would look like a saving.
        power_w = self._load_w * mean + self._vm_w * capacity
        return cost + self.weight * power_w + self._penalty_w * missed(mean, spread, capacity)

    def _radio_capacity(self, mean: float, extra: float) -> float:
        """The traffic that fills the radio, if guests keep their part of it."""
        return self._awake_size * (mean / (mean + extra) if extra > 1e-9 else 1.0)

    def power_w(self, load: float | None) -> float:
        """About what the site draws at a load, or asleep."""
        if load is None:
            return self._asleep_w
        return (
            self._asleep_w + self.sleep_saves_w + (self._load_w + self._vm_w) * min(load, self.size)
        )

    def with_layers(self, layers: int | None) -> "HostCost":
        """The cost while just this many layers are awake."""
        return self

    def least_vms(self) -> Vms:
        """The VMs of a site that sleeps."""
        return self._menu.vms[0]

    def best_vms(
        self, mean: float, spread: float, extra: float, running: int, step_h: float
    ) -> Vms:
        """The VMs with the least cost of power, switching and missed work, for one step."""
        menu, switch_w = self._menu, self._server.vm_switch_wh / step_h
        most = self._radio_capacity(mean, extra)

        def cost(index: int) -> float:
            # A change now often saves the same change later, so it counts half.
            power_w = menu.powers_w[index] + switch_w * abs(menu.counts[index] - running) / 2
            lost = missed(mean, spread, min(menu.capacities[index] * self.size, most))
            return self.weight * power_w + self._penalty_w * lost

        ideal = bisect_left(menu.capacities, min(mean + self._margin * spread, most) / self.size)
        near = range(max(ideal - _VM_CHOICES, 0), min(ideal + _VM_CHOICES, len(menu.vms)))
        return menu.vms[min(near, key=cost)]


class LayeredCost(HostCost):
    """The cost of a site whose layers can sleep: that of whichever count of them is cheapest."""

    def __init__(self, site: Site, size: float) -> None:
        self._radio = site.radio
        self._tiers = [HostCost(site, size, n + 1) for n in range(site.radio.layer_count)]
        super().__init__(site, size)

    def set_prices(self, weight: float, penalty_w: float) -> None:
        super().set_prices(weight, penalty_w)
        for tier in self._tiers:
            tier.set_prices(weight, penalty_w)
        self.awake_w = self._tiers[0].awake_w

    def __call__(self, mean: float, spread: float, extra: float, most: float) -> float:
        return min(tier(mean, spread, extra, most) for tier in self._tiers)

    def power_w(self, load: float | None) -> float:
        layers = self._radio.layers_for(_LAYER_HEADROOM * (load or 0.0) / self.size)
        return self._tiers[layers - 1].power_w(load)

    def with_layers(self, layers: int | None) -> HostCost:
        return self._tiers[(layers or len(self._tiers)) - 1]


def cost_of(site: Site, size: float) -> HostCost:
    """The cost of a site, with or without layers."""
    return LayeredCost(site, size) if site.radio.layer_count > 1 else HostCost(site, size)
