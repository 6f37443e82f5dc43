"""The policy itself: its stages in order, and what happens when one fails."""

import logging
import math
import re
from collections.abc import Callable, Mapping
from statistics import fmean
from typing import TypeVar

from enaam.controller.policies.base import Policy
from enaam.controller.policies.plus.costs import cost_of
from enaam.controller.policies.plus.demand import Demand
from enaam.controller.policies.plus.energy import Energy
from enaam.controller.policies.plus.layers import Layers
from enaam.controller.policies.plus.radios import Radios
from enaam.controller.policies.plus.service import Service
from enaam.controller.situation import Cluster, Hosts, Situation
from enaam.model.server import Vms
from enaam.scenario.series import DAY_S

log = logging.getLogger(__name__)
T = TypeVar("T")

_FALLBACKS = {
    "load forecast": "radios stay awake and sites size their own VMs",
    "radio plan": "radios stay awake",
    "layer plan": "every layer stays awake",
    "VM plan": "sites size their own VMs",
    "battery plan": "batteries are in self-use and generators are left alone",
}


class EnaamPlus(Policy):
    """Weighs each site's energy against the work that may be missed, in every step."""

    every_step = True
    reflexes = True
    crosses_borders = True

    def __init__(self, cluster: Cluster) -> None:
        super().__init__(cluster)
        sites = [self.network.sites[site] for site in cluster.known]
        unit = fmean(site.capacity_per_hour for site in sites[: len(cluster.members)])
        sizes = [site.capacity_per_hour / unit for site in sites]
        self._costs = [cost_of(site, size) for site, size in zip(sites, sizes, strict=True)]
        own = self._costs[: len(cluster.members)]
        full_w = fmean(cost.power_w(cost.size) - cost.power_w(None) for cost in own)
        self._demand = Demand(cluster, sizes)
        self._service = Service(cluster, sizes, max(full_w, 1e-3))
        self._energy = Energy(cluster, self._costs)
        self._layers = Layers(cluster, self._costs)
        self._awake: dict[str, int] = {}
        self._radios = Radios(cluster, self._costs, self._demand)
        self._time_s: float | None = None
        self._failed: set[str] = set()
        self._traced: set[tuple[str, type[Exception]]] = set()
        self._warned_s = -math.inf

    def handoffs(self, now: Situation) -> Hosts:
        self._begin(now)
        return self._stage(now, "radio plan", lambda: self._radios.choose(now), {})

    def next_host(self, now: Situation, hosts: Hosts, guest: str) -> str | None:
        self._begin(now)
        return self._stage(
            now, "radio plan", lambda: self._radios.next_host(now, hosts, guest), None
        )

    def awake_layers(self, now: Situation, hosts: Hosts) -> Mapping[str, int]:
        self._begin(now)
        self._awake = self._stage(now, "layer plan", lambda: self._choose_layers(now, hosts), {})
        return self._awake

    def vms(self, now: Situation, hosts: Hosts) -> Mapping[str, Vms]:
        self._begin(now)
        vms: dict[str, Vms] = self._stage(now, "VM plan", lambda: self._size(now, hosts), {})
        self._explain_failures(now)
        return vms

    def battery_floors(
        self, now: Situation, hosts: Hosts, vms: Mapping[str, Vms]
    ) -> Mapping[str, float]:
        self._begin(now)
        floors: dict[str, tuple[float, str]]
        floors = self._stage(now, "battery plan", lambda: self._energy.floors(now), {})
        for site, (_, why) in floors.items():
            now.explain(site, f"{now.reasons.get(site, 'awake')}; battery {why}")
        self._explain_failures(now)
        return {site: floor_wh for site, (floor_wh, _) in floors.items()}

    def generator_runs(self, now: Situation) -> Mapping[str, bool]:
        self._begin(now)
        orders: dict[str, tuple[bool, str]]
        orders = self._stage(now, "battery plan", lambda: self._energy.generators(now), {})
        for site, (_, why) in orders.items():
            now.explain(site, f"{now.reasons.get(site, 'awake')}; generator {why}")
        return {site: runs for site, (runs, _) in orders.items()}

    def _begin(self, now: Situation) -> None:
        """Learn from the step that has ended and price the new one, once however often asked."""
        if now.time_s == self._time_s:
            return
        self._time_s, self._failed, self._awake = now.time_s, set(), {}
        self._stage(now, "load forecast", lambda: self._learn(now), None)
        self._stage(now, "battery plan", lambda: self._energy.update(now), None)
        energy, service = self._energy, self._service
        for site, cost, weight in zip(self.cluster.known, self._costs, energy.weights, strict=True):
            cost.set_prices(weight, service.penalty_at(site in energy.scarce))

    def _learn(self, now: Situation) -> None:
        self._demand.update(now)
        self._service.update(now, self._demand.step, self._energy.scarce)
        if (shortfall := self._service.shortfall) and abs(now.time_s - self._warned_s) >= DAY_S:
            self._warned_s = now.time_s
            log.warning("%s: %s", self.cluster.id, shortfall)

    def _stage(self, now: Situation, name: str, work: Callable[[], T], fallback: T) -> T:
        """A stage that fails is left out for this step. So are those that need a lost forecast."""
        if name in self._failed or "load forecast" in self._failed:
            return fallback
        try:
            return work()
        except Exception as error:
            self._failed.add(name)
            # Every failure is logged, but only the first of its kind with a traceback.
            first = (name, type(error)) not in self._traced
            self._traced.add((name, type(error)))
            words = self.cluster.id, name, _FALLBACKS[name], error
            log.error("%s: the %s failed, so %s (%r)", *words, exc_info=first)
            if name == "radio plan":
                now.reasons.clear()
            return fallback

    def _explain_failures(self, now: Situation) -> None:
        """Put each failure, and a target out of reach, before every member's reason, once."""
        notes = [f"the {name} failed, so {_FALLBACKS[name]}" for name in sorted(self._failed)]
        for note in filter(None, [self._service.shortfall, *notes]):
            for site in self.cluster.members:
                if note not in (reason := now.reasons.get(site, "")):
                    now.explain(site, f"{note}; {reason}" if reason else note)

    def _choose_layers(self, now: Situation, hosts: Hosts) -> dict[str, int]:
        if all(now.sites[site].layers is None for site in self.cluster.members):
            return {}
        loads = self._demand.step, self._demand.ahead
        step, ahead = (self._radios.arrange(now, hosts, each) for each in loads)
        chosen = self._layers.choose(now, step, ahead, self._energy.scarce)
        for site, count in chosen.items():
            note = f"; {count} of {self.network.sites[site].radio.layer_count} layers awake"
            note += ", to make the battery last" * (site in now.shedding)
            # A plan that is amended comes here again.
            reason = re.sub(r"; \d+ of \d+ layers awake[^;]*", "", now.reasons.get(site, "awake"))
            now.explain(site, reason + note)
        return chosen

    def _size(self, now: Situation, hosts: Hosts) -> dict[str, Vms]:
        arrangement = self._radios.arrange(now, hosts, self._demand.step)
        step_h = self.network.timing.step_h
        return {
            site: cost.least_vms()
            if site in hosts
            else cost.with_layers(self._awake.get(site)).best_vms(
                *arrangement.load(index), now.sites[site].vms.count, step_h
            )
            for index, (site, cost) in enumerate(
                zip(self.cluster.members, self._costs, strict=False)
            )
        }
