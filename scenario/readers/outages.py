"""Read a log or a schedule of grid outages: a row for each, with its start and its end."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.scenario.ids import Names
from enaam.scenario.keys import FileKeys, OutagesKeys
from enaam.scenario.notices import Findings, count, some
from enaam.scenario.outages import Outage
from enaam.scenario.readers.sites.site_list import SITE_HEADERS
from enaam.scenario.readers.tables.cells import find_column, is_missing, is_number
from enaam.scenario.readers.tables.table import Table, open_table
from enaam.scenario.readers.tables.times import Moments, parse_stamp
from enaam.scenario.readers.tables.zones import zone_in_header
from enaam.scenario.series import DAY_S

MAX_OUTAGES = 200_000
_EDGES = {
    "start": ("start", "begin", "from", "started", "off", "failed"),
    "end": ("end", "finish", "to", "until", "ended", "stop", "restored", "on"),
}
_HEADINGS = {
    edge: [form for w in words for form in (w, f"{w}time", f"outage{w}", f"{w}at", f"{w}date")]
    for edge, words in _EDGES.items()
} | {
    "announced": ["announced", "announcedat", "published", "notified"],
    "date": ["date", "day"],
    # A bare `id` or `name` in such a file is the outage's.
    "site": [name for name in SITE_HEADERS if name not in ("id", "name")],
}
_EVERY_SITE = ("*", "all")


class _Row(NamedTuple):
    """A row's cells by column. `dated` is whether its end was written with a date of its own."""

    place: str
    cells: dict[str, str]
    dated: bool


def read_outages(
    folder: Path, keys: OutagesKeys, timezone: str, sites: Sequence[Site], findings: Findings
) -> tuple[Outage, ...]:
    """The outages of these sites, in order of their start. Rows may overlap."""
    table = open_table(
        folder / keys.file, FileKeys(encoding=keys.encoding, sheet=keys.sheet), findings
    )
    line, header, columns = _header(table)
    rows = list(_rows(table, line, columns))
    zone = ZoneInfo(keys.timezone) if keys.timezone else zone_in_header(header[columns["start"]])
    cells = (row.cells.get(name, "") for row in rows for name in (*_EDGES, "announced"))
    try:
        moments = Moments(cells, keys.date_order, " ".join(header), zone or ZoneInfo(timezone))
    except ValueError as error:
        raise InputError(f"{table.path}: {error} under [outages].") from None
    ids = {site.name: site.id for site in sites}
    names, outages, unknown = Names(ids), [], dict[str, None]()
    for row in rows:
        text = row.cells.get("site", "*")
        name = names.find(text)
        if name or text.lower() in _EVERY_SITE:
            outages.append(_outage(row, moments, ids.get(name or "")))
        else:
            unknown[text] = None
    if unknown:
        findings.notices.append(
            f"{table.path.name}: the outages of {some(unknown, 3)} were left out, since the "
            "scenario has no such site."
        )
    announced = sum(outage.is_announced for outage in outages)
    findings.facts.append(
        f"{table.path.name}: {count(len(outages), 'outage')}, {announced:,} of them announced, "
        f"from {some(header[index] for index in columns.values())}"
    )
    return tuple(sorted(outages, key=lambda outage: outage[:2]))


def _header(table: Table) -> tuple[int, list[str], dict[str, int]]:
    """The first row that names a start and an end: its line, its cells and the columns."""
    for line, cells in table.head:
        found = {name: find_column(cells, wanted) for name, wanted in _HEADINGS.items()}
        columns = {name: index for name, index in found.items() if index is not None}
        if not columns.keys() >= _EDGES.keys():
            continue
        for edge in _EDGES:
            day, time = (find_column(cells, [f"{edge}{part}"]) for part in ("date", "time"))
            if day is not None and time is not None:
                columns |= {edge: time, f"{edge} date": day}
        return line, cells, columns
    raise InputError(
        f"{table.path}: no row names the start and the end of an outage; the first has "
        f"{some(table.head[0][1])}. Add a header such as start,end."
    )


def _rows(table: Table, line: int, columns: dict[str, int]) -> Iterator[_Row]:
    for seen, (number, row) in enumerate(table.after(line)):
        if seen == MAX_OUTAGES:
            raise InputError(f"{table.path} has over {MAX_OUTAGES:,} outages. Remove old ones.")
        if row[0].startswith("#") and not any(row[1:]):
            continue
        given = {name: row[index].strip() for name, index in columns.items() if index < len(row)}
        cells = {name: cell for name, cell in given.items() if not is_missing(cell)}
        dated = "end date" in cells or parse_stamp(cells.get("end", "")) is not None
        for edge in _EDGES:
            day = cells.get(f"{edge} date") or cells.get("date") or cells.get("start date")
            if day and edge in cells and parse_stamp(cells[edge]) is None:
                cells[edge] = f"{day.removesuffix('00:00:00').strip(' T')} {cells[edge]}"
        yield _Row(f"{table.path}, line {number}", cells, dated)


def _time_s(row: _Row, moments: Moments, column: str, later_s: float = 0.0) -> float:
    """The time in a cell. In an hour that clocks repeat, the outage is taken at its longest."""
    text = row.cells.get(column, "")
    try:
        return moments.time_s(text, column == "end", later_s)
    except ValueError as error:
        hint = "A duration will not do. " * is_number(text) + "Write it as 2024-06-01 18:00."
        raise InputError(f"{row.place}, column {column}: {error}. {hint}") from None


def _outage(row: _Row, moments: Moments, site: str | None) -> Outage:
    start_s, end_s = _time_s(row, moments, "start"), _time_s(row, moments, "end")
    if end_s < start_s and not row.dated:
        end_s = _time_s(row, moments, "end", later_s=DAY_S)  # As in 22:00 to 00:30.
    if end_s < start_s:
        raise InputError(f"{row.place}: the outage ends before it starts. Correct the row.")
    word = row.cells.get("announced", "no").lower()
    stated = {"yes": -math.inf, "true": -math.inf, "no": math.inf, "false": math.inf}
    announced_s = stated[word] if word in stated else _time_s(row, moments, "announced")
    return Outage(start_s, end_s, site, announced_s)
