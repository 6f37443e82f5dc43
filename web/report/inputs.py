"""The page of `enaam check --plot`: a typical day and the whole span of each series."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from enaam.scenario.loading.check import Inputs, ReadSeries
from enaam.scenario.notices import Findings, count
from enaam.scenario.readers.sun.daylight import sun_heights
from enaam.scenario.series import DAY_S, Array, Series, clock_s

MAX_LINES = 6
MAX_POINTS = 2000


def describe_inputs(path: Path | None, inputs: Inputs, findings: Findings) -> dict[str, Any]:
    """The variables of the template `inputs.html`."""
    charts = [_chart(name, each, inputs) for name, each in inputs.series.items()]
    problems = list(dict.fromkeys(findings.problems))
    return {
        "title": path.name if path else "The built-in demo",
        "generated": inputs.generated,
        "headline": f"{count(len(problems), 'problem')} with the files"
        if problems
        else "How the files were read",
        "about": f"Times are in {inputs.timezone}. A break in a line is a gap.",
        "warnings": problems,
        "notices": list(dict.fromkeys(findings.notices)),
        "facts": list(dict.fromkeys(findings.facts)),
        "charts": charts,
        "data": charts,
    }


def _chart(name: str, read: ReadSeries, inputs: Inputs) -> dict[str, Any]:
    series = read.series
    local_s = clock_s(series.starts_s, inputs.timezone)
    shown = np.unique(np.linspace(0, len(series.names) - 1, MAX_LINES).round().astype(int))
    columns = {series.names[at] or name: series.values[:, at] for at in shown}
    day = _typical_day(local_s, columns, series.row_s)
    chart: dict[str, Any] = {
        "id": name,
        "label": read.label,
        "unit": read.unit,
        "hint": f"{len(shown)} of {len(series.names):,} are shown."
        * (len(shown) < len(series.names)),
        "day": day,
        "span": [_span(label, local_s, values) for label, values in columns.items()],
    }
    if name == "solar":
        chart["sun"] = _sun(series, local_s, inputs, day)
    return chart


def _typical_day(
    local_s: Array, columns: Mapping[str, Array], row_s: float
) -> list[dict[str, Any]]:
    """Each column's mean at each time of day."""
    length_s = min(max(row_s, 900), DAY_S)
    part = (local_s % DAY_S // length_s).astype(np.int64)
    parts, lines = int(np.ceil(DAY_S / length_s)), []
    for label, values in columns.items():
        known = ~np.isnan(values)
        counts = np.bincount(part[known], minlength=parts)
        means = np.bincount(part[known], values[known], parts) / np.where(counts, counts, np.nan)
        # The last value is repeated, so that its step is drawn to midnight.
        lines.append(
            _line(label, np.linspace(0, parts * length_s, parts + 1), np.append(means, means[-1]))
        )
    return lines


def _span(label: str, local_s: Array, values: Array) -> dict[str, Any]:
    """A whole column. A long one is shown by the lowest and the highest value of each stretch."""
    if (rows := -(-2 * len(values) // MAX_POINTS)) <= 2:
        return _line(label, local_s, values)
    table = np.append(values, np.full(-len(values) % rows, np.nan)).reshape(-1, rows)
    extremes = np.column_stack([np.fmin.reduce(table, axis=1), np.fmax.reduce(table, axis=1)])
    return _line(label, np.repeat(local_s[::rows], 2), extremes.ravel())


def _sun(
    series: Series, local_s: Array, inputs: Inputs, day: list[dict[str, Any]]
) -> dict[str, Any]:
    """The sun's height over a typical day, scaled to the output, which should follow it."""
    height = np.maximum(sun_heights(series, inputs.place), 0)
    top = max(value or 0.0 for line in day for value in line["values"])
    (line,) = _typical_day(local_s, {"The sun's height": height}, series.row_s)
    scale = top / (max(value or 0.0 for value in line["values"]) or 1.0)
    return line | {"values": [value and round(value * scale, 5) for value in line["values"]]}


def _line(label: str, times_s: Array, values: Array) -> dict[str, Any]:
    shown = [float(f"{value:.5g}") if np.isfinite(value) else None for value in values.tolist()]
    return {"name": label, "time_s": times_s.tolist(), "values": shown}
