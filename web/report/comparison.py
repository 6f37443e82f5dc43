"""What the report of a comparison says."""

import json
from pathlib import Path
from typing import Any

from pydantic import Field

from enaam.controller.policies.registry import RULES
from enaam.lab.ledger import SUMMARY, reading
from enaam.lab.studies.compare import COMPARISON, FORMAT_VERSION, against_rules
from enaam.lab.totals import work_name
from enaam.model.errors import InputError
from enaam.scenario.notices import share_text
from enaam.web import answer
from enaam.web.report.run import (
    about,
    axis_note,
    cards,
    course_series,
    figure_rows,
    listed,
    local_times_s,
    outage_warnings,
    settings_rows,
)
from enaam.web.report.run_files import Course, StoredModel, StoredTotals, load_course, load_summary

BASELINE = "always-on"
MAX_LINES = 8

_FOLDER = r"^[a-z0-9_-]+$"


class ComparedRun(StoredModel):
    """One policy's entry in `comparison.json`. `folder` has its ledger."""

    policy: str
    folder: str = Field(pattern=_FOLDER)
    totals: StoredTotals


class Bound(StoredModel):
    """A proven lower bound on the cost of serving the share `edge_served` of the edge work."""

    cost: float
    edge_served: float


class Yardstick(StoredModel):
    """The clairvoyant schedule's totals and the bound, each None if it was not found."""

    policy: str
    folder: str | None = Field(pattern=_FOLDER)
    totals: StoredTotals | None
    bound: Bound | None


class Comparison(StoredModel):
    """What the report reads of `comparison.json`."""

    enaam_version: str
    status: str
    generated_traffic: bool
    name: str
    currency: str
    baseline: StoredTotals
    runs: list[ComparedRun] = Field(min_length=1)
    yardstick: Yardstick | None


def describe_comparison(folder: Path) -> dict[str, Any]:
    """The variables of the comparison's template, read from its folder."""
    comparison, versus_rules = _load(folder / COMPARISON)
    baseline, currency, first = comparison.baseline, comparison.currency, comparison.runs[0]
    summary = load_summary(folder / first.folder)
    course = load_course(folder / first.folder, summary.step_s)
    with reading(folder / first.folder / SUMMARY):
        target = summary.service_target
    policies = [run for run in comparison.runs if run.folder != BASELINE]
    policies.sort(key=lambda run: run.folder != RULES)
    best, why = _best(
        [run for run in policies if run.folder != RULES] or policies or [first], target
    )
    entries = [*policies, *_yardstick_entry(comparison.yardstick)]
    names = [BASELINE, *(entry.policy for entry in entries)]
    columns = [baseline, *(entry.totals for entry in entries)]
    lines = [_line(BASELINE, course, summary.step_s, "baseline_")]
    for entry in sorted(entries, key=lambda each: each is not best)[:MAX_LINES]:
        own = load_course(folder / entry.folder, summary.step_s)
        lines.append(_line(entry.policy, own, summary.step_s, ""))
    warnings = outage_warnings(best.policy, best.totals, baseline)
    if comparison.status != "finished":
        warnings.insert(0, "The comparison was cut short, or is still going.")
    return {
        "summary": summary,
        "title": f"{comparison.name}: comparison",
        "generated": comparison.generated_traffic,
        "version": comparison.enaam_version,
        "headline": answer.headline(best.policy, best.totals, baseline, currency, summary.servers),
        "about": f"{why} {about(summary, course.start, course.steps) if course.start else ''}",
        "cards": cards(summary, best.totals, baseline, target),
        "warnings": warnings,
        "names": names,
        "rows": [cards(summary, totals, baseline, target) for totals in columns],
        "best": 1 + entries.index(best) if best in entries else 0,
        "remarks": versus_rules + _remarks(comparison.yardstick, currency),
        "figures": figure_rows(columns, summary),
        "axis": axis_note(course, summary.step_s),
        "notices": summary.notices,
        "settings": settings_rows(summary),
        "data": {
            "currency": currency,
            "work": work_name(summary.servers).capitalize(),
            "lines": lines,
        },
    }


def _load(path: Path) -> tuple[Comparison, list[str]]:
    """The comparison, and its sentences on each policy against `rules`."""
    with reading(path):
        raw = json.loads(path.read_bytes())
        if (version := raw["format_version"]) == FORMAT_VERSION:
            return Comparison.model_validate(raw), against_rules(raw)
    raise InputError(f"{path} has format version {version}. Upgrade enaam to read it.")


def _best(policies: list[ComparedRun], target: float) -> tuple[ComparedRun, str]:
    """The cheapest policy that met the target, else the one that served most, and a reason.

    The cheapest of all could win by dropping work.
    """
    goal = f"the service target of {share_text(target)}"
    if len(policies) == 1:
        return policies[0], ""
    if enough := [each for each in policies if each.totals.edge_served >= target]:
        best = min(enough, key=lambda each: each.totals.cost)
        return best, f"Leaving the baselines aside, it is the cheapest policy that met {goal}."
    best = max(policies, key=lambda each: each.totals.edge_served)
    return best, f"Leaving the baselines aside, no policy met {goal}. This one came closest."


def _yardstick_entry(yardstick: Yardstick | None) -> list[ComparedRun]:
    if not (yardstick and yardstick.totals and yardstick.folder):
        return []
    name = f"{yardstick.policy} (yardstick)"
    return [ComparedRun(policy=name, folder=yardstick.folder, totals=yardstick.totals)]


def _remarks(yardstick: Yardstick | None, currency: str) -> list[str]:
    found = []
    if yardstick and yardstick.totals:
        found.append(
            "The yardstick knows the whole run in advance, which no controller can. "
            "It is not a proven bound."
        )
    if yardstick and (bound := yardstick.bound):
        found.append(
            f"Proven bound: no plan that covers every site and serves "
            f"{share_text(bound.edge_served)} costs under {bound.cost:,.2f} {currency}."
        )
    return found


def _line(name: str, course: Course, step_s: float, prefix: str) -> dict[str, Any]:
    series = course_series(course, step_s, prefix) | {"cost": course.sums[f"{prefix}cost"]}
    rounded = {key.removeprefix(prefix): listed(values, 3) for key, values in series.items()}
    return {"name": name, "time_s": local_times_s(course, step_s), **rounded}
