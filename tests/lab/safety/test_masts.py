"""Layers and generators in set pieces. `play` fails a test if any promise is broken."""

import pytest
from helpers.stage import fault, play, rows, said
from support import row_of_sites

from enaam.agents.generator import DID_NOT_START, GeneratorControl
from enaam.controller.policies.base import Policy
from enaam.lab.chaos.checker import judge
from enaam.model.battery import Battery
from enaam.model.generator import Generator
from enaam.model.radio import Layer, Radio

RADIO = Radio.of_layers([Layer(f"L{n}", s, 45.0, 60.0, 20.0) for n, s in enumerate((1, 2, 2))])


class OneLayer(Policy):
    forecaster, every_step = "last", True

    def awake_layers(self, now, hosts):
        return {"s0": 1}


class Shedding(OneLayer):
    def awake_layers(self, now, hosts):
        now.shedding.add("s0")
        return {"s0": 1}


def ordering(runs):
    class Orders(Policy):
        forecaster, every_step = "last", True

        def generator_runs(self, now):
            return {"s0": runs}

    return Orders


def off_grid(initial=0.7, **generator):
    battery = Battery(capacity_wh=1200, initial=initial)
    generator = Generator(rated_w=400, **generator)
    return row_of_sites(1, grid=False, pv_kwp=0.0, battery=battery, generator=generator)


def layers(harness):
    return "".join(str(row.layers) for row in rows(harness, "s0"))


def running(harness):
    return "".join("G" if row.generator_wh else "." for row in rows(harness, "s0"))


@pytest.mark.parametrize("target", ["controller:*", "broker", "bs:s0"])
def test_layers_sleep_with_no_neighbour_and_wake_when_commands_stop(target):
    harness = play(fault("kill", target, 35), policy=OneLayer, sites=row_of_sites(1, radio=RADIO))
    assert layers(harness).startswith("1111")
    assert layers(harness)[9:] == "3" * 9


@pytest.mark.parametrize(("policy", "awake"), [(OneLayer, "1111233"), (Shedding, "1111111")])
def test_a_site_wakes_layers_by_itself_when_the_rest_fill_unless_it_is_to_shed(policy, awake):
    load = [[0.1]] * 3 + [[0.9]] * 4
    harness = play(policy=policy, load=load, steps=7, sites=row_of_sites(1, radio=RADIO))
    assert layers(harness) == awake


def test_the_papers_policies_keep_every_layer_awake():
    assert layers(play(policy="deta-r", steps=6, sites=row_of_sites(1, radio=RADIO))) == "333333"


def test_a_commanded_run_ends_by_itself():
    harness = play(fault("kill", "energy:s0", 15), policy=ordering(True), sites=off_grid())
    assert running(harness) == "G" * 6 + "." * 12


def test_no_order_to_stop_prevents_a_start_or_cuts_the_minimum_run_short():
    harness = play(policy=ordering(False), sites=off_grid(0.22, min_run_minutes=50))
    # A run that began by itself is timed from the reading that shows it, a step later.
    assert running(harness).startswith(".GGGGGG.")


def test_left_alone_it_runs_from_one_threshold_to_the_other():
    harness = play(policy="rules", steps=30, sites=off_grid(0.22))
    last = running(harness).rindex("G")
    before, after = (row.battery_wh for row in rows(harness, "s0")[last - 1 : last + 1])
    assert running(harness)[: last + 1] == "." + "G" * last
    assert before < 0.8 * 1200 <= after


def test_in_quiet_hours_no_order_starts_it():
    harness = play(policy=ordering(True), steps=9, sites=off_grid(quiet_hours="23:00-01:00"))
    assert running(harness) == "......GGG"


def test_a_generator_that_does_not_start_is_a_steady_fault_until_it_runs():
    stuck = fault("start-fails", "energy:s0", 0, 60)
    harness = play(stuck, policy=ordering(True), steps=10, sites=off_grid())
    faults = [body.get("fault") for _, body in said(harness, "energy:s0", "telemetry")]
    assert running(harness) == "......GGGG"
    assert faults[:10] == [None] + [DID_NOT_START] * 6 + [None] * 3


def broken(harness):
    return {(v.promise, v.text.split("s0 ")[1][:13]) for v in judge(harness.record).violations}


def test_the_checker_sees_a_run_that_is_cut_short(monkeypatch):
    async def obey(control, order, *_, **__):
        if control._since_s:
            await control._device.stop()

    monkeypatch.setattr(GeneratorControl, "obey", obey)
    harness = play(policy=ordering(False), sites=off_grid(0.22, min_run_minutes=50), judged=False)
    assert broken(harness) == {("S8", "stopped after")}


def test_the_checker_sees_a_generator_that_is_kept_from_starting(monkeypatch):
    monkeypatch.setattr(Generator, "must_start", lambda *_: False)
    harness = play(policy=ordering(False), steps=4, sites=off_grid(0.22), judged=False)
    assert broken(harness) == {("S8", "did not start")}


@pytest.mark.parametrize(
    ("policy", "sites", "found"),
    [
        (ordering(True), off_grid(), ("S8", "runs on no re")),
        (OneLayer, row_of_sites(1, radio=RADIO), ("S3", "is keeping la")),
    ],
)
def test_the_checker_sees_a_timer_that_outlasts_its_command(monkeypatch, policy, sites, found):
    monkeypatch.setattr("enaam.agents.base.SiteAgent.until_s", property(lambda _: 2e9))
    harness = play(fault("kill", "site:s0", 15), policy=policy, sites=sites, judged=False)
    assert found in broken(harness)


@pytest.mark.parametrize("minutes", [90.5, 95, 100])
def test_layers_that_wake_late_give_no_false_load(minutes):
    faults = fault("kill", "controller:*", 5), fault("wake-fails", "bs:s0", 0, minutes)
    sites = row_of_sites(1, radio=RADIO)
    harness = play(*faults, policy=OneLayer, load=[[0.1]] * 13, steps=13, sites=sites)
    loads = [body.get("carried") for _, body in said(harness, "bs:s0", "telemetry")]
    assert layers(harness)[8] + layers(harness)[11] == "13"
    assert set(loads) == {None, 0.1}
