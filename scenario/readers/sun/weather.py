"""Recognise the formats of weather and solar services, and read their metadata.

A format is known by several of its marks together, since any table may borrow one heading. pvlib
reads SolarAnywhere, CAMS and TMY2. It has readers for PVGIS, EPW, TMY3 and NSRDB too, but those
fail on a file that a spreadsheet has saved again, so these go the way of any table.
"""

import re
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from enaam.model.errors import InputError
from enaam.scenario.feeds.replies import read_solar_reply
from enaam.scenario.keys import SolarKeys
from enaam.scenario.notices import Findings
from enaam.scenario.readers.tables.cells import Numbers, bare_key, is_number, key
from enaam.scenario.readers.tables.shape import TableShape, find_shape
from enaam.scenario.readers.tables.table import Table, TextRow, open_table, table_of
from enaam.scenario.readers.tables.units import bracketed
from enaam.scenario.readers.text import MAX_JSON_BYTES, first_character, read_json, read_text
from enaam.scenario.readers.years import TYPICAL_YEAR

# The fields of an EPW row, and the value that marks each as missing.
_EPW_FIELDS = {"temp_air": (6, 99.9), "ghi": (13, 9999), "dni": (14, 9999), "dhi": (15, 9999)}
_EPW_FIELDS |= {"wind_speed": (21, 999)}
_PVGIS_OWN = {"hsun", "gi", "gh", "gbi", "gbn", "gdi", "gdh", "int"}
_TMY2_TOP = re.compile(r" ?\d{5} .{22} \w\w +-?\d+ [NS] +\d+ +\d+ [EW] +\d+ +\d+ +-?\d+\s*")


@dataclass(frozen=True)
class Origin:
    """A solar file's metadata: its format, location, clock and plant size. None is not stated.

    `offset_h` is how far the file's clock is ahead of UTC. `instant_s` is how long after its stamp
    a row's irradiance was observed, and None where a row is a mean over its interval. `stamps` is
    the end of that interval that the format stamps, and `unit` that of its values. With
    `is_centred`, a row stands for the interval around its stamp.
    """

    kind: str = "table"
    lat: float | None = None
    lon: float | None = None
    offset_h: float | None = None
    peak_kw: float | None = None
    instant_s: float | None = None
    stamps: str | None = None
    unit: str | None = None
    is_centred: bool = False


def open_solar(path: Path, keys: SolarKeys, findings: Findings) -> tuple[TableShape, Origin]:
    """Open a solar file of any supported format, and return its table's shape and its metadata."""
    if first_character(path) == "{":
        table, origin = _from_json(path, keys, findings)
    else:
        table = open_table(path, keys, findings)
        is_epw = key(table.head[0][1][0]) == "location" and len(table.head[0][1]) >= 10
        table, origin = _epw(table) if is_epw else _through_pvlib(table, keys) or (table, None)
    shape = find_shape(table, keys)
    origin = origin or _origin(shape)
    return shape if origin.offset_h is None else replace(shape, zone=None), origin


def _origin(shape: TableShape) -> Origin:
    rows, columns = shape.preamble, {key(name) for name in shape.header}
    pairs = zip(*rows[-2:], strict=False) if len(rows) >= 2 else ()
    about = {key(name): _number(value) for name, value in pairs}
    lat, lon = about.get("latitude"), about.get("longitude")
    if (offset_s := about.get("utcoffsetseconds")) is not None:
        # Only variables that end in `_instant` are no means of the interval before their stamp.
        if any("instant" in name for name in columns) and "shortwaveradiation" not in map(
            bare_key, shape.header
        ):
            return Origin("Open-Meteo", lat, lon, offset_s / 3600, instant_s=0.0, is_centred=True)
        return Origin("Open-Meteo", lat, lon, offset_s / 3600, stamps="end")
    if about.get("timezone") is not None and {"month", "hour"} <= columns:
        return Origin("NSRDB", lat, lon, about["timezone"], instant_s=0.0)
    if rows and columns & {"datemmddyyyy", "observationtimelst"} and len(rows[-1]) >= 6:
        offset_h, lat, lon = map(_number, rows[-1][3:6])
        kind = "TMY3" if "datemmddyyyy" in columns else "SolarAnywhere"
        return Origin(kind, lat, lon, offset_h, stamps=_averaging(" ".join(rows[-1])))
    lines = [" ".join(cells).lower() for cells in rows]
    if "allskysfcswdwn" in columns and {"mo", "dy", "hr"} <= columns:
        return _nasa_power(lines)
    lat = _stated(lines, r"lat(?:itude)? \(")
    lon = _stated(lines, r"long(?:itude)? \(")
    if "acsystemoutputw" in columns and {"month", "hour"} <= columns:
        if lon is not None and any("(deg w)" in line for line in lines):
            lon = -lon
        return Origin("PVWatts", lat, lon, peak_kw=_stated(lines, "dc system size"))
    if (
        {"t2m", "hsun"} & columns
        and _PVGIS_OWN & columns
        and len(columns & {"t2m", *_PVGIS_OWN}) > 1
    ):
        instant_s = 3600 * (_stated(lines, "irradiance time offset") or 0.0)
        return Origin("PVGIS", lat, lon, 0.0, _stated(lines, "nominal power"), instant_s, unit="W")
    return Origin()


def _averaging(about: str) -> str:
    """The end that TMY3 and SolarAnywhere stamp. The latter says if it is not the usual one."""
    return "start" if re.search(r"(?i)(top|start|beginning) of (period|hour)", about) else "end"


def _nasa_power(lines: list[str]) -> Origin:
    """Its default clock is local solar time: the zone, 15 degrees wide, that the place lies in."""
    text = " ".join(lines)
    found = (re.search(rf"{name}:? +(-?\d+(?:\.\d+)?)", text) for name in ("latitude", "longitude"))
    lat, lon = (float(each[1]) if each else None for each in found)
    solar_h = None if lon is None else round(lon / 15)
    unit = next((bracketed(line) for line in lines if line.startswith("allsky_sfc_sw_dwn")), "")
    unit = unit.replace("mj/hr", "MJ/m2").replace("-hr", "h")
    return Origin("NASA POWER", lat, lon, 0 if re.search(r"\butc\b", text) else solar_h, unit=unit)


def _number(cell: str) -> float | None:
    return Numbers("," if "," in cell else ".").read(cell) if is_number(cell) else None


def _stated(lines: list[str], label: str) -> float | None:
    """The number on the first line that matches the pattern `label`, as in `Label (unit): 4.5`."""
    found = (re.match(rf"\s*{label}.*\):?\s*(-?\d+(?:[., ]\d+)?)\s*$", line) for line in lines)
    return next((_number(match[1].replace(" ", ".")) for match in found if match), None)


def _from_json(path: Path, keys: SolarKeys, findings: Findings) -> tuple[Table, Origin | None]:
    document: Any = read_json(path, keys.encoding, findings)
    if "utc_offset_seconds" in document:
        series, _, place = read_solar_reply(path)
        names = ["temp_air" if name == "air_c" else name for name in series.names]
        columns = dict(zip(names, series.values.T.tolist(), strict=True))
        times = [datetime.fromtimestamp(time_s, UTC).isoformat() for time_s in series.starts_s]
        lat, lon = place or (None, None)
        return _table_from(path, times, columns, keys), Origin("Open-Meteo", lat, lon, 0.0)
    try:
        return (
            _nasa_json(path, document, keys)
            if "properties" in document
            else (_pvgis_json(path, document, keys), None)
        )
    except (LookupError, TypeError, AttributeError, ValueError):
        raise InputError(
            f"{path} is not hourly JSON from PVGIS, Open-Meteo or NASA POWER. Download one, or "
            "use a table."
        ) from None


def _table_from(
    path: Path, times: Sequence[str], columns: Mapping[str, Sequence[object]], keys: SolarKeys
) -> Table:
    rows = ([*map(str, row)] for row in zip(times, *columns.values(), strict=True))
    return table_of(path, list(enumerate([["time", *columns], *rows])), keys)


def _nasa_json(path: Path, document: Any, keys: SolarKeys) -> tuple[Table, Origin]:
    series, (lon, lat, *_) = (
        document["properties"]["parameter"],
        document["geometry"]["coordinates"],
    )
    hours = list(series["ALLSKY_SFC_SW_DWN"])
    lines = [
        f"latitude {lat} longitude {lon} {document['header'].get('time_standard')}".lower(),
        f"allsky_sfc_sw_dwn ({document['parameters']['ALLSKY_SFC_SW_DWN']['units']})".lower(),
    ]
    columns = {name: [values[hour] for hour in hours] for name, values in series.items()}
    return _table_from(path, hours, columns, keys), _nasa_power(lines)


def _pvgis_json(path: Path, document: Any, keys: SolarKeys) -> Table:
    """A PVGIS JSON file as a table, with the same rows as PVGIS writes into its CSV."""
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
    return table_of(path, list(enumerate(rows, -len(about))), keys)


def _epw(table: Table) -> tuple[Table, Origin]:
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
    return table_of(table.path, rows, table.keys), origin


def _through_pvlib(table: Table, keys: SolarKeys) -> tuple[Table, Origin] | None:
    """The weather of a file that one of pvlib's readers takes, or None for any other file."""
    firsts, top = [cells[0] for _, cells in table.head[:100]], ",".join(table.head[0][1])
    if "ObservationTime(LST)" in firsts[1:2] and not (keys.column or keys.time_column):
        kind = "SolarAnywhere"
    elif any(cell.startswith("# Observation period") for cell in firsts):
        kind = "CAMS"
    elif _TMY2_TOP.fullmatch(top):
        kind = "TMY2"
    else:
        return None
    text = read_text(table.path, MAX_JSON_BYTES, keys.encoding)
    with suppress(LookupError, ValueError, TypeError), warnings.catch_warnings(action="ignore"):
        frame, meta = _pvlib_frame(kind, text)
        columns = {name: frame[name].tolist() for name in _EPW_FIELDS if name in frame}
        times = [stamp.strftime("%Y-%m-%d %H:%M") for stamp in frame.index]
        stamps = _averaging(top) if kind == "SolarAnywhere" else "start"
        origin = Origin(kind, meta["latitude"], meta["longitude"], meta.get("TZ", 0), stamps=stamps)
        return _table_from(table.path, times, columns, keys), origin
    if kind != "SolarAnywhere":  # That one is an ordinary table, too.
        raise InputError(f"{table.path} cannot be read as {kind}. Download it again.")
    return None


def _pvlib_frame(kind: str, text: str) -> tuple[Any, dict[str, Any]]:
    from pvlib import iotools

    # Its readers want a plain file, and this one may be packed or in any encoding.
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "weather").write_text(text, encoding="ascii", errors="replace")
        reader = {"SolarAnywhere": iotools.read_solaranywhere, "CAMS": iotools.read_cams}
        frame, meta = reader.get(kind, iotools.read_tmy2)(path)
    if kind == "TMY2":  # It has tenths of a degree and of a metre per second.
        tenths = {"temp_air": frame["DryBulb"] / 10, "wind_speed": frame["Wspd"] / 10}
        frame = frame.rename(columns=str.lower).assign(**tenths)
        frame.index = frame.index.map(lambda stamp: stamp.replace(year=TYPICAL_YEAR))
    if kind == "CAMS" and "universal" not in meta.get("Time reference", "universal").lower():
        meta["TZ"] = meta["longitude"] / 15
    return frame, meta
