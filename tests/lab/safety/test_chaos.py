import ast
import math
import shlex
from collections import Counter
from typing import get_args

import pytest
from support import ROOT, enaam, shared
from typer.testing import CliRunner

from enaam.cli.main import app
from enaam.lab.chaos.campaign import Campaign
from enaam.lab.faults.file import FaultKind
from enaam.protocols.fence import Fence
from enaam.protocols.handoff import guest
from enaam.protocols.handoff.host import Host
from enaam.protocols.handoff.station import Station


def remove_lease_expiry(monkeypatch):
    sleep = guest.Sleep
    monkeypatch.setattr(guest, "Sleep", lambda host, until_s: sleep(host, math.inf))
    remove_wait_for_confirmation(monkeypatch)  # By itself, that would keep S1.


def remove_epoch_check(monkeypatch):
    monkeypatch.setattr(Fence, "_replaced", lambda *_: False)


def remove_restart_rule(monkeypatch):
    monkeypatch.setattr(Station, "recover", lambda *_: None)


def remove_wait_for_confirmation(monkeypatch):
    def forget(host, now_s):
        return host._forget([key for key in host.grants if now_s >= host._ask_s(key)])

    monkeypatch.setattr(Host, "_ask_to_confirm", forget)


def first_failure(words, first_seed):
    """`first_seed` only shortens the search."""
    for outcome in Campaign("enaam").outcomes(range(first_seed, first_seed + 300)):
        if found := [v for v in outcome.violations if words in str(v)]:
            return outcome.seed, found[0]
    pytest.fail(f"no seed gave {words!r}")


@pytest.mark.parametrize(("policy", "seeds"), [("enaam", range(40)), ("enaam-plus", range(40, 60))])
def test_random_faults_break_no_promise(policy, seeds):
    outcomes = list(Campaign(policy).outcomes(seeds))
    assert [(o.seed, o.violations) for o in outcomes if o.violations] == []
    assert {fault.kind for o in outcomes for fault in o.faults} == set(get_args(FaultKind))
    exercised = sum((outcome.exercised for outcome in outcomes), Counter())
    for occasion in ("sleeps", "changes of epoch", "bad commands", "steps in the safe state"):
        assert exercised[occasion] >= len(seeds)
    assert exercised["commanded generator runs"] > 0
    assert bool(exercised["layers put to sleep"]) == (policy == "enaam-plus")
    assert exercised["handoffs after recovery"] >= len(seeds) / 2


@pytest.mark.parametrize("seed", [129, 201, 1475, 1519, 1870, 700259])
def test_control_returns_where_the_default_policy_has_little_reason_to_sleep(seed):
    """S6: after much missed work, with free energy, and after a refusal across a border."""
    assert Campaign("enaam-plus").play(seed).violations == []


@pytest.mark.parametrize("seed", [9106582, 9110380])
def test_vms_follow_the_load_after_a_wrong_clock_and_after_layers_that_woke_late(seed):
    assert Campaign("enaam-plus").play(seed).violations == []


@pytest.mark.parametrize("seed", [364, 888])
def test_a_site_that_fell_asleep_in_mid_step_needs_no_vms_for_the_load_that_it_had(seed):
    assert Campaign("enaam").play(seed).violations == []


@pytest.mark.parametrize(
    ("remove", "promise", "words", "first_seed"),
    [
        (remove_lease_expiry, "S1", "which is asleep", 6),
        (remove_lease_expiry, "S3", "no recent command", 22),
        (remove_epoch_check, "S4", "from a replaced controller", 3),
        (remove_wait_for_confirmation, "S7", "has confirmed", 0),
        (remove_restart_rule, "S1", "which is asleep", 47),
    ],
)
def test_removing_a_rule_makes_the_checker_fail(monkeypatch, remove, promise, words, first_seed):
    remove(monkeypatch)
    seed, violation = first_failure(words, first_seed)
    assert violation.promise == promise
    monkeypatch.undo()
    assert Campaign("enaam").play(seed).violations == []


def test_a_failure_prints_a_command_and_writes_a_file_that_replay_it(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    remove_lease_expiry(monkeypatch)
    seed, _ = first_failure("S1", 6)
    mine = tmp_path / f"chaos-{seed}.toml"
    mine.write_text("# trimmed by the user\n")
    first = CliRunner().invoke(app, f"chaos --policy enaam --seeds 1 --first-seed {seed}")
    command = shlex.split(first.output.partition("Replay: ")[2].splitlines()[0])
    assert command[-2:] == ["--faults", f"chaos-{seed}-2.toml"]
    again = CliRunner().invoke(app, command[1:])
    assert (first.exit_code, again.exit_code) == (1, 1)
    assert again.output == first.output
    assert mine.read_text() == "# trimmed by the user\n"


def test_a_crash_is_a_failure_with_its_cause(monkeypatch):
    monkeypatch.setattr(Station, "obey", lambda *_: 1 / 0)
    (violation,) = Campaign("enaam").play(0).violations
    assert "ZeroDivisionError" in violation.text


def test_an_error_that_a_policy_only_logs_is_a_failure(monkeypatch):
    monkeypatch.setattr("enaam.controller.policies.plus.energy.Energy.floors", lambda *_: 1 / 0)
    (violation,) = Campaign("enaam-plus").play(0).violations
    assert "ZeroDivisionError" in violation.text


def test_several_processes_give_the_same_report_as_one(tmp_path):
    arguments = ["chaos", "--policy", "enaam", "--seeds", "4"]
    done = enaam(*arguments, "--jobs", "2", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout == CliRunner().invoke(app, arguments).output
    assert "Seeds played: 4. Seeds with a violation: 0." in done.stdout


def test_a_policy_that_never_sleeps_is_called_out():
    result = CliRunner().invoke(app, "chaos --policy always-on --seeds 1")
    assert "No site slept" in result.output


def test_it_plays_a_scenario_of_the_user(tmp_path):
    policy = tmp_path / "quick.py"
    policy.write_text(
        "from enaam.controller.policies.paper.policy import Enaam\n"
        "class Quick(Enaam):\n    forecaster = 'last'\n"
    )
    outcome = Campaign(f"{policy}:Quick", shared("cases/milan/scenario.toml")).play(0)
    assert outcome.violations == []
    assert outcome.exercised["sleeps"] > 10


@pytest.mark.parametrize(
    "name", ["checker.py", "generators.py", "recovery.py", "timeline.py", "record.py"]
)
def test_the_checker_imports_nothing_of_the_agents(name):
    tree = ast.parse((ROOT / "lab/chaos" / name).read_text())
    modules = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    barred = ("enaam.agents", "enaam.protocols", "enaam.controller", "enaam.runtime")
    assert modules
    assert not [module for module in modules if module.startswith(barred)]
