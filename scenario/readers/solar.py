"""Read solar files of power, energy or irradiance, and convert them to kW per kWp."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.scenario.ids import Names
from enaam.scenario.keys import SolarKeys
from enaam.scenario.notices import Findings, quote, some
from enaam.scenario.readers.kinds import refuse_other_kind
from enaam.scenario.readers.photovoltaic import SYSTEM_LOSS, Panel, kw_per_kwp, on_panel_w_m2
from enaam.scenario.readers.site_list import SITE_HEADERS
from enaam.scenario.readers.tables.assemble import (
    assemble,
    fill_gaps,
    find_files,
    label_of,
    merge,
    span,
)
from enaam.scenario.readers.tables.cells import find_column, words
from enaam.scenario.readers.tables.clock import Source, as_typical_year
from enaam.scenario.readers.tables.readings import TableValues, read_rows
from enaam.scenario.readers.tables.shape import TableShape
from enaam.scenario.readers.traffic import find_site_column, wide_columns
from enaam.scenario.readers.weather import Origin, open_solar
from enaam.scenario.series import Array, Series

# In an hour the sun moves 15 degrees, so beyond half of that a file's noon is another hour.
_FAR_DEG = 7.5
MOST_KW_PER_KWP = 1.5
_OUTPUT = re.compile(r"p|pv\w*|solar|generation|production|yield|ertrag|erzeugung|produzione")
_WEATHER = {
    "poa": ("gi", "poa", "poaglobal", "gti", "globaltiltedirradiance", "planeofarrayirradiance"),
    "beam": ("gbi",),
    "sky": ("gdi",),
    "ground": ("gri",),
    "ghi": ("ghi", "gh", "globalhorizontalirradiance", "shortwaveradiation", "irradiance"),
    "dni": ("dni", "gbn", "directnormalirradiance"),
    "dhi": ("dhi", "gdh", "diffusehorizontalirradiance", "diffuseradiation"),
    "air_c": ("t2m", "tempair", "temperature", "temperature2m", "drybulb"),
    "wind_m_s": ("ws10m", "windspeed", "wspd"),
}
_UNIT_WORDS = (
    (r"kwh? (per )?kwp", "kW/kWp"),
    (r"wh m ?2", "Wh/m2"),
    (r"w m ?2|wm2", "W/m2"),
    *((unit.lower(), unit) for unit in ("kWh", "Wh", "kW", "W")),
)


@dataclass(frozen=True)
class Solar:
    """Solar output in kW per kWp, in one unnamed column for all sites or one for each PV plant.

    `label` names the files, for messages. `typical` marks a typical year rather than real dates.
    """

    series: Series
    label: str
    typical: bool


@dataclass(frozen=True)
class _Task:
    """The arguments of `read_solar` that its helpers share."""

    keys: SolarKeys
    sites: Sequence[Site]
    plants: Mapping[str, str]
    timezone: str
    findings: Findings


def read_solar(
    folder: Path,
    keys: SolarKeys,
    zone: str,
    sites: Sequence[Site],
    plants: Mapping[str, str],
    findings: Findings,
) -> Solar:
    """Read the files of `[solar]` into one series in kW per kWp, and fill its short gaps.

    `plants` is the `solar` column of the site list, by site id.
    """
    paths, task = find_files(folder, keys.file), _Task(keys, sites, plants, zone, findings)
    files = [(path, *_read_file(path, task)) for path in paths]
    source, label = Source("solar", keys, ZoneInfo(zone), findings), label_of(paths)
    series = merge([(path, series) for path, series, _, _ in files], source)
    if len(units := {unit for _, _, unit, _ in files}) > 1:
        raise InputError(f"{label}: the files have different units. Export them alike.")
    series = _per_kwp(series, units.pop(), label, task)
    typical = all(typical for *_, typical in files)
    findings.facts.append(f"{label}: {'a typical year' if typical else span(series, zone)}")
    return Solar(fill_gaps(series, label, source), label, typical)


def _read_file(path: Path, task: _Task) -> tuple[Series, str, bool]:
    """The series, in kW or kW/kWp; which of the two; and whether it is a typical year."""
    keys, findings = task.keys, task.findings
    shape, origin = open_solar(path, keys, findings)
    readings, weather = _read_values(shape, origin, task)
    typical = as_typical_year(readings)
    source = Source("solar", keys, _zone(origin, task), findings)
    series = assemble(typical or readings, source)
    instant_s = series.row_s / 2 if origin.instant_s is None else origin.instant_s
    times_s = series.start_s + instant_s + series.row_s * np.arange(len(series.values))
    if origin.instant_s is not None:  # A stamp at 10 past stands for its hour.
        late_s = (series.start_s + 3600 * (origin.offset_h or 0)) % series.row_s
        series = replace(series, start_s=series.start_s - late_s)
    unit = keys.unit or _unit(readings.columns[0], origin, bool(weather))
    findings.facts.append(f"{path.name}: {origin.kind}, {some(readings.columns)} in {unit}")
    values = series.values * (3600 / series.row_s if "Wh" in unit else 1)
    if (keys.tilt_deg, keys.azimuth_deg) != (None, None) and (
        "m2" not in unit or {"poa", "beam"} & set(weather)
    ):
        raise InputError(
            f"{path} is not irradiance on level ground, so solar.tilt_deg and solar.azimuth_deg "
            "have no effect. Remove them."
        )
    if weather:
        named = dict(zip(weather, series.values.T, strict=True))
        named |= {name: values[:, i] for i, name in enumerate(weather) if "_" not in name}
        output = _from_irradiance(named, times_s, origin, path, task)
        series, unit = replace(series, names=("",), values=output[:, None]), "kW/kWp"
    elif "m2" in unit:
        outputs = [_from_irradiance({"ghi": ghi}, times_s, origin, path, task) for ghi in values.T]
        series, unit = replace(series, values=np.column_stack(outputs)), "kW/kWp"
    else:
        values = np.maximum(values, 0) / (1000 if unit in ("W", "Wh") else 1)
        unit = "kW/kWp" if unit == "kW/kWp" else "kW"
        if origin.peak_kw and unit == "kW" and not keys.peak_kw:
            values, unit = values / origin.peak_kw, "kW/kWp"
        names = series.names if len(series.names) > 1 or _has_plants(series, task) else ("",)
        series = replace(series, names=names, values=values)
    return _moved(series, origin, path, task), unit, bool(typical) or origin.kind == "PVWatts"


def _has_plants(series: Series, task: _Task) -> bool:
    return bool(task.plants) or bool(Names(site.name for site in task.sites).find_all(series.names))


def _read_values(shape: TableShape, origin: Origin, task: _Task) -> tuple[TableValues, list[str]]:
    """The readings and, if they are weather, what each column is."""
    keys, header, findings = task.keys, shape.header, task.findings
    names = Names([*task.plants.values(), *(site.name for site in task.sites)])
    if origin.kind == "table":
        site_column = find_site_column(shape, keys.site_column, names, ("plant", *SITE_HEADERS))
        is_long = site_column is not None and any(map(names.find, shape.sample(site_column)))
        if is_long or keys.site_column:
            column = _output_column(shape, keys.column, site_column)
            return read_rows(shape, [column], findings, site_column, names.find), []
        if not keys.column and (columns := wide_columns(shape, names)):
            return read_rows(shape, columns, findings), []
    if task.plants:
        raise InputError(
            f"{shape.table.path} has no column {some(dict.fromkeys(task.plants.values()))}, which "
            "the sites file names under `solar`. Correct or remove that column, and solar.column."
        )
    found = {name: find_column(header, spellings) for name, spellings in _WEATHER.items()}
    weather = {name: column for name, column in found.items() if column is not None}
    if keys.column:
        column = shape.table.named_column(header, keys.column, "solar.column")
        is_weather = column in (weather.get("poa"), weather.get("ghi"))
        if column == weather.get("ghi"):
            weather.pop("poa", None)
    else:
        is_weather = bool({"poa", "beam", "ghi"} & set(weather)) and not _outputs(shape)
    if is_weather:
        return read_rows(shape, list(weather.values()), findings), list(weather)
    return read_rows(shape, [_output_column(shape, keys.column, None)], findings), []


def _outputs(shape: TableShape) -> list[int]:
    """The columns whose headings suggest a panel's output."""
    if (column := find_column(shape.header, ["acsystemoutput"])) is not None:
        return [column]
    columns = (
        i for i in shape.value_columns() if any(map(_OUTPUT.fullmatch, words(shape.header[i])))
    )
    return [i for i in columns if not {"zenith", "azimuth", "angle"} & set(words(shape.header[i]))]


def _output_column(shape: TableShape, stated: str | None, site_column: int | None) -> int:
    if stated:
        return shape.table.named_column(shape.header, stated, "solar.column")
    if not (columns := _outputs(shape)):
        refuse_other_kind(shape, "solar")
        columns = shape.value_columns()
    return shape.only_column([i for i in columns if i != site_column], "solar.column")


def unit_in(header: str) -> str | None:
    """The unit of power, energy or irradiance that a heading names."""
    text = " ".join(words(header))
    return next((unit for rule, unit in _UNIT_WORDS if re.search(rf"\b({rule})\b", text)), None)


def _unit(header: str, origin: Origin, is_weather: bool) -> str:
    stated = unit_in(header)
    if is_weather:
        return stated if stated == "Wh/m2" else "W/m2"
    return stated or ("W" if origin.kind == "PVGIS" else "kW/kWp")


def _zone(origin: Origin, task: _Task) -> tzinfo:
    """The zone of stamps that show none: the file's own offset, or else the scenario's zone."""
    zone, offset_h = ZoneInfo(task.timezone), origin.offset_h
    if origin.kind == "PVWatts":  # It keeps standard time, and does not say of which zone.
        winter = min(
            datetime(2024, month, 1, tzinfo=zone).utcoffset() or timedelta() for month in (1, 7)
        )
        offset_h = winter / timedelta(hours=1)
        if origin.lon is not None and (
            _hours_west(origin, task) or abs(offset_h - origin.lon / 15) > 3
        ):
            offset_h = round(origin.lon / 15)
    return zone if offset_h is None or abs(offset_h) > 14 else timezone(timedelta(hours=offset_h))


def _hours_west(origin: Origin, task: _Task) -> int:
    """How many hours later the sun reaches the file's place than the sites."""
    apart_deg = 0.0 if origin.lon is None else (task.sites[0].lon - origin.lon + 180) % 360 - 180
    return round(apart_deg / 15) if abs(apart_deg) > _FAR_DEG else 0


def _moved(series: Series, origin: Origin, path: Path, task: _Task) -> Series:
    """The series shifted by whole hours, so that a distant place's noon becomes the sites'."""
    hours = _hours_west(origin, task)
    if hours or (origin.lat is not None and abs(origin.lat - task.sites[0].lat) > _FAR_DEG):
        task.findings.notices.append(
            f"{path.name} is for {origin.lat}, {origin.lon}, far from the sites."
            + (f" Its sun was moved by {-hours:+} hours, to rise with theirs." if hours else "")
        )
    return replace(series, start_s=series.start_s - hours * 3600)


def _from_irradiance(
    weather: Mapping[str, Array], times_s: Array, origin: Origin, path: Path, task: _Task
) -> Array:
    """Output in kW per kWp, from irradiance on the panel or else on level ground."""
    note = f"{path.name}: irradiance became power with {SYSTEM_LOSS:.0%} losses"
    if "poa" in weather:
        on_panel = weather["poa"]
    elif "beam" in weather:
        on_panel = weather["beam"] + weather.get("sky", 0) + weather.get("ground", 0)
    else:
        lat = task.sites[0].lat if origin.lat is None else origin.lat
        lon = task.sites[0].lon if origin.lon is None else origin.lon
        panel = Panel.at(lat, lon, task.keys.tilt_deg, task.keys.azimuth_deg)
        on_panel = on_panel_w_m2(panel, times_s, weather)
        note += f", for solar.tilt_deg = {panel.tilt_deg:g} and azimuth_deg = {panel.azimuth_deg:g}"
    task.findings.notices.append(f"{note}.")
    return kw_per_kwp(on_panel, weather)


def _per_kwp(series: Series, unit: str, label: str, task: _Task) -> Series:
    """The series in kW per kWp, from one in `unit`.

    A column in kW is divided by `solar.peak_kw`, else by the `pv_kwp` of the site that it is named
    for, else by its highest value.
    """
    highest = np.fmax.reduce(series.values, axis=0)
    if unit == "kW/kWp":
        if task.keys.peak_kw:
            raise InputError(
                f"{label} is read as kW per kWp or as irradiance, so solar.peak_kw has no effect. "
                "Remove it, or set solar.unit."
            )
        if (highest > MOST_KW_PER_KWP).any():
            raise InputError(
                f"{label} reaches {np.nanmax(highest):g} kW per kWp, which no panel does. "
                'Set solar.unit to "W", "kW", "Wh", "kWh", "W/m2" or "Wh/m2".'
            )
        return series
    peaks = np.where(highest > 0, task.keys.peak_kw or highest, 1.0)
    own = (
        {} if task.keys.peak_kw else Names(site.name for site in task.sites).find_all(series.names)
    )
    for site in task.sites:
        if site.name in own and site.pv_kwp:
            peaks[own[site.name]] = site.pv_kwp
    if not task.keys.peak_kw and (others := sorted(set(range(len(peaks))) - set(own.values()))):
        name = f" of {quote(series.names[others[0]])}" if series.names[others[0]] else ""
        task.findings.notices.append(
            f"{label}: the highest output{name}, {peaks[others[0]]:g} kW, is taken as the plant's "
            "size. Set solar.peak_kw if you know it."
        )
    return replace(series, values=series.values / peaks)
