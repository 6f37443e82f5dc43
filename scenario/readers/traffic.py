"""Traffic exports: wide and long tables, Telecom Italia's files, and 3GPP performance files.

A wide table has a column for each site. A long one has a row for each site and time.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.ids import Names, clean_name
from enaam.scenario.keys import TrafficKeys
from enaam.scenario.notices import Findings, count, quote, some
from enaam.scenario.readers.pm import LOAD_COUNTER
from enaam.scenario.readers.pm_series import read_pm_files
from enaam.scenario.readers.site_list import SITE_HEADERS
from enaam.scenario.readers.tables.assemble import (
    assemble,
    fill_gaps,
    find_files,
    label_of,
    merge,
    span,
)
from enaam.scenario.readers.tables.cells import find_column, is_number, key
from enaam.scenario.readers.tables.clock import Source
from enaam.scenario.readers.tables.readings import read_rows, report_unused
from enaam.scenario.readers.tables.shape import TableShape, find_shape
from enaam.scenario.readers.tables.table import open_table
from enaam.scenario.readers.tables.text import first_character
from enaam.scenario.series import Series, local

_RATE = re.compile(r"[kmgt]?(bps|bit/s|b/s)\b|\berl(ang)?s?\b|throughput")
_LOAD = re.compile(r"\b(load|utili[sz]ation|util|usage|auslastung|prb\w*)\b")
_UNITS = {
    "volume": "the volume of each row",
    "rate": "a rate",
    "percent": "percent of full load",
    "share": "a share of full load",
}


@dataclass(frozen=True)
class Traffic:
    """A traffic series with a column for each site, still in the files' own `unit`.

    `unit` is `volume` (per row), `rate`, `percent` or `share`. `label` names the files, for
    messages.
    """

    series: Series
    unit: str
    label: str

    def load_per_value(self, capacity_per_hour: float) -> float:
        """The factor from the series' values to load, for a radio of this capacity."""
        if self.unit == "volume":
            return 3600 / self.series.row_s / capacity_per_hour
        return {"rate": 1 / capacity_per_hour, "percent": 0.01, "share": 1.0}[self.unit]


def read_traffic(
    folder: Path, keys: TrafficKeys, timezone: str, sites: Sequence[str] | None, findings: Findings
) -> Traffic:
    """Read the files of `[traffic]` into one series, and fill its short gaps.

    It has a column for each of `sites`, in their order, or with None for every site in the files.
    """
    paths = find_files(folder, keys.file)
    source, label = Source("traffic", keys, ZoneInfo(timezone), findings), label_of(paths)
    names = None if sites is None else Names(sites)
    if first_character(paths[0]) == "<":
        series, hint = read_pm_files(paths, source, names), "percent"
    else:
        tables = [(path, *_read_table(path, keys, source, names)) for path in paths]
        parts = [(path, part) for path, part, _, _ in tables if part]
        if not parts:
            raise InputError(
                f"{paths[0]} has traffic for {some(tables[0][3])}, and the sites file names "
                f"{some(sites or ())}. Use the same names in both, or set traffic.site_column "
                "or sites.site_column."
            )
        if len(hints := {hint for _, _, hint, _ in tables}) > 1 and not keys.unit:
            raise InputError(f"{label}: the headers name different units. Set traffic.unit.")
        series, hint = merge(parts, source), hints.pop()
    if sites is not None:
        series = _in_order(series, sites, paths[0])
    unit = keys.unit or _unit(hint, series)
    _check_values(series, unit, label, timezone, findings)
    findings.facts.append(
        f"{label}: {count(len(series.names), 'site')}, as {_UNITS[unit]}, {span(series, timezone)}"
    )
    return Traffic(fill_gaps(series, label, source), unit, label)


def _read_table(
    path: Path, keys: TrafficKeys, source: Source, names: Names | None
) -> tuple[Series | None, str, list[str]]:
    """The series, unless it has none of the sites; a hint of its unit; some names in the file."""
    shape = find_shape(open_table(path, keys, source.findings), keys.time_column)
    site_column = find_site_column(shape, keys.site_column, names, SITE_HEADERS)
    if site_column is None:
        if keys.column:
            raise InputError(
                f"{path} has no column known to name sites, so traffic.column has no effect. "
                f"Remove it, or set traffic.site_column to one of {some(shape.header, 12)}."
            )
        columns = wide_columns(shape, names)
        seen = [name for i, name in enumerate(shape.header) if i not in shape.taken]
        if not columns:
            return None, "", seen
        unused = [name for name in seen if names and name and not names.find(name)]
        report_unused(path, unused, source.findings)
        readings = read_rows(shape, columns, source.findings)
        hint = "".join(re.findall(r"[(\[].*[)\]]$", shape.header[columns[0]]))
        source.findings.facts.append(f"{path.name}: a column for each site")
    else:
        country = find_column(shape.header, ["countrycode"])
        columns = [_value_column(shape, keys.column, (site_column, country))]
        keep = names.find if names else bool
        readings = read_rows(shape, columns, source.findings, site_column, keep, country)
        hint, seen = shape.header[columns[0]], list(dict.fromkeys(shape.sample(site_column)))
        if not readings.sites:
            return None, "", seen
        source.findings.facts.append(
            f"{path.name}: sites from {quote(shape.header[site_column])}, values from {quote(hint)}"
            + ("" if country is None else ", summed over country codes")
        )
    hint += "%" * any("%" in cell for cell in shape.sample(columns[0]))
    return assemble(readings, source), _hint(hint), seen


def find_site_column(
    shape: TableShape, stated: str | None, names: Names | None, known: Sequence[str]
) -> int | None:
    """The column that names each row's site in a long table, or None for a wide table.

    `stated` is the user's choice, and `known` lists the keys of headings that such a column often
    has.
    """
    if stated:
        return shape.table.named_column(shape.header, stated, "site_column")
    if len(shape.header) > 200:
        return None
    free = [i for i, name in enumerate(shape.header) if i not in shape.taken and shape.sample(i)]
    # A wide table may well have a site that is called Station.
    free = [i for i in free if not (names and names.find(shape.header[i]))]
    titled = [i for name in known for i in free if key(shape.header[i]) == name]
    titled = [
        i for i in titled if not all(is_number(c) and not c.isdecimal() for c in shape.sample(i))
    ]
    texts = [i for i in free if not shape.is_numeric(i)]
    matching = [i for i in titled + texts if names and any(map(names.find, shape.sample(i)))]
    is_narrow = names is None and len(shape.value_columns()) == 1
    return next(iter(matching + titled + texts * is_narrow), None)


def wide_columns(shape: TableShape, names: Names | None) -> list[int]:
    """The columns of a wide table headed by one of `names`, or with None all numeric ones."""
    header = ["" if i in shape.taken else clean_name(name) for i, name in enumerate(shape.header)]
    columns = sorted(names.find_all(header).values()) if names else shape.value_columns()
    counts = Counter(header)
    if twice := [header[column] for column in columns if counts[header[column]] > 1]:
        raise InputError(f"{shape.table.path} has two columns {quote(twice[0])}. Remove one.")
    return columns


def _value_column(shape: TableShape, stated: str | None, others: Sequence[int | None]) -> int:
    if stated:
        return shape.table.named_column(shape.header, stated, "traffic.column")
    known = find_column(shape.header, ["internet", "internettraffic", key(LOAD_COUNTER)])
    if known is not None:
        return known
    columns = [i for i in shape.value_columns() if key(shape.header[i]) not in SITE_HEADERS]
    return shape.only_column([i for i in columns if i not in others], "traffic.column")


def _hint(header: str) -> str:
    """The unit that a heading suggests, or `load` if it says only that the values are loads."""
    text = header.lower().replace("_", " ")
    if re.search(r"%|\b(percent|pct)|prbtot", text):
        return "percent"
    if _RATE.search(text):
        return "rate"
    return "load" if _LOAD.search(text) and not re.search(r"\b[kmgt]i?b\b|byte", text) else "volume"


def _unit(hint: str, series: Series) -> str:
    """The unit for a hint. That of a column merely called load is inferred from its range."""
    if hint != "load":
        return hint
    peak = np.nanmax(series.values)
    return "share" if peak <= 1.5 else "percent" if peak <= 100 else "volume"


def _in_order(series: Series, sites: Sequence[str], path: Path) -> Series:
    column = Names(sites).find_all(series.names)
    has_values = series.has_values()
    if absent := [site for site in sites if site not in column or not has_values[column[site]]]:
        raise InputError(
            f"{path} has no traffic for {some(absent)}. Use the names of the sites file, or list "
            "the sites to keep in sites.only."
        )
    order = [column[site] for site in sites]
    values = series.values if order == list(range(len(series.names))) else series.values[:, order]
    return Series(series.start_s, series.row_s, tuple(sites), values)


def _check_values(series: Series, unit: str, label: str, timezone: str, findings: Findings) -> None:
    most = {"percent": 100.5, "share": 10.0}.get(unit, np.inf)
    if len(wrong := np.argwhere((series.values < 0) | (series.values > most))):
        row, column = wrong[0]
        value, time = (
            series.values[row, column],
            local(series.start_s + row * series.row_s, timezone),
        )
        remedy = "Leave the cell empty if it is unknown" if value < 0 else "Set traffic.unit"
        raise InputError(
            f"{label}: {quote(series.names[column])} has {value:g} at {time}, which cannot be "
            f"{_UNITS[unit]}. {remedy}."
        )
    if unit == "percent" and 0 < np.nanmax(series.values) <= 1:
        findings.notices.append(
            f'{label}: no load is above 1%. If 1 is full load, set traffic.unit = "share".'
        )
