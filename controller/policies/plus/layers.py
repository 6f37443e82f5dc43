"""How many layers each awake site keeps awake, for the load that the handoffs leave it."""

import math
from collections.abc import Collection, Sequence

from enaam.controller.policies.plus.arrange import Arrangement
from enaam.controller.policies.plus.costs import HostCost
from enaam.controller.situation import Cluster, Situation


class Layers:
    """Weighs each layer's power against the load that would be missed without it.

    A layer wakes whenever that pays. It sleeps only if that also pays over the horizon, and not
    within `dwell_minutes` of waking.
    """

    def __init__(self, cluster: Cluster, costs: Sequence[HostCost]) -> None:
        self._cluster = cluster
        self._costs = costs
        network = cluster.network
        self._dwell_s = 60 * network.control.dwell_minutes - 1
        self._switch_w = network.control.switch_wh / network.timing.step_h
        self._woken_s: dict[str, float] = {}
        self._last: dict[str, int] = {}

    def choose(
        self, now: Situation, step: Arrangement, ahead: Arrangement, scarce: Collection[str]
    ) -> dict[str, int]:
        """The count for each awake member whose layers can sleep. The `scarce` ones shed load."""
        chosen = {}
        for index, site in enumerate(self._cluster.members):
            awake = now.sites[site].layers
            if awake is None or index not in step.pools:
                continue
            if awake > self._last.get(site, awake):
                # It woke in the step that has ended, by order or by itself.
                self._woken_s[site] = now.time_s - self._cluster.network.timing.step_s
            self._last[site] = awake
            count = self._cheapest(index, step, awake)
            if site in scarce:
                now.shedding.add(site)
            elif count < awake:
                resting = 0 <= now.time_s - self._woken_s.get(site, -math.inf) < self._dwell_s
                later = awake if resting else self._cheapest(index, ahead, awake)
                count = min(max(count, later), awake)
            chosen[site] = count
        return chosen

    def _cheapest(self, index: int, arrangement: Arrangement, awake: int) -> int:
        cost, load = self._costs[index], (*arrangement.load(index), arrangement.pools[index].most)
        counts = range(1, self._cluster.known_sites[index].radio.layer_count + 1)
        return min(counts, key=lambda n: cost.with_layers(n)(*load) + self._switch_w * (n != awake))
