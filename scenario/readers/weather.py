"""Recognise PVGIS, EnergyPlus (EPW), NSRDB, PVWatts and TMY3 files, and read their metadata."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from enaam.model.errors import InputError
from enaam.scenario.keys import SolarKeys
from enaam.scenario.notices import Findings
from enaam.scenario.readers.tables.cells import Numbers, is_number, key
from enaam.scenario.readers.tables.shape import TableShape, find_shape
from enaam.scenario.readers.tables.table import Table, TextRow, open_table, table_of
from enaam.scenario.readers.tables.text import first_character, read_json

# The fields of an EPW row, and the value that marks each as missing.
_EPW_FIELDS = {"temp_air": (6, 99.9), "ghi": (13, 9999), "dni": (14, 9999), "dhi": (15, 9999)}
_EPW_FIELDS |= {"wind_speed": (21, 999)}


@dataclass(frozen=True)
class Origin:
    """A solar file's metadata: its format, location, clock and plant size. None is not stated.

    `offset_h` is how far the file's clock is ahead of UTC. `instant_s` is how long after its stamp
    a row's irradiance was observed, and None where a row is a mean over its interval.
    """

    kind: str = "table"
    lat: float | None = None
    lon: float | None = None
    offset_h: float | None = None
    peak_kw: float | None = None
    instant_s: float | None = None


def open_solar(path: Path, keys: SolarKeys, findings: Findings) -> tuple[TableShape, Origin]:
    """Open a solar file of any supported format, and return its table's shape and its metadata."""
    if first_character(path) == "{":
        table = _pvgis_json(path, keys, findings)
    else:
        table = open_table(path, keys, findings)
    if key(table.head[0][1][0]) == "location" and len(table.head[0][1]) >= 10:
        return _epw(table)
    shape = find_shape(table, keys.time_column)
    return shape, _origin(shape)


def _origin(shape: TableShape) -> Origin:
    rows, columns = shape.preamble, {key(name) for name in shape.header}
    if len(rows) >= 2 and "timezone" in map(key, rows[-2]):
        about = {key(n): _number(v) for n, v in zip(rows[-2], rows[-1], strict=False)}
        lat, lon = about.get("latitude"), about.get("longitude")
        return Origin("NSRDB", lat, lon, about.get("timezone"), instant_s=0.0)
    if rows and "datemmddyyyy" in columns and len(rows[-1]) >= 6:
        offset_h, lat, lon = map(_number, rows[-1][3:6])
        return Origin("TMY3", lat, lon, offset_h)
    lines = [" ".join(cells).lower() for cells in rows]
    lat = _stated(lines, r"lat(?:itude)? \(")
    lon = _stated(lines, r"long(?:itude)? \(")
    if "acsystemoutputw" in columns:
        if lon is not None and any("(deg w)" in line for line in lines):
            lon = -lon
        return Origin("PVWatts", lat, lon, peak_kw=_stated(lines, "dc system size"))
    if {"t2m", "hsun"} & columns:
        instant_s = 3600 * (_stated(lines, "irradiance time offset") or 0.0)
        return Origin("PVGIS", lat, lon, 0.0, _stated(lines, "nominal power"), instant_s)
    return Origin()


def _number(cell: str) -> float | None:
    return Numbers("," if "," in cell else ".").read(cell) if is_number(cell) else None


def _stated(lines: list[str], label: str) -> float | None:
    """The number on the first line that matches the pattern `label`, as in `Label (unit): 4.5`."""
    found = (re.match(rf"\s*{label}.*\):?\s*(-?\d+(?:[., ]\d+)?)\s*$", line) for line in lines)
    return next((_number(match[1].replace(" ", ".")) for match in found if match), None)


def _pvgis_json(path: Path, keys: SolarKeys, findings: Findings) -> Table:
    """A PVGIS JSON file as a table, with the same rows as PVGIS writes into its CSV."""
    document: Any = read_json(path, keys.encoding, findings)
    try:
        inputs, outputs = document["inputs"], document["outputs"]
        records = outputs.get("hourly") or outputs["tmy_hourly"]
        place = inputs["location"]
        about = {
            "Latitude (degrees):": place["latitude"],
            "Longitude (degrees):": place["longitude"],
            "Irradiance time offset (h):": place.get("irradiance_time_offset"),
            "Nominal power (kWp):": inputs.get("pv_module", {}).get("peak_power"),
        }
        header = list(records[0])
        rows = [*([f"{label} {value}"] for label, value in about.items()), header]
        rows += [[str(record.get(name)) for name in header] for record in records]
    except (KeyError, IndexError, TypeError, AttributeError):
        raise InputError(
            f"{path} is not hourly or typical-year JSON from PVGIS. Download one, or use a table."
        ) from None
    return table_of(path, list(enumerate(rows, -len(about))), keys)


def _epw(table: Table) -> tuple[TableShape, Origin]:
    """An EPW file as a plain table of times and weather, and its metadata.

    EPW's hours run from 1 to 24 and name the end of their interval, in standard time.
    """
    lat, lon, offset_h = map(_number, table.head[0][1][6:9])
    origin = Origin("EPW", lat, lon, offset_h)
    comments = [" ".join(cells[1:]).lower() for _, cells in table.head[:8]]
    if (shift_h := _stated(comments, "irradiance time offset")) is not None:
        # PVGIS writes the rows of its CSV, which are in UTC, under a header that names a zone.
        origin = replace(origin, kind="PVGIS EPW", offset_h=0.0, instant_s=3600 * (1 + shift_h))
    rows: list[TextRow] = [(0, ["time", *_EPW_FIELDS])]
    for line, cells in table.rows():
        if not cells[0].strip().isdecimal():
            continue
        if len(cells) < 22 or not cells[3].strip().isdecimal():
            raise InputError(f"{table.path}, line {line} is not a row of EPW. Download it again.")
        values = ["" if _number(cells[i]) == none else cells[i] for i, none in _EPW_FIELDS.values()]
        rows.append((line, [f"{'-'.join(cells[:3])} {int(cells[3]) - 1}:00", *values]))
    return find_shape(table_of(table.path, rows, table.keys), None), origin
