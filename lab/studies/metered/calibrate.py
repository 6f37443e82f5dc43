"""`enaam calibrate`: each site's fitted watts and panels, in words and as site-list columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from enaam.lab.studies.metered import fit
from enaam.lab.studies.metered.fit import Figure, Observed, RadioFit
from enaam.model.errors import InputError
from enaam.model.server import Server, Vms
from enaam.model.site import Site
from enaam.scenario.files import csv_table
from enaam.scenario.loading.network import NetworkSource
from enaam.scenario.loading.settings import foreign_table
from enaam.scenario.loading.sources import Sources, solar_columns
from enaam.scenario.notices import Findings, some
from enaam.scenario.readers.meter import MeterKeys, read_meter
from enaam.scenario.readers.tables.assemble import span
from enaam.scenario.readers.years import means_in_any_year
from enaam.scenario.series import Array, Series

COLUMNS = "radio_idle_w", "radio_full_w", "radio_sleep_w", "radio_fixed_w", "radio_layers", "pv_kwp"
# Full load is said to be extrapolated from loads under this.
_HIGH_LOAD = 0.5


class Calibrated(NamedTuple):
    """What one site's readings tell. `other_sun` is whether the scenario's is of another year."""

    site: Site
    radio: RadioFit | None
    pv_kwp: Figure | None
    other_sun: bool = False

    def columns(self) -> dict[str, float | str]:
        """Those of `COLUMNS` that can be filled. Powers are without `radio_fixed_w`."""
        found: dict[str, float | str] = {}
        if (pv_kwp := _precise_value(self.pv_kwp)) is not None:
            found["pv_kwp"] = round(pv_kwp, 3)
        own = self.site.radio
        if self.radio is None or (idle_w := _precise_value(self.radio.idle_w)) is None:
            return found
        full_w, sleep_w = _precise_value(self.radio.full_w), _precise_value(self.radio.sleep_w)
        # What is unknown stays as it is, unless the fitted powers would leave it out of order.
        if full_w is None and own.awake_w(1.0) < idle_w:
            full_w = idle_w + own.full_w - own.idle_w
        if sleep_w is None and own.asleep_w > idle_w:
            sleep_w = idle_w * own.asleep_w / own.awake_w(0.0)
        fixed_w = round(min(own.fixed_w, idle_w if sleep_w is None else sleep_w), 2)
        for name, power_w in (("idle", idle_w), ("full", full_w), ("sleep", sleep_w)):
            if power_w is not None:
                found[f"radio_{name}_w"] = max(round(power_w - fixed_w, 2), 0.0)
        if own.layers:
            found["radio_layers"] = " ".join(layer.name for layer in own.layers)
        return found | {"radio_fixed_w": fixed_w}


def server_w(server: Server, load: Array, reported: Sequence[str | None]) -> Array:
    """What a server draws by the model, with the VMs that were `reported`, or else with all."""

    def power_w(carried: float, text: str | None) -> float:
        vms = server.governed(carried, None if text is None else Vms.parse(text))
        return server.power_w(vms, server.work_mb(server.served(vms, carried)))

    steps = list(zip(np.nan_to_num(load).clip(0, 1).round(3).tolist(), reported, strict=True))
    known = {step: power_w(*step) for step in set(steps)}
    return np.array([known[step] for step in steps])


def from_meter(
    layout: NetworkSource,
    sources: Sources,
    sites: Sequence[str],
    files: Sequence[Path],
    findings: Findings,
) -> dict[str, Observed]:
    """The readings of these sites in a meter's export, beside the scenario's traffic.

    `files` take the place of those under `[meter]`. Every radio is taken to have been awake.
    """
    stated = {"file": [str(file.absolute()) for file in files]} if files else {}
    keys = foreign_table(layout.path, "meter", MeterKeys, stated)
    if (traffic := sources.traffic) is None:
        raise InputError(f"{layout.path} has no [traffic] to set beside the meter. Add it.")
    chosen = {site.name: site for site in layout.sites_as_in_files() if site.id in sites}
    zone = layout.settings.timezone
    meter = read_meter(layout.path.parent, keys, zone, list(chosen), findings)
    used = meter["consumed"]
    if min(used.end_s, traffic.series.end_s) <= max(used.start_s, traffic.series.start_s):
        raise InputError(
            f"the meter covers {span(used, zone)}, and {traffic.label} covers "
            f"{span(traffic.series, zone)}. Export both for the same days."
        )
    coarse = max(used, traffic.series, key=lambda series: series.row_s)
    times_s, observed = coarse.starts_s, {}
    unknown = np.full(len(times_s), np.nan)

    def means(series: Series | None, name: str, most: float = np.inf) -> Array:
        if series is None or name not in series.names:
            return unknown
        own = series.columns([series.names.index(name)])
        return replace(own, values=np.minimum(own.values, most)).means(times_s, coarse.row_s)[:, 0]

    for name, site in chosen.items():
        per_value = traffic.load_per_value(site.capacity_per_hour)
        load = means(traffic.series, name, 1 / per_value) * per_value
        layers = np.full(len(load), float(site.radio.layer_count))
        server = server_w(site.server, load, [None] * len(load))
        solar_w = means(meter.get("solar"), name)
        observed[site.id] = Observed(
            times_s, means(used, name), load, layers, server, solar_w, unknown
        )
    return observed


def calibrate(
    layout: NetworkSource, sources: Sources, observed: Mapping[str, Observed]
) -> list[Calibrated]:
    """Fit each site. Raises `InputError` if none has enough readings."""
    found, solar = [], sources.solar
    columns = solar_columns(layout, solar) if solar else []
    for site in (site for site in layout.sites_as_in_files() if site.id in observed):
        seen, pv_kwp, years = observed[site.id], None, list[int]()
        if solar and len(seen.times_s) > 1:
            own = solar.series.columns([columns[layout.network.column[site.id]]])
            sun, years = means_in_any_year(own, seen.times_s, float(np.diff(seen.times_s).min()))
            pv_kwp = fit.fit_panels(seen, 1000 * sun[:, 0], same_dates=not years)
        found.append(Calibrated(site, fit.fit_radio(site.radio, seen), pv_kwp, bool(years)))
    if not any(each.radio or each.pv_kwp for each in found):
        raise InputError(
            f"no site has {fit.LEAST_DAYS} days of both metered power and load. Record more, and "
            "check that the sites' power is metered."
        )
    return found


def table_of(sites: Sequence[Calibrated]) -> list[list[str]]:
    """Headings and a row for each site. Powers are of all but the server."""
    rows = [["Site", "Days", "Idle W", "Full W", "Asleep W", "Panels kWp", "Error", "Before"]]
    for site, radio, pv_kwp, _ in sites:
        powers = (radio.idle_w, radio.full_w, radio.sleep_w) if radio else (None,) * 3
        errors = (f"{radio.error:.1%}", f"{radio.error_before:.1%}") if radio else ("-", "-")
        figures = *(_shown(power, 1) for power in powers), _shown(pv_kwp, 2)
        rows.append([site.name, str(radio.days) if radio else "-", *figures, *errors])
    return rows


def limits_of(sites: Sequence[Calibrated]) -> Iterator[str]:
    """Sentences on what the data cannot tell, or tells only roughly."""
    said: dict[str, list[str]] = {}
    for each in sites:
        for limit in _limits(each):
            said.setdefault(limit, []).append(each.site.name)
    return (f"At {some(names)}: {limit}." for limit, names in said.items())


def write_columns(sites: Sequence[Calibrated], path: Path) -> None:
    """Write a row for each site, with an empty cell for what is unknown."""
    rows = {each.site.name: each.columns() for each in sites}
    columns = [c for c in COLUMNS if c != "radio_layers" or any(c in row for row in rows.values())]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with csv_table(path, "site", *columns) as write:
            for name, row in rows.items():
                write([name, *map(row.get, columns)])
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}). Give another --out.") from None


def _limits(each: Calibrated) -> Iterator[str]:
    site, radio, pv_kwp, other_sun = each
    if radio is None:
        yield f"there are not {fit.LEAST_DAYS} days of both metered power and load"
    else:
        yield from _radio_limits(radio, each.columns())
        if site.server.present:
            yield "one meter cannot tell radio from server, so the server's watts are assumed"
    if pv_kwp is None and site.pv_kwp:
        yield "the panels' yield takes more days of their output, beside the scenario's [solar]"
    elif pv_kwp and not pv_kwp.is_precise:
        yield "the panels follow the scenario's sun too loosely to tell their yield"
    elif pv_kwp and other_sun:
        yield "the scenario's sun is of another year, so the yield is a rough one, of clear days"


def _radio_limits(radio: RadioFit, written: Mapping[str, object]) -> Iterator[str]:
    if radio.lag_h:
        yield f"power follows load best {radio.lag_h:+} h later. Check the time zones of the files"
    if not radio.idle_w.is_precise:
        yield "the readings scatter too much to tell the radio's power, or it is under the server's"
        return
    if radio.full_w is None:
        yield "the load hardly varied, so full power is unknown, and idle assumes its slope"
    elif not radio.full_w.is_precise:
        yield "there was too little high load to tell full power"
    elif radio.highest_load < _HIGH_LOAD:
        yield f"the load stayed under {_HIGH_LOAD:.0%}, so full power is extrapolated"
    if radio.sleep_w is None:
        yield "it was not seen asleep on two days, so the power asleep is unknown"
    elif not radio.sleep_w.is_precise:
        yield "it slept too little to tell the power asleep"
    elif not radio.slept_whole:
        yield "only layers slept, so the power with all asleep is in proportion to theirs"
    for name, figure in (("radio_full_w", radio.full_w), ("radio_sleep_w", radio.sleep_w)):
        if name in written and _precise_value(figure) is None:
            yield f"{name} is written only to keep the powers in order, and is still assumed"


def _precise_value(figure: Figure | None) -> float | None:
    return figure.value if figure and figure.is_precise else None


def _shown(figure: Figure | None, digits: int) -> str:
    if figure is None or not figure.is_precise:
        return "-"
    return f"{figure.value:.{digits}f} ± {figure.margin:.{digits}f}"
