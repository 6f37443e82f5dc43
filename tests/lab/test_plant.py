from support import START_S, network_of, row_of_sites, scenario_of

from enaam.lab.plant.hardware import Plant
from enaam.lab.run.pace import PacedClock


def plant_and_steps(load=0.2):
    steps = []
    scenario = scenario_of(network_of(row_of_sites(3)), load, steps=3)
    return Plant(scenario, on_step=lambda _, rows: steps.append(rows)), steps


def test_a_prompt_command_counts_for_its_step_and_a_late_one_misses():
    plant, steps = plant_and_steps()
    plant.sleep("s0", START_S + 59, "s1", START_S + 1200)
    plant.sleep("s2", START_S + 61, "s1", START_S + 1200)
    plant.advance(START_S + 1800)
    assert [[row.host for row in rows] for rows in steps] == [
        ["s1", "s1", "s2"],
        ["s1", "s1", "s1"],
        ["s0", "s1", "s2"],
    ]


def test_users_whose_host_is_asleep_or_out_of_range_are_recorded_as_uncovered():
    plant, steps = plant_and_steps()
    plant.sleep("s0", START_S, "s2", START_S + 1200)
    plant.sleep("s1", START_S, "s0", START_S + 1200)
    plant.advance(START_S + 60)
    assert [row.host for row in steps[0]] == ["", "", "s2"]


def test_a_step_can_be_read_only_once_it_has_ended():
    plant, _ = plant_and_steps([[0.1], [0.2], [0.3]])
    assert plant.read_radio("s0", START_S + 1199)[1].share == 0.1
    assert plant.read_radio("s0", START_S + 1200)[1].share == 0.2


def test_a_sped_up_clock_keeps_its_speed_but_lingers_on_the_round(monkeypatch):
    clock, readings = PacedClock(START_S, 100.0, 600, 600), []
    for wall_s in (100.0, 100.6, 101.0, 103.0):
        monkeypatch.setattr("time.time", lambda wall_s=wall_s: wall_s)
        readings.append(round(clock.now() - START_S))
    assert readings == [0, 60, 600, 1800]
    assert round(clock.wall_s_until(START_S + 1830), 3) == 0.3
