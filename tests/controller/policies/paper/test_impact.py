import pytest
from hypothesis import given
from hypothesis import strategies as st

from enaam.controller.policies.paper.impact import Packing, sleep_by_impact

TRIANGLE = {"a": ["b", "c"], "b": ["a", "c"], "c": ["a", "b"]}
LINE = {"a": ["b"], "b": ["a", "c"], "c": ["b"]}


def test_impact_is_the_highest_load_that_a_neighbour_would_reach():
    packing = Packing({"a": 0.1, "b": 0.3, "c": 0.8}, TRIANGLE)
    assert [packing.impact(site) for site in "abc"] == pytest.approx([0.9, 1.1, 1.1])


def test_the_site_of_least_impact_sleeps_on_its_least_loaded_neighbour():
    packing = Packing({"a": 0.1, "b": 0.3, "c": 0.8}, TRIANGLE)
    assert sleep_by_impact(packing, "abc") == pytest.approx({"a": 0.9})
    assert packing.hosts == {"a": "b"}
    assert packing.carried == pytest.approx({"a": 0, "b": 0.4, "c": 0.8})


def test_impact_is_worked_out_again_over_the_sites_still_awake():
    packing = Packing({"a": 0.1, "b": 0.2, "c": 0.4}, TRIANGLE)
    assert sleep_by_impact(packing, "abc") == pytest.approx({"a": 0.5, "b": 0.7})
    assert packing.hosts == {"a": "c", "b": "c"}


def test_a_host_stays_awake_if_its_guest_can_reach_no_other():
    packing = Packing({"a": 0.1, "b": 0.1, "c": 0.5}, LINE)
    sleep_by_impact(packing, "abc")
    assert packing.hosts == {"a": "b", "c": "b"}


def test_a_larger_radio_fills_a_smaller_one_faster():
    packing = Packing({"a": 0.4, "b": 0.3}, {"a": ["b"], "b": []}, lambda host, guest: 2.0)
    assert sleep_by_impact(packing, "ab") == {}


@given(
    st.lists(st.floats(0, 1.2), min_size=8, max_size=8),
    st.sets(st.tuples(st.integers(0, 7), st.integers(0, 7))),
)
def test_every_sleeper_has_an_awake_host_in_range_with_room(loads, edges):
    load = {str(i): x for i, x in enumerate(loads)}
    near = {
        str(i): [str(j) for j in range(8) if i != j and {(i, j), (j, i)} & edges] for i in range(8)
    }
    packing = Packing(load, near)
    sleep_by_impact(packing, list(load))
    for guest, host in packing.hosts.items():
        assert host in near[guest] and host not in packing.hosts
        assert load[host] + sum(load[g] for g, h in packing.hosts.items() if h == host) <= 1 + 1e-9
