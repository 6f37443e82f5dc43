"""Traffic exports: wide and long tables, Telecom Italia's files, and 3GPP performance files.

A wide table has a column for each site. A long one has a row for each site and time.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.ids import Names
from enaam.scenario.keys import TrafficKeys
from enaam.scenario.notices import Findings, count, quote, some
from enaam.scenario.readers.pm import LOAD_COUNTER
from enaam.scenario.readers.pm_series import read_pm_files
from enaam.scenario.readers.site_list import SITE_HEADERS
from enaam.scenario.readers.site_names import (
    likely_column,
    listed_column,
    site_of_file,
    wide_columns,
)
from enaam.scenario.readers.tables.assemble import (
    assemble,
    fill_gaps,
    find_files,
    label_of,
    merge,
    span,
)
from enaam.scenario.readers.tables.cells import bare_key, find_column, key, spaced, words
from enaam.scenario.readers.tables.clock import Source
from enaam.scenario.readers.tables.readings import read_rows, report_unused
from enaam.scenario.readers.tables.shape import TableShape, find_shape
from enaam.scenario.readers.tables.table import open_table
from enaam.scenario.readers.tables.units import bracketed, data_unit
from enaam.scenario.readers.text import first_character
from enaam.scenario.series import DAY_S, Series, local

_RATE = re.compile(r"[kmgt]?(bps|bit/s|b/s)\b|\berl(ang)?s?\b|throughput")
_LOAD = re.compile(r"\b(load|utili[sz]ation|util|usage|auslastung|prb\w*)\b")
# Headings that name what is measured, and so no site.
_MEASURE = re.compile(
    r"\b(down|up|dl|ul|down(link|load)|up(link|load)|rx|tx|users?|traffic|volume|vol|payload|data|"
    r"throughput|thrp|prb\w*|load|utili[sz]ation|usage|values?|bytes?|bits?|octets|packets|calls?|"
    r"sessions|connections|count|number|erl(angs?)?|internet|[kmgt]i?b(ps)?)\b"
)
_NOT_A_VALUE = re.compile(r".*(id|index)|granularity\w*|period(duration)?|integrity|table|result")
UNITS = {
    "volume": "the volume of each row",
    "rate": "a rate",
    "percent": "percent of full load",
    "share": "a share of full load",
}


class UnknownSitesError(InputError):
    """The files have none of the sites of the list."""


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


class _Part(NamedTuple):
    """One file's series. `hint` is the unit that it suggests, and `scale` that in MB or Mb/s."""

    path: Path
    series: Series
    hint: str
    scale: float | None


def read_traffic(
    folder: Path,
    keys: TrafficKeys,
    timezone: str,
    sites: Sequence[str] | None,
    findings: Findings,
    needs_all: bool = True,
) -> Traffic:
    """Read the files of `[traffic]` into one series, and fill its short gaps.

    It has a column for each of `sites`, in their order, or with None for every site in the files.
    Without `needs_all`, it has those of `sites` that the files have.
    """
    paths = find_files(folder, keys.file)
    source, label = Source("traffic", keys, ZoneInfo(timezone), findings), label_of(paths)
    if first_character(paths[0]) == "<":
        names = None if sites is None else Names(sites)
        series, hint = read_pm_files(paths, source, names), "percent"
    else:
        parts = _read_tables(paths, keys, source, sites)
        if len({part.hint for part in parts}) > 1 and not keys.unit:
            raise InputError(f"{label}: the headers name different units. Set traffic.unit.")
        hint, scale = parts[0].hint, parts[0].scale
        for part in (part for part in parts if scale and part.scale):
            np.multiply(
                part.series.values, (part.scale or 1) / (scale or 1), out=part.series.values
            )
        source = replace(source, adds_up=(keys.unit or hint) == "volume")
        series = merge([part[:2] for part in parts], source)
    if sites is not None and needs_all:
        series = _in_order(series, sites, paths[0])
    unit = keys.unit or _unit(hint, series)
    _check_values(series, unit, label, timezone, findings)
    findings.facts.append(
        f"{label}: {count(len(series.names), 'site')}, as {UNITS[unit]}, {span(series, timezone)}"
    )
    if series.row_s >= DAY_S / 2 or (keys.repeats and _is_flat(series)):
        findings.notices.append(
            f"{label}: traffic is the same at every hour of the day, which real traffic is not. "
            "Check that the hours are read, and that traffic.repeats merges only one site's rows."
        )
    return Traffic(fill_gaps(series, label, source), unit, label)


def _read_tables(
    paths: Sequence[Path], keys: TrafficKeys, source: Source, sites: Sequence[str] | None
) -> list[_Part]:
    """The files that have any of `sites`. Only if none names a site outright is a part enough."""
    names, findings = None if sites is None else Names(sites), source.findings
    for within in (False, True):
        said, parts = (len(findings.facts), len(findings.notices)), []
        for path in paths:
            table = open_table(path, keys, findings, percents=keys.unit in (None, "percent"))
            if part := _read_table(find_shape(table, keys), keys, source, names, within):
                parts.append(part)
        if parts:
            return parts
        del findings.facts[said[0] :], findings.notices[said[1] :]
    shape = find_shape(open_table(paths[0], keys, Findings()), keys)
    if sites is None:
        raise InputError(f"{paths[0]} has no column of numbers. Export one.")
    free = [at for at in range(len(shape.header)) if at not in shape.taken]
    texts = [at for at in free if not shape.is_numeric(at) or key(shape.header[at]) in SITE_HEADERS]
    seen = dict.fromkeys(shape.sample(texts[0])) if texts else (shape.header[at] for at in free)
    raise UnknownSitesError(
        f"{paths[0]} has traffic for {some(seen)}, and the sites file names {some(sites)}. Use the "
        "same names in both, or set traffic.site_column or sites.site_column."
    )


def _read_table(
    shape: TableShape, keys: TrafficKeys, source: Source, names: Names | None, within: bool
) -> _Part | None:
    """One file, or None if it has none of the sites. With `within`, its name may hold its site."""
    path, findings, own = shape.table.path, source.findings, None
    if names:
        sites = listed_column(shape, keys.site_column, names, SITE_HEADERS, within)
    else:
        sites = likely_column(shape, keys.site_column, SITE_HEADERS)
    if sites:
        country = find_column(shape.header, ["countrycode"])
        columns = [_value_column(shape, keys.column, (sites.column, country))]
        readings = read_rows(shape, columns, findings, *sites, country)
        if not readings.sites:
            return None
        about = f"sites from {'parts of ' * within}{quote(shape.header[sites.column])}"
        about += f", values from {quote(readings.columns[0])}"
        about += "" if country is None else ", summed over country codes"
    elif own := _own_site(shape, keys, names, within):
        columns = [_value_column(shape, keys.column, ())]
        readings = read_rows(shape, columns, findings)
        about = f"the file of {quote(own)}, values from {quote(readings.columns[0])}"
    elif columns := wide_columns(shape, names):
        columns = _one_measurement(shape, columns, keys.column)
        seen = [name for i, name in enumerate(shape.header) if name and i not in shape.taken]
        report_unused(path, [name for name in seen if names and not names.find(name)], findings)
        readings, about = read_rows(shape, columns, findings), "a column for each site"
    else:
        return None
    findings.facts.append(f"{path.name}: {about}")
    headings = [shape.heading(column) for column in columns]
    if not (sites or own):  # The rest of such a heading is a site's name.
        headings = [f"({bracketed(heading)})" for heading in headings]
    hint = _hint(headings[0] + "%" * any("%" in cell for cell in shape.sample(columns[0])))
    if hint == "volume" and not keys.unit and (sites or own or "/" in headings[0]):
        _refuse_unknown_unit(headings[0], path)
    series = assemble(readings, replace(source, adds_up=(keys.unit or hint) == "volume"))
    scales = [unit.factor if (unit := data_unit(heading)) else 0.0 for heading in headings]
    if all(scales) and len(set(scales)) > 1:
        series = replace(series, values=series.values * scales / scales[0])
    if not sites:
        tops = (shape.header_rows.parts(column)[0] for column in columns)
        series = replace(series, names=(own,) if own else tuple(tops))
    return _Part(path, series, hint, scales[0])


def _one_measurement(shape: TableShape, columns: list[int], stated: str | None) -> list[int]:
    """The columns of a wide table. If a site has several, `stated` picks by the row beneath."""
    path, parts = shape.table.path, shape.header_rows.parts
    sites = {parts(at)[0] for at in columns}
    under = [at for at in shape.value_columns() if parts(at)[0] in sites and len(parts(at)) > 1]
    if len(under) <= len(sites):
        if stated:
            raise InputError(
                f"{path} has a column for each site, so traffic.column has no effect. Remove it."
            )
        return columns
    if not stated:
        kinds = dict.fromkeys(parts(at)[1] for at in under)
        raise InputError(
            f"{path} has several values for each site. Set traffic.column to one of {some(kinds)}."
        )
    return [at for at in shape.columns_named(stated, "traffic.column") if at in under]


def _own_site(
    shape: TableShape, keys: TrafficKeys, names: Names | None, within: bool
) -> str | None:
    """The site that a whole file is about, if its columns are measurements and not sites."""
    if names:
        return site_of_file(shape.table.path, names) if within else None
    texts = [" ".join(words(spaced(shape.header[at]))) for at in shape.value_columns()]
    measures = [text for text in texts if _MEASURE.search(_without_unit(text))]
    is_own = (keys.column and len(shape.header_rows.rows) == 1) or (
        measures and 3 * len(measures) >= len(texts) and not _share_a_word(texts)
    )
    return site_of_file(shape.table.path, None) if is_own else None


def _without_unit(text: str) -> str:
    return re.sub(r"(?<=\S) [kmgt]?i?(b|bps|b s|bytes?|bit s|erl)$", "", text)


def _share_a_word(texts: Sequence[str]) -> bool:
    """Whether several headings are one measurement at different sites, as `Hill DL`, `Dale DL`."""
    named = {tuple(found[0] for found in _MEASURE.finditer(text)) for text in texts}
    return len(texts) > 1 and len(named) == 1


def _value_column(shape: TableShape, stated: str | None, others: Sequence[int | None]) -> int:
    if stated:
        return shape.named_column(stated, "traffic.column")
    known = find_column(shape.header, ["internet", "internettraffic", key(LOAD_COUNTER)])
    if known is not None:
        return known
    columns = [i for i in shape.value_columns() if key(shape.header[i]) not in SITE_HEADERS]
    columns = [i for i in columns if i not in others]
    values = [i for i in columns if not _NOT_A_VALUE.fullmatch(bare_key(shape.header[i]))]
    return shape.only_column(values or columns, "traffic.column")


def _hint(header: str) -> str:
    """The unit that a heading suggests, or `load` if it says only that the values are loads."""
    text, unit = header.lower().replace("_", " "), data_unit(header)
    if re.search(r"%|\b(percent|pct)|prbtot", text):
        return "percent"
    if _RATE.search(text) or (unit and unit.name == "Mb/s"):
        return "rate"
    return "load" if _LOAD.search(text) and not unit and "byte" not in text else "volume"


def _refuse_unknown_unit(heading: str, path: Path) -> None:
    unit = bracketed(heading)
    is_count = _MEASURE.search(" ".join(words(spaced(heading)))) and "/" not in unit
    if not (
        data_unit(heading) or is_count or unit.lower() in ("", "-", "#", "none", "times", "sum")
    ):
        raise InputError(
            f"{path}: the unit {quote(unit)} is not understood. Set traffic.unit to "
            '"volume" for an amount in each row, or to "rate", "percent" or "share".'
        )


def _is_flat(series: Series) -> bool:
    """Whether the first sites' traffic hardly changes within a day."""
    rows = int(DAY_S // series.row_s)
    values = series.values[: len(series.values) // rows * rows, :100]
    days = np.nan_to_num(values).sum(axis=1).reshape(-1, rows)
    return bool(days.any() and (np.ptp(days, axis=1) <= 0.02 * days.max(axis=1)).mean() > 0.5)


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
            f"{UNITS[unit]}. {remedy}."
        )
    if unit == "percent" and 0 < np.nanmax(series.values) <= 1:
        findings.notices.append(
            f'{label}: no load is above 1%. If 1 is full load, set traffic.unit = "share".'
        )
