"""Read solar files of power, energy or irradiance, and convert them to kW per kWp."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.model.topology import central_site
from enaam.scenario.ids import Names
from enaam.scenario.keys import SolarKeys
from enaam.scenario.notices import Findings, quote, some
from enaam.scenario.readers.site_names import listed_column, site_of_file, wide_columns
from enaam.scenario.readers.sites.site_list import SITE_HEADERS
from enaam.scenario.readers.sun.columns import SolarColumns, choose_columns, is_on_panel, unit_of
from enaam.scenario.readers.sun.daylight import MOST_KW_PER_KWP, doubts, with_nights
from enaam.scenario.readers.sun.photovoltaic import SYSTEM_LOSS, Panel, kw_per_kwp, on_panel_w_m2
from enaam.scenario.readers.sun.weather import Origin, open_solar
from enaam.scenario.readers.tables.assemble import (
    assemble,
    fill_gaps,
    find_files,
    label_of,
    merge,
    span,
)
from enaam.scenario.readers.tables.clock import Source, as_typical_year
from enaam.scenario.readers.tables.readings import TableValues, read_rows
from enaam.scenario.readers.tables.shape import TableShape
from enaam.scenario.readers.tables.units import Unit, energy_unit
from enaam.scenario.series import Array, Series

# In an hour the sun moves 15 degrees, so beyond half of that a file's noon is another hour.
_FAR_DEG = 7.5
# Loggers and weather services write such numbers for a missing value.
_MISSING = -999.0, -9999.0, -99.0, -99.9, -999.9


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

    @cached_property
    def names(self) -> Names:
        return Names([*self.plants.values(), *(site.name for site in self.sites)])

    @cached_property
    def place(self) -> Site:
        return central_site(self.sites)


def read_solar(
    folder: Path,
    keys: SolarKeys,
    zone: str,
    sites: Sequence[Site],
    plants: Mapping[str, str],
    findings: Findings,
) -> Solar:
    """Read the files of `[solar]` into one series in kW per kWp, and fill its short gaps.

    `plants` is the `solar` column of the site list, by site id. Output that no panel can give is a
    problem in `findings`.
    """
    paths, task = find_files(folder, keys.file), _Task(keys, sites, plants, zone, findings)
    owners = [site_of_file(path, task.names) for path in paths]
    is_each_own = len(paths) > 1 and all(owners) and len(set(owners)) > 1
    files = [
        (path, *_read_file(path, task, owner if is_each_own else None))
        for path, owner in zip(paths, owners, strict=True)
    ]
    source, label = Source("solar", keys, ZoneInfo(zone), findings), label_of(paths)
    series = merge([(path, series) for path, series, _, _ in files], source)
    if len(units := {unit for _, _, unit, _ in files}) > 1:
        raise InputError(f"{label}: the files have different units. Export them alike.")
    series, impossible = _per_kwp(series, units.pop(), label, task)
    typical = all(typical for *_, typical in files)
    findings.facts.append(f"{label}: {'a typical year' if typical else span(series, zone)}")
    series = with_nights(series, task.place, label, findings)
    wrong, unlikely = doubts(series, task.place, label)
    findings.notices += unlikely + (impossible + wrong) * keys.trust
    if not keys.trust:
        findings.problems += [
            f"{why} If it is right, set solar.trust = true." for why in wrong or impossible
        ]
    return Solar(fill_gaps(series, label, source), label, typical)


def _read_file(path: Path, task: _Task, owner: str | None) -> tuple[Series, str, bool]:
    """The series, in kW or kW/kWp; which of the two; and whether it is a typical year.

    `owner` is the site or the plant that the file is named for.
    """
    keys, findings = task.keys, task.findings
    shape, origin = open_solar(path, keys, findings)
    readings, chosen, unit = _read_values(shape, origin, task, owner)
    source = Source("solar", keys, _zone(origin, task), findings, "Wh" in unit.name, origin.stamps)
    typical = as_typical_year(readings, source)
    # Weather is never a counter, and its temperatures are no amounts.
    series = assemble(
        typical or readings, replace(source, adds_up=False) if len(chosen.weather) > 1 else source
    )
    instant_s = series.row_s / 2 if origin.instant_s is None else origin.instant_s
    times_s = series.starts_s + instant_s
    if origin.instant_s is not None:  # A stamp at 10 past stands for its hour.
        late_s = (series.start_s + 3600 * (origin.offset_h or 0)) % series.row_s
        late_s += series.row_s / 2 * origin.is_centred
        series = replace(series, start_s=series.start_s - late_s)
    findings.facts.append(f"{path.name}: {origin.kind}, {some(readings.columns)} in {unit}")
    values = series.values * unit.factor * (3600 / series.row_s if "Wh" in unit.name else 1)
    is_tilted = is_on_panel(readings.columns[0]) and not (keys.tilt_deg or keys.azimuth_deg)
    light = "poa" if is_tilted else "ghi"
    if (keys.tilt_deg, keys.azimuth_deg) != (None, None) and (
        "m2" not in unit.name or {"poa", "beam"} & set(chosen.weather)
    ):
        raise InputError(
            f"{path} is not irradiance on level ground, so solar.tilt_deg and solar.azimuth_deg "
            "have no effect. Remove them."
        )
    names, kind = series.names, "kW/kWp"
    if chosen.weather:
        named = dict(zip(chosen.weather, series.values.T, strict=True))
        named |= {name: values[:, i] for i, name in enumerate(chosen.weather) if "_" not in name}
        names, values = ("",), _from_irradiance(named, times_s, origin, path, task)[:, None]
    elif "m2" in unit.name:
        outputs = [
            _from_irradiance({light: each}, times_s, origin, path, task) for each in values.T
        ]
        values = np.column_stack(outputs)
    else:
        values = np.maximum(_with_positive_output(values, path, findings), 0)
        if "kWp" not in unit.name:
            peak_kw = None if keys.peak_kw else origin.peak_kw
            values, kind = values / 1000 / (peak_kw or 1), "kW/kWp" if peak_kw else "kW"
    if len(names) == 1 and not task.names.find(names[0]):
        names = (owner or "",)
    series = _moved(replace(series, names=names, values=values), origin, path, task)
    return series, kind, bool(typical) or origin.kind in ("PVWatts", "TMY2")


def _with_positive_output(values: Array, path: Path, findings: Findings) -> Array:
    """Some meters count what is produced as negative. An inverter's own draw is no such output."""
    known = values[~np.isnan(values)]
    lowest = known.min(initial=0.0)
    is_shaped = len(np.unique(known)) > 4 and np.quantile(known, 0.75) > 0.05 * lowest
    if not (lowest < 0 and known.max() < -0.05 * lowest and is_shaped):
        return values
    findings.notices.append(f"{path.name}: its output is negative, so its sign was turned.")
    return -values


def _read_values(
    shape: TableShape, origin: Origin, task: _Task, owner: str | None
) -> tuple[TableValues, SolarColumns, Unit]:
    """The readings, which columns they are from, and the unit of all but those of air and wind."""
    keys, names, sites, wide = task.keys, task.names, None, []
    if origin.kind == "table":
        sites = listed_column(shape, keys.site_column, names, ("plant", *SITE_HEADERS))
        wide = [] if sites or keys.column else wide_columns(shape, names)
    if task.plants and not (sites or wide or owner):
        raise InputError(
            f"{shape.table.path} has no column {some(dict.fromkeys(task.plants.values()))}, which "
            "the sites file names under `solar`. Correct or remove that column, and solar.column."
        )
    chosen = (
        SolarColumns(wide) if wide else choose_columns(shape, keys, sites[0] if sites else None)
    )
    if chosen.weather:
        stated = energy_unit(keys.unit or origin.unit or shape.heading(chosen.columns[0]))
        units = [stated if stated and "m2" in stated.name else Unit("W/m2", 1.0)]
    else:
        listed = {*task.plants.values(), *(site.name for site in task.sites)}
        default = origin.unit or "kW/kWp"
        units = [
            unit_of(shape, at, keys, default, shape.header[at] in listed) for at in chosen.columns
        ]
        # In a wide table, the first column may state the unit for all.
        units = [units[0] if unit.name == default != units[0].name else unit for unit in units]
    if len({unit.name for unit in units}) > 1:
        raise InputError(
            f"{shape.table.path}: its columns have different units. Export them alike."
        )
    readings = read_rows(shape, chosen.columns, task.findings, *sites or (None, str))
    values = np.where(np.isin(readings.values, _MISSING), np.nan, readings.values)
    values *= [unit.factor / units[0].factor for unit in units]
    if chosen.add:
        sums = np.where(np.isnan(values).all(axis=1), np.nan, np.nansum(values, axis=1))
        readings, values = replace(readings, columns=[" + ".join(readings.columns)]), sums[:, None]
    return replace(readings, values=values), chosen, units[0]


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
    elif origin.kind == "NASA POWER" and offset_h is None:  # Its header has been cut off.
        offset_h = round(task.place.lon / 15)
    return zone if offset_h is None or abs(offset_h) > 14 else timezone(timedelta(hours=offset_h))


def _hours_west(origin: Origin, task: _Task) -> int:
    """How many hours later the sun reaches the file's place than the sites."""
    apart_deg = 0.0 if origin.lon is None else (task.place.lon - origin.lon + 180) % 360 - 180
    return round(apart_deg / 15) if abs(apart_deg) > _FAR_DEG else 0


def _moved(series: Series, origin: Origin, path: Path, task: _Task) -> Series:
    """The series shifted by whole hours, so that a distant place's noon becomes the sites'."""
    hours = _hours_west(origin, task)
    if hours or (origin.lat is not None and abs(origin.lat - task.place.lat) > _FAR_DEG):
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
        lat = task.place.lat if origin.lat is None else origin.lat
        lon = task.place.lon if origin.lon is None else origin.lon
        panel = Panel.at(lat, lon, task.keys.tilt_deg, task.keys.azimuth_deg)
        on_panel = on_panel_w_m2(panel, times_s, weather)
        note += f", for solar.tilt_deg = {panel.tilt_deg:g} and azimuth_deg = {panel.azimuth_deg:g}"
    task.findings.notices.append(f"{note}.")
    return kw_per_kwp(on_panel, weather)


def _per_kwp(series: Series, unit: str, label: str, task: _Task) -> tuple[Series, list[str]]:
    """The series in kW per kWp, from one in `unit`, and a message if no panel gives that much.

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
        return series, _too_high(highest, label, 'Set solar.unit, such as "W", "kWh" or "W/m2".')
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
    # A site's own output is used as it stands, whatever its `pv_kwp`.
    scaled = highest / peaks if task.keys.peak_kw else np.zeros(1)
    too_high = _too_high(scaled, label, "Check solar.peak_kw and solar.unit.")
    return replace(series, values=series.values / peaks), too_high


def _too_high(highest: Array, label: str, remedy: str) -> list[str]:
    if not (highest > MOST_KW_PER_KWP).any():
        return []
    return [f"{label} reaches {np.nanmax(highest):g} kW per kWp, which no panel does. {remedy}"]
