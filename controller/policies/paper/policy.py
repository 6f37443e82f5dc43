"""The two policies of Dlamini et al. (2019). docs/model.md lists each departure."""

from collections.abc import Collection, Mapping

from enaam.controller.policies.base import Policy
from enaam.controller.policies.paper.impact import Packing, sleep_by_impact
from enaam.controller.policies.paper.search import Problem, search
from enaam.controller.situation import Hosts, Situation
from enaam.model.server import Vms


class _PaperPolicy(Policy):
    """What both share: the LSTM, batteries kept at `up`, and the paper's power saving."""

    forecaster = "lstm"

    def battery_floors(
        self, now: Situation, hosts: Hosts, vms: Mapping[str, Vms]
    ) -> Mapping[str, float]:
        batteries = {site: self.network.sites[site].battery for site in self.cluster.members}
        return {site: battery.up * battery.capacity_wh for site, battery in batteries.items()}

    def _power_saving(self, now: Situation, hosts: Hosts) -> Collection[str]:
        return [site for site in self.cluster.members if self._saving(now, hosts, site)[0]]

    def _saving(self, now: Situation, hosts: Hosts, site: str) -> list[bool]:
        """For each slot, whether a lone site is under the low load or battery threshold."""
        load = now.planned_load[:, self.cluster.column[site]].tolist()
        if self.network.profile != "paper" or site in hosts or site in hosts.values():
            return [False] * len(load)
        hardware, stored_wh = self.network.sites[site], now.sites[site].battery_wh
        low_load = self.network.control.low_load_mb / hardware.server.full_load_mb
        drained = stored_wh is not None and stored_wh < hardware.battery.reserve_wh - 0.1
        return [x < low_load or (drained and slot == 0) for slot, x in enumerate(load)]

    def _packing(self, now: Situation) -> tuple[Packing, list[str]]:
        """Everybody awake at the forecast load, and the sites that may sleep."""
        members = self.cluster.members
        packing = Packing(
            dict(zip(members, now.planned_load[0].tolist(), strict=False)),
            {site: now.candidates(site) for site in members},
            self.network.radio_share,
        )
        return packing, [site for site in members if now.may_sleep(site)]

    def _explain_awake(self, now: Situation, packing: Packing) -> None:
        for site, carried in packing.carried.items():
            if site not in packing.hosts:
                why = "no awake neighbour in its cluster has room"
                if site in packing.hosts.values():
                    why = "hosting"
                elif not now.may_sleep(site):
                    why = "it may not sleep"
                now.explain(site, f"{why}; forecast load {carried:.2f}")


class Enaam(_PaperPolicy):
    """Sleep by least network impact, then size each awake site by the lookahead search."""

    def handoffs(self, now: Situation) -> Hosts:
        packing, sleepers = self._packing(now)
        for rank, (site, impact) in enumerate(sleep_by_impact(packing, sleepers).items(), 1):
            now.explain(site, f"least network impact ({impact:.2f}) in pass {rank}")
        self._explain_awake(now, packing)
        return packing.hosts

    def vms(self, now: Situation, hosts: Hosts) -> Mapping[str, Vms]:
        pooled = now.pooled(now.planned_load, hosts)
        slot_h = self.network.timing.slot_h
        chosen = {}
        for column, site in enumerate(self.cluster.members):
            hardware, view = self.network.sites[site], now.sites[site]
            if site in hosts or not hardware.server.present:
                chosen[site] = hardware.server.allocate(0.0)
                continue
            problem = Problem(
                site=hardware,
                control=self.network.control,
                slot_h=slot_h,
                unit_wh=slot_h if self.network.profile == "paper" else 1.0,
                vm_count=view.vms.count,
                battery_wh=view.battery_wh or 0.0,
                grid=view.grid_ok,
                load=pooled[:, column].tolist(),
                solar_w=now.slot_solar_w[:, column].tolist(),
                power_saving=self._saving(now, hosts, site),
            )
            chosen[site] = search(problem).vms
        return chosen


class DetaR(_PaperPolicy):
    """The paper's rival: sites sleep in random order, and VMs follow the load's trend at random."""

    def handoffs(self, now: Situation) -> Hosts:
        packing, sleepers = self._packing(now)
        while feasible := packing.feasible(sleepers):
            site = now.random.choice(feasible)
            packing.sleep(site)
            now.explain(site, "drawn at random")
        self._explain_awake(now, packing)
        return packing.hosts

    def vms(self, now: Situation, hosts: Hosts) -> Mapping[str, Vms]:
        steps = self.network.timing.steps_per_slot
        pooled = now.pooled(now.load(2 * steps), hosts)
        rising = pooled[steps:].mean(axis=0) > pooled[:steps].mean(axis=0)
        chosen = {}
        for column, site in enumerate(self.cluster.members):
            server = self.network.sites[site].server
            work_mb = server.work_mb(
                now.random.uniform(*((0.6, 1) if rising[column] else (0, 0.6)))
            )
            if site in hosts:
                work_mb = 0.0
            elif self._saving(now, hosts, site)[0]:
                work_mb = min(work_mb, server.min_vms * server.vm_mb(server.rates_mb_s[-1]))
            chosen[site] = server.allocate(work_mb)
        return chosen
