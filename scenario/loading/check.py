"""`enaam check`: report how a scenario was understood, and all that is wrong with it."""

from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from enaam.model.radio import Radio
from enaam.model.site import Site
from enaam.model.topology import central_site
from enaam.scenario.equipment import Equipment, load_equipment
from enaam.scenario.loading.clusters import pinned_in
from enaam.scenario.loading.load import build_scenario, load_scenario
from enaam.scenario.loading.network import read_layout
from enaam.scenario.loading.settings import read_settings
from enaam.scenario.loading.sources import read_sources, tariff_of
from enaam.scenario.network import Network
from enaam.scenario.notices import Findings, count, some
from enaam.scenario.readers.traffic import UNITS
from enaam.scenario.scenario import Scenario
from enaam.scenario.series import DAY_S, Series, local

_MAX_FILE_FACTS = 40

DriverCheck = Callable[[Network, Mapping[str, Equipment]], list[str]]
"""Returns notices about the drivers that a valid scenario names."""


class ReadSeries(NamedTuple):
    """A series as it was read, with the name of its files and its unit in words."""

    series: Series
    label: str
    unit: str


class Inputs(NamedTuple):
    """A scenario's series by the name of their table, and the zone and the place of its sites."""

    series: dict[str, ReadSeries]
    timezone: str
    place: Site
    generated: bool


def read_inputs(path: Path | None) -> Inputs:
    """Each series that can be read, even if it has problems. None is the built-in demo."""
    if path is None:
        return _demo_inputs()
    findings = Findings()
    layout = read_layout(path, read_settings(path, findings), findings)
    sources, found = read_sources(layout, findings), {}
    if traffic := sources.traffic:
        found["traffic"] = ReadSeries(traffic.series, traffic.label, UNITS[traffic.unit])
    currency = tariff_of(layout, sources, findings).currency
    units = {"solar": "kW per kWp", "prices": f"{currency} per kWh", "carbon": "g per kWh"}
    for table, unit in units.items():
        if source := getattr(sources, table):
            found[table] = ReadSeries(source.series, source.label, unit)
    keys, place = layout.settings, central_site(list(layout.network.sites.values()))
    return Inputs(found, keys.timezone, place, bool(keys.traffic and keys.traffic.generated))


def _demo_inputs() -> Inputs:
    demo = load_scenario(None)
    sites, both = list(demo.network.sites.values()), (demo.history, demo.run)
    grid = demo.history.start_s, demo.network.timing.step_s, tuple(site.name for site in sites)
    load, solar_w = np.vstack([t.load for t in both]), np.vstack([t.solar_w for t in both])
    found = {
        "traffic": ReadSeries(Series(*grid, load), "Generated", UNITS["share"]),
        "solar": ReadSeries(Series(*grid, solar_w), "A typical year", "W"),
    }
    return Inputs(found, demo.network.timezone, sites[0], generated=True)


def check_scenario(path: Path | None, check_drivers: DriverCheck | None = None) -> Findings:
    """Load a scenario, or the demo for None, and return its facts, notices and problems."""
    findings = Findings()
    with findings.attempt():
        if path is None:
            scenario = load_scenario(None)
        else:
            scenario = build_scenario(path, read_settings(path, findings), findings)
        findings.notices = list(scenario.notices)
        equipment = load_equipment(path, scenario.network)
    if (hidden := len(findings.facts) - _MAX_FILE_FACTS) > 1:
        findings.facts[_MAX_FILE_FACTS - 10 : -10] = [f"({hidden} more lines on files)"]
    if not findings.problems:
        with findings.attempt():
            findings.facts += _network_facts(scenario.network) + _run_facts(scenario)
        findings.notices += check_drivers(scenario.network, equipment) if check_drivers else []
    return findings


def _network_facts(network: Network) -> list[str]:
    sites = network.sites.values()
    sizes = sorted(len(members) for members in network.clusters.values())
    smallest = f"{sizes[0]} to " if sizes[0] < sizes[-1] else ""
    pinned = f", as pinned in {path.name}" if (path := pinned_in(network)) else ""
    links = sum(map(len, network.neighbours.values())) / len(sites)
    radios = Counter(site.radio for site in sites).most_common(5)
    facts = [
        f"Network {network.name}: {count(len(sites), 'site')}, {links:.1f} neighbours each, "
        f"time zone {network.timezone}, {network.profile} profile",
        f"Clusters: {len(sizes):,}, of {smallest}{count(sizes[-1], 'site')}{pinned}",
        "Radios (idle / full / asleep W): "
        + ", ".join(f"{n:,} of {_radio_text(radio)}" for radio, n in radios),
    ]
    if holds := {hold for each in network.calendar.values() for hold in each}:
        facts.append(f"Calendar: {count(len(holds), 'hold')}")
    if network.version:
        facts.append(f"Scenario version: {network.version}")
    if sizes_w := [site.generator.rated_w for site in sites if site.generator.present]:
        span = " to ".join(dict.fromkeys(f"{w / 1000:g}" for w in (min(sizes_w), max(sizes_w))))
        facts.append(f"Generators: {len(sizes_w):,}, of {span} kW")
    groups = {
        "Sites without a neighbour, which cannot sleep": [
            site for site in sites if not network.neighbours[site.id]
        ],
        "Sites that never sleep": [site for site in sites if site.never_sleeps],
        "Sites without a server": [site for site in sites if not site.server.present],
        "Sites without a panel": [site for site in sites if not site.pv_kwp],
        "Sites without a battery": [site for site in sites if not site.battery.present],
        "Sites without a grid": [site for site in sites if not site.grid],
    }
    facts += [f"{title}: {some(s.name for s in group)}" for title, group in groups.items() if group]
    if not any(network.neighbours.values()) and all(s.radio.layer_count == 1 for s in sites):
        facts.append("No site can take another's users. Raise sites.range_m, or list neighbours.")
    if renamed := [site for site in sites if site.name != site.id]:
        example = f"{some([renamed[0].name])} is {renamed[0].id}"
        facts.append(
            f"Ids in topics and ledgers differ from {count(len(renamed), 'name')}: {example}"
        )
    return facts


def _radio_text(radio: Radio) -> str:
    text = f"{radio.idle_w:g} / {radio.full_w:g} / {radio.sleep_w:g}"
    text += f" in {radio.layer_count} layers" * (radio.layer_count > 1)
    return text + f" plus {radio.fixed_w:g}" * bool(radio.fixed_w)


def _run_facts(scenario: Scenario) -> list[str]:
    run, timing, zone = scenario.run, scenario.network.timing, scenario.network.timezone
    grid = f"of {count(timing.step_s / 60, 'minute')}, in slots of {timing.slot_s / 60:g}"
    if not len(run):
        return [
            f"No [traffic]: good for live control in steps {grid}, but there is nothing to simulate"
        ]
    times_s = run.start_s + np.arange(len(run)) * timing.step_s
    prices = scenario.tariff.price_per_kwh.actual(times_s)
    facts = [
        f"Run: {local(run.start_s, zone)} to {local(times_s[-1] + timing.step_s, zone)}, "
        f"{count(len(run), 'step')} {grid}",
        f"History: {count(len(scenario.history) * timing.step_s / DAY_S, 'day')}",
        f"Load: mean {run.load.mean():.1%}, highest {run.load.max():.1%}",
        f"Solar: {run.solar_w.mean() * 24 / 1000:.2f} kWh per site and day",
        f"Price: {prices.min():.4g} to {prices.max():.4g} {scenario.tariff.currency} per kWh",
    ]
    if scenario.tariff.carbon_g_per_kwh:
        carbon = scenario.tariff.carbon_g_per_kwh.actual(times_s)
        facts.append(f"Carbon: {carbon.min():.0f} to {carbon.max():.0f} g per kWh")
    return facts
