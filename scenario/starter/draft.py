"""Complete a scenario from the files that it names, and keep the reason for each guess."""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from enaam.model.errors import InputError
from enaam.model.radio import MAX_LAYERS
from enaam.model.site import Site
from enaam.model.topology import central_site
from enaam.scenario.ids import Names
from enaam.scenario.keys import BatteryKeys, GeneratorKeys, ServerKeys, Settings
from enaam.scenario.loading.hardware import Hardware, overlay
from enaam.scenario.loading.load import build_scenario
from enaam.scenario.loading.period import choose_period, count_steps
from enaam.scenario.loading.settings import parse_settings, timing_of
from enaam.scenario.loading.sites import build_site, layer_words
from enaam.scenario.loading.sources import shift_days
from enaam.scenario.notices import Findings, some
from enaam.scenario.readers.rates import read_rates
from enaam.scenario.readers.sites.site_list import Entry, column_naming, scan_site_list
from enaam.scenario.readers.sun.weather import open_solar
from enaam.scenario.readers.tables.assemble import find_files
from enaam.scenario.readers.traffic import Traffic, UnknownSitesError, read_traffic
from enaam.scenario.series import local
from enaam.scenario.starter.geography import MAX_RANGE_M, city_of, range_m, zone_at
from enaam.scenario.synthetic import demo
from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.synthetic.masts import layer_keys, mast_keys, masts_scenario
from enaam.scenario.synthetic.write import toml_value, write_tables

BUSY_LOAD = 0.8
# A longer list, such as a country's cells, is not held in memory to match the traffic.
_ROWS_OF_LIST = 200_000


@dataclass
class Draft:
    """The keys of a scenario that is being written, and the reason for each that is a guess."""

    path: Path
    keys: dict[str, Any]
    assumed: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def assume(self, name: str, value: Any, reason: str) -> None:
        """Set the dotted key `name` and record why, unless it is already set or `value` is None."""
        table, _, key = name.rpartition(".")
        keys = self.keys.setdefault(table, {}) if table else self.keys
        if value is not None and key not in keys:
            keys[key], self.assumed[name] = value, reason

    def settings(self) -> Settings:
        """The keys so far, validated. Raises `InputError` if any is wrong."""
        findings = Findings()
        settings = parse_settings(self.keys, self.path, findings)
        findings.raise_problems()
        return settings

    def lines(self) -> list[str]:
        """A line for the user on each guess: the key, its value if short, and the reason."""
        lines = []
        for name, reason in self.assumed.items():
            table, _, key = name.rpartition(".")
            value = toml_value(self.keys.get(table, self.keys)[key])
            lines.append(f"{name}{f' = {value}' if len(value) < 60 else ''}: {reason}")
        return lines


def complete(draft: Draft, is_starter: bool, masts: bool = False) -> None:
    """Fill in the keys that the user did not give, and check that the scenario loads.

    A starter gets generated example files beside `draft.path`. Otherwise the keys are guessed from
    the user's files. A site list with generators or layers is taken to be one of `masts`.
    """
    listed = _mast_cells(draft)
    if masts or listed:
        _assume_masts(draft, listed)
    if is_starter:
        _starter(draft, masts)
    else:
        _guess_from_files(draft)
    if "prices" not in draft.keys:
        bands = draft.settings().tariff.price_per_kwh
        draft.assume("tariff.price_per_kwh", bands, "a day and a night price. Put in your own.")
    if draft.settings().profile == "physical":
        if not draft.settings().radio.layers:
            draft.assume("radio.preset", "micro", "micro cells, with a small server and a battery.")
        draft.assume("battery.wear_per_kwh", *demo.WEAR)
    findings = Findings()
    with findings.attempt():
        build_scenario(draft.path, draft.settings(), findings)
    findings.raise_problems()
    draft.notices += findings.notices


def _mast_cells(draft: Draft) -> list[str]:
    """The site list's cell for the layers, or else "", of each site with layers or a generator."""
    if "file" not in draft.keys.get("sites", {}):
        return []
    keys = draft.settings().sites
    rows = (entry.cells for entry in scan_site_list(Path(keys.file), keys, Findings()))
    marks = {"radio_layers", "generator_rated_w"}
    return [cells.get("radio_layers", "") for cells in rows if marks & cells.keys()]


def _assume_masts(draft: Draft, layer_cells: Sequence[str]) -> None:
    keys = mast_keys()
    if draft.keys.get("radio", {}).keys() & {"preset", "idle_w", "full_w", "sleep_w"}:
        del keys["radio"]
    elif names := _layer_names(layer_cells):
        keys["radio"]["layers"] = layer_keys(names), keys["radio"]["layers"][1]
    for table, pairs in keys.items():
        for key, (value, reason) in pairs.items():
            draft.assume(f"{table}.{key}", value, reason)


def _layer_names(cells: Sequence[str]) -> list[str]:
    """The layers that a column names, the most common first, or as many as it counts."""
    counts = [int(cell) for cell in cells if cell.isdecimal() and int(cell) <= MAX_LAYERS]
    named = (cell for cell in cells if not (cell.isdecimal() and int(cell) <= MAX_LAYERS))
    uses = Counter(name.upper() for cell in named for name in layer_words(cell))
    names = [name for name, _ in uses.most_common()]
    return names + [f"layer{n + 1}" for n in range(len(names), max(counts, default=0))]


def _starter(draft: Draft, masts: bool) -> None:
    example = masts_scenario(days=7) if masts else generated_scenario(days=7)
    write_tables(example, draft.path.parent)
    if masts:
        if "file" in draft.keys.get("outages", {}):
            draft.path.with_name("outages.csv").unlink()
        draft.assume(
            "outages.file", "outages.csv", "generated outages. Replace them with your own."
        )
        draft.assume("step_minutes", 15, "the example files have a row for each.")
        draft.assume("sites.clusters", 1, "one controller is enough for these.")
    draft.assume("timezone", demo.TIMEZONE, f"the example lies at {demo.STATION}.")
    draft.assume("start", demo.START, f"after {demo.HISTORY_DAYS} days of history.")
    draft.assume("days", 1, "the example files hold 7.")
    draft.assume("sites.file", "sites.csv", "example sites. Replace them with your own.")
    draft.assume("traffic.file", "traffic.csv", "generated traffic. Replace it with your own.")
    draft.assume("traffic.capacity_per_hour", 4000, "it fits the generated traffic.")
    draft.assume("traffic.generated", True, "results say so. Remove this for measured traffic.")
    if "file" in draft.keys.get("solar", {}):
        sites = draft.path.with_name("sites.csv")
        sites.write_text(sites.read_text().replace(",solar,", ",").replace(",sun,", ","))
        draft.path.with_name("solar.csv").unlink()
    draft.assume("solar.file", "solar.csv", f"a typical year at {demo.STATION}, in kW per kWp.")
    _shift_rates(draft)


def _guess_from_files(draft: Draft) -> None:
    has_list = "file" in draft.keys.get("sites", {})
    draft.assume("sites.file", "sites.csv", "MADE-UP positions on a grid. Put in the real ones.")
    place = _place_of_list(draft) if has_list else _solar_place(draft)
    if place and has_list:
        _doubt_swapped_angles(draft, place)
    if place:
        draft.assume("timezone", zone_at(place), "the zone in which the sites lie.")
    draft.assume("timezone", "UTC", "no file gives a place.")
    traffic = _traffic(draft, has_list) if "traffic" in draft.keys else None
    if traffic and not has_list:
        _invent_sites(draft, traffic.series.names, place)
    sites = _sites(draft, traffic)
    reason = f"1.5 times the usual distance between sites, and {MAX_RANGE_M} at most."
    draft.assume("sites.range_m", range_m(sites), reason)
    if "solar" in draft.keys:
        draft.assume("sites.pv_kwp", 1.0, "for sites whose file gives none.")
    if traffic:
        _guess_from_traffic(draft, traffic, sites)
        _shift_rates(draft)


def _doubt_swapped_angles(draft: Draft, place: Site) -> None:
    zone, swapped = draft.keys.get("timezone"), Site("", place.lon, place.lat)
    if zone and abs(swapped.lat) <= 90 and zone_at(place) != zone == zone_at(swapped):
        draft.notices.append(
            f"The sites lie in {zone_at(place)}. With latitude and longitude swapped, they would "
            f"lie in {zone}. Check those columns."
        )


def _listed(draft: Draft) -> Iterator[Entry]:
    """The first rows of the site list, or those of `sites.only`."""
    keys = draft.settings().sites
    entries = scan_site_list(Path(keys.file), keys, Findings())
    return islice((e for e in entries if not keys.only or e.name in keys.only), _ROWS_OF_LIST)


def _place_of_list(draft: Draft) -> Site | None:
    settings, hardware, findings = draft.settings(), _hardware(draft), Findings()
    sites = []
    for entry in islice(_listed(draft), 200):
        with findings.attempt():
            sites.append(build_site(entry, settings, hardware))
    if not sites:
        findings.raise_problems()
        raise InputError(f"{settings.sites.file} has no sites. Add a row for each: site, lat, lon.")
    place = central_site(sites)
    return place if place.lat or place.lon else None


def _hardware(draft: Draft) -> Hardware:
    """Enough of the hardware to read a row of the site list, which may choose among layers."""
    return overlay(Hardware(), draft.settings().radio, ServerKeys(), BatteryKeys(), GeneratorKeys())


def _solar_place(draft: Draft) -> Site | None:
    """The location that the first solar file states, if it does."""
    if keys := draft.settings().solar:
        origin = open_solar(find_files(Path(), keys.file)[0], keys, Findings())[1]
        if origin.lat is not None and origin.lon is not None:
            return Site("", origin.lat, origin.lon)
    return None


def _traffic(draft: Draft, has_list: bool) -> Traffic | None:
    """The traffic of the listed sites, or else of all. Gaps are judged later, for those kept."""
    settings, findings = draft.settings(), Findings()
    with findings.attempt():
        if keys := settings.traffic:
            # A stated limit, even the default, lets a file with many gaps pass.
            keys = keys.model_copy(update={"max_gap_minutes": keys.max_gap_minutes})
            read = partial(read_traffic, Path(), keys, settings.timezone, findings=findings)
            names = list(dict.fromkeys(entry.name for entry in _listed(draft))) if has_list else []
            if 0 < len(names) < _ROWS_OF_LIST:
                try:
                    return read(names, needs_all=False)
                except UnknownSitesError as unknown:
                    # Another column of the list may have the names.
                    with suppress(InputError):
                        return read(None)
                    raise unknown from None
            return read(None)
    findings.raise_problems()
    return None


def _invent_sites(draft: Draft, names: Sequence[str], place: Site | None) -> None:
    """Write a site list with made-up positions on a grid, at `place` or at the time zone's city."""
    place = place or city_of(draft.keys["timezone"]) or Site("", 0.0, 0.0)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["site", "lat", "lon"])
    for name, site in zip(
        names, demo.grid_sites(len(names), at=(place.lat, place.lon)), strict=True
    ):
        # A spreadsheet would run a name such as =1+1. After a space it is text, and reads the same.
        writer.writerow([f" {name}" if name[0] in "=+-@" else name, site.lat, site.lon])
    draft.path.with_name("sites.csv").write_text(text.getvalue(), encoding="utf-8")


def _sites(draft: Draft, traffic: Traffic | None) -> list[Site]:
    """The listed sites that have traffic."""
    settings = draft.settings()
    path, only = draft.path.parent / settings.sites.file, settings.sites.only
    names = Names(traffic.series.names) if traffic else None
    sites: dict[str, Site] = {}
    others: list[str] = []
    hardware = _hardware(draft)
    for entry in scan_site_list(path, settings.sites, Findings()):
        if entry.name in only if only else not names or names.find(entry.name):
            sites[entry.name] = build_site(entry, settings, hardware)
        elif len(others) < 6:
            others.append(entry.name)
    if traffic and names and not sites:
        if not settings.sites.site_column and (
            column := column_naming(path, settings.sites, names)
        ):
            draft.assume("sites.site_column", column, "it holds the names that the traffic uses.")
            return _sites(draft, traffic)
        raise InputError(
            f"{traffic.label} has traffic for {some(traffic.series.names)}, and {path} names "
            f"{some(others)}. Use the same names in both, or set traffic.site_column or "
            "sites.site_column."
        )
    if others:
        draft.assume("sites.only", list(sites), "the sites of the list that have traffic.")
    return list(sites.values())


def _guess_from_traffic(draft: Draft, traffic: Traffic, sites: Sequence[Site]) -> None:
    settings, series = draft.settings(), traffic.series
    has_values = series.has_values()
    found = Names(site.name for site in sites).find_all(series.names).values()
    columns = [column for column in found if has_values[column]] or list(found)
    traffic = replace(traffic, series=replace(series, values=series.values[:, columns]))
    draft.assume("traffic.unit", traffic.unit, "from its header and values.")
    reason = f"the busiest site's busy times fill {BUSY_LOAD:.0%} of a radio."
    draft.assume("traffic.capacity_per_hour", capacity_per_hour(traffic), reason)
    if settings.start is None:
        timing, zone = timing_of(settings, draft.path, Findings()), settings.timezone
        start_s, days = choose_period(traffic.series, traffic.label, timing, zone, settings.days)
        start = datetime.fromisoformat(local(start_s, zone))
        draft.assume("start", start, "a period without gaps, whose traffic is typical of the file.")
        draft.assume("days", days, "a third of the traffic, and a week at most.")


def _shift_rates(draft: Draft) -> None:
    """Set `shift_days` for a price or carbon file that does not cover the run."""
    settings = draft.settings()
    timing, zone = timing_of(settings, draft.path, Findings()), settings.timezone
    steps = count_steps(timing, settings.days or 1, zone, 1)
    times_s = timing.origin_s + np.arange(steps) * timing.step_s
    for table, keys in (("prices", settings.prices), ("carbon", settings.carbon)):
        if keys:
            series = read_rates(Path(), table, keys, zone, Findings()).series
            if np.isnan(series.means(times_s, timing.step_s)).any():
                reason = "the file lacks the run's dates, so its nearest season stands in."
                draft.assume(f"{table}.shift_days", shift_days(series, times_s), reason)


def capacity_per_hour(traffic: Traffic) -> float | None:
    """A guess at a radio's capacity, of which the busiest site's 99th percentile is `BUSY_LOAD`.

    None if the traffic is already a load, or is zero.
    """
    if traffic.unit not in ("volume", "rate"):
        return None
    busy = np.nanpercentile(traffic.series.values, 99, axis=0).max() * traffic.load_per_value(1.0)
    return float(f"{busy / BUSY_LOAD:.2g}") or None
