"""Play many seeds. A seed fixes the network, the faults and every random draw."""

import logging
import multiprocessing
import traceback
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from random import Random
from typing import NamedTuple

from enaam.controller.setup import ControllerSetup
from enaam.lab.chaos.checker import Violation, judge
from enaam.lab.chaos.harness import Harness
from enaam.lab.chaos.mix import random_faults
from enaam.lab.chaos.networks import first_steps, run_steps, small_network
from enaam.lab.faults.file import STANDBY_SUFFIX, Fault
from enaam.lab.trial import Trial
from enaam.model.errors import InputError
from enaam.scenario.loading.load import load_scenario
from enaam.scenario.scenario import Scenario

_BATCH = 20


class Outcome(NamedTuple):
    """The result of one seed: its faults, its violations and what it put to the test."""

    seed: int
    faults: tuple[Fault, ...]
    violations: list[Violation]
    exercised: Counter[str]


@dataclass(frozen=True)
class Campaign:
    """A chaos test of one policy over many seeds.

    Without a `scenario`, each seed has its own network. A `fault_file` replaces the random faults.
    """

    policy: str
    scenario: Path | None = None
    fault_file: Path | None = None

    def trial(self, seed: int) -> Trial:
        """The trial of a seed: its network, its faults and whether it has standby controllers."""
        scenario = self._user_scenario[0] if self.scenario else small_network(seed)
        trial = Trial(scenario, self.policy, seed, standby=Random(f"standby/{seed}").random() < 0.5)
        if self.fault_file:
            faults = replace(trial, standby=True).with_faults(self.fault_file).faults
            named = any(
                f.target.startswith("controller:") and STANDBY_SUFFIX in f.target for f in faults
            )
            return replace(trial, faults=faults, standby=trial.standby or named)
        return replace(trial, faults=random_faults(seed, scenario.network.timing, trial.parts()))

    def play(self, seed: int) -> Outcome:
        """Simulate one seed and check the promises.

        A crash or a logged error is a violation too.
        """
        trial, random = self.trial(seed), Random(f"rigging/{seed}")
        setups = self._user_scenario[1] if self.scenario else trial.setups()
        # Slow devices stay within the patience of a guest, which is a hundredth of a step.
        device_s = random.choice((0, 0, trial.scenario.network.timing.step_s / 600))
        harness = Harness(trial, setups, device_s, spoilt_share=random.choice((0, 0.1, 0.5)))
        try:
            with _logged_errors() as errors:
                violations, exercised = judge(harness.run())
        except InputError:
            raise
        except Exception:
            violations, exercised = [], Counter()
            errors.append(traceback.format_exc(limit=-3).strip())
        minute = (harness.recorder.time_s - trial.start_s) / 60
        violations += [Violation("An error", minute, text) for text in errors[:1]]
        return Outcome(seed, trial.faults, violations, exercised)

    def outcomes(self, seeds: range, jobs: int = 1) -> Iterator[Outcome]:
        """The outcome of each seed in order, played in `jobs` processes.

        The first is played in this process, so that bad input is reported once.
        """
        yield from map(self.play, seeds if jobs == 1 else seeds[:1])
        if jobs > 1:
            context = multiprocessing.get_context("spawn")
            with ProcessPoolExecutor(jobs, context, _init_worker, (replace(self),)) as pool:
                for first in range(1, len(seeds), jobs * _BATCH):
                    yield from pool.map(_play, seeds[first : first + jobs * _BATCH])

    @cached_property
    def _user_scenario(self) -> tuple[Scenario, Mapping[str, ControllerSetup]]:
        """The user's scenario and its trained controllers, which every seed shares."""
        whole = load_scenario(self.scenario)
        scenario, needed = first_steps(whole), run_steps(whole.network.timing)
        if len(scenario.run) < needed:
            raise InputError(
                f"{self.scenario}: chaos needs {needed} steps, and the run has "
                f"{len(scenario.run)}. Raise days."
            )
        return scenario, Trial(scenario, self.policy).setups()


@contextmanager
def _logged_errors() -> Iterator[list[str]]:
    """Collect the errors that are logged, since a policy may catch its own crash and only log it.

    Warnings are expected, and silenced.
    """
    errors: list[str] = []

    class Collector(logging.Handler):
        """Appends each record to `errors`."""

        def emit(self, record: logging.LogRecord) -> None:
            errors.append(self.format(record))

    log, collector = logging.getLogger("enaam"), Collector()
    level = log.level
    log.setLevel(logging.ERROR)
    log.addHandler(collector)
    try:
        yield errors
    finally:
        log.removeHandler(collector)
        log.setLevel(level)


_worker_campaign: list[Campaign] = []


def _init_worker(campaign: Campaign) -> None:
    _worker_campaign.append(campaign)


def _play(seed: int) -> Outcome:
    return _worker_campaign[0].play(seed)
