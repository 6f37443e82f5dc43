"""Lists of sites: tables, OpenCelliD, GeoJSON and KML."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.model.topology import distance_m
from enaam.scenario.ids import Names, clean_name
from enaam.scenario.keys import SitesKeys
from enaam.scenario.notices import Findings, quote, some
from enaam.scenario.readers.sites.positions import degrees, position_columns
from enaam.scenario.readers.sites.site_columns import setting_of, unused_notice
from enaam.scenario.readers.sites.site_maps import Record, geojson_records, kml_records
from enaam.scenario.readers.tables.cells import Numbers, find_column, is_missing, is_number, key
from enaam.scenario.readers.tables.table import Table, open_table, table_of
from enaam.scenario.readers.text import first_character

MAX_SITES = 20_000
SITE_HEADERS = (
    *("site", "siteid", "sitename", "sitecode", "squareid", "gridid", "square", "aggregatedbsid"),
    *("id", "name", "station", "stationid", "basestation", "bs", "bsid", "enodeb", "enodebname"),
    *("enb", "gnodeb", "gnb", "node", "nename", "cell", "cellid", "cellname", "tower", "mast"),
    *("standort", "sito", "sitio"),
)
_SAME_MAST_M = 100.0
_OPENCELLID = "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated"
_OPENCELLID_NAME = _OPENCELLID.split(",")[:5]
_LABEL_HEADERS = (
    *("sitename", "name", "stationname", "enodebname", "nename", "cellname", "site", "station"),
    *("standort", "sito", "sitio"),
)


@dataclass(frozen=True)
class Entry:
    """One row of a site list, still as text. `cells` has `lat`, `lon` and the settings given.

    `place` is its file and line, for messages. Other files know the site by `name`. `label` is a
    name for display, if the list has one as well. `numbers` parses the cells, and `scales` converts
    each column's numbers to the unit of its setting.
    """

    place: str
    name: str
    cells: dict[str, str]
    numbers: Numbers
    scales: dict[str, float]
    label: str


def scan_site_list(path: Path, keys: SitesKeys, findings: Findings) -> Iterator[Entry]:
    """Stream every row of a site list, with no `only` filter, limit or check for repeats."""
    table, unit = _open(path, keys, findings)
    return _entries(table, keys, unit, findings)


def column_naming(path: Path, keys: SitesKeys, names: Names) -> str | None:
    """The heading of the column that contains the most of `names`, or None if none has any."""
    table, _ = _open(path, keys, Findings())
    line, header = _header(table)
    taken = _columns(table, line, header, [], Findings())[0].values()
    free = [i for i, heading in enumerate(header) if key(heading) and i not in taken]
    found: defaultdict[str, set[str]] = defaultdict(set)
    for _, cells in table.after(line):
        for index in free:
            if index < len(cells) and (name := names.find(cells[index])):
                found[header[index].strip()].add(name)
    return max(found, key=lambda heading: len(found[heading]), default=None)


def _open(path: Path, keys: SitesKeys, findings: Findings) -> tuple[Table, str]:
    """The table, and what one of its rows is called."""
    if (first := first_character(path)) == "{":
        return _table_of(path, geojson_records(path, keys.encoding, findings), keys), "feature"
    if first == "<":
        return _table_of(path, kml_records(path, keys.encoding, findings), keys), "point"
    return open_table(path, keys, findings), "line"


def read_site_list(path: Path, keys: SitesKeys, findings: Findings) -> list[Entry]:
    """One entry for each site to use: those in `keys.only` if it is set, and without repeats."""
    wanted = {clean_name(name) for name in keys.only or ()}
    entries: dict[str, Entry] = {}
    repeated = []
    for entry in scan_site_list(path, keys, findings):
        if wanted and entry.name not in wanted:
            continue
        first = entries.setdefault(entry.name, entry)
        if _is_unplaced(first) != _is_unplaced(entry):  # A sector with a position gives it.
            placed = first if _is_unplaced(entry) else entry
            where = {axis: cell for axis, cell in placed.cells.items() if axis in ("lat", "lon")}
            first, entry = (replace(each, cells=each.cells | where) for each in (first, entry))
            entries[entry.name] = first
        if first.cells != entry.cells and not _is_same_mast(first, entry):
            findings.problems.append(
                f"{entry.place}: site {quote(entry.name)} is also at {first.place}, with other "
                "values. Keep one row, or set sites.site_column to a column that tells them apart."
            )
        elif first is not entry:
            repeated.append(entry.name)
            if first.label != entry.label:  # They name its sectors.
                entries[entry.name] = replace(first, label="")
        if len(entries) > MAX_SITES:
            raise InputError(
                f"{path} has more than the limit of {MAX_SITES:,} sites. Pick some with sites.only."
            )
    if repeated:
        findings.notices.append(
            f"{path.name}: repeated rows of {some(dict.fromkeys(repeated), 3)}, as for sectors, "
            "were dropped. The first gives the position."
        )
    if absent := sorted(wanted - set(entries)):
        findings.problems.append(f"{path} lacks {some(absent)}. Correct sites.only or the file.")
    if not entries:
        raise InputError(f"{path} has no sites to use. Add a row for each: site, lat, lon.")
    return list(entries.values())


def _entries(table: Table, keys: SitesKeys, unit: str, findings: Findings) -> Iterator[Entry]:
    header_line, header = _header(table)
    naming = _naming_columns(table, header, keys.site_column)
    columns, scales = _columns(table, header_line, header, naming, findings)
    angles = position_columns(header)
    unused = _unused(
        header, [*naming, *columns.values(), *chain(*(a.columns for a in angles.values()))]
    )
    label = find_column([unused.get(i, "") for i in range(len(header))], _LABEL_HEADERS)
    shown = "" if label is None else f"shown as {quote(unused.pop(label))}, "
    if unused:
        findings.notices.append(unused_notice(table.path.name, list(unused.values())))
    findings.facts.append(
        f"{table.path.name}: names from {some(header[i] for i in naming)}, {shown}"
        f"values from {some((header[i] for i in columns.values()), 30)}"
    )
    sample = (cells for line, cells in table.head if line > header_line)
    places = [i for name, i in columns.items() if name not in ("solar", "cluster", "neighbours")]
    numbers = table.numbers(c for cells in sample for i in places for c in cells[i : i + 1])
    for line, cells in table.after(header_line):
        if cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        place = f"{table.path}, {unit} {line}"
        if any(cell.strip() for cell in cells[len(header) :]):
            findings.problems.append(f"{place} has more cells than the header. Quote its text.")
            continue
        cells = [cell.strip() for cell in cells] + [""] * len(header)
        values = {name: cells[i] for name, i in columns.items() if _is_given(name, cells[i])}
        values |= {axis: angle.text(cells) for axis, angle in angles.items() if axis in values}
        name = clean_name("-".join(cells[i] for i in naming))
        if name and name.lower() != "total":
            text = "" if label is None or is_missing(cells[label]) else clean_name(cells[label])
            yield Entry(place, name, values, numbers, scales, text)
        elif not name and is_number(cells[columns["lat"]]):  # Otherwise it is a row of units.
            findings.problems.append(f"{place}: the site has no name. Give it one.")


def _is_given(column: str, cell: str) -> bool:
    """Whether a cell has a value. Under `neighbours`, `none` is a value and not a missing one."""
    return bool(cell) if column == "neighbours" else not is_missing(cell)


def _header(table: Table) -> tuple[int, list[str]]:
    """The line number and the cells of the first row that names a latitude and a longitude."""
    for line, cells in table.head:
        if position_columns(cells):
            return line, cells
    first = table.head[0][1]
    if len(first) == 14 and first[0] in ("GSM", "UMTS", "LTE", "NR", "CDMA"):
        return 0, [*_OPENCELLID.split(","), "averageSignal"]  # Country exports have no header.
    raise InputError(
        f"{table.path}: no row names the columns of latitude and longitude; the first has "
        f"{some(first)}. Add a header such as site,lat,lon."
    )


def _naming_columns(table: Table, header: list[str], stated: str | None) -> list[int]:
    """The columns whose cells, joined, name a site: one column, or five for OpenCelliD."""
    if stated:
        return [table.named_column(header, stated, "sites.site_column")]
    keys = [key(cell) for cell in header]
    if set(_OPENCELLID_NAME) <= set(keys):
        return [keys.index(name) for name in _OPENCELLID_NAME]
    column = find_column(header, SITE_HEADERS)
    if column is None:
        raise InputError(
            f"{table.path}: no column is known to name the sites. "
            f"Set sites.site_column to one of {some(header, 12)}."
        )
    return [column]


def _columns(
    table: Table, header_line: int, header: list[str], naming: list[int], findings: Findings
) -> tuple[dict[str, int], dict[str, float]]:
    """The column of each setting, and the factor to its unit."""
    columns = {axis: angle.columns[0] for axis, angle in position_columns(header).items()}
    scales = {}
    rows = [cells for line, cells in table.head if line > header_line]
    for index, heading in enumerate(header):
        setting = setting_of(heading, (row[index] for row in rows if index < len(row)))
        if not setting or index in naming or index in columns.values():
            continue
        name, scale = setting
        if name in columns:
            both = some([header[columns[name]], heading])
            findings.problems.append(f"{table.path} has two columns {name}: {both}. Remove one.")
        else:
            columns[name], scales[name] = index, scale
    return columns, scales


def _unused(header: list[str], used: list[int]) -> dict[int, str]:
    """The headings of the unused columns, by index, apart from OpenCelliD's standard ones."""
    is_opencellid = set(_OPENCELLID_NAME) <= set(map(key, header))
    quiet = {"", *_OPENCELLID.split(","), "averagesignal"} if is_opencellid else {""}
    return {i: h.strip() for i, h in enumerate(header) if i not in used and key(h) not in quiet}


def _table_of(path: Path, records: list[Record], keys: SitesKeys) -> Table:
    """The places of a map as a table. A place's own id names it if nothing else does."""
    for record in records:
        if (own := record.pop("", None)) and find_column(list(record), SITE_HEADERS) is None:
            record["id"] = own
    header = list(dict.fromkeys(chain(("lat", "lon"), *records)))
    rows = [header, *([record.get(name, "") for name in header] for record in records)]
    return table_of(path, list(enumerate(rows)), keys)


def _is_unplaced(entry: Entry) -> bool:
    return not any(entry.cells.get(axis, "").strip("0., ") for axis in ("lat", "lon"))


def _is_same_mast(one: Entry, other: Entry) -> bool:
    """Whether two rows differ only by a few steps, as the antennas of one mast do."""
    try:
        places = [
            Site("", degrees(e.cells["lat"], "lat"), degrees(e.cells["lon"], "lon"))
            for e in (one, other)
        ]
    except (KeyError, ValueError):
        return False
    anywhere = {"lat": "", "lon": ""}
    return one.cells | anywhere == other.cells | anywhere and distance_m(*places) < _SAME_MAST_M
