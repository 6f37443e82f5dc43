"""A whole year of load, sun, prices and outages, from files that may cover less.

Where a file has no value, its complete weeks or days are repeated in turn, and a notice says so.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.scenario.loading.load import outages_of
from enaam.scenario.loading.network import NetworkSource, read_layout
from enaam.scenario.loading.settings import read_settings
from enaam.scenario.loading.sources import Sources, read_sources, solar_columns, tariff_of
from enaam.scenario.network import Network
from enaam.scenario.notices import Findings, count
from enaam.scenario.outages import Outage, knowable
from enaam.scenario.readers.years import means_in_any_year
from enaam.scenario.scenario import Scenario
from enaam.scenario.series import DAY_S, MAX_CELLS, Array, Series, Traces
from enaam.scenario.synthetic.masts import masts_scenario
from enaam.scenario.tariff import Tariff, day_ahead_prices

DAYS, HISTORY_DAYS = 365, 14
# With less of a year than this, a series is said to be repeated.
_NEARLY_ALL = 0.95
_FOR_COST = {"objective": "cost", "trial_seed": None}


@dataclass(frozen=True)
class Year:
    """`HISTORY_DAYS` and then `DAYS` from the network's origin, in arrays by step and site.

    `sun_w` is the power of one kWp of panels.
    """

    network: Network
    tariff: Tariff
    load: Array
    sun_w: Array
    outages: tuple[Outage, ...]
    notices: tuple[str, ...]
    generated_traffic: bool

    @property
    def steps_per_day(self) -> int:
        """How many steps make a day."""
        return round(DAY_S / self.network.timing.step_s)

    @property
    def times_s(self) -> Array:
        """When each step begins."""
        return _times_s(self.network)

    def rows(self, first_day: int, days: int) -> slice:
        """The rows of some days, counted from the origin. Negative ones are history."""
        begin = (HISTORY_DAYS + first_day) * self.steps_per_day
        return slice(begin, begin + days * self.steps_per_day)

    def scenario(self, first_day: int, days: int, changed: Mapping[str, Site]) -> Scenario:
        """Some days as a scenario for the agents, with the `changed` sites in place of today's."""
        timing = self.network.timing
        start_s = timing.origin_s + first_day * DAY_S
        network = replace(
            self.network,
            timing=replace(timing, origin_s=start_s),
            sites={**self.network.sites, **changed},
        )
        kwp = [site.pv_kwp for site in network.sites.values()]

        def traces(first: int, length: int, outages: tuple[Outage, ...]) -> Traces:
            rows, begin_s = self.rows(first, length), timing.origin_s + first * DAY_S
            return Traces(begin_s, self.load[rows], self.sun_w[rows] * kwp, outages)

        history = traces(first_day - HISTORY_DAYS, HISTORY_DAYS, knowable(self.outages, start_s))
        return Scenario(network, self.tariff, history, traces(first_day, days, self.outages))


def demo_year(sites: Collection[str] = ()) -> Year:
    """The year of the demo of lone masts, which all have the same sun."""
    demo = masts_scenario(DAYS + 1)
    network = _around(demo.network, sites)
    past, steps = (round(days * DAY_S / network.timing.step_s) for days in (HISTORY_DAYS, DAYS))
    load, solar_w = (
        np.concatenate([getattr(demo.history, name)[-past:], getattr(demo.run, name)[:steps]])
        for name in ("load", "solar_w")
    )
    sun_w = solar_w[:, :1] / next(iter(demo.network.sites.values())).pv_kwp
    sun_w = sun_w.repeat(len(network.sites), axis=1)
    return Year(network, demo.tariff, load, sun_w, demo.run.outages, demo.notices, True)


def read_year(path: Path, sites: Collection[str] = ()) -> Year:
    """The year of a scenario file, for these sites and all that they can affect, or for all."""
    findings = Findings()
    with findings.attempt():
        settings = read_settings(path, findings)
        for table, why in (("traffic", "what sites draw"), ("solar", "what panels would give")):
            if not (getattr(settings, table) or findings.problems):
                raise InputError(f"{path} has no [{table}] table to tell {why}. Add one.")
        layout = read_layout(path, settings, findings)
        sources = read_sources(layout, findings)
        tariff, outages = tariff_of(layout, sources, findings), outages_of(layout, findings)
    findings.raise_problems()
    return _year(layout, sources, tariff, outages, sites, findings.notices + layout.notices())


def _year(
    layout: NetworkSource,
    sources: Sources,
    tariff: Tariff,
    outages: Sequence[Outage],
    sites: Collection[str],
    notices: list[str],
) -> Year:
    traffic, solar, network = sources.traffic, sources.solar, _around(layout.network, sites)
    assert traffic
    assert solar
    timing, step_s = network.timing, network.timing.step_s
    if DAY_S % timing.slot_s:
        raise InputError(f"{layout.path}: sizing needs a slot_minutes that divides a day.")
    if not layout.settings.start:
        origin_s = math.ceil(traffic.series.start_s / timing.slot_s) * timing.slot_s
        network = replace(network, timing=replace(timing, origin_s=origin_s))
    times_s, columns = _times_s(network), [layout.network.column[site] for site in network.sites]
    if len(times_s) * len(columns) > MAX_CELLS:
        raise InputError(f"a year of {len(columns):,} sites is too much. Name some with --site.")

    def whole(series: Series, label: str, values: Array, days: int, remedy: str = "") -> Array:
        if np.isnan(values).any(axis=1).mean() > 1 - _NEARLY_ALL:
            span = count(round((series.end_s - series.start_s) / DAY_S), "day")
            notices.append(f"{label}: its {span} are repeated to fill a year.{remedy}")
        return _repeated(series, label, values, times_s, days)

    own = traffic.series.columns(columns)
    load = whole(own, traffic.label, own.means(times_s, step_s), 7)
    load *= [traffic.load_per_value(site.capacity_per_hour) for site in network.sites.values()]
    own = solar.series.columns(np.take(solar_columns(layout, solar), columns).tolist())
    seasons = (
        " The seasons are missing, so give a whole year, such as one of PVGIS, before you buy."
    )
    sun_w = 1000 * whole(own, solar.label, means_in_any_year(own, times_s, step_s)[0], 1, seasons)
    if prices := sources.prices:
        values = whole(prices.series, prices.label, prices.series.means(times_s, step_s), 7)
        series = Series(float(times_s[0]), step_s, prices.series.names, values)
        tariff = replace(tariff, price_per_kwh=day_ahead_prices(series, step_s, prices.zone))
    outages = _repeated_outages(outages, traffic.series, times_s, notices)
    if not outages and any(site.grid for site in network.sites.values()):
        notices.append("There is no log of outages, so the grid is taken never to fail.")
    generated = bool(layout.settings.traffic and layout.settings.traffic.generated)
    tariff = replace(tariff, carbon_g_per_kwh=None)
    return Year(network, tariff, load, sun_w, outages, tuple(dict.fromkeys(notices)), generated)


def _around(network: Network, sites: Collection[str]) -> Network:
    """The parts that have these sites, controlled for the least cost and with no holds."""
    parts = (part for part in network.separate_parts() if not sites or not part.isdisjoint(sites))
    own = network.only(set().union(*parts) or network.sites)
    return replace(own, calendar={}, control=own.control.model_copy(update=_FOR_COST))


def _times_s(network: Network) -> Array:
    timing = network.timing
    steps = np.arange(-HISTORY_DAYS * DAY_S // timing.step_s, DAYS * DAY_S // timing.step_s)
    return np.asarray(timing.origin_s + steps * timing.step_s)


def _repeated(series: Series, label: str, values: Array, times_s: Array, days: int) -> Array:
    """`values` with each gap filled from the series' complete spans of `days`, or else of one."""
    step_s, span_s = float(times_s[1] - times_s[0]), days * DAY_S
    steps = round(span_s / step_s)
    last = math.floor((series.end_s - times_s[0]) / step_s)
    first = max(math.ceil((series.start_s - times_s[0]) / step_s), last - len(times_s))
    spans = max(last - first, 0) // steps
    own = series.means(times_s[0] + step_s * np.arange(first, first + spans * steps), step_s)
    for column in np.flatnonzero(np.isnan(values).any(axis=0)).tolist():
        table = own[:, column].reshape(spans, steps)
        if len(complete := table[~np.isnan(table).any(axis=1)].ravel()):
            gaps = np.flatnonzero(np.isnan(values[:, column]))
            values[gaps, column] = complete[(gaps - first) % len(complete)]
    if not np.isnan(values).any():
        return values
    if days == 1:
        raise InputError(f"{label} has no whole day without a gap for some site. Export more.")
    return _repeated(series, label, values, times_s, 1)


def _repeated_outages(
    log: Sequence[Outage], traffic: Series, times_s: Array, notices: list[str]
) -> tuple[Outage, ...]:
    """A log does not say what time it covers. It is taken to cover the traffic's at least."""
    if not log:
        return ()
    begin_s = min(traffic.start_s, *(outage.start_s for outage in log))
    days = math.ceil((max(traffic.end_s, *(outage.end_s for outage in log)) - begin_s) / DAY_S)
    if days < _NEARLY_ALL * DAYS:
        notices.append(f"The outages of {count(days, 'day')} are repeated to fill a year.")
    first, last = (math.floor((time_s - begin_s) / DAY_S / days) for time_s in times_s[[0, -1]])
    shifts_s = [turn * days * DAY_S for turn in range(first, last + 1)]
    return tuple(
        Outage(each.start_s + by_s, each.end_s + by_s, each.site, each.announced_s + by_s)
        for by_s in shifts_s
        for each in log
    )
