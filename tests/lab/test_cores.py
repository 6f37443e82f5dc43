"""Work that is spread over cores gives the files that one core gives."""

import json
from contextlib import closing
from dataclasses import replace
from random import Random

import pytest
from support import enaam, row_of_sites

from enaam.controller.forecast.pooled.forecaster import Pooled
from enaam.controller.policies.base import Policy
from enaam.lab import lockstep
from enaam.lab.cores import Call, Child, run_all
from enaam.lab.simulate import Simulation, simulate
from enaam.lab.studies import compare
from enaam.lab.trial import Recorder, Trial
from enaam.model.errors import InputError
from enaam.runtime.clock import run_virtual
from enaam.scenario import network
from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.synthetic.masts import masts_scenario
from enaam.scenario.synthetic.write import write_scenario

FILES = ("steps.csv", "network.csv", "summary.json")


def villages(days=0.5):
    """Three rows of six neighbours, far apart, listed in turn. Each row has two clusters."""
    sites = [
        replace(site, id=f"v{village}-{site.id}", lon=9.0 + village, capacity_per_hour=4000.0)
        for site in row_of_sites(6)
        for village in range(3)
    ]
    scenario = generated_scenario(sites, days, history_days=3)
    clusters = {
        f"c{village}{half}": tuple(f"v{village}-s{3 * half + n}" for n in range(3))
        for village in range(3)
        for half in range(2)
    }
    return replace(scenario, network=replace(scenario.network, find_clusters=clusters.copy))


def contents(folder):
    return [(folder / name).read_bytes() for name in FILES]


def test_a_network_falls_into_the_parts_that_nothing_joins():
    assert sorted(map(len, villages(0.1).network.separate_parts())) == [6, 6, 6]


def test_even_shares_give_the_ledger_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setattr(lockstep, "WORTHWHILE_SITE_STEPS", 1)
    monkeypatch.setattr(network, "CLUSTERS_PER_TURN", 1)
    trial = Trial(villages(), standby=True)
    shares = lockstep.share_out(trial, jobs=2)
    assert [len(share) for share in shares] == [3 * 9 + 6] * 2
    assert simulate(trial, tmp_path / "one")["totals"]["asleep_share"] > 0.1
    lockstep.simulate_shares(trial, shares, tmp_path / "two")
    assert contents(tmp_path / "two") == contents(tmp_path / "one")
    stopped = lockstep.simulate_shares(trial, shares, None, lambda it: it.totals.steps == 3)
    assert (stopped["status"], stopped["totals"]["steps"]) == ("stopped", 3)


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        (lambda: generated_scenario(16, 0.25, history_days=2), "enaam-plus"),
        (lambda: generated_scenario(9, 0.25, history_days=2), "rules"),
        (lambda: masts_scenario(0.5), "enaam-plus"),
    ],
)
def test_neighbours_dealt_out_at_random_give_the_ledger_of_one_process(tmp_path, scenario, policy):
    trial, random = Trial(scenario(), policy), Random(policy)
    owners = sorted({actor.id for actor in trial.parts()})
    place = {owner: random.randrange(3) for owner in owners}
    shares = [{actor for actor in trial.parts() if place[actor.id] == n} for n in range(3)]
    simulate(trial, tmp_path / "one")
    lockstep.simulate_shares(trial, shares, tmp_path / "three")
    assert contents(tmp_path / "three") == contents(tmp_path / "one")


def test_a_process_that_dies_leaves_a_failed_run_and_says_why(tmp_path, monkeypatch):
    monkeypatch.setattr(lockstep, "WORTHWHILE_SITE_STEPS", 1)
    trial, children = Trial(villages(0.1), "rules"), []
    monkeypatch.setattr(lockstep, "Child", lambda job: children.append(Child(job)) or children[-1])

    def kill(recorder):
        if recorder.totals.steps == 2:
            children[0]._process.kill()

    with pytest.raises(InputError, match="ended with code -9"):
        lockstep.simulate_shares(trial, lockstep.share_out(trial, jobs=2), tmp_path, kill)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["totals"]["steps"]) == ("failed", 2)


def test_a_child_ends_when_its_parent_has_gone():
    trial = Trial(villages(0.1), "rules")
    job = Call("enaam.lab.lockstep:_play", (trial, trial.parts()))
    with closing(Child(job)) as child:
        child._input.close()
        assert child._process.wait(timeout=60) == 0


def test_a_users_own_class_and_a_short_run_stay_in_this_process(monkeypatch):
    scenario = villages()
    assert len(lockstep.share_out(Trial(scenario), jobs=4)) == 1
    monkeypatch.setattr(lockstep, "WORTHWHILE_SITE_STEPS", 1)
    assert [len(lockstep.share_out(Trial(scenario), jobs)) for jobs in (4, 64)] == [4, 6]
    for own in ({"policy": Policy}, {"policy": "a.py:B"}, {"forecaster": Pooled}):
        assert len(lockstep.share_out(Trial(scenario, **own), jobs=4)) == 1


def test_a_comparison_is_the_same_on_two_cores_and_shows_its_progress(tmp_path, monkeypatch):
    monkeypatch.setattr(compare, "WORTHWHILE_SITE_STEPS", 1)
    scenario, shown = masts_scenario(0.25), []
    one, two = (
        compare.compare(
            scenario, ["enaam-plus"], tmp_path / str(jobs), 0, 0, print, shown.append, jobs
        )
        for jobs in (1, 2)
    )
    assert one == two == json.loads((tmp_path / "2/comparison.json").read_text())
    for policy in ("enaam-plus", "rules"):
        assert contents(tmp_path / "2" / policy) == contents(tmp_path / "1" / policy)
    assert shown[len(shown) // 2 :] == sorted(shown[len(shown) // 2 :])
    assert shown[-1] == 1


def test_the_command_takes_the_cores_by_itself(tmp_path):
    sites = [replace(site, lon=9.0 + n) for n, site in enumerate(row_of_sites(48))]
    path = write_scenario(generated_scenario(sites, 3, history_days=1), tmp_path)
    done = enaam("simulate", path, "--policy", "always-on", "--jobs", 2, "--out", tmp_path / "run")
    assert (done.returncode, "played in 2 processes" in done.stdout) == (0, True), done.stderr


def test_what_a_job_raises_reaches_the_parent():
    trial = Trial(villages(0.1), "nonsense")
    with pytest.raises(InputError, match="no policy 'nonsense'"):
        run_all([Call("enaam.lab.lockstep:_play", (trial, trial.parts()))] * 2, 2, print)
    with pytest.raises(RuntimeError, match="AttributeError"):
        run_all([Call("enaam.lab.lockstep:_play", (None, ()))] * 2, 2, print)


@pytest.mark.parametrize("scenario", [villages, masts_scenario])
def test_the_work_that_a_sealed_simulation_leaves_out_changes_nothing(tmp_path, scenario):
    trial = Trial(scenario(0.25))
    simulate(trial, tmp_path / "sealed")
    recorder = Recorder(trial, tmp_path / "whole", command="simulate")
    recorder.close(run_virtual(Simulation(recorder, trial.setups()).play(lambda _: None)))
    assert contents(tmp_path / "sealed") == contents(tmp_path / "whole")


def test_the_clusters_of_a_large_network_take_turns_to_learn(monkeypatch):
    monkeypatch.setattr(network, "CLUSTERS_PER_TURN", 2)
    trial, steps = Trial(villages(0.3)), []
    setups, learn = trial.setups(), Pooled._learn
    monkeypatch.setattr(Pooled, "_learn", lambda it: (steps.append(it._next), learn(it)))
    simulate(trial, None, setups)
    # Six clusters, each with a forecaster of load and one of sun.
    assert sorted(steps) == [34] * 4 + [35] * 4 + [36] * 4
