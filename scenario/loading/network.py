"""Load a scenario's network without its traces. No heavy imports, so that a site starts fast."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from enaam.model.site import Site
from enaam.model.timing import Timing
from enaam.model.topology import Neighbours, cluster_sites, default_count, find_neighbours
from enaam.scenario.ids import wire_id
from enaam.scenario.keys import FEEDS, Settings
from enaam.scenario.loading.calendar import calendar_of
from enaam.scenario.loading.clusters import ClusterFinder
from enaam.scenario.loading.hardware import Hardware, checked_hardware, overlay, paper_hardware
from enaam.scenario.loading.settings import read_settings, read_toml, timing_of
from enaam.scenario.loading.sites import build_site, labelled, link_sites, stated_clusters
from enaam.scenario.network import Clusters, Network
from enaam.scenario.notices import Findings, count, quote, some
from enaam.scenario.readers.sites.site_list import Entry, read_site_list
from enaam.scenario.synthetic import demo

_OWN_TO_A_MACHINE: dict[str, Any] = {
    **dict.fromkeys(("days", "traffic", "solar", "solar_forecast", "prices", "carbon"), True),
    "outages": True,
    "sites": {"file"},
}


@dataclass(frozen=True)
class NetworkSource:
    """A network together with the scenario file and settings that it was built from.

    It has what reading the traces needs. `plants` is each site's column in the solar file, and
    `file_names` the name by which data files know it, which need not be the one shown. Both are
    keyed by site id.
    """

    path: Path
    settings: Settings
    network: Network
    plants: Mapping[str, str] = field(default_factory=dict)
    file_names: Mapping[str, str] = field(default_factory=dict)

    def notices(self) -> list[str]:
        """Notices on assumed prices, and on equipment so small that its unit may be wrong."""
        found, sites = [], self.network.sites.values()
        if not (self.settings.prices or "price_per_kwh" in self.settings.tariff.model_fields_set):
            found.append("Prices are assumed. Set tariff.price_per_kwh to your own.")
        if (
            any(site.generator.present for site in sites)
            and not self.settings.generator.price_per_l
        ):
            found.append("The price of fuel may be assumed. Set generator.price_per_l to your own.")
        if small := [site for site in sites if 0 < site.battery.capacity_wh < site.radio.idle_w]:
            found.append(
                f"A battery of {small[0].battery.capacity_wh:g} Wh lasts under an hour, at "
                f"{some(site.name for site in small)}. battery.capacity_wh is in Wh, not kWh."
            )
        if weak := [s for s in sites if s.grid and s.grid_max_w and s.grid_max_w < s.peak_w]:
            found.append(
                f"grid.max_w is under the full load of {some(site.name for site in weak)}, which "
                "may go dark with the grid up. It is in W, not kW."
            )
        if weak := [s for s in sites if 0 < s.generator.rated_w < s.radio.awake_w(0.0)]:
            found.append(
                f"The generator cannot carry even the idle radio of {some(s.name for s in weak)}. "
                "generator.rated_w is in W, not kW."
            )
        return found

    def sites_as_in_files(self) -> list[Site]:
        """The sites, each with the name that data files use in place of its display name."""
        sites = self.network.sites.values()
        return [replace(site, name=self.file_names.get(site.id, site.name)) for site in sites]

    def filled_settings(self) -> dict[str, Any]:
        """Every key with its default filled in, as JSON values."""
        timing, keys = self.network.timing, self.settings.sites
        filled = self.settings.model_dump(mode="json", by_alias=True)
        for table, part in hardware_of(self.settings, timing)._asdict().items():
            filled[table] |= asdict(part)
        filled["server"]["rates_mb_s"] = list(filled["server"]["rates_mb_s"])
        filled["radio"]["layers"] = list(filled["radio"]["layers"]) or None
        if filled["radio"]["layers"]:
            filled["radio"] |= dict.fromkeys(("idle_w", "full_w", "sleep_w"))
        for table in FEEDS:
            if (feed := getattr(self.settings, table)) and not feed.url:
                filled[table]["every_minutes"] = None  # A scenario may not state it then.
        filled["slot_minutes"] = round(timing.slot_s / 60)
        filled["control"] = self.network.control.model_dump(mode="json")
        filled["sites"]["sigma_m"] = _sigma_m(self.settings)
        filled["sites"]["clusters"] = keys.clusters or default_count(len(self.network.sites))
        return filled


def load_network(
    path: Path | None, notify: Callable[[str], object] = lambda notice: None
) -> Network:
    """A scenario's network, from only its TOML and its site list. None is the built-in demo.

    `notify` is given each notice on those two files.
    """
    if path is None:
        return generated_layout(demo.SITES, demo.demo_settings()).network
    findings = Findings()
    with findings.attempt():
        layout = read_layout(path, read_settings(path, findings), findings)
    findings.raise_problems()
    for notice in findings.notices + layout.notices():
        notify(notice)
    return layout.network


def read_layout(path: Path, settings: Settings, findings: Findings) -> NetworkSource:
    """Read the site list and build the network. Problems with single sites go into `findings`."""
    timing = timing_of(settings, path, findings)
    hardware = hardware_of(settings, timing)
    known = len(findings.problems)
    with findings.attempt():
        checked_hardware(hardware, str(path))
    if len(findings.problems) > known:
        hardware = Hardware()  # Report the problem once, not again for each site.
    entries = read_site_list(path.parent / settings.sites.file, settings.sites, findings)
    sites: dict[str, Site] = {}
    for entry in entries:
        # A site with a wrong row keeps a stand-in, so that its traces are checked too.
        site = Site(wire_id(entry.name), 0.0, 0.0, entry.name)
        with findings.attempt():
            site = build_site(entry, settings, hardware)
        if sites.setdefault(site.id, site) is not site:
            findings.problems.append(
                f"{entry.place}: {quote(entry.name)} has the id of another site. Rename it."
            )
    neighbours = link_sites(entries, sites, settings.sites.range_m, findings)
    clusters = stated_clusters(entries, findings)
    _check_cluster_keys(path, settings, len(sites), bool(clusters), findings)
    plants = {wire_id(e.name): e.cells["solar"] for e in entries if "solar" in e.cells}
    network = _network(settings, timing, labelled(entries, sites), neighbours, clusters)
    finder = ClusterFinder(path.absolute(), settings.sites, sites, network.find_clusters)
    network = replace(
        network,
        find_clusters=network.find_clusters if clusters else finder,
        calendar=calendar_of(path, settings, network.sites, findings),
        version=_version(path, settings, entries),
    )
    return NetworkSource(
        path, settings, network, plants, {site.id: site.name for site in sites.values()}
    )


def generated_layout(
    sites: Sequence[Site] | int, settings: Settings, seed: int = 0
) -> NetworkSource:
    """The network of a generated scenario, from the given sites or that many on a grid."""
    path, findings = Path(settings.name), Findings()
    timing = timing_of(settings, path, findings)
    findings.raise_problems()
    if isinstance(sites, int):
        hardware = checked_hardware(hardware_of(settings, timing), settings.name)
        sites = demo.grid_sites(sites, seed, grid_max_w=settings.grid.max_w, **hardware._asdict())
    neighbours = find_neighbours(sites, settings.sites.range_m)
    by_id = {site.id: site for site in sites}
    return NetworkSource(path, settings, _network(settings, timing, by_id, neighbours, {}))


def hardware_of(settings: Settings, timing: Timing) -> Hardware:
    """The default hardware of a site: the profile's, overridden by the scenario's keys."""
    base = paper_hardware(timing.slot_h) if settings.profile == "paper" else Hardware()
    return overlay(base, settings.radio, settings.server, settings.battery, settings.generator)


def _version(path: Path, settings: Settings, entries: Sequence[Entry]) -> str:
    """A digest of what the files state, whatever their layout, comments and order.

    It leaves out what may differ between machines: the series, and the drivers' options.
    """
    stated = settings.model_dump(mode="json", exclude_unset=True, exclude=_OWN_TO_A_MACHINE)
    equipment = read_toml(path).get("equipment") if path.is_file() else None
    live: list[str] = []
    with suppress(AttributeError):  # `load_equipment` says what is wrong with it.
        live = [site for site, own in (equipment or {}).get("sites", {}).items() if own.get("live")]
    rows = {entry.name: dict(entry.cells) for entry in entries}
    text = json.dumps([stated, sorted(live), rows], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _check_cluster_keys(
    path: Path, settings: Settings, sites: int, stated: bool, findings: Findings
) -> None:
    keys = sorted({"clusters", "sigma_m", "cluster_seed"} & settings.sites.model_fields_set)
    if stated and keys:
        findings.problems.append(
            f"{path}: sites.{keys[0]} has no effect, because the sites file has a cluster "
            "column. Remove one of them."
        )
    elif (settings.sites.clusters or 1) > sites:
        findings.problems.append(
            f"{path}: sites.clusters exceeds the {count(sites, 'site')}. Lower it."
        )


def _sigma_m(settings: Settings) -> float:
    """The width of the Gaussian similarity between neighbours, which clustering uses."""
    return settings.sites.sigma_m or max(settings.sites.range_m, 1.0)


def _network(
    settings: Settings,
    timing: Timing,
    sites: Mapping[str, Site],
    neighbours: Neighbours,
    stated: Clusters,
) -> Network:
    keys = settings.sites
    wanted = keys.clusters or default_count(len(sites))
    find = partial(
        cluster_sites, [*sites.values()], neighbours, wanted, _sigma_m(settings), keys.cluster_seed
    )
    return Network(
        name=wire_id(settings.name),
        timezone=settings.timezone,
        timing=timing,
        sites=sites,
        neighbours=neighbours,
        find_clusters=partial(dict, stated) if stated else find,
        profile=settings.profile,
        guest_cost=keys.guest_cost,
        control=settings.control.model_copy(update={"clock_error_s": timing.clock_error_s}),
    )
