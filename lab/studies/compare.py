"""Policies side by side on one scenario. docs/policies.md describes `comparison.json`."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from statistics import fmean
from typing import Any

from enaam.controller.policies.base import Policy
from enaam.controller.policies.registry import DEFAULT, RULES, find_policy, policy_name
from enaam.controller.setup import ControllerSetup
from enaam.lab.cores import WORTHWHILE_SITE_STEPS, Call, Send, core_count, run_all
from enaam.lab.ledger import check_free
from enaam.lab.lockstep import is_built_in
from enaam.lab.simulate import simulate
from enaam.lab.studies.bound import NAME as YARDSTICK
from enaam.lab.studies.bound import yardstick
from enaam.lab.totals import change_of
from enaam.lab.trial import Trial
from enaam.model.errors import InputError
from enaam.scenario.files import write_atomically
from enaam.scenario.notices import share_text
from enaam.scenario.scenario import Scenario

FORMAT_VERSION = 1
COMPARISON = "comparison.json"


def compare(
    scenario: Scenario,
    policies: Sequence[str | type[Policy]],
    out: Path,
    seed: int = 0,
    yardstick_s: float = 60.0,
    notify: Callable[[str], None] = lambda line: None,
    progress: Callable[[float], None] = lambda share: None,
    jobs: int | None = None,
) -> dict[str, Any]:
    """Play each policy into a subfolder of `out`. With no seconds there is no yardstick.

    The baseline `rules` is always played, after the others if it is not named. Built-in policies
    are played on up to `jobs` cores at once. `progress` is given the share of all that is played.

    The file is written after each run, so that a comparison cut short keeps what it has.
    """
    folders = _folders(policies, out)
    if (control := scenario.network.control).trial_seed is not None:
        notify("control.trial_seed is ignored, so that each policy controls every day.")
        control = control.model_copy(update={"trial_seed": None})
        scenario = replace(scenario, network=replace(scenario.network, control=control))
    comparison: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "enaam_version": metadata.version("enaam"),
        "status": "running",
        "simulated": True,
        "generated_traffic": scenario.generated_traffic,
        "name": scenario.network.name,
        "seed": seed,
        "currency": scenario.tariff.currency,
        "servers": any(site.server.present for site in scenario.network.sites.values()),
        "baseline": None,
        "runs": [],
        "yardstick": None,
    }
    shares_done = dict.fromkeys(folders, 0.0)

    def hear(folder: str, message: float | dict[str, Any]) -> None:
        if isinstance(message, float):
            shares_done[folder] = message
            return progress(fmean(shares_done.values()))
        comparison["baseline"] = message["baseline"]
        run = {"policy": message["policy"], "folder": folder, "totals": message["totals"]}
        comparison["runs"].append(run)
        comparison["runs"].sort(key=lambda run: list(folders).index(run["folder"]))
        return _write(comparison, out)

    is_large = len(scenario.network.sites) * len(scenario.run) >= WORTHWHILE_SITE_STEPS
    cores, waiting = core_count(jobs) if is_large else 1, dict[str, Call]()
    portable = replace(scenario, network=scenario.network.only(scenario.network.sites))
    for folder, policy in folders.items():
        notify(f"Playing {policy_name(policy)}.")
        trial = Trial(portable, policy, seed)
        # Fitted here, so that policies with the same LSTM share one training.
        job = Call(f"{__name__}:_play", (trial, trial.setups(notify), out / folder))
        if cores > 1 and is_built_in(trial):
            waiting[folder] = job
        else:
            job.run(partial(hear, folder))
    # The slowest first, so that it does not run alone at the end.
    order = sorted(waiting, key=lambda folder: folder != DEFAULT)
    run_all([waiting[name] for name in order], cores, lambda at, message: hear(order[at], message))
    if yardstick_s > 0:
        notify(f"Solving the clairvoyant yardstick, for about {yardstick_s:g} s at most.")
        comparison["yardstick"] = yardstick(scenario, out / YARDSTICK, yardstick_s, notify)
    comparison["status"] = "finished"
    _write(comparison, out)
    return comparison


def _play(send: Send, trial: Trial, setups: Mapping[str, ControllerSetup], out: Path) -> None:
    """A job that sends the share that it has played after each step, and then its summary."""
    steps = len(trial.scenario.run)
    send(simulate(trial, out, setups, lambda recorder: send(recorder.totals.steps / steps)))


def against_rules(comparison: dict[str, Any]) -> list[str]:
    """A sentence for each policy, on what it adds to a vendor's thresholds."""
    rules = next((run for run in comparison["runs"] if run["folder"] == RULES), None)
    others = [run for run in comparison["runs"] if run["folder"] not in (RULES, "always-on")]
    if rules is None:  # The comparison was cut short, or is from the first release.
        return []
    sentences = []
    for run in others:
        gap, share = change_of(run["totals"], rules["totals"], "cost")
        size = f"{abs(gap):.2f} {comparison['currency']}" if share is None else f"{abs(share):.1%}"
        ours, theirs = (share_text(each["totals"]["edge_served"]) for each in (run, rules))
        sentences.append(
            f"Against rules, {run['policy']} cost {size} {'less' if gap <= 0 else 'more'} and "
            f"served {ours}, where rules served {theirs}."
        )
    return sentences


def _folders(policies: Sequence[str | type[Policy]], out: Path) -> dict[str, str | type[Policy]]:
    """A subfolder for each policy. All that can be wrong is found before anything is played."""
    if not policies:
        raise InputError("there is nothing to compare. Name at least one policy.")
    folders: dict[str, str | type[Policy]] = {}
    for policy in dict.fromkeys([*policies, RULES]):
        find_policy(policy)
        folder = stem = re.sub(r"[^a-z0-9_-]", "_", policy_name(policy).lower())[:60]
        count = 1
        while folder in folders or folder == YARDSTICK:
            count += 1
            folder = f"{stem}-{count}"
        folders[folder] = policy
    if (out / COMPARISON).exists():
        raise InputError(f"{out} already holds a comparison. Give another --out, or remove it.")
    for folder in ("", YARDSTICK, *folders):
        check_free(out / folder)
    return folders


def _write(comparison: dict[str, Any], out: Path) -> None:
    write_atomically(out / COMPARISON, f"{json.dumps(comparison, indent=2)}\n".encode())
