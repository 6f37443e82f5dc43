from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import network_of, row_of_sites

from enaam.controller.loads import spreads_above
from enaam.controller.planner import amend, decide
from enaam.controller.policies.plus import arrange, energy
from enaam.controller.policies.plus.border import has_turn
from enaam.controller.policies.plus.costs import HostCost, menu_of, missed
from enaam.controller.policies.plus.demand import Loads
from enaam.model.battery import NO_BATTERY, Battery
from enaam.model.radio import Radio
from enaam.model.server import NO_SERVER, Server
from enaam.model.site import Site
from enaam.scenario.tariff import Bands, Tariff

NOON = 72


@pytest.mark.parametrize("sunny", [0, 1])
def test_the_sunny_charged_site_carries_the_load(desk, sunny):
    pair = desk(network_of(row_of_sites(2)))
    host, guest = f"s{sunny}", f"s{1 - sunny}"
    views = {host: {"battery_wh": 2400.0}, guest: {"battery_wh": 720.0}}
    now = pair.at(NOON, 0.2, 800 * np.eye(2)[sunny], {host: guest}, **views)
    assert decide(pair.policy, now).hosts == {guest: host}
    assert host in now.reasons[guest]


def test_a_site_without_a_grid_that_would_run_short_is_the_one_to_sleep(desk):
    for off_grid, host in (("s0", "s1"), ("s1", "s0")):
        pair = desk(network_of([replace(s, grid=s.id != off_grid) for s in row_of_sites(2)]))
        assert decide(pair.policy, pair.at(0, 0.2)).hosts == {off_grid: host}


def test_sites_that_never_sleep_or_are_too_busy_stay_awake(desk):
    marked = desk(network_of(row_of_sites(2, never_sleeps=True)))
    busy = desk(network_of(row_of_sites(2)))
    for pair, load, why in ((marked, 0.1, "never to sleep"), (busy, 0.6, "room")):
        now = pair.at(0, load)
        assert decide(pair.policy, now).hosts == {}
        assert why in now.reasons["s0"]


@pytest.mark.parametrize(
    ("control", "load", "views", "why"),
    [
        ({"switch_wh": 500}, 0.1, {}, "would save less than switch_wh"),
        ({}, 0.6, {}, "no host has room for load 0.60"),
        ({"service_target": 0.999}, 0.45, {}, "would cost more than it saves"),
        ({}, 0.1, {"s1": {"trouble": "silent: bs"}}, "no neighbour is awake and free"),
    ],
)
def test_a_site_that_stays_awake_is_told_the_true_reason(desk, control, load, views, why):
    pair = desk(network_of(row_of_sites(2), **control))
    now = pair.at(0, load, **views)
    assert decide(pair.policy, now).hosts == {}
    assert why in now.reasons["s0"]


def test_guests_that_take_more_of_a_radio_need_a_quieter_host(desk):
    def hosts(guest_cost):
        pair = desk(replace(network_of(row_of_sites(2)), guest_cost=guest_cost))
        return decide(pair.policy, pair.at(0, 0.28)).hosts

    assert hosts(1.0) and not hosts(2.5)


def test_a_large_radio_takes_a_small_one_but_not_the_other_way(desk):
    small, large = row_of_sites(2)
    pair = desk(network_of([small, replace(large, capacity_per_hour=10.0)]))
    assert decide(pair.policy, pair.at(0, [0.9, 0.3])).hosts == {"s0": "s1"}


@pytest.mark.parametrize("hosts", [{"s0": "s1"}, {"s1": "s0"}])
def test_a_new_policy_adopts_the_sleepers_that_it_finds(desk, hosts):
    pair = desk(network_of(row_of_sites(2)))
    assert decide(pair.policy, pair.at(0, 0.2, hosts=hosts)).hosts == hosts


def test_dwell_never_keeps_a_site_asleep_on_a_full_host(desk):
    pair = desk(network_of(row_of_sites(2), dwell_minutes=600))
    hosts = decide(pair.policy, pair.at(0, 0.1)).hosts
    assert hosts
    assert decide(pair.policy, pair.at(1, 0.6, hosts=hosts)).hosts == {}


def blind(carried):
    return {"s0": {"offered": None}, "s1": {"offered": None, "carried": carried}}


def test_a_host_is_not_planned_below_what_it_just_carried(desk):
    pair, hosts = desk(network_of(row_of_sites(2))), {"s0": "s1"}
    now = pair.at(0, 0.1, hosts=hosts, **blind(0.4))
    plan = decide(pair.policy, now)
    assert plan.hosts == hosts
    assert "load 0.40" in now.reasons["s1"]
    assert Server().served(plan.vms["s1"], 0.4) == 0.4


def test_a_site_is_not_planned_below_its_last_reading(desk):
    for policy in ("enaam-plus", "enaam", "rules"):
        pair = desk(network_of(row_of_sites(2)), policy)
        plan = decide(pair.policy, pair.at(0, 0.2, s0={"offered": 0.92}))
        assert plan.hosts == {}
        assert plan.describe()["s0"].load_forecast[0] == 0.92


@pytest.mark.parametrize("carried", [0.7, 1.0])
def test_load_that_cannot_be_explained_wakes_the_guests_with_vms_for_it(desk, carried):
    pair = desk(network_of(row_of_sites(2)))
    now = pair.at(0, 0.05, hosts={"s0": "s1"}, **blind(carried))
    plan = decide(pair.policy, now)
    assert plan.hosts == {}
    assert "being measured" in now.reasons["s0"]
    for vms in plan.vms.values():  # Either site may have had all of the jump.
        assert Server().served(vms, carried - 0.05) == carried - 0.05


def test_idle_sites_still_sleep_after_a_day_of_heavy_losses(desk):
    pair = desk(network_of(row_of_sites(2), step_s=3600.0, slot_s=3600.0))
    lossy = {"offered": 0.26, "demand": 0.26, "served": 0.05}
    for step in range(24):
        plan = decide(pair.policy, pair.at(step, 0.25, s0=lossy, s1=lossy))
    assert plan.hosts


def test_the_end_of_a_fault_ends_the_dwell(desk):
    trio = desk(network_of(row_of_sites(3), dwell_minutes=600))
    silent = {"s2": {"trouble": "silent: bs"}}
    assert not decide(trio.policy, trio.at(0, 0.6, hosts={"s0": "s1"}, **silent)).hosts
    assert "s0" not in decide(trio.policy, trio.at(1, [0.1, 0.1, 0.9], **silent)).hosts
    assert len(decide(trio.policy, trio.at(2, 0.1)).hosts) == 2


def test_a_refused_guest_goes_to_the_next_host_which_gets_the_vms(desk):
    sites = [replace(site, never_sleeps=site.id != "s1") for site in row_of_sites(3)]
    trio = desk(network_of(sites))
    first = decide(trio.policy, trio.at(0, 0.25))
    second = amend(trio.policy, first, "s1", "no room")
    old, new = first.hosts["s1"], second.hosts["s1"]
    assert {old, new} == {"s0", "s2"}
    assert second.vms[new].count > first.vms[new].count
    assert amend(trio.policy, second, "s1", "no room").hosts == {}


def test_missed_work_adds_vms_and_counts_once_however_often_the_plan_is_amended(desk):
    def vms_after(served, amendments):
        lone = desk(network_of(row_of_sites(1)))
        for step in range(10):
            plan = decide(lone.policy, lone.at(step, 0.3, s0={"demand": 0.3, "served": served}))
            for _ in range(amendments):
                plan = amend(lone.policy, plan)
        return plan.vms["s0"].count

    assert vms_after(0.3, 0) < vms_after(0.285, 0) == vms_after(0.285, 5) < vms_after(0.25, 0)


@pytest.mark.parametrize(
    ("owner", "name", "stage"),
    [(arrange.Arrangement, "improve", "radio"), (energy, "plan_batteries", "battery")],
)
def test_a_failed_stage_falls_back_says_so_and_is_tried_again(
    desk, monkeypatch, owner, name, stage
):
    pair = desk(network_of(row_of_sites(2)))
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *_: 1 / 0)
        plan = decide(pair.policy, pair.at(45, 0.2))
    assert (bool(plan.hosts), bool(plan.floors_wh)) == (stage != "radio", stage != "battery")
    assert f"the {stage} plan failed" in plan.describe()["s0"].reason
    plan = decide(pair.policy, pair.at(46, 0.2))
    assert plan.hosts and plan.floors_wh


def test_every_failure_of_a_stage_is_logged_and_the_first_has_its_traceback(desk, caplog):
    pair = desk(network_of(row_of_sites(2)))
    for step in range(3):
        decide(pair.policy, pair.at(step, np.nan))
    failures = [each for each in caplog.records if "load forecast failed" in each.message]
    assert [bool(each.exc_info) for each in failures] == [True, False, False]


def test_without_a_load_forecast_radios_wake_and_sites_size_themselves(desk):
    pair = desk(network_of(row_of_sites(2)))
    now = pair.at(0, np.nan, hosts={"s0": "s1"})
    plan = decide(pair.policy, now)
    assert (plan.hosts, plan.vms, plan.floors_wh) == ({}, {}, {})
    assert "load forecast failed" in now.reasons["s0"]


def test_batteries_fill_while_the_price_is_negative(desk):
    tariff = Tariff("EUR", Bands({"00:00": -0.1, "00:10": 0.2}, "UTC"))
    lone = desk(network_of(row_of_sites(1)), tariff=tariff)
    plan = decide(lone.policy, lone.at(0, 0.2))
    assert plan.floors_wh == {"s0": 2400}
    assert "negative" in plan.describe()["s0"].reason


def test_any_two_clusters_soon_have_turns_apart():
    for other in ("c2", "c3", "c1700"):
        assert any(has_turn("c1", step) and not has_turn(other, step) for step in range(20))
        assert all(has_turn(other, step) != has_turn(other, step + 1) for step in range(0, 20, 2))


def test_two_hundred_sites_in_range_of_each_other_are_planned_within_the_limit(desk, monkeypatch):
    used = []
    improve = arrange.Arrangement.improve
    monkeypatch.setattr(
        arrange.Arrangement, "improve", lambda *a: (improve(*a), used.append(a[0].pricings))
    )
    crowd = desk(network_of(row_of_sites(200), range_m=50_000))
    assert len(decide(crowd.policy, crowd.at(0, 0.1)).hosts) > 140
    assert used[0] < 1.1 * 200 * arrange.PRICINGS_PER_SITE


def test_the_closed_forms_agree_with_samples():
    loads = 0.5 + 0.04 * np.random.default_rng(0).standard_t(2, 400_000)
    assert (loads > 0.5 + 0.04 * spreads_above(0.05)).mean() == pytest.approx(0.05, rel=0.03)
    between = np.clip(loads - 0.55, 0, 0.45).mean()
    assert missed(0.5, 0.04, 0.55) - missed(0.5, 0.04, 1.0) == pytest.approx(between, rel=0.02)


@pytest.mark.parametrize("server", [Server(), Server(vm_max_mb=10.0), Server(min_vms=6, max_vms=9)])
def test_the_menu_of_vms_is_allowed_and_never_dearer_than_the_papers_rule(server):
    for load in np.linspace(0, 1, 50):
        ours, papers = menu_of(server).enough(load), server.allocate(server.work_mb(load))
        assert server.allows(ours)
        assert server.served(ours, load) >= server.served(papers, load) - 1e-9
        assert server.power_w(ours, 0) <= server.power_w(papers, 0) + 1e-9


def maybe(values):
    return st.none() | values


HARDWARE = st.fixed_dictionaries(
    {
        "radio": st.sampled_from([Radio(), Radio(780, 1344, 450), Radio(0, 0, 0)]),
        "server": st.sampled_from([Server(), NO_SERVER, Server(min_vms=0, max_vms=3)]),
        "battery": st.sampled_from([Battery(), NO_BATTERY, Battery(100, 0, 1, 1, 1, 5)]),
        "capacity_per_hour": st.sampled_from([1.0, 1.0, 30.0]),
        "grid": st.booleans(),
        "never_sleeps": st.sampled_from([False, False, True]),
    }
)
VIEW = st.fixed_dictionaries(
    {
        "trouble": st.sampled_from([None, None, None, "silent: bs"]),
        "failing": st.sampled_from([False, False, False, True]),
        "grid_ok": st.booleans(),
        "offered": maybe(st.floats(0, 5)),
        "carried": maybe(st.floats(0, 1)),
        "demand": maybe(st.floats(0, 1)),
        "served": maybe(st.floats(0, 1)),
        "battery_wh": maybe(st.floats(0, 3000)),
    }
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(HARDWARE, VIEW), min_size=1, max_size=7), st.integers(0, 2**32 - 1))
def test_any_state_gives_a_safe_plan_without_a_fallback(desk, drawn, seed):
    rng = np.random.default_rng(seed)
    sites = [Site(f"s{i}", 45 + 0.001 * i, 9.0, **parts) for i, (parts, _) in enumerate(drawn)]
    step_s = float(rng.choice([60, 600, 3600, 14400]))
    network = network_of(sites, step_s=step_s, slot_s=max(step_s, 1800))
    ids, cut = tuple(network.sites), rng.integers(1, len(sites) + 1)
    network = replace(network, find_clusters=lambda: {"c1": ids[:cut], "c2": ids[cut:]})
    prices = dict(zip(("00:00", "09:30"), rng.choice([-0.2, 0.0, 0.3], 2).tolist(), strict=True))
    subject = desk(network, tariff=Tariff("EUR", Bands(prices, "UTC")))
    views = {site.id: view for site, (_, view) in zip(sites, drawn, strict=True)}
    for step in range(3):
        hosts = {site: str(rng.choice(ids)) for site in ids if rng.random() < 0.4}
        hosts = {guest: host for guest, host in hosts.items() if guest != host}
        load = rng.choice([0.0, 0.05, 0.3, 4.0], len(sites))
        now = subject.at(step, load, rng.uniform(0, 500), hosts, **views)
        plan = decide(subject.policy, now)
        for guest in list(plan.hosts)[:1]:
            plan = amend(subject.policy, plan, guest, "no room")
        for site, decided in plan.describe().items():
            assert "failed" not in decided.reason and decided.reason != "as planned"
            assert views[site]["trouble"] or decided.vms is not None
        for guest, host in plan.hosts.items():
            assert network.can_host(host, guest) and host not in plan.hosts


@pytest.mark.parametrize(("newcomer", "hosts"), [(0.34, {1: 0, 2: 0}), (0.37, {1: 0})])
def test_a_guest_that_returns_to_its_host_does_not_overfill_it(newcomer, hosts):
    costs = [HostCost(site, 1.0) for site in row_of_sites(3)]
    loads = Loads([0.3, 0.3, newcomer], [0.001] * 3)
    arrangement = arrange.Arrangement(costs, loads, lambda total, squares: total)
    arrangement.open(0)
    arrangement.open(2)
    arrangement.place(1, 0)
    arrangement.improve(arrange.Rules([[], [0], [0]], [0.0] * 3, 1.0, stay_awake={0}))
    assert arrangement.hosts == hosts
