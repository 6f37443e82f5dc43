"""Read solar forecasts, each with the time at which it was issued, as kW per kWp."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.scenario.feeds.replies import MAX_ROWS, SolarReply, is_reply, read_solar_reply, series_of
from enaam.scenario.keys import SolarForecastKeys
from enaam.scenario.notices import Findings, count, some
from enaam.scenario.readers.sun.daylight import MOST_KW_PER_KWP
from enaam.scenario.readers.sun.photovoltaic import Panel, kw_per_kwp, on_panel_w_m2
from enaam.scenario.readers.tables.assemble import find_files, label_of
from enaam.scenario.readers.tables.cells import find_column, key
from enaam.scenario.readers.tables.table import open_table
from enaam.scenario.readers.tables.times import Moments
from enaam.scenario.readers.tables.units import energy_unit
from enaam.scenario.readers.tables.zones import zone_in_header
from enaam.scenario.series import Issue, Series

_ISSUED = ("issued", "issuedat", "issuetime", "reftime", "referencetime", "published")
_TIME = ("time", "validtime", "timestamp", "datetime", "start")


def read_solar_forecasts(
    folder: Path, keys: SolarForecastKeys, timezone: str, site: Site, findings: Findings
) -> tuple[Issue, ...]:
    """The forecasts in the files of `[solar_forecast]`, in order of issue.

    One that does not say when it was issued is known `lead_hours` ahead, or else from the time at
    which its file was written. Irradiance with no place of its own is taken to be at `site`.
    """
    issues, paths = [], find_files(folder, keys.file)
    for path in paths:
        read = (
            [read_solar_reply(path)] if is_reply(path) else _table(path, keys, timezone, findings)
        )
        for reply in read:
            series = _per_kwp(reply, keys, site, path)
            if reply.issued_s is None and keys.lead_hours:
                lead_s = 3600 * keys.lead_hours
                issues.append(Issue(series.start_s - lead_s, series, lead_s))
            else:
                issues.append(Issue(reply.issued_s or path.stat().st_mtime, series))
    findings.facts.append(f"{label_of(paths)}: {count(len(issues), 'solar forecast')}")
    return tuple(sorted(issues, key=lambda issue: issue.issued_s))


def _table(
    path: Path, keys: SolarForecastKeys, timezone: str, findings: Findings
) -> Iterator[SolarReply]:
    """A row has the start of an interval, its value and maybe when that was issued."""
    table = open_table(path, keys, findings)
    found = ((line, row, find_column(row, _TIME)) for line, row in table.head)
    line, header, time = next((each for each in found if each[2] is not None), (0, [], None))
    if time is None:
        raise InputError(f"{path} has no column `time`. Add a header such as issued,time,kW/kWp.")
    issued = find_column(header, _ISSUED)
    others = [at for at, name in enumerate(header) if at not in (time, issued) and key(name)]
    others = [at for at in others if energy_unit(header[at])] or others
    if keys.column:
        others = [table.named_column(header, keys.column, "solar_forecast.column")]
    if len(others) != 1:
        raise InputError(f"{path}: set solar_forecast.column to one of {some(header)}.")
    unit = keys.unit or str(energy_unit(header[others[0]])).replace("kWh/", "kW/")
    if unit not in ("kW/kWp", "W", "kW", "W/m2"):
        raise InputError(f'{path}: set solar_forecast.unit to "kW/kWp", "W", "kW" or "W/m2".')
    rows: list[tuple[int, list[str]]] = []
    for number, row in table.after(line):
        if len(rows) == MAX_ROWS:
            raise InputError(f"{path} has over {MAX_ROWS:,} rows. Remove old forecasts.")
        row += [""] * len(header)
        rows.append((number, [row[time], row[others[0]], "" if issued is None else row[issued]]))
    zone = ZoneInfo(keys.timezone) if keys.timezone else zone_in_header(header[time])
    numbers = table.numbers(row[1] for _, row in rows)
    groups: defaultdict[float | None, dict[float, float]] = defaultdict(dict)
    place = str(path)
    try:
        stamps = (cell for _, row in rows for cell in row[::2])
        moments = Moments(stamps, keys.date_order, " ".join(header), zone or ZoneInfo(timezone))
        for number, (start, value, when) in rows:
            place = f"{path}, line {number}"
            group = groups[None if issued is None else moments.time_s(when, latest=True)]
            start_s = moments.time_s(start)
            group[moments.time_s(start, latest=start_s in group)] = numbers.read(value)
        place = str(path)
        if not groups:
            raise ValueError("it has no rows")
        name = "ghi" if unit == "W/m2" else unit
        filled = [each for each in groups.items() if not np.isnan([*each[1].values()]).all()]
        # A forecast of one row lasts as long as the file's other rows do, and an hour at most.
        spans_s = np.diff(sorted({start_s for group in groups.values() for start_s in group}))
        for issued_s, group in filled or groups.items():
            if len(group) == 1:
                group[min(group) + spans_s.min(initial=3600.0)] = math.nan
            starts_s = sorted(group)
            yield SolarReply(series_of(starts_s, {name: [group[s] for s in starts_s]}), issued_s)
    except ValueError as error:
        raise InputError(f"{place}: {error}.") from None


def _per_kwp(reply: SolarReply, keys: SolarForecastKeys, site: Site, path: Path) -> Series:
    series, unit = reply.series, reply.series.names[0]
    values = series.values[:, 0]
    if unit in ("poa", "ghi"):
        weather = dict(zip(series.names, series.values.T, strict=True))
        if unit == "ghi":
            panel = Panel.at(*reply.place or (site.lat, site.lon), keys.tilt_deg, keys.azimuth_deg)
            values = on_panel_w_m2(panel, series.middles_s, weather)
        values = kw_per_kwp(values, weather)
    elif unit != "kW/kWp":
        values = values / keys.peak_kw / (1000 if unit == "W" else 1)
    if (most := np.fmax.reduce(values)) > MOST_KW_PER_KWP or math.isnan(most):
        raise InputError(
            f"{path} forecasts {most:.3g} kW for each kWp, which no panel gives. Set "
            "solar_forecast.peak_kw to the size of the plant that it is for, or correct its unit."
        )
    return replace(series, names=("",), values=np.maximum(values, 0.0)[:, None])
