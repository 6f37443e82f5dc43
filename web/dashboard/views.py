"""A network as JSON for the page. Lists about all sites are in the order of `layout`."""

from collections import Counter
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from enaam.protocols.roles import ROLES
from enaam.scenario.notices import count
from enaam.web import answer
from enaam.web.dashboard.journal import FeedEvent
from enaam.web.dashboard.network import WatchedNetwork
from enaam.web.dashboard.site import STATES, WatchedSite, count_vms

MAX_FAULTS_SHOWN = 10


def layout(network: WatchedNetwork) -> dict[str, Any]:
    """What the map needs of each site, which changes only with the network's revision."""
    sites = network.sites.values()
    return {
        "revision": network.revision,
        "id": [site.id for site in sites],
        "name": [site.name for site in sites],
        "cluster": [site.cluster for site in sites],
        "lat": [site.layout and site.layout.lat for site in sites],
        "lon": [site.layout and site.layout.lon for site in sites],
    }


def state(network: WatchedNetwork) -> dict[str, Any]:
    """What changes from step to step: the sites' states and hosts, the totals and the feeds."""
    sites = list(network.sites.values())
    index = {site.id: number for number, site in enumerate(sites)}
    marks = {number: found for number, site in enumerate(sites) if (found := site.marks())}
    zone, offset_s = _zone(network)
    offline = [cluster for cluster, online in network.clusters.items() if not online]
    return {
        "name": network.name,
        "revision": network.revision,
        "time_s": network.time_s,
        "timezone": zone,
        "offset_s": offset_s,
        "step_s": network.step_s,
        "speed": network.speed,
        "states": [STATES.index(site.state) for site in sites],
        "hosts": [index.get(site.host or "", -1) for site in sites],
        "marks": marks,
        "answer": _answer(network, Counter(mark for found in marks.values() for mark in found)),
        "decisions": [_event(network, event) for event in network.feed.decisions],
        "faults": [_event(network, event) for event in network.feed.faults],
        "active_faults": [" ".join(fault) for fault in network.faults][:MAX_FAULTS_SHOWN],
        "offline_controllers": offline[:MAX_FAULTS_SHOWN],
    }


def site_detail(network: WatchedNetwork, site: WatchedSite, now_s: float) -> dict[str, Any]:
    """The panel of one site: its state, its latest decision and its recent readings."""
    since_s, decision = now_s - network.stale_after_s, site.decision
    notes = [
        f"The {ROLES[role].title} has a device fault: {stream.latest.fault}"
        for role, stream in site.streams.items()
        if stream.latest and stream.latest.fault
    ]
    facts: list[str] = []
    if other := network.other_version(site):
        notes.append(f"It {other}.")
    if site.bs.latest and site.bs.latest.holds:
        facts.append(f"Holds in force: {', '.join(site.bs.latest.holds)}.")
    if site.state == "stale":
        notes.append(f"No telemetry from: {', '.join(site.silent_agents(since_s))}")
    if site.energy.latest and (autonomy_s := site.energy.latest.autonomy_s) is not None:
        lasts = f"The battery lasts {autonomy_s / 3600:.1f} h at full load."
        (notes if site.has_grid else facts).append(f"No grid. {lasts}")
    if (generator := site.energy.latest and site.energy.latest.generator) in ("running", "stopped"):
        facts.append(f"The generator is {generator}.")
    return {
        "id": site.id,
        "name": site.name,
        "cluster": site.cluster,
        "state": site.state,
        "marks": site.marks(),
        "notes": notes,
        "facts": facts,
        "has": {
            "server": not site.layout or site.layout.server,
            "layers": bool(site.layout and site.layout.layers),
            "generator": bool(site.layout and site.layout.generator),
        },
        "host": site.host and network.name_of(site.host),
        "guests": [each.name for each in network.sites.values() if each.host == site.id][:20],
        "capacity_wh": site.layout and site.layout.battery_wh,
        "reserve_wh": site.layout and site.layout.reserve_wh,
        "decision": decision
        and {
            "time_s": decision.time_s,
            "host": decision.host and network.name_of(decision.host),
            "vms": count_vms(decision.vms),
            "floor_wh": decision.floor_wh,
            "layers": decision.layers,
            "generator": decision.generator,
            "reason": decision.reason,
        },
        "ahead": _ahead(network, site),
        "bs": site.bs.history("offered", "carried", "forecast", "layers", "estimate"),
        "energy": site.energy.history("battery_wh", "solar_w", "grid_w", "generator"),
        "hypervisor": site.hypervisor.history("vms"),
    }


def _ahead(network: WatchedNetwork, site: WatchedSite) -> dict[str, list[float]]:
    """Each slot's forecast at its end. Slots are taken to follow the local clock."""
    if site.decision is None:
        return {"time_s": [], "forecast": []}
    time_s, forecast = site.decision.time_s, site.decision.load_forecast
    start_s = time_s - (time_s + _zone(network)[1]) % network.slot_s
    ends_s = [start_s + (slot + 1) * network.slot_s for slot in range(len(forecast))]
    return {"time_s": ends_s, "forecast": list(forecast)}


def _answer(network: WatchedNetwork, marks: Counter[str]) -> dict[str, Any] | None:
    if (account := network.account) is None:
        return None
    basis, policy, currency, ours, baseline, uptimes = account.result()
    hours = max(part.steps for part in account.parts.values()) * network.step_s / 3600
    if basis == "simulated":
        note = f"Simulated sites, {hours:,.1f} h so far."
    else:
        note = (
            f"An estimate over {hours:,.1f} h, from {len(account.parts)} of "
            f"{count(len(network.clusters), 'cluster')}: always-on is modelled, not measured."
        )
    if currency is not None and min(ours.cost, baseline.cost) < 0:
        note += " A cost can be below zero while the batteries hold more than at the start."
    if marks["shadow"]:
        note += f" Sites in shadow mode ({marks['shadow']}) only would have saved."
    layouts = [site.layout for site in network.sites.values() if site.layout]
    servers = not layouts or any(each.server for each in layouts)
    cards = answer.cards(ours, baseline, currency, network.service_target, servers)
    burns = any(each.generator for each in layouts)
    if burns or any(each.layers for each in layouts):
        all_carbon = not any(each.grid for each in layouts)
        cards += answer.mast_cards(
            *(
                answer.MastFigures(side.fuel_l, side.carbon_kg, uptime, all_carbon)
                if burns
                else answer.MastFigures(None, None, uptime, all_carbon)
                for side, uptime in zip((ours, baseline), uptimes, strict=True)
            )
        )
    trend = sorted(account.power_kw.items())
    return {
        "basis": basis,
        "policy": policy,
        "headline": answer.headline(policy, ours, baseline, currency, servers),
        "note": note,
        "cards": [card._asdict() for card in cards],
        "time_s": [time_s for time_s, _ in trend],
        "power_kw": [round(powers[0], 3) for _, powers in trend],
        "baseline_power_kw": [round(powers[1], 3) for _, powers in trend],
    }


def _event(network: WatchedNetwork, event: FeedEvent) -> dict[str, Any]:
    return {**event._asdict(), "name": event.site and network.name_of(event.site)}


def known_zone(name: str) -> str:
    """The name of a time zone, or UTC if there is none of that name."""
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError, ImportError):
        return "UTC"
    return name


def _zone(network: WatchedNetwork) -> tuple[str, float]:
    """The network's time zone and its present offset."""
    zone = known_zone(network.timezone)
    offset = datetime.fromtimestamp(network.time_s, ZoneInfo(zone)).utcoffset()
    return zone, offset.total_seconds() if offset else 0.0
