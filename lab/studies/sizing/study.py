"""Size the sites under each policy, and write the result. docs/sizing.md describes the files."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from enaam.controller.policies.registry import DEFAULT, RULES
from enaam.lab.cores import map_on_cores
from enaam.lab.studies.sizing import confirm, economics
from enaam.lab.studies.sizing.economics import Assumptions, Usage
from enaam.lab.studies.sizing.replay import Conditions, replay
from enaam.lab.studies.sizing.search import Evaluated, SearchResult, with_design
from enaam.lab.studies.sizing.year import DAYS, Year
from enaam.model.accounts import served_share
from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.scenario.files import csv_table, write_atomically
from enaam.scenario.series import Array

FORMAT_VERSION = 1
SIZING = "sizing.json"
# The slower one first, so that it does not run alone at the end.
POLICIES = DEFAULT, RULES
# Where each stage begins, as a share of the whole study's time.
_LEARN, _SEARCH, _CONFIRM = 0.0, 0.1, 0.45


def size(
    year: Year,
    sites: Sequence[str],
    assumed: Assumptions,
    confirm_days: int,
    cores: int = 1,
    progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Any]:
    """The content of `sizing.json` for these sites."""

    def stage(begin: float, end: float, function: str, calls: Sequence[Any]) -> list[Any]:
        name = f"{__package__}.{function}"
        return map_on_cores(name, calls, cores, lambda done: progress(begin + done * (end - begin)))

    cases = [(policy, site) for policy in POLICIES for site in sites]
    # On a sound grid, so that no step is dark and no layer is shed for want of energy.
    lit = {name: replace(s, grid=True, grid_max_w=None) for name, s in year.network.sites.items()}
    weeks = replace(year, outages=()).scenario(0, confirm.SAMPLE_DAYS, lit)
    played = stage(_LEARN, _SEARCH, "confirm:play_sample", [(weeks, each) for each in POLICIES])
    learnt = dict(zip(POLICIES, played, strict=True))
    given = {(p, site): confirm.conditions_of(year, site, learnt[p]) for p, site in cases}

    calls = [(given[case], year.rows(0, DAYS), assumed, case[0] == DEFAULT) for case in cases]
    found: dict[tuple[str, str], SearchResult]
    found = dict(zip(cases, stage(_SEARCH, _CONFIRM, "search:search", calls), strict=True))

    samples = confirm.samples_of(confirm_days)
    winners: dict[str, dict[str, Site]] = {policy: {} for policy in POLICIES}
    for policy, site in cases:
        design = found[policy, site].best.designs
        winners[policy][site] = with_design(year.network.sites[site], design)
    runs = [(year.scenario(*sample, winners[p]), p) for p in POLICIES for sample in samples]
    ledgers = iter(stage(_CONFIRM, 1.0, "confirm:play_sample", runs))
    policies = {}
    for policy in POLICIES:
        own = {sample: next(ledgers) for sample in samples}
        policies[policy] = {
            "served": _served(year, list(own.values())),
            "sites": {
                site: _site(year, given[policy, site], found[policy, site], assumed, own, policy)
                for site in sites
            },
        }
    return {
        "format_version": FORMAT_VERSION,
        "enaam_version": metadata.version("enaam"),
        "simulated": True,
        "generated_traffic": year.generated_traffic,
        "name": year.network.name,
        "currency": year.tariff.currency,
        "servers": any(site.server.present for site in year.network.sites.values()),
        "assumptions": assumed.model_dump(),
        "stated": sorted(assumed.model_fields_set),
        "confirm_days": confirm_days,
        "notices": list(year.notices),
        "policies": dict(reversed(policies.items())),
    }


def check_free(out: Path) -> None:
    """Raise `InputError` if the folder has a result that a sizing would overwrite."""
    if any((out / name).exists() for name in (SIZING, "report.html")):
        raise InputError(f"{out} already holds a result. Give another --out, or remove it.")


def write(sizing: Mapping[str, Any], out: Path) -> None:
    """Write `sizing.json`, and each policy's winners as columns of a site list."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        write_atomically(out / SIZING, f"{json.dumps(sizing, indent=1)}\n".encode())
        for policy, result in sizing["policies"].items():
            columns = "pv_kwp", "battery_capacity_wh", "battery_max_w", "generator_rated_w"
            with csv_table(out / f"sites-{policy}.csv", "site", *columns) as write_row:
                for site in result["sites"].values():
                    # A site list takes no power of 0, and an empty cell is the scenario's default.
                    best = site["best"] | {"battery_max_w": site["best"]["battery_max_w"] or None}
                    write_row([site["name"], *(best[column] for column in columns)])
    except OSError as error:
        raise InputError(f"cannot write in {out} ({error.strerror}). Give another --out.") from None


def _site(
    year: Year,
    given: Conditions,
    found: SearchResult,
    assumed: Assumptions,
    samples: Mapping[tuple[int, int], confirm.Sample],
    policy: str,
) -> dict[str, Any]:
    site, design = given.site, found.best.designs
    today, best = (_design(site, played, assumed) for played in (found.today, found.best))
    spent, saved = best["purchase"] - today["purchase"], today["yearly_cost"] - best["yearly_cost"]
    column, battery_wh = year.network.column[site.id], float(design.battery_wh[0])
    by_replay, by_agents = [], []
    for days, sample in samples.items():
        by_replay.append(replay(given, design, year.rows(*days), policy == DEFAULT))
        by_agents.append(confirm.usage_in(sample, column, given, year.rows(*days), battery_wh))
    sums = [np.sum(side, axis=0) for side in (by_replay, by_agents)]
    days_played = sum(length for _, length in samples)
    # The agents' year is the replay's, corrected by how they differ on the days that both played.
    corrected = np.array(found.best.year) + (sums[1] - sums[0]) * DAYS / days_played
    agents_year = Usage(*np.maximum(corrected, 0.0))._replace(grid_cost=corrected[1])
    return {
        "name": site.name or site.id,
        "today": today,
        "best": best,
        "payback_years": round(spent / saved, 2) if spent > 0 and saved > 0 else None,
        "designs_tried": found.tried,
        "at_edge": found.at_edge,
        "confirmed": {
            name: {
                "running_cost": _rounded(economics.running_cost(site, used)),
                "fuel_l": _rounded(used.fuel_l),
                "uptime": round(1 - float(used.dark_h[0]) / (24 * days_played), 6),
                "lifetime_cost": _rounded(economics.lifetime_cost(site, design, whole, assumed)),
            }
            for name, used, whole in (
                ("replay", Usage(*sums[0]), found.best.year),
                ("agents", Usage(*sums[1]), agents_year),
            )
        },
        "chart": {
            "pv_kwp": found.pv_kwp.tolist(),
            "battery_wh": found.battery_wh.tolist(),
            "lifetime_cost": [
                [None if np.isnan(c) else round(c) for c in row] for row in found.costs.tolist()
            ],
        },
    }


def _design(site: Site, played: Evaluated, assumed: Assumptions) -> dict[str, Any]:
    design, used = played.designs, played.year
    return {
        "pv_kwp": _rounded(design.pv_kwp, 3),
        "battery_capacity_wh": _rounded(design.battery_wh),
        "battery_max_w": _rounded(design.battery_w),
        "generator_rated_w": _rounded(design.generator_w),
        "purchase": _rounded(economics.purchase(site, design, assumed)),
        "yearly_cost": _rounded(economics.yearly_cost(site, design, used, assumed)),
        "lifetime_cost": _rounded(played.cost),
        "uptime": _rounded(played.uptime, 6),
        "fuel_l": _rounded(used.fuel_l),
        "generator_hours": _rounded(used.generator_h),
        "grid_kwh": _rounded(used.grid_wh / 1000),
    }


def _served(year: Year, samples: Sequence[confirm.Sample]) -> float:
    """The share of the network's work that the agents served."""
    weights = np.array(list(year.network.weight.values()))
    served, servable = np.sum([confirm.work_in(sample) for sample in samples], axis=0) @ weights
    return served_share(float(served), float(servable))


def _rounded(one: Array, digits: int = 2) -> float:
    return round(float(one[0]), digits) + 0.0
