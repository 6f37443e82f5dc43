import os

import numpy as np
import pytest
from helpers.stage import Pair, fault, leaders, play, radio, said
from hypothesis import given
from hypothesis import strategies as st
from support import START_S, network_of, row_of_sites

from enaam.controller.forecast.base import Forecaster
from enaam.controller.history import History, StepReadings
from enaam.controller.situation import Cluster
from enaam.runtime.store import FileStore, MemoryStore

FIRST, STANDBY = "controller:c1", "controller:c1-standby"
RISING = [[0.1 + step / 100, 0.1] for step in range(18)]
CLUSTER = Cluster("c1", network_of(row_of_sites(2)), ("s0", "s1"))


class MeanOfAll(Forecaster):
    """Every step that it has seen, or missed, shows in its forecast."""

    def fit(self, start_s, history):
        self.seen = list(history)

    def observe(self, time_s, values):
        self.seen.append(values)

    def predict(self, time_s, steps):
        return np.tile(np.nanmean(self.seen, axis=0), (steps, 1))


class Mindful(Pair):
    forecaster = MeanOfAll


def forecasts(harness, name):
    return {
        plan["time"]: plan["sites"]["s0"]["load_forecast"]
        for _, plan in said(harness, name, "plan")
    }


def test_a_standby_commands_nothing_while_the_leader_lives():
    harness = play(standby=True)
    assert leaders(harness) == {FIRST}
    assert said(harness, STANDBY, "control") == []


@pytest.mark.parametrize("minute", [40, 44.5, 49.9])
def test_a_standby_that_joins_later_leaves_the_lead_where_it_is(minute):
    harness = play(fault("kill", STANDBY, 0, minute), standby=True)
    assert leaders(harness) == {FIRST}
    assert said(harness, STANDBY, "control") == []


def test_a_controller_that_was_dead_for_longer_than_a_command_is_obeyed_within_two_slots():
    sleep = radio(play(fault("kill", FIRST, 30, 80), steps=21), "s0")
    assert (sleep[:3], sleep[9:11], sleep[17:]) == ("zzz", "AA", "zzzz")


@pytest.mark.parametrize("minute", [50, 55.5, 59.9, 60.1, 69])
def test_a_standby_takes_over_within_one_slot_with_the_same_forecasts(minute):
    harness = play(fault("kill", FIRST, minute), policy=Mindful, load=RISING, standby=True)
    took_over, command = said(harness, STANDBY, "control/s0/bs")[0]
    assert minute < took_over <= minute + 30
    assert said(harness, "bs:s0", "telemetry")[-1][1]["epoch"] == command["epoch"]
    assert radio(harness, "s0") == "z" * 18
    unbroken = forecasts(play(policy=Mindful, load=RISING), FIRST)
    shared = {
        time: values for time, values in forecasts(harness, STANDBY).items() if time in unbroken
    }
    assert len(shared) >= 3
    assert shared == {time: unbroken[time] for time in shared}


def test_the_round_after_an_agent_returns_waits_for_its_reading():
    load = [[0.1, 0.1]] * 8 + [[0.4, 0.1]] * 4
    harness = play(fault("kill", "bs:*", 15, 70), policy=Pair, load=load, steps=12)
    # No plan is under the last reading, which this round therefore had.
    assert forecasts(harness, FIRST)["2024-06-01T01:30:00Z"][0] == 0.4


def test_a_restarted_controller_recalls_its_history():
    harness = play(fault("kill", FIRST, 61, 1), policy=Mindful, load=RISING)
    unbroken = forecasts(play(policy=Mindful, load=RISING), FIRST)
    slot = "2024-06-01T01:30:00Z"
    assert forecasts(harness, FIRST)[slot] == unbroken[slot]
    forgetful = play(
        fault("kill", FIRST, 61, 1),
        policy=Mindful,
        load=RISING,
        cues=[(61.5, lambda harness: harness.store.records.clear())],
    )
    assert forecasts(forgetful, FIRST)[slot] != unbroken[slot]


def test_a_leader_that_comes_back_gives_way():
    harness = play(fault("pause", FIRST, 31, 25), standby=True)
    assert leaders(harness) == {STANDBY}
    assert radio(harness, "s0") == "z" * 18


def test_a_leader_that_hears_no_site_gives_way_and_does_not_grab_the_lead_back():
    harness = play(fault("partition", FIRST, 31, 80, direction="in"), standby=True)
    assert said(harness, STANDBY, "control")[0][0] <= 30 + 25 + 18
    assert leaders(harness) == {STANDBY}


def test_two_leaders_with_opposite_plans_are_harmless(monkeypatch):
    class Contrary(Pair):
        built = 0

        def __init__(self, cluster):
            super().__init__(cluster)
            Contrary.built += 1
            self.plan = {"s0": "s1"} if Contrary.built % 2 else {"s1": "s0"}

        def handoffs(self, now):
            return self.plan

    for deaf in ("heard", "site_obeys"):
        monkeypatch.setattr(f"enaam.protocols.election.Election.{deaf}", lambda *_: None)
    harness = play(policy=Contrary, standby=True)
    assert leaders(harness) == {FIRST, STANDBY}
    assert harness.actors["bs:s0"].dropped["replaced"] > 5
    assert (radio(harness, "s0")[1:], radio(harness, "s1")[1:]) == ("A" * 17, "z" * 17)


def saved(store, steps, first=0):
    history = History(CLUSTER, store)
    history.recall(START_S + 600 * first)
    for step in range(first, first + steps):
        load, certainty = np.array([0.1, step]), np.array([1, 0.5])
        history.add(StepReadings(START_S + 600 * step, load, np.zeros(2), certainty))
    history.save()


def recalled(store):
    return [row.load[1] for row in History(CLUSTER, store).recall(START_S + 1e6)]


@pytest.mark.parametrize(("owner", "name"), [(os, "fsync"), (os, "replace")])
def test_a_crash_in_the_middle_of_a_write_leaves_the_old_state(tmp_path, monkeypatch, owner, name):
    def die(*_):
        for draft in tmp_path.glob("*.new"):
            draft.write_bytes(b"half")
        raise SystemExit

    saved(FileStore(tmp_path), 3)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(owner, name, die)
        saved(FileStore(tmp_path), 3, first=3)
    assert recalled(FileStore(tmp_path)) == [0, 1, 2]
    saved(FileStore(tmp_path), 1, first=3)
    assert recalled(FileStore(tmp_path)) == [0, 1, 2, 3]


@given(st.data())
def test_a_damaged_record_costs_only_its_day(data):
    store = MemoryStore()
    saved(store, 4, first=142)
    name = min(store.records)
    whole = store.records[name]
    # The zip's directory, at its end, is where a wrong byte does the oddest things.
    place = data.draw(
        st.integers(0, len(whole) - 1) | st.integers(len(whole) - 400, len(whole) - 1)
    )
    rest = data.draw(st.sampled_from([b"", whole[place + 1 :]]))
    store.records[name] = whole[:place] + data.draw(st.binary(min_size=1, max_size=1)) + rest
    assert recalled(store) in ([144, 145], [142, 143, 144, 145])


def test_heartbeats_that_arrive_long_after_the_leader_died_do_not_hold_back_the_next():
    delayed = fault("delay", "controller:c1", 0, 120, seconds=7200, direction="out", share=0.9)
    harness = play(delayed, fault("kill", "controller:c1", 119, 2), steps=24, judged=False)
    assert radio(harness, "s0")[14:] == "z" * 10
