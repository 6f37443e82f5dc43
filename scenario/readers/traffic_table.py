"""One table of traffic: which sites it is about, which columns have their values, in what unit."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.ids import Names
from enaam.scenario.keys import TrafficKeys
from enaam.scenario.notices import Findings, quote, some
from enaam.scenario.readers.pm import LOAD_COUNTER
from enaam.scenario.readers.site_names import (
    TOTAL,
    SiteColumn,
    likely_column,
    listed_column,
    numbers_cells,
    site_of_file,
    site_within,
    titled_column,
    wide_columns,
)
from enaam.scenario.readers.sites.site_list import SITE_HEADERS
from enaam.scenario.readers.tables.assemble import assemble
from enaam.scenario.readers.tables.cells import bare_key, find_column, key, spaced, words
from enaam.scenario.readers.tables.clock import Source
from enaam.scenario.readers.tables.readings import TableValues, read_rows, report_unused
from enaam.scenario.readers.tables.repeats import NAMES_PART
from enaam.scenario.readers.tables.shape import TableShape
from enaam.scenario.readers.tables.units import bracketed, data_unit
from enaam.scenario.series import Series

_RATE = re.compile(r"[kmgt]?(bps|bit/s|b/s)\b|\berl(ang)?s?\b|throughput")
_LOAD = re.compile(r"\b(load|utili[sz]ation|util|usage|auslastung|prb\w*)\b")
# Headings that name what is measured, and so no site.
_MEASURE = re.compile(
    r"\b(down|up|dl|ul|down(link|load)|up(link|load)|rx|tx|users?|traffic|volume|vol|payload|data|"
    r"throughput|thrp|prb\w*|load|utili[sz]ation|usage|values?|bytes?|bits?|octets|packets|calls?|"
    r"sessions|connections|count|number|erl(angs?)?|internet|[kmgt]i?b(ps)?)\b"
)
_NOT_A_VALUE = re.compile(r".*(id|index)|granularity\w*|period(duration)?|integrity|table|result")


class SiteSearch(NamedTuple):
    """How to look for sites: by the list's `names`, if any, and perhaps `within` longer texts.

    `several` is whether the traffic comes in several files.
    """

    names: Names | None
    within: bool
    several: bool


class TrafficPart(NamedTuple):
    """One file's series. `hint` is the unit that it suggests.

    `scale` is its unit in MB or Mb/s, or 0 if it names none.
    """

    path: Path
    series: Series
    hint: str
    scale: float


def read_table(
    shape: TableShape, keys: TrafficKeys, source: Source, search: SiteSearch
) -> TrafficPart | None:
    """One file's series, or None if it has none of the sites."""
    path, findings, owners = shape.table.path, source.findings, None
    if sites := _site_column(shape, keys, search):
        readings, columns = _read_long(shape, keys, sites, findings)
        about = f"sites from {'parts of ' * search.within}{quote(shape.header[sites.column])}"
    elif own := _own_site(shape, keys, search):
        readings, columns = _read_long(shape, keys, None, findings)
        about, owners = f"the file of {quote(own)}", [own]
    elif wide := _wide(shape, keys, search, findings):
        columns, owners = list(wide), list(wide.values())
        readings, about = read_rows(shape, columns, findings), "a column for each site"
    else:
        return None
    if not len(readings.line) and sites:
        return None
    headings = [shape.heading(column) for column in columns]
    if sites or own:
        about += f", values from {quote(readings.columns[0])}"
    elif not search.within:  # The rest of such a heading is a site's name.
        headings = [f"({bracketed(heading)})" for heading in headings]
    findings.facts.append(
        f"{path.name}: {about}{', summed over country codes' * readings.parts_add}"
    )
    hint = _hint(headings[0] + "%" * any("%" in cell for cell in shape.sample(columns[0])))
    if hint == "volume" and not keys.unit and (sites or own or "/" in headings[0]):
        _refuse_unknown_unit(headings[0], path)
    series = assemble(readings, replace(source, adds_up=(keys.unit or hint) == "volume"))
    scales = [unit.factor if (unit := data_unit(heading)) else 0.0 for heading in headings]
    if all(scales) and len(set(scales)) > 1:
        series = replace(series, values=series.values * scales / scales[0])
    return TrafficPart(path, _by_site(series, owners) if owners else series, hint, scales[0])


def _site_column(shape: TableShape, keys: TrafficKeys, search: SiteSearch) -> SiteColumn | None:
    if search.names:
        found = listed_column(shape, keys.site_column, search.names, SITE_HEADERS, search.within)
        return found or (
            None if search.within else titled_column(shape, search.names, SITE_HEADERS)
        )
    found = likely_column(shape, keys.site_column, SITE_HEADERS)
    is_one_site = found and search.several and numbers_cells(shape, found.column)
    return None if is_one_site and not keys.site_column else found


def _own_site(shape: TableShape, keys: TrafficKeys, search: SiteSearch) -> str | None:
    """The site that a whole file is about, if its columns are measurements and not sites."""
    if search.names:
        return site_of_file(shape.table.path, search.names) if search.within else None
    texts = [" ".join(words(spaced(shape.header[at]))) for at in shape.value_columns()]
    measures = [text for text in texts if _MEASURE.search(_without_unit(text))]
    is_picked = keys.column and len(shape.header_rows.rows) == 1
    are_measures = measures and 3 * len(measures) >= len(texts) and not _share_a_word(texts)
    return site_of_file(shape.table.path, None) if is_picked or are_measures else None


def _read_long(
    shape: TableShape, keys: TrafficKeys, sites: SiteColumn | None, findings: Findings
) -> tuple[TableValues, list[int]]:
    """The readings of a table with one column of values, and that column."""
    site_column, site_in = sites or (None, str)
    country = find_column(shape.header, ["countrycode"])
    columns = [_value_column(shape, keys.column, (site_column, country))]
    if country is not None:
        readings = read_rows(shape, columns, findings, site_column, site_in, [country])
        return replace(readings, parts_add=True), columns
    named = [at for at, name in enumerate(shape.header) if NAMES_PART.search(name)]
    cells = [at for at in named if at not in (*columns, site_column, *shape.taken)]
    if keys.repeats not in (None, "sum"):
        cells = []
    for at in cells:
        if len({bool(TOTAL.fullmatch(cell.strip())) for cell in shape.sample(at)}) == 2:
            findings.notices.append(
                f"{shape.table.path.name}: left out the totals under {quote(shape.header[at])}."
            )
            shape = shape.where(at, lambda cell: not TOTAL.fullmatch(cell))
    # An object's name tells a site's cells apart too.
    parts = [*cells, *([] if site_column is None else [site_column])] if cells else []
    return read_rows(shape, columns, findings, site_column, site_in, parts), columns


def _wide(
    shape: TableShape, keys: TrafficKeys, search: SiteSearch, findings: Findings
) -> dict[int, str]:
    """The site of each column to read. Among several of one site, `traffic.column` picks."""
    path, names, parts = shape.table.path, search.names, shape.header_rows.parts
    if names and search.within:
        found = {at: site_within(shape.header[at], names) for at in shape.value_columns()}
        sites = {at: site for at, site in found.items() if site}
    else:
        sites = {at: parts(at)[0] for at in wide_columns(shape, names)}
        tops = set(sites.values())
        under = [at for at in shape.value_columns() if len(parts(at)) > 1 and parts(at)[0] in tops]
        sites |= {at: parts(at)[0] for at in under}
    used = shape.taken | set(sites)
    others = [name for at, name in enumerate(shape.header) if at not in used]
    report_unused(
        path, [name for name in others if name and names and not names.find(name)], findings
    )
    has_several = len(set(sites.values())) < len(sites)
    if keys.column and sites:
        if not has_several:
            raise InputError(
                f"{path} has a column for each site, so traffic.column has no effect. Remove it."
            )
        sites = {
            at: site for at, site in sites.items() if key(keys.column) in key(shape.header[at])
        }
    if has_several and not (
        sites and (len(set(sites.values())) == len(sites) or keys.repeats == "sum")
    ):
        headings = some(shape.header[at] for at in shape.value_columns())
        raise InputError(
            f"{path} has several columns for a site: {headings}. "
            "Set traffic.column to the words that the right ones share. If they are its cells, set "
            'traffic.repeats to "sum".'
        )
    return dict(sorted(sites.items()))


def _by_site(series: Series, owners: list[str]) -> Series:
    """The series with its columns named for their sites, and those of one site added up."""
    names = tuple(dict.fromkeys(owners))
    if len(names) == len(owners):
        return replace(series, names=names)
    own = np.array(owners)
    sums = [series.values[:, own == name].sum(axis=1) for name in names]
    return replace(series, names=names, values=np.column_stack(sums))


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
