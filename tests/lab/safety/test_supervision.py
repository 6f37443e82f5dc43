import asyncio
from itertools import pairwise
from random import Random
from types import SimpleNamespace

import pytest
from helpers.stage import Pair, fault, play, radio, said
from support import START_S, row_of_sites

from enaam.agents.devices import DeviceError
from enaam.lab.chaos.checker import judge
from enaam.lab.plant.hardware import Plant
from enaam.runtime.clock import VirtualClock, run_virtual
from enaam.runtime.supervisor import LONGEST_DELAY_S, supervise


class Swap(Pair):
    """From minute 30 on, it wants the host of s0 to sleep."""

    def handoffs(self, now):
        return {"s0": "s1"} if now.time_s < START_S + 1800 else {"s1": "s2"}


def gaps_s(seed, life_s=0.0, fails_to_build=False):
    async def main():
        clock, births_s = VirtualClock(0.0), []

        async def crash():
            await asyncio.sleep(life_s)
            raise RuntimeError("a bug")

        def build():
            births_s.append(clock.now())
            if fails_to_build:
                raise OSError("the disk is not mounted yet")
            return SimpleNamespace(name="bs:s0", run=crash)

        with pytest.raises(TimeoutError):
            await asyncio.wait_for(supervise(build, clock, Random(seed)), 1000 + 5 * life_s)
        return [later - earlier - life_s for earlier, later in pairwise(births_s)]

    return run_virtual(main())


@pytest.mark.parametrize("fails_to_build", [False, True])
def test_a_crashing_agent_restarts_with_backoff_and_jitter(fails_to_build):
    gaps = gaps_s(0, fails_to_build=fails_to_build)
    assert len(gaps) > 10
    for count, gap_s in enumerate(gaps):
        assert 0.5 <= gap_s / min(2**count, LONGEST_DELAY_S) <= 1
    assert gaps != gaps_s(1)


def test_a_long_life_resets_the_backoff():
    assert max(gaps_s(0, life_s=1000)) <= 1


@pytest.mark.parametrize("missing", ["broker", "controller:c1", "site:s1", "bs:s0"])
def test_the_rest_start_without_a_peer_or_the_broker_and_take_up_their_duties(missing):
    sleep = radio(play(fault("kill", missing, 0, 45)), "s0")
    assert (sleep[:5], sleep[7:]) == ("AAAAA", "z" * 11)


@pytest.mark.parametrize(
    ("record", "first_sleep", "broken"),
    [("kept", 9, set()), ("lost", 5, {"S7"}), ("torn", 5, {"S7"})],
)
def test_a_restarted_host_honours_the_leases_that_it_granted(record, first_sleep, broken):
    def spoil(harness):
        records = harness.store.records
        if record != "kept":
            records["s1.bs.json"] = records["s1.bs.json"][: 30 if record == "torn" else 0]

    faults = fault("pause", "bs:s0", 26, 60), fault("kill", "bs:s1", 27, 1)
    harness = play(*faults, policy=Swap, sites=row_of_sites(3), cues=[(27.5, spoil)], judged=False)
    # With its record it waits for s0 to confirm. Without, it can only outlast the lease.
    assert {each.promise for each in judge(harness.record).violations} == broken
    assert radio(harness, "s0")[:5] == "zzzzA"
    assert radio(harness, "s1").index("z") == first_sleep


def test_a_restarted_guest_wakes_the_radio_whose_lease_it_has_forgotten():
    harness = play(fault("kill", "bs:s0", 22, 1))
    wakes = [call.time_s - START_S for call in harness.record.calls["s0"] if call.method == "wake"]
    assert wakes == pytest.approx([23 * 60, 30 * 60])  # The second is to confirm it to the host.
    assert radio(harness, "s0").endswith("z" * 14)


def test_after_a_radio_call_fails_the_lease_binds_until_one_succeeds(monkeypatch):
    wake = Plant.wake

    def stuck(self, site, now_s):
        if now_s < START_S + 3600:
            raise DeviceError("no answer")
        return wake(self, site, now_s)

    monkeypatch.setattr(Plant, "wake", stuck)
    harness = play(policy=Swap, sites=row_of_sites(3))
    sent = said(harness, "bs:s0", "handoff")
    assert 60 <= min(minute for minute, body in sent if body["kind"] == "release") <= 65
    assert radio(harness, "s0").index("A") == 4
    assert radio(harness, "s1").index("z") >= 6


@pytest.mark.parametrize("role", ["bs", "energy", "hypervisor"])
def test_a_silent_site_is_planned_around_and_never_made_a_host(role):
    class Greedy(Pair):
        def handoffs(self, now):
            return {"s1": now.candidates("s1")[0]}

    broken = fault("partition", f"{role}:s0", 22, 90, direction="out")
    harness = play(broken, policy=Greedy, sites=row_of_sites(3), steps=21)
    orders = said(harness, "controller:c1", "control/s1/bs")
    assert {body["host"] for minute, body in orders if 50 <= minute < 112} == {"s2"}
    assert orders[-1][1]["host"] == "s0"
    reasons = [plan["sites"]["s0"]["reason"] for _, plan in said(harness, "controller:c1", "plan")]
    assert f"silent: {role}" in reasons
