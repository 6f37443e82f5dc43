"""Which sites must stand alone for a while, so that their own load is measured.

A radio measures its own users only while it is awake and has no guests. That is worth its energy in
two cases: when a shared radio's load cannot be explained, and when a sleeper's forecast for this
time of day has gone stale.
"""

import math
from collections.abc import Sequence

from enaam.controller.loads import BAND_S
from enaam.controller.policies.plus.costs import HostCost
from enaam.controller.situation import Cluster, Hosts, Situation
from enaam.scenario.series import DAY_S

# How far a site's share of its host's load is taken to wander in a day, as a share of that load.
# It grows with the root of the days, and an idle site counts as having `_LEAST_LOAD`.
_DAILY_DRIFT, _LEAST_LOAD = 0.03, 0.05
# Counters in files arrive late. A site that is still not measured after this long is given up.
_LONGEST_WAIT_S = 3600.0


class Measuring:
    """`sites` has the known sites that wait to be measured, each with the reason."""

    def __init__(self, cluster: Cluster, costs: Sequence[HostCost]) -> None:
        self._cluster = cluster
        self._costs = costs
        self._began_s: dict[str, float] = {}
        self.sites: dict[str, str] = {}

    def update(self, now: Situation, sleeping: Hosts, means: Sequence[float]) -> None:
        """Call before each plan, with the handoffs in force and each known site's mean load."""
        estimate, column = now.estimate, self._cluster.column
        self.sites = {
            site: why
            for site, why in self.sites.items()
            if estimate.certainty[column[site]] < 1
            and 0 <= now.time_s - self._began_s[site] < _LONGEST_WAIT_S
        }
        for site, unexplained in zip(column, estimate.unexplained.tolist(), strict=True):
            if unexplained:
                self._begin(now, site, "it shared a radio whose load jumped or filled it")
        if not self.sites and (stale := self._stalest(now, sleeping, means)):
            self._begin(now, stale, "its forecast for this time of day is stale")
        self.sites = {site: why for site, why in self.sites.items() if not now.sites[site].failing}

    def _begin(self, now: Situation, site: str, why: str) -> None:
        self.sites[site], self._began_s[site] = why, now.time_s

    def _stalest(self, now: Situation, sleeping: Hosts, means: Sequence[float]) -> str | None:
        """The sleeper whose measurement gains most, if any gains more than it costs.

        The gain is the spare capacity that its host would otherwise need, for one band of the day.
        """
        network, column = self._cluster.network, self._cluster.column
        awake_h = max(network.timing.step_h, network.control.dwell_minutes / 60)
        best, most_wh = None, 0.0
        for site, host in sleeping.items():
            if 0 <= now.time_s - self._began_s.get(site, -math.inf) < BAND_S:
                continue
            own, days = self._costs[column[site]], now.estimate.unmeasured_s[column[site]] / DAY_S
            load = means[column[site]] + _LEAST_LOAD * own.size
            drift = _DAILY_DRIFT * load * math.sqrt(max(days, 0.0))
            gain_wh = self._costs[column[host]].spread_w * drift * BAND_S / 3600
            gain_wh -= own.awake_w * awake_h + 2 * network.control.switch_wh
            if gain_wh > most_wh:
                best, most_wh = site, gain_wh
        return best
