"""Today's processes carry on from the state folders that the release's left behind."""

import json

import numpy as np
import pytest
from compat.releases import (
    FROZEN,
    PROGRAMS,
    ROLES,
    TODAY,
    frozen,
    lacking,
    seconds,
    stage,
    thawed,
)

from enaam.controller.estimate import Estimate
from enaam.protocols.codec import encode

EPOCH = 1_717_194_003_569
KILLED_S = seconds("2024-06-01T00:45:01Z")
RADIO_DUE_S = seconds("2024-06-01T00:49:30Z")
STORM = {"site": "d", "held": True, "reason": "storm", "time": "2024-06-01T00:33:52.015000Z"}


@pytest.fixture(scope="module")
def restarted(tmp_path_factory):
    """The sites, in real time and with no controller, just after the release's were killed."""
    with stage(tmp_path_factory.mktemp("restarted"), KILLED_S, speed=1) as it:
        it.serve(TODAY, "site", "--site", *"abcd", state=thawed("site-state", it.folder))
        it.until(lambda: all(it.latest(site, role) for site in "abcd" for role in ROLES))
        yield it


@pytest.mark.parametrize("role", ROLES)
def test_an_agent_remembers_the_epoch_that_it_obeyed(restarted, role):
    assert [restarted.latest(site, role)["epoch"] for site in "ab"] == [EPOCH, EPOCH]


def test_a_host_is_still_bound_by_the_lease_that_it_granted(restarted):
    assert restarted.latest("b", "bs")["guests"] == ["a"]
    hold = ("hold", restarted.scenario, "--site", "b", "--state", "site-state")
    restarted.start(TODAY, "override", *hold).finish()
    recall = restarted.until(lambda: restarted.on("site/b/handoff/a"))[0]
    assert (recall["kind"], recall["lease"]) == ("recall", "03d2e96975-1")


def test_holds_from_the_site_and_from_the_broker_stay_in_force(restarted):
    first = {s: restarted.until(lambda s=s: restarted.on(f"site/{s}/override"))[0] for s in "acd"}
    assert not first["a"]["held"]
    assert first["c"]["held"]
    assert "mast work" in first["c"]["reason"]
    assert lacking(STORM, first["d"]) == []
    assert [restarted.latest(site, "bs").get("mode") for site in "acd"] == [None, "held", "held"]


def test_old_holds_are_found_in_the_default_folder_and_can_be_released(tmp_path):
    with stage(tmp_path, KILLED_S, broker=False) as it:
        (it.folder / "home/enaam").mkdir(parents=True)
        thawed("site-state", tmp_path).rename(it.folder / "home/enaam/pairs")
        status = it.start(TODAY, "override", "status", it.scenario).finish()
        assert "mast work" in status
        assert "storm" in status
        assert it.start(TODAY, "override", "release", it.scenario).finish().count("not held") == 4


def test_the_watchdog_keeps_the_deadlines_that_are_open_and_no_other(tmp_path):
    with stage(tmp_path, RADIO_DUE_S - 1200, speed=400, broker=False) as it:
        state = thawed("site-state", it.folder)
        watchdog = it.start(TODAY, "watchdog", it.scenario, "--site", "a", "b", "--state", state)
        woken, freed = (it.until(lambda c=c: it.calls("a", c))[0] for c in ("wake", "self_use"))
        watchdog.stop()
        # A deadline that it could not read would count as passed, and be seen to at once.
        # The battery's is a step later, and no wait lasts over two.
        assert woken["at_s"] >= RADIO_DUE_S - 201
        assert freed["at_s"] >= RADIO_DUE_S - 1
        assert it.journal("b") == []


def test_the_estimate_gives_the_totals_that_the_release_last_published():
    saved = (FROZEN / "controller-state/c1.savings.json").read_bytes()
    progress = Estimate.model_validate_json(saved).progress("Fixed", "EUR")
    assert lacking(frozen("savings-message.json"), json.loads(encode(progress))) == []


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """The controller on its old state and a new broker, once it has counted a step."""
    with stage(tmp_path_factory.mktemp("resumed"), KILLED_S) as it:
        with it.scenario.open("a") as file:
            file.write(f'[control]\nforecaster = "{PROGRAMS}/fixed.py:Noting"\n')
        state = thawed("controller-state", it.folder)
        running = [
            it.serve(TODAY, "controller", "--policy", f"{PROGRAMS}/fixed.py:Fixed", state=state),
            it.serve(TODAY, "site", "--site", "a", "b", state="site"),
        ]
        it.until(lambda: it.on("cluster/c1/savings"))
        for process in running:
            process.stop()
        yield it


def test_a_controller_counts_on_from_its_estimate(resumed):
    old, new = frozen("savings-message.json"), resumed.on("cluster/c1/savings")[-1]
    steps = new["steps"] - old["steps"]
    assert steps > 0
    # The meters of the two sites show 150 W each, 110 W of it from the grid.
    for key, each_w in (("consumed_kwh", 150), ("grid_kwh", 110)):
        added_wh = 1000 * (new["totals"][key] - old["totals"][key])
        assert 0 < added_wh <= steps * 2 * each_w / 6 + 1
    assert new["baseline"]["consumed_kwh"] > old["baseline"]["consumed_kwh"]


@pytest.mark.parametrize(("quantity", "array"), [("load", "load"), ("solar", "solar_w")])
def test_a_controller_teaches_its_forecasters_every_step_of_its_history(resumed, quantity, array):
    taught = {each["time_s"]: each["values"] for each in resumed.journal(quantity)}
    for day in (22, 23):
        with np.load(FROZEN / f"controller-state/c1.history-{day}.npz") as saved:
            assert np.nansum(saved[array]) > 0
            given = [[taught[t][site] for site in saved["sites"]] for t in saved["times_s"]]
            np.testing.assert_array_equal(given, saved[array])


def test_a_controller_gives_a_new_broker_its_copy_of_a_hold(resumed):
    assert lacking(STORM, resumed.on("override/d/controller")[0]) == []
