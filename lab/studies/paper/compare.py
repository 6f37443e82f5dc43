"""The figures that the paper publishes, each beside the one measured here."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from enaam.lab.studies.paper.bench import CaseResult, Saving
from enaam.lab.studies.paper.experiments import (
    AS_WRITTEN,
    DETA_R,
    ENAAM,
    MIDDLE_SIZE,
    VARIANTS,
    VM_MAX_MB,
    Experiment,
    Study,
    Variant,
)

COLUMNS = ("Published", "Measured", "Against always-on", "Served")
# From "Performance Evaluation" in Dlamini et al. (2019). Pairs are for 5 and 10 MB.
_PROFILES = "4"
_RMSE = {"load": (0.037, 0.042, 0.048), "solar": (0.011, 0.016, 0.021)}
_SAVING = {"enaam": ("57%", "69%"), "deta-r": ("43%", "49%")}
_LAST_ETA = {
    "eta": {"enaam": ("0.4", "0.7"), "deta-r": ("none", "none")},
    "cluster-eta": {"enaam": ("0.6", "0.8"), "deta-r": ("0.1", "0.4")},
}
_MEAN_GAIN, _BEST_GAIN = "+9", {(ENAAM, 5.0): "+16", (DETA_R, 5.0): "over +16"}


class Line(NamedTuple):
    """One row of the table of published and measured results, as text."""

    result: str
    published: str
    measured: str
    against_always_on: str = ""
    served: str = ""


def comparison(study: Study) -> dict[str, list[Line]]:
    """The table's sections, by title."""
    half = "Largest eta that saves 50%"
    return {
        "Profiles, and forecast RMSE 1 / 2 / 3 slots ahead": list(_forecasts(study)),
        "One site, profile 1, eta 0: saving": list(_one_site(study)),
        f"{half}: one site": list(_last_eta(study, "eta")),
        f"{half}: clusters of {MIDDLE_SIZE}": list(_last_eta(study, "cluster-eta")),
        "Gain from clusters, in points": list(_gains(study)),
    }


def notes(study: Study) -> list[str]:
    """What a reader must know to read the table."""
    return [
        "All results are simulated, under the paper profile.",
        f"Load profiles: {study.load.origin}.",
        f"Solar profiles: {study.solar.origin}.",
        f"The policies use the {study.forecaster} forecaster. The seed is {study.seed}.",
        "Published and measured savings are against every site at peak power, the paper's "
        "baseline. Served is the share of edge work that met its deadline.",
        f"{ENAAM.name} runs at least the VMs that its forecast needs (Remark 2). "
        f"{AS_WRITTEN.name} is the search without that floor.",
    ]


def _forecasts(study: Study) -> Iterator[Line]:
    given = " (given)" * (study.load.raw is None)
    yield Line("Load profiles", _PROFILES, f"{study.load.count}{given}")
    for quantity, published in _RMSE.items():
        errors = [error for error in study.errors if error.quantity == quantity]
        title = quantity.capitalize()
        if not any(error[1:3] == ("profiles", "lstm") for error in errors):
            yield Line(f"{title} profiles, LSTM", _slashed(published), "not run")
        for _, data, name, rmse in errors:
            paper = _slashed(published) if (data, name) == ("profiles", "lstm") else ""
            what = f"{title} profiles" if data == "profiles" else f"Raw {quantity}"
            yield Line(
                f"{what}, {'LSTM' if name == 'lstm' else 'last value'}", paper, _slashed(rmse)
            )


def _one_site(study: Study) -> Iterator[Line]:
    for variant, mb in product(VARIANTS, VM_MAX_MB):
        day = study.curve("profile", variant, mb)[1].day
        published = _SAVING[variant.policy][VM_MAX_MB.index(mb)]
        yield Line(_name(variant, mb), published, *_percent(day))


def _last_eta(study: Study, experiment: Experiment) -> Iterator[Line]:
    """For each variant, the largest eta that saves 50%.

    The last two columns are those at that eta, or at eta 0 if there is none.
    """
    for variant, mb in product(VARIANTS, VM_MAX_MB):
        curve = study.curve(experiment, variant, mb)
        last = max((eta for eta in curve if curve[eta].day.against_peak >= 0.5), default=None)
        peak, *rest = _percent(curve[last or 0].day)
        measured = "none" if last is None else "any" if variant is DETA_R else f"{last:.1f}"
        published = _LAST_ETA[experiment][variant.policy][VM_MAX_MB.index(mb)]
        yield Line(_name(variant, mb), published, f"{measured} ({peak})", *rest)


def _gains(study: Study) -> Iterator[Line]:
    """The gains from clustering, in percentage points.

    The paper's mean gain sets clusters of all profiles against one site of profile 1.
    """
    alone, together = (
        [outcome for mb in VM_MAX_MB for outcome in study.curve(experiment, ENAAM, mb).values()]
        for experiment in ("eta", "cluster-eta")
    )
    yield _gain(f"{ENAAM.name}, mean over eta", _MEAN_GAIN, alone, together)
    alone, together = (
        [study.curve("size", ENAAM, mb)[size] for mb in VM_MAX_MB] for size in (1, MIDDLE_SIZE)
    )
    yield _gain(f"{ENAAM.name}, equal load, eta 0", "", alone, together)
    for variant, mb in product((ENAAM, DETA_R), VM_MAX_MB):
        curve = study.curve("size", variant, mb)
        best = max(curve.values(), key=lambda outcome: outcome.day.against_peak)
        published = _BEST_GAIN.get((variant, mb), "")
        yield _gain(f"{_name(variant, mb)}, best size", published, [curve[1]], [best])


def _gain(result: str, published: str, alone: list[CaseResult], together: list[CaseResult]) -> Line:
    before, after = (np.mean([outcome.day for outcome in x], axis=0) for x in (alone, together))
    peak, always_on, _ = (100 * (after - before)).round(1) + 0.0
    return Line(result, published, f"{peak:+.1f}", f"{always_on:+.1f}", f"{after[2]:.1%}")


def _name(variant: Variant, mb: float) -> str:
    return f"{variant.name}, {mb:g} MB"


def _percent(saving: Saving) -> list[str]:
    return [f"{share:.1%}" for share in saving]


def _slashed(rmse: tuple[float, ...]) -> str:
    return "/".join(f"{error:.3f}" for error in rmse)
