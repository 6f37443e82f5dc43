"""Which cases the paper's figures need, and the playing of them all."""

import math
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import product
from typing import Literal, NamedTuple

import joblib
import numpy as np

from enaam.controller.forecast.lstm import Lstm
from enaam.lab.studies.paper import forecasts
from enaam.lab.studies.paper.bench import Bench, Case, CaseResult, solar_w
from enaam.lab.studies.paper.day import Profiles

Experiment = Literal["profile", "eta", "size", "cluster-eta"]

SITES = 24
VM_MAX_MB = (5.0, 10.0)
ETAS = tuple(tenth / 10 for tenth in range(11))
SIZES = tuple(range(1, 11))
MIDDLE_SIZE = 6
RANDOM_COPIES = 8
MAX_WORKERS = 8


class Variant(NamedTuple):
    """A policy as the figures name it. With `vm_floor`, it runs the VMs that its forecast needs."""

    name: str
    policy: str
    vm_floor: bool


ENAAM = Variant("ENAAM", "enaam", True)
AS_WRITTEN = Variant("ENAAM as written", "enaam", False)
DETA_R = Variant("DETA-R", "deta-r", False)
VARIANTS = (ENAAM, AS_WRITTEN, DETA_R)


class Measurement(NamedTuple):
    """One point of a figure.

    `x` is the experiment's variable: a profile's number from 1, eta, or a cluster's size.
    """

    experiment: Experiment
    variant: Variant
    vm_max_mb: float
    x: float


@dataclass(frozen=True)
class Study:
    """The inputs and the results of all the paper's experiments."""

    load: Profiles
    solar: Profiles
    seed: int
    forecaster: str
    errors: list[forecasts.Error]
    cases: dict[Measurement, Case]
    outcomes: dict[Measurement, CaseResult]

    def curve(self, experiment: Experiment, variant: Variant, mb: float) -> dict[float, CaseResult]:
        """One experiment's results by `x`, for a variant whose VMs take at most `mb` MB."""
        wanted = (experiment, variant, mb)
        return {point.x: found for point, found in self.outcomes.items() if point[:3] == wanted}


def run_study(
    load: Profiles,
    solar: Profiles,
    seed: int,
    say: Callable[[str], None],
    progress: Callable[[float], None],
) -> Study:
    """Fit and score the forecasters, and play every case.

    `progress` gets the share of the simulations that is done.
    """
    sun_w = solar_w(solar.day)
    load_forecaster = forecasts.fit("load", load.day, seed, say)
    solar_forecaster = forecasts.fit("solar", sun_w, seed, lambda line: None)
    lstm = isinstance(load_forecaster, Lstm)
    errors = forecasts.errors("load", load, seed, lstm)
    errors += forecasts.errors("solar", solar, seed, lstm)
    bench = Bench(load.day, sun_w, load_forecaster, solar_forecaster, seed)
    cases = dict(plan(load.count, solar.count, seed))
    played = _play_all(bench, list(dict.fromkeys(cases.values())), progress)
    outcomes = {point: played[case] for point, case in cases.items()}
    return Study(load, solar, seed, "lstm" if lstm else "seasonal", errors, cases, outcomes)


def _play_all(
    bench: Bench, cases: list[Case], progress: Callable[[float], None]
) -> dict[Case, CaseResult]:
    """Play the cases in parallel. On Ctrl-C, this process ends the workers without warnings."""
    played, done, total = {}, 0, sum(len(case.sites) for case in cases)
    pool = joblib.Parallel(
        min(joblib.cpu_count(), MAX_WORKERS),
        return_as="generator",
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module="joblib.parallel")
        with closing(pool(joblib.delayed(bench.play)(case) for case in cases)) as results:
            for case, outcome in zip(cases, results, strict=True):
                played[case] = outcome
                done += len(case.sites)
                progress(done / total)
    return played


def plan(loads: int, suns: int, seed: int) -> Iterator[tuple[Measurement, Case]]:
    """Every point of every figure, for so many load profiles and solar profiles."""
    dealt = {size: deal(size, loads, suns, seed) for size in (*SIZES, MIDDLE_SIZE)}
    for variant, mb in product(VARIANTS, VM_MAX_MB):
        # ENAAM does the same at each of many equal sites. DETA-R is random, and needs a mean.
        copies = RANDOM_COPIES if variant is DETA_R else 1
        setups: list[tuple[Experiment, float, float, int, tuple[tuple[int, int], ...]]] = [
            *(("profile", load + 1, 0.0, 1, ((load, 0),) * copies) for load in range(loads)),
            *(("eta", eta, eta, 1, ((0, 0),) * copies) for eta in ETAS),
            *(("size", size, 0.0, size, dealt[size]) for size in SIZES),
            *(("cluster-eta", eta, eta, MIDDLE_SIZE, dealt[MIDDLE_SIZE]) for eta in ETAS),
        ]
        for experiment, x, eta, size, sites in setups:
            weight = 0.0 if variant is DETA_R else eta  # Its rule has no eta, so one run serves.
            case = Case(variant.policy, variant.vm_floor, mb, weight, size, sites)
            yield Measurement(experiment, variant, mb, x), case


def deal(size: int, loads: int, suns: int, seed: int) -> tuple[tuple[int, int], ...]:
    """Random profiles for at least SITES sites, which fill whole clusters.

    Every load profile is dealt equally often, so that all sizes face the same mean load.
    """
    whole = math.lcm(size, loads)
    count = math.ceil(SITES / whole) * whole
    random = np.random.default_rng([seed, size])
    drawn = random.permutation(count) % loads, random.integers(suns, size=count)
    return tuple(zip(drawn[0].tolist(), drawn[1].tolist(), strict=True))
