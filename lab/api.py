"""The functions of the Python API."""

import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from enaam.controller.forecast.base import Forecaster
from enaam.controller.policies.base import Policy
from enaam.controller.policies.registry import DEFAULT
from enaam.lab import simulate as runner
from enaam.lab.ledger import STEPS, read_summary, reading
from enaam.lab.lockstep import share_out, simulate_shares
from enaam.lab.trial import Trial
from enaam.scenario.loading import load
from enaam.scenario.scenario import Scenario

PathArgument = str | PathLike[str]


@dataclass(frozen=True)
class Result:
    """A simulated run. `summary` is its summary.json, and `steps` its ledger."""

    summary: dict[str, Any]
    steps: pd.DataFrame

    @property
    def totals(self) -> pd.DataFrame:
        """Two rows: the baseline's totals and the policy's."""
        rows = [
            self.summary["baseline"],
            {"policy": self.summary["policy"]} | self.summary["totals"],
        ]
        return pd.DataFrame(rows).drop(columns="unrounded", errors="ignore").set_index("policy")


def load_scenario(path: PathArgument | None = None, *, days: float | None = None) -> Scenario:
    """Read a scenario file or, without a path, make the built-in demo."""
    return load.load_scenario(None if path is None else Path(path), days)


def simulate(
    scenario: Scenario,
    policy: str | type[Policy] = DEFAULT,
    *,
    forecaster: str | type[Forecaster] | None = None,
    seed: int = 0,
    faults: PathArgument | None = None,
    out: PathArgument | None = None,
) -> Result:
    """Play a scenario in virtual time, as `enaam simulate` does.

    Without `out`, nothing is left on disk.
    """
    trial = Trial(scenario, policy, seed, forecaster=forecaster)
    if faults is not None:
        trial = trial.with_faults(Path(faults))
    with tempfile.TemporaryDirectory(prefix="enaam-") as scratch:
        folder = Path(scratch if out is None else out)
        _play(trial, folder)
        return read_run(folder)


def read_run(folder: PathArgument) -> Result:
    """Read the folder that `simulate` or `run` wrote."""
    summary = read_summary(Path(folder))
    text = dict.fromkeys(("site", "host", "vms"), str)
    with reading(path := Path(folder, STEPS)):
        steps = pd.read_csv(path, dtype=text, keep_default_na=False)
        steps["time"] = pd.to_datetime(steps["time"], utc=True).dt.tz_convert(summary["timezone"])
    return Result(summary, steps)


def _play(trial: Trial, folder: Path) -> None:
    """Simulate in another thread, because a notebook already runs an event loop in this one."""
    interrupted = threading.Event()
    play = partial(runner.simulate, trial, folder, None)
    if len(shares := share_out(trial)) > 1:
        play = partial(simulate_shares, trial, shares, folder)
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(play, lambda _: interrupted.is_set()).result()
        finally:
            interrupted.set()
