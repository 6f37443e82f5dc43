"""What the dashboard makes of messages, on a wall clock that the test moves."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families
from support import START_S

from enaam.broker.bus import Delivery
from enaam.protocols import messages as m
from enaam.protocols.codec import encode
from enaam.protocols.topics import Topics
from enaam.web.dashboard import monitor, site, views
from enaam.web.dashboard import network as feed
from enaam.web.dashboard.metrics import Snapshot

STEP_WALL_S = 10.0
KINDS = {"bs": m.BsTelemetry, "energy": m.EnergyTelemetry, "hypervisor": m.HypervisorTelemetry}


class World:
    def __init__(self):
        self.now_s = 1000.0
        self.topics = Topics("net")
        self.monitor = monitor.Monitor(lambda: self.now_s)

    def send(self, topic, message, retained=False):
        self.monitor.receive(Delivery(topic, encode(message), retained))

    def layout(self, cluster="c1", sites="ab", **keys):
        place = {"lat": 45.0, "lon": 9.0, "battery_wh": 2400, "reserve_wh": 720}
        keys = {"timezone": "Europe/Rome", "step_s": 600, "slot_s": 1800, "speed": 60} | keys
        sites = {each: m.SiteLayout(name=each.upper(), **place) for each in sites}
        layout = m.Layout(time=START_S, cluster=cluster, sites=sites, **keys)
        self.send(self.topics.layout(cluster), layout, retained=True)

    def tell(self, name, step, role="bs", **fields):
        fields = {"radio": "awake"} | fields if role == "bs" else fields
        telemetry = KINDS[role](time=START_S + 600 * step, site=name, **fields)
        self.send(self.topics.telemetry(name, role), telemetry)

    def plan(self, step, cluster="c1", **sites):
        sites = {name: m.SitePlan(**{"reason": "why"} | keys) for name, keys in sites.items()}
        plan = m.Plan(time=START_S + 600 * step, cluster=cluster, epoch=1, policy="p", sites=sites)
        self.send(self.topics.plan(cluster), plan)

    def progress(self, steps, ours, base, cluster=None, served=1.0, currency="EUR", work=None):
        progress = m.Progress(
            time=START_S + 600 * (steps - 1),
            basis="estimate" if cluster else "simulated",
            policy="p",
            currency=currency,
            steps=steps,
            totals=m.Totals(
                consumed_kwh=ours, grid_kwh=1, cost=ours / 10, edge_served=served, servable=work
            ),
            baseline=m.Totals(consumed_kwh=base, grid_kwh=2, cost=base / 10, edge_served=1),
        )
        topic = self.topics.savings(cluster) if cluster else self.topics.run("progress")
        self.send(topic, progress, retained=True)

    def fault(self, kind, target, active):
        notice = m.FaultNotice(time=START_S, kind=kind, target=target, active=active)
        self.send(self.topics.run("fault"), notice)

    def wait(self, steps):
        self.now_s += steps * STEP_WALL_S

    @property
    def network(self):
        self.monitor.sweep()
        return self.monitor.networks["net"]

    def states(self):
        return {name: each.state for name, each in self.network.sites.items()}

    def detail(self, name):
        return views.site_detail(self.network, self.network.sites[name], self.now_s)

    def events(self, kind):
        return [(e["name"], e["text"], e["reason"]) for e in views.state(self.network)[kind]]

    def metrics(self):
        self.monitor.sweep()
        registry = CollectorRegistry()
        registry.register(Snapshot(self.monitor, True))
        families = text_string_to_metric_families(generate_latest(registry).decode())
        return {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}


@pytest.fixture
def world():
    world = World()
    world.layout()
    return world


def test_silence_is_judged_by_wall_time_scaled_by_step_and_speed(world):
    world.tell("a", 0)
    world.wait(2.4)
    assert world.states() == {"a": "awake", "b": "waiting"}
    world.wait(0.2)
    assert world.states() == {"a": "stale", "b": "stale"}
    world.tell("a", 3, radio="asleep", host="b")
    assert world.states()["a"] == "asleep"
    assert views.state(world.network)["hosts"] == [1, -1]


def test_a_radio_that_does_not_wake_is_down_and_so_raises_the_alert(world):
    world.tell("a", 0, radio="asleep", fault="the radio did not wake in 20 s")
    world.tell("b", 0, radio="asleep", host="a", fault="a renewal failed once")
    assert world.states() == {"a": "down", "b": "asleep"}
    assert world.metrics()["enaam_sites", "down", "net"] == 1


def test_one_silent_agent_makes_its_site_stale_and_is_named(world):
    world.tell("a", 0, "energy", battery_wh=5)
    world.wait(3)
    world.tell("a", 3)
    assert world.states()["a"] == "stale"
    assert ("A", "went stale", "no telemetry from: energy manager") in world.events("faults")
    assert ("enaam_site_battery_wh", "a", "net") not in world.metrics()


def test_a_last_will_makes_a_site_stale_at_once(world):
    world.tell("a", 0)
    will = m.Status(time=START_S, state="offline", detail="lost")
    world.send(world.topics.status("a", "bs"), will, retained=True)
    world.send(world.topics.cluster_status("c1"), will, retained=True)
    assert world.states()["a"] == "stale"
    assert views.state(world.network)["offline_controllers"] == ["c1"]
    world.tell("a", 1)
    assert world.states()["a"] == "awake"


def test_a_silent_site_is_down_while_an_injected_fault_says_so(world):
    world.fault("site-down", "site:a", True)
    world.wait(3)
    assert world.states() == {"a": "down", "b": "stale"}
    world.fault("site-down", "site:a", False)
    assert world.states()["a"] == "stale"


def test_device_faults_modes_and_outages_show_once(world):
    for step in range(3):
        world.tell("a", step, radio="down", fault="no answer", mode="held")
        world.tell("b", step, "energy", autonomy_s=7200, mode="shadow")
    assert views.state(world.network)["marks"] == {0: ["fault", "held"], 1: ["outage", "shadow"]}
    assert world.events("faults")[::-1] == [
        ("A", "base station has a device fault", "no answer"),
        ("A", "is held in its safe state", ""),
        ("A", "radio is down", ""),
        ("B", "has no grid", "the battery lasts 2.0 h at full load"),
    ]


def test_the_feed_has_each_change_of_plan_and_each_refusal_with_its_reason(world):
    for step in range(2):
        world.plan(step, a={"host": "b", "reason": "quiet"}, b={})
    refusal = m.Handoff(time=START_S, kind="refuse", guest="a", host="b", lease="x", reason="full")
    world.send(world.topics.handoff("b", "a"), refusal)
    world.plan(2, a={"reason": "no host"})
    assert world.events("decisions") == [
        ("A", "to wake", "no host"),
        ("B", "refused the users of A", "full"),
        ("A", "to sleep, users to B", "quiet"),
    ]


def test_load_stands_beside_the_forecast_made_before_it(world):
    world.plan(0, a={"load_forecast": (0.25, 0.9)})
    world.plan(3, a={"load_forecast": (0.5, 0.75)})
    for step in (3, 4, 7):
        world.tell("a", step, offered=0.125)
    detail = world.detail("a")
    assert detail["bs"]["forecast"] == [0.25, 0.5, None]
    assert detail["ahead"] == {"time_s": [START_S + 3600, START_S + 5400], "forecast": [0.5, 0.75]}


def test_a_straggler_is_ignored_but_a_wrong_time_does_not_silence_a_site_for_good(world):
    world.tell("a", 10**6, radio="asleep")
    world.tell("a", 4)
    assert world.states()["a"] == "asleep"
    world.wait(2)
    world.tell("a", 6)
    assert world.states()["a"] == "awake"
    assert world.detail("a")["bs"]["time_s"] == [START_S + 3600]


def test_a_new_run_starts_the_clock_over(world):
    for step in range(20):
        world.wait(1)
        for name in "ab":
            world.tell(name, step, radio="asleep")
        world.progress(step + 1, step, 2 * step)
    world.fault("kill", "bs:a", True)
    world.wait(0.5)
    world.tell("a", 0)
    world.progress(1, 1, 4)
    state = views.state(world.network)
    assert world.states() == {"a": "awake", "b": "waiting"}
    assert world.detail("a")["bs"]["time_s"] == [START_S] == [state["time_s"]]
    assert not state["faults"] + state["active_faults"] + state["answer"]["power_kw"]
    assert "75.0% less energy" in state["answer"]["headline"]


def test_a_retained_progress_seen_again_is_no_new_run(world):
    for steps in (1, 2, 2):
        world.progress(steps, steps, 2 * steps)
    answer = views.state(world.network)["answer"]
    assert (answer["power_kw"], answer["baseline_power_kw"]) == ([6], [12])


def test_clusters_count_for_the_share_served_by_their_work_and_not_their_energy(world):
    world.layout("c2", "c")
    world.progress(6, 20, 30, "c1", served=0.9, work=1)
    world.progress(6, 10, 10, "c2", work=9)
    assert "served 99.00%" in views.state(world.network)["answer"]["headline"]


def test_clusters_estimates_are_added_up_and_called_an_estimate(world):
    world.layout("c2", "c")
    world.layout("c3", "d")
    world.tell("a", 0, mode="shadow")
    world.progress(6, 20, 30, "c1", served=0.9)
    world.progress(6, 10, 10, "c2")
    answer = views.state(world.network)["answer"]
    assert answer["headline"] == (
        "p used 25.0% less energy than always-on, cost 25.0% less, "
        "and served 92.50% of the edge work."
    )
    assert "An estimate over 1.0 h, from 2 of 3 clusters" in answer["note"]
    assert "only would have saved" in answer["note"]
    assert world.metrics()["enaam_consumed_kwh", "always-on", "estimate", "net"] == 40


def test_costs_in_different_currencies_are_not_added(world):
    world.progress(1, 1, 2, "c1")
    world.progress(1, 1, 2, "c2", currency="KES")
    assert "cost" not in json.dumps(views.state(world.network)["answer"]).lower()


def test_a_runs_ledger_wins_over_estimates_until_it_falls_silent(world):
    world.progress(1, 1, 2)
    world.progress(1, 1, 2, "c1")
    assert world.network.account.basis == "simulated"
    world.wait(3)
    world.progress(4, 4, 8, "c1")
    assert world.network.account.basis == "estimate"


def test_sites_follow_the_layouts(world):
    world.layout("c2", "bc")
    world.layout("c1", "")
    assert views.layout(world.network)["cluster"] == ["c2", "c2"]
    world.monitor.receive(Delivery(world.topics.layout("c2"), b"", True))
    assert not world.network.sites


def test_networks_on_one_broker_stay_apart(world):
    world.topics = Topics("other")
    world.tell("a", 0, radio="down")
    metrics = world.metrics()
    assert metrics["enaam_sites", "down", "other"] == 1
    assert metrics["enaam_sites", "down", "net"] == 0
    world.wait(10_000)
    world.monitor.sweep()
    assert list(world.monitor.networks) == ["net"]


def test_bad_messages_are_counted_and_change_nothing(world):
    good = m.BsTelemetry(time=START_S, site="a", radio="down")
    world.send(world.topics.telemetry("b", "bs"), good)
    world.send(world.topics.telemetry("a", "bs"), good, retained=True)
    world.send(Topics("<b>").telemetry("a", "bs"), good)
    world.monitor.receive(Delivery(Topics("new").telemetry("a", "bs"), b"{"))
    world.layout(speed=0)
    assert world.monitor.dropped == {"mismatch": 1, "retained": 1, "topic": 1, "malformed": 2}
    assert world.states() == {"a": "waiting", "b": "waiting"}
    assert list(world.monitor.networks) == ["net"]


@pytest.mark.parametrize("zone", ["Mars/Olympus", "../x", "", "Europe", "a\0"])
def test_an_unknown_time_zone_is_shown_as_utc(world, zone):
    assert views.state(world.network)["offset_s"] == 7200
    world.layout(timezone=zone)
    assert views.state(world.network)["timezone"] == "UTC"


def test_every_buffer_has_a_limit(world, monkeypatch):
    monkeypatch.setattr(monitor, "MAX_SITES", 50)
    world.fault("kill", "broker", True)
    for step in range(400):
        world.tell("a", step)
        world.tell(f"new{step}", step)
        world.plan(step, a={"host": "b" if step % 2 else None, "load_forecast": (0.1,) * 500})
        world.send(Topics(f"n{step}").cluster_status("c"), m.Status(time=START_S, state="online"))
    assert len(world.monitor.networks) == monitor.MAX_NETWORKS
    assert len(world.network.sites) == 50
    assert len(world.detail("a")["bs"]["offered"]) == site.HISTORY_STEPS
    assert len(world.detail("a")["ahead"]["forecast"]) == site.MAX_FORECAST_SLOTS
    assert len(world.events("decisions")) == feed.MAX_EVENTS
    assert len(world.events("faults")) == 1


names, steps = st.sampled_from("abc"), st.integers(-2_862_000, 300_000_000) | st.integers(0, 5)
clusters, amounts = st.sampled_from(["c1", "c2"]), st.floats(0, 1e9)
moves = st.one_of(
    st.tuples(st.just("layout"), clusters, st.text("abc", max_size=3)),
    st.tuples(st.just("tell"), names, steps, st.sampled_from(list(KINDS))),
    st.tuples(st.just("plan"), steps, clusters),
    st.tuples(st.just("progress"), st.integers(1, 5), amounts, amounts, st.none() | clusters),
    st.tuples(st.just("fault"), st.just("site-down"), st.just("site:a"), st.booleans()),
    st.tuples(st.just("wait"), st.floats(0, 200)),
)


@given(st.lists(moves, max_size=30))
def test_any_order_of_messages_gives_a_page_and_metrics(moves):
    world = World()
    world.layout()
    for name, *arguments in moves:
        sites = {"a": {"host": "c", "load_forecast": (0.5,)}} if name == "plan" else {}
        getattr(world, name)(*arguments, **sites)
        state, details = views.state(world.network), list(map(world.detail, world.network.sites))
        json.dumps([state, details], allow_nan=False)
        assert len(state["states"]) == len(views.layout(world.network)["id"])
        assert all(d["bs"]["time_s"] == sorted(set(d["bs"]["time_s"])) for d in details)
    counted = [value for key, value in world.metrics().items() if key[0] == "enaam_sites"]
    assert sum(counted) == len(world.network.sites)
