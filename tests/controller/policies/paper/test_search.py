import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from enaam.controller.policies.paper.search import BATTERY_LEVELS, Problem, search, work_levels_mb
from enaam.model.battery import Battery
from enaam.model.server import Server
from enaam.model.site import Site
from enaam.scenario.keys import Control


def problem(load, site=None, vm_count=27, battery_wh=1000, grid=True, solar_w=0.0, **control):
    site = site or Site("a", 0, 0)
    saving = control.pop("saving", [False] * len(load))
    sun = [solar_w] * len(load)
    return Problem(site, Control(**control), 0.5, 1, vm_count, battery_wh, grid, load, sun, saving)


def every_path(p):
    """The cost and first VMs of each sequence of controls, by the site model itself."""
    server, radio, battery, eta = p.site.server, p.site.radio, p.site.battery, p.control.eta
    levels = [list(enumerate(work_levels_mb(p, slot))) for slot in range(len(p.load))]
    for path in itertools.product(*levels):
        cost, count, stored_wh = 0.0, p.vm_count, p.battery_wh
        for slot, (rank, work_mb) in enumerate(path):
            vms, load = server.allocate(work_mb), min(p.load[slot], 1)
            watts = p.site.awake_w(load, vms)
            watts -= (radio.idle_w - radio.sleep_w) * p.power_saving[slot]
            energy_wh = watts * p.slot_h + abs(vms.count - count) * server.vm_switch_wh
            cost += (1 - eta) * energy_wh + eta * server.work_mb(
                load - server.served(vms, load)
            ) ** 2
            count = vms.count
            if not p.grid:
                surplus_wh = p.solar_w[slot] * p.slot_h - energy_wh
                stored_wh = battery.balance(stored_wh, surplus_wh, p.slot_h, grid=False).stored_wh
                level_wh = battery.capacity_wh / BATTERY_LEVELS
                stored_wh = math.floor(stored_wh / level_wh + 1e-9) * level_wh
                cost += math.inf if rank and stored_wh < battery.reserve_wh else 0
        yield cost, server.allocate(path[0][1])


servers = st.builds(
    Server,
    vm_switch_wh=st.sampled_from([0.02, 1.0, 20.0]),
    vm_max_mb=st.sampled_from([5.0, 10.0]),
    data_w_per_mb=st.sampled_from([0.0, 6.0]),
    min_vms=st.integers(0, 3),
)


@given(
    load=st.lists(st.floats(0, 1.2), min_size=1, max_size=3),
    server=servers,
    vm_count=st.integers(0, 27),
    battery_wh=st.floats(100, 600),
    grid=st.booleans(),
    solar_w=st.floats(0, 300),
    eta=st.sampled_from([0, 0.001, 0.02, 0.5, 1]),
    work_levels=st.integers(2, 6),
    vm_floor=st.booleans(),
    saving=st.lists(st.booleans(), min_size=3, max_size=3),
)
def test_the_search_equals_exhaustive_search(load, server, **rest):
    case = problem(load, Site("a", 0, 0, server=server, battery=Battery(600)), **rest)
    paths, choice = list(every_path(case)), search(case)
    least = min(cost for cost, _ in paths)
    assert choice.cost == pytest.approx(least, abs=1e-6)
    assert choice.vms in [vms for cost, vms in paths if cost <= least + 1e-6]


def test_with_no_weight_on_service_it_serves_almost_nothing_unless_vms_have_a_floor():
    assert search(problem([0.5] * 3, eta=0)).vms.count == 1
    assert search(problem([0.5] * 3, eta=0, vm_floor=True)).vms.count == 14


def test_looking_ahead_keeps_vms_that_are_dear_to_start_again():
    site = Site("a", 0, 0, server=Server(vm_switch_wh=30))
    busy = search(problem([0.5, 0.5, 0.5], site, vm_count=1, eta=0.1)).vms.count
    quiet = search(problem([0.5, 0.0, 0.0], site, vm_count=1, eta=0.1)).vms.count
    assert busy > quiet


def test_without_a_grid_the_sun_decides_how_much_is_served():
    dark = search(problem([0.5] * 3, battery_wh=730, grid=False))
    sunny = search(problem([0.5] * 3, battery_wh=730, grid=False, solar_w=400))
    assert (dark.vms.count, sunny.vms.count) == (1, 14)
