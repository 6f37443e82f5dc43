from random import Random

import numpy as np
import pytest
from support import START_S

from enaam.controller.forecast.base import Forecaster
from enaam.controller.loads import LoadEstimator
from enaam.controller.setup import prepare
from enaam.controller.situation import SiteView, Situation
from enaam.lab.simulate import simulate
from enaam.lab.trial import Trial
from enaam.model.server import Vms
from enaam.protocols.messages import BsTelemetry
from enaam.scenario.series import Traces
from enaam.scenario.tariff import Bands, Tariff

TARIFF = Tariff("EUR", Bands({"00:00": 0.15, "08:00": 0.30, "20:00": 0.15}, "UTC"))


class Steady(Forecaster):
    """Expects the same values in every step, and gives no quantiles."""

    def __init__(self, task, values=0.0):
        self.task, self.values = task, values

    def fit(self, start_s, history):
        pass

    def observe(self, time_s, values):
        pass

    def predict(self, time_s, steps):
        return np.tile(self.values, (steps, 1))


class Desk:
    """One cluster's policy, shown situations without any agents."""

    def __init__(self, network, policy="enaam-plus", cluster="c1", tariff=TARIFF):
        nothing = np.zeros((0, len(network.sites)))
        setup = prepare(network, tariff, Traces(0.0, nothing, nothing), cluster, policy, Steady)
        self.cluster, self.tariff, self.policy = setup.cluster, tariff, setup.policy(setup.cluster)

    def at(self, step, load, solar_w=0.0, hosts=None, **views):
        """`load` and `solar_w` are by site of the network. `views` has more fields by site."""
        network, known, hosts = self.cluster.network, self.cluster.known, hosts or {}
        columns = [network.column[site] for site in known]
        load, solar_w = (
            np.broadcast_to(np.asarray(x, dtype=float), len(network.sites))[columns]
            for x in (load, solar_w)
        )
        sites = {}
        for site, offered in zip(known, load.tolist(), strict=True):
            guests = frozenset(guest for guest, host in hosts.items() if host == site)
            heard = {"host": hosts.get(site), "guests": guests, "offered": offered}
            sites[site] = SiteView(
                **{**heard, "battery_wh": 1000.0, "vms": Vms.parse("27@8"), **views.get(site, {})}
            )
        time_s = START_S + step * network.timing.step_s
        forecasters = Steady(None, load), Steady(None, solar_w)
        now = Situation(self.cluster, time_s, sites, Random(0), self.tariff, *forecasters)
        measured_s = np.full((8, len(known)), time_s)
        estimator = LoadEstimator(network, known, measured_s)
        radios = {site: _telemetry(site, view, time_s) for site, view in sites.items()}
        now.estimate = estimator.update(time_s, radios, {}, forecasters[0])
        return now


def _telemetry(site, view, time_s):
    carried = view.offered if view.carried is None else view.carried
    return BsTelemetry(
        time=time_s,
        site=site,
        radio="asleep" if view.host else "awake",
        offered=None if view.offered is None or np.isnan(view.offered) else view.offered,
        carried=None if carried is None or np.isnan(carried) else min(carried, 1.0),
        guests=tuple(view.guests),
    )


@pytest.fixture(scope="session")
def desk():
    return Desk


@pytest.fixture(scope="session")
def play():
    def play(scenario, policy="enaam-plus", out=None, **trial):
        """The totals, and each step's rows by site."""
        steps = []

        def watch(recorder):
            steps.append({row.site: row for row in recorder.rows})

        return simulate(Trial(scenario, policy, **trial), out, watch=watch)["totals"], steps

    return play
