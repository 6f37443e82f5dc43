"""A generated network's messages, fed to a monitor that keeps a history."""

import math
from contextlib import contextmanager

from support import START_S

from enaam.broker.bus import Delivery
from enaam.protocols import messages as m
from enaam.protocols.codec import encode
from enaam.protocols.topics import Topics
from enaam.web.dashboard.monitor import Monitor
from enaam.web.history.writer import HistoryWriter

TOPICS = Topics("net")
KINDS = {"bs": m.BsTelemetry, "energy": m.EnergyTelemetry, "hypervisor": m.HypervisorTelemetry}
USUAL = {
    "bs": {"radio": "awake", "offered": 0.25, "carried": 0.25},
    "energy": {"battery_wh": 1200.0, "solar_w": 60.0, "grid_w": 30.0, "consumed_w": 120.0},
    "hypervisor": {"vms": "3@8"},
}


def layout(sites="ab", cluster="c1", step=0, names=None, **keys):
    place = {"lon": 9.0, "battery_wh": 2400, "reserve_wh": 720}
    places = {
        site: m.SiteLayout(name=(names or {}).get(site, site.upper()), lat=45 + at / 500, **place)
        for at, site in enumerate(sites)
    }
    keys = {"timezone": "Europe/Rome", "step_s": 600, "slot_s": 1800, "speed": 1} | keys
    message = m.Layout(time=START_S + 600 * step, cluster=cluster, sites=places, **keys)
    return TOPICS.layout(cluster), message


def telemetry(site, step, **roles):
    """A message of each agent. `roles` changes a role's fields, or with None leaves it out."""
    for role, kind in KINDS.items():
        if (fields := roles.get(role, {})) is not None:
            message = kind(time=START_S + 600 * step, site=site, **USUAL[role] | fields)
            yield TOPICS.telemetry(site, role), message


def plan(step, sites="ab", cluster="c1", stale=None, **hosts):
    reason = "awake: no host has room; its energy costs 104% of the usual"
    forecast = (round(0.3 + 0.1 * math.sin(step / 23), 3),)
    each = {s: m.SitePlan(host=hosts.get(s), load_forecast=forecast, reason=reason) for s in sites}
    about = {"cluster": cluster, "epoch": 1, "policy": "enaam-plus", "stale": stale}
    return TOPICS.plan(cluster), m.Plan(time=START_S + 600 * step, sites=each, **about)


def savings(step, steps=None, cluster="c1", served=0.999):
    """In each of `steps`, the policy used 0.04 kWh and the baseline 0.05, at a price of 0.2."""
    steps = step if steps is None else steps

    def side(kwh, share):
        amounts = {"consumed_kwh": kwh * steps, "grid_kwh": 0.01 * steps, "cost": 0.2 * kwh * steps}
        return m.Totals(edge_served=share, servable=0.5 * steps, **amounts)

    return TOPICS.savings(cluster), m.Progress(
        time=START_S + 600 * step,
        basis="estimate",
        policy="enaam-plus",
        currency="EUR",
        steps=steps,
        totals=side(0.04, served),
        baseline=side(0.05, 1.0),
    )


def usual_step(step, sites="ab", cluster="c1"):
    for site in sites:
        yield from telemetry(site, step)
    yield plan(step, sites, cluster)
    yield savings(step, cluster=cluster)


class Listener:
    """A monitor whose wall clock is `now_s`."""

    def __init__(self, journal=None):
        self.now_s = 0.0
        self.monitor = Monitor(lambda: self.now_s, journal)

    def hear(self, *messages):
        for topic, message in messages:
            self.monitor.receive(Delivery(topic, encode(message), False))
        assert not self.monitor.dropped


@contextmanager
def recording(path, **options):
    with HistoryWriter(path, **options) as writer:
        yield Listener(writer)
    assert not writer.problem
