import asyncio
import math
from random import Random
from typing import get_args

import pytest
from helpers.stage import Pair, fault, play, radio, rows, said
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, network_of, row_of_sites

from enaam.broker.bus import MemoryBus
from enaam.lab.chaos.mix import random_faults
from enaam.lab.faults.file import ActorId, FaultKind, dump_faults, load_faults, parts_of
from enaam.lab.faults.impair import impaired, pausable
from enaam.model.errors import InputError
from enaam.runtime.clock import VirtualClock, run_virtual
from enaam.scenario.ids import wire_id
from enaam.scenario.loading.load import load_scenario
from enaam.scenario.synthetic.masts import masts_scenario

NETWORK = network_of(row_of_sites(2))
PARTS = parts_of(NETWORK)


def heard(broken, count=1):
    """The seconds at which messages sent at second 0 leave bs:s0, and reach it."""

    async def main():
        clock, bus, times = VirtualClock(0.0), MemoryBus(), {"out": [], "in": []}
        link, _ = impaired(ActorId("bs", "s0"), [broken], bus, clock, 0.0, Random(0))
        for way, sender, receiver in (("out", link, bus), ("in", bus, link)):
            receiver.subscribe(way, lambda d: times[d.topic].append(round(clock.now())))
            for _ in range(count):
                sender.publish(way, b"")
        await asyncio.sleep(3600)
        return times["out"], times["in"]

    return run_virtual(main())


@pytest.mark.parametrize(
    ("broken", "out", "back"),
    [
        (fault("partition", "bs:s0", 0), [], []),
        (fault("partition", "site:*", 0, direction="in"), [0], []),
        (fault("partition", "bs:s0", 0, direction="out"), [], [0]),
        (fault("partition", "bs:s1", 0), [0], [0]),
        (fault("partition", "bs:s0", 1), [0], [0]),
        (fault("delay", "bs:s0", 0, 1, seconds=900), [900], [900]),
        (fault("duplicate", "bs:s0", 0), [0, 0], [0, 0]),
        (fault("kill", "broker", 0, 5), [], [0]),
        (fault("pause", "broker", 0, 5), [300], [0]),
    ],
)
def test_a_fault_on_a_link_does_what_it_says(broken, out, back):
    assert heard(broken) == (out, back)


def test_a_share_drops_or_reorders_that_share():
    assert 650 < len(heard(fault("drop", "bs:s0", 0, share=0.3), 1000)[0]) < 750
    late = heard(fault("delay", "bs:s0", 0, share=0.3, seconds=60), 1000)[0]
    assert len(late) == 1000
    assert 250 < late.count(60) < 350


def test_a_paused_task_stays_frozen_though_its_own_timeout_fires():
    async def main():
        clock, running, woke_s = VirtualClock(0.0), asyncio.Event(), []

        async def work():
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(asyncio.sleep(100), 10)
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(10):
                    await asyncio.sleep(100)
            woke_s.append(clock.now())

        running.set()
        task = asyncio.create_task(pausable(work(), running))
        await asyncio.sleep(15)
        running.clear()
        await asyncio.sleep(485)
        running.set()
        await task
        return woke_s

    assert run_virtual(main()) == [pytest.approx(500)]


@pytest.mark.parametrize("kind", ["kill", "pause"])
@pytest.mark.parametrize("target", ["bs:s0", "bs:s1", "site:s1"])
def test_a_stopped_agent_says_nothing_and_the_radio_wakes_by_its_timer(kind, target):
    harness = play(fault(kind, target, 22, 60))
    name = target.replace("site", "bs")
    assert not [minute for minute, _ in said(harness, name, "") if 22 < minute < 81.99]
    assert radio(harness, "s0")[:9] == "zzzAAAAAA"
    assert radio(harness, "s0").endswith("zzzzz")


@pytest.mark.parametrize(
    "broken",
    [
        fault("kill", "broker", 22, 60),
        fault("pause", "broker", 22, 60),
        fault("partition", "site:s1", 22, 60, direction="out"),
        fault("drop", "bs:s0", 22, 60),
        fault("delay", "site:s0", 22, 60, seconds=3700),
    ],
    ids=lambda broken: broken.kind,
)
def test_a_guest_that_cannot_renew_wakes_and_sleeps_again_afterwards(broken):
    sleep = radio(play(broken), "s0")
    assert (sleep[:9], sleep[-4:]) == ("zzzAAAAAA", "zzzz")


@pytest.mark.parametrize(
    "broken",
    [
        fault("duplicate", "broker", 0),
        fault("skew", "site:s0", 0, seconds=30),
        fault("skew", "site:s1", 0, seconds=-30),
        fault("skew", "controller:c1", 0, seconds=-30),
    ],
    ids=lambda broken: f"{broken.kind}-{broken.target}",
)
def test_duplicates_and_allowed_clock_error_cost_no_sleep(broken):
    assert radio(play(broken), "s0") == "z" * 18


def test_a_site_whose_clock_is_ahead_still_reports_the_step_that_ended():
    load = [[step / 100, 0.1] for step in range(18)]
    harness = play(fault("skew", "site:s1", 0, seconds=20), load=load)
    minute, report = said(harness, "bs:s1", "telemetry")[5]
    assert (minute, report["carried"]) == (pytest.approx(50 - 1 / 3), 0.14)


def test_a_controller_whose_clock_is_far_out_is_not_obeyed():
    harness = play(fault("skew", "controller:c1", 0, seconds=600))
    assert radio(harness, "s0") == "A" * 18
    assert harness.actors["bs:s0"].dropped["future"]


def test_when_a_host_fails_its_guest_is_awake_within_two_steps():
    harness = play(fault("site-down", "site:s1", 25.1, 54.9))
    assert radio(harness, "s1")[:10] == "AAA-----AA"
    assert [row.host for row in rows(harness, "s0")][:6] == ["s1", "s1", "s1", "", "s0", "s0"]
    assert "down" not in [body["radio"] for _, body in said(harness, "bs:s1", "telemetry")]


def test_when_commands_stop_every_site_goes_to_its_safe_state():
    class Frugal(Pair):
        def battery_floors(self, now, hosts, vms):
            return {"s1": 2000.0}

    load = [[0.1, 0.1]] * 3 + [[0.4, 0.6]] * 15
    harness = play(fault("kill", "controller:*", 5), policy=Frugal, load=load)
    assert radio(harness, "s0") == "z" * 6 + "A" * 12
    host = rows(harness, "s1")
    assert host[5].battery_wh == pytest.approx(2000)
    assert host[6].battery_wh < 1990
    assert host[5].edge_served < 0.3
    assert [row.edge_served for row in host[6:]] == pytest.approx([0.6] * 12)
    assert host[-1].vms.count < 27


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[[fault]\n", "Correct the TOML"),
        ("a = " + "[" * 5000, "Correct the TOML"),
        ("[fault]\nkind = 'kill'", r"\[\[fault\]\]"),
        ("[[faults]]\nkind = 'kill'", "unexpected 'faults'"),
        ("fault = [1]", "fault 1"),
        ("version = 2", "Upgrade"),
        ("#" * (2**20 + 1), "at most"),
        ("kind='crash', target='broker', at_minutes=1", "fault 1: kind: .*'kill'"),
        ("kind='kill', target='broker'", "at_minutes"),
        ("kind='kill', target='broker', at_minute=1", "at_minute: no such key"),
        ("kind='kill', target='broker', at_minutes=1, minutes=2", "no such key.*for_minutes"),
        ("kind='kill', target='broker', at_minutes=nan", "at_minutes"),
        ("kind='kill', target='broker', at_minutes=-1", "at_minutes"),
        ("kind='kill', target='broker', at_minutes=180", "ends at minute 180"),
        ("kind='kill', target='bs:s9', at_minutes=1", "nothing is called 'bs:s9'"),
        ("kind='kill', target='controller:c1-standby', at_minutes=1", "--standby"),
        ("kind='kill', target='broker', at_minutes=1, share=0.5", "share applies only"),
        ("kind='drop', target='broker', at_minutes=1, share=30", "share"),
        ("kind='delay', target='broker', at_minutes=1", "needs seconds"),
        ("kind='delay', target='broker', at_minutes=1, seconds=-1", "negative"),
        ("kind='skew', target='broker', at_minutes=1, seconds=1", "no clock"),
        ("kind='site-down', target='bs:s0', at_minutes=1", "site:SITE"),
    ],
    ids=lambda value: value[:60],
)
def test_a_bad_fault_file_gets_one_message_naming_it(tmp_path, text, words):
    path = tmp_path / "faults.toml"
    path.write_text(f"fault = [{{{text}}}]" if text.startswith("kind") else text)
    with pytest.raises(InputError, match=f"faults.toml: .*{words}"):
        load_faults(path, PARTS, 180)


def test_a_target_may_be_named_as_in_the_site_list(tmp_path):
    path, part = tmp_path / "faults.toml", ActorId("bs", wire_id("Città Studi"))
    path.write_text("[[fault]]\nkind='kill'\ntarget='site:Città Studi'\nat_minutes=1", "utf-8")
    assert load_faults(path, [part], 180)[0].names(part)


def test_a_missing_fault_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"none\.toml: No such file"):
        load_faults(tmp_path / "none.toml", PARTS, 180)


@given(st.integers(0, 10**9), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_any_mix_survives_a_fault_file_and_keeps_clocks_in_bounds(tmp_path_factory, seed, encoding):
    faults = random_faults(seed, NETWORK.timing, PARTS)
    path = tmp_path_factory.getbasetemp() / "mix.toml"
    path.write_text(dump_faults(faults), encoding, newline="\r\n")
    assert load_faults(path, PARTS, math.inf) == faults
    # At most one clock is far off, on purpose.
    far = [f for f in faults if f.kind == "skew" and abs(f.seconds) > NETWORK.timing.step_s]
    assert len(far) <= 1
    skews = [f for f in faults if f.kind == "skew" and f not in far]
    offsets_s = [0, *(sum(f.seconds for f in skews if f.names(p)) for p in PARTS)]
    assert max(offsets_s) - min(offsets_s) <= NETWORK.timing.clock_error_s


def test_the_example_files_fit_the_demo_and_show_every_kind():
    demos, kinds = {False: load_scenario(None), True: masts_scenario()}, set()
    for path in (ROOT / "deploy/faults").glob("*.toml"):
        demo = demos["--masts" in path.read_text()].network
        parts = parts_of(demo, standby="--standby" in path.read_text())
        kinds |= {fault.kind for fault in load_faults(path, parts, 1440)}
    assert kinds == set(get_args(FaultKind))
