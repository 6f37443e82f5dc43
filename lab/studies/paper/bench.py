"""Play one case for a day through the production agents, under the `paper` profile."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from enaam.controller.forecast.base import Forecaster
from enaam.controller.forecast.outages import OutageForecast
from enaam.controller.policies.registry import find_policy
from enaam.controller.setup import ControllerSetup
from enaam.controller.situation import Cluster
from enaam.lab.simulate import simulate
from enaam.lab.studies.paper.day import SLOTS
from enaam.lab.studies.paper.forecasts import (
    HISTORY_DAYS,
    HISTORY_START_S,
    HORIZON_SLOTS,
    TIMING,
    ByProfile,
)
from enaam.lab.trial import Recorder, Trial
from enaam.model.site import Site
from enaam.scenario.keys import Control
from enaam.scenario.loading.hardware import paper_hardware
from enaam.scenario.network import Network
from enaam.scenario.scenario import Scenario
from enaam.scenario.series import Array, Traces
from enaam.scenario.tariff import Bands, Tariff

_HARDWARE = paper_hardware(TIMING.slot_h)
_TARIFF = Tariff("EUR", Bands({"00:00": 0.0}, "UTC"))  # The paper has no prices.


@dataclass(frozen=True)
class Case:
    """The settings of one simulated day.

    `sites` has the index of each site's load profile and solar profile, cluster after cluster.
    """

    policy: str
    vm_floor: bool
    vm_max_mb: float
    eta: float
    cluster_size: int
    sites: tuple[tuple[int, int], ...]


class Saving(NamedTuple):
    """The shares of energy saved against two baselines, and the share of edge work served."""

    against_peak: float
    against_always_on: float
    served: float


class CaseResult(NamedTuple):
    """A case's saving over the day and in each hour, and the share of site-steps asleep."""

    day: Saving
    hours: tuple[Saving, ...]
    asleep_share: float


def solar_w(day: Array) -> Array:
    """Solar profiles as power in W, scaled so that a day's harvest fills the battery once.

    The paper says only that it scales solar energy "to fit" the buffer.
    """
    return np.asarray(day / day.sum(axis=0) * _HARDWARE.battery.capacity_wh / TIMING.slot_h)


@dataclass(frozen=True)
class Bench:
    """One day of each profile, and forecasters that were fitted on the days before."""

    load: Array
    solar_w: Array
    load_forecaster: Forecaster
    solar_forecaster: Forecaster
    seed: int

    def play(self, case: Case) -> CaseResult:
        """Simulate a case for one day."""
        scenario = self.scenario(case)
        sums = [(0.0, 0.0, 0.0, 0.0)]

        def note(recorder: Recorder) -> None:
            totals, baseline = recorder.totals.account, recorder.baseline.account
            sums.append((totals.consumed_wh, baseline.consumed_wh, totals.served, totals.servable))

        trial = Trial(scenario, case.policy, self.seed)
        summary = simulate(trial, None, self._setups(case, scenario.network), note)
        # The summary's `peak_kwh`, but for one hour and not rounded.
        peak_wh = sum(site.peak_w for site in scenario.network.sites.values())
        hours = np.diff(sums[:: SLOTS // 24], axis=0)
        return CaseResult(
            _saving(peak_wh, *hours.mean(axis=0).tolist()),
            tuple(_saving(peak_wh, *hour) for hour in hours.tolist()),
            summary["totals"]["asleep_share"],
        )

    def scenario(self, case: Case) -> Scenario:
        """A case as a scenario, whose history repeats the day that is played."""
        loads, suns = map(list, zip(*case.sites, strict=True))
        load, solar_w, days = self.load[:, loads], self.solar_w[:, suns], (HISTORY_DAYS, 1)
        history = Traces(HISTORY_START_S, np.tile(load, days), np.tile(solar_w, days))
        network = _network(case, (solar_w.max(axis=0) / 1000).tolist())
        return Scenario(network, _TARIFF, history, Traces(TIMING.origin_s, load, solar_w))

    def _setups(self, case: Case, network: Network) -> dict[str, ControllerSetup]:
        setups = {}
        for name, members in network.clusters.items():
            loads, suns = zip(*(case.sites[network.column[site]] for site in members), strict=True)
            cluster = Cluster(name, network, members)
            setups[name] = ControllerSetup(
                cluster=cluster,
                tariff=_TARIFF,
                policy=find_policy(case.policy),
                policy_name=case.policy,
                load=ByProfile(self.load_forecaster, loads),
                solar=ByProfile(self.solar_forecaster, suns),
                history_end_s=TIMING.origin_s,
                measured_s=None,
                outages=OutageForecast(cluster.known_sites, TIMING),
            )
        return setups


def _network(case: Case, panels_kwp: list[float]) -> Network:
    """A case's network. The paper has no positions, so a site reaches its cluster and no other.

    The panels must match the sun that is played, or the agents reject it as a meter's fault.
    """
    hardware = _HARDWARE._replace(server=replace(_HARDWARE.server, vm_max_mb=case.vm_max_mb))
    ids, size = [f"s{number:03}" for number in range(len(case.sites))], case.cluster_size
    clusters = {f"c{at // size}": tuple(ids[at : at + size]) for at in range(0, len(ids), size)}
    return Network(
        name="paper",
        timezone="UTC",
        timing=TIMING,
        sites={
            site: Site(site, 0.0, 0.0, pv_kwp=pv_kwp, **hardware._asdict())
            for site, pv_kwp in zip(ids, panels_kwp, strict=True)
        },
        neighbours={
            site: tuple(other for other in members if other != site)
            for members in clusters.values()
            for site in members
        },
        find_clusters=partial(dict, clusters),
        profile="paper",
        control=Control(eta=case.eta, vm_floor=case.vm_floor, horizon_slots=HORIZON_SLOTS),
    )


def _saving(
    peak_wh: float, consumed_wh: float, always_on_wh: float, served: float, servable: float
) -> Saving:
    share = served / servable if servable else 1.0
    return Saving(1 - consumed_wh / peak_wh, 1 - consumed_wh / always_on_wh, share)
