"""Read a history for the page: a network as it was at a moment, and a site's readings."""

import math
import sqlite3
import time
from collections import defaultdict
from itertools import pairwise
from typing import Any

from enaam.protocols.messages import Layout, Plan, Progress, SiteLayout, SitePlan, Totals
from enaam.protocols.roles import ROLES
from enaam.web.dashboard.journal import Alert, Change, FeedEvent
from enaam.web.dashboard.monitor import MAX_NETWORKS, Monitor
from enaam.web.dashboard.network import MAX_EVENTS, STALE_STEPS, Feed, WatchedNetwork
from enaam.web.dashboard.savings import TREND_STEPS
from enaam.web.dashboard.site import count_vms, is_running
from enaam.web.history.schema import FIELDS, PLAN_FIELDS, RUN, TOTALS

MAX_SERIES_ROWS = 50_000
# The chart of a network's power is shortened to need no more totals than this.
_TREND_ROWS = 30_000


def about(db: sqlite3.Connection, name: str) -> sqlite3.Row | None:
    """A network's row, if any reading of it was recorded."""
    return next(db.execute("SELECT * FROM networks WHERE name = ? AND last_s", (name,)), None)


def sources_of(db: sqlite3.Connection, name: str) -> list[str]:
    """The clusters, and the run, that have ever had totals."""
    return [row[0] for row in db.execute("SELECT source FROM sources WHERE network = ?", (name,))]


def restore(db: sqlite3.Connection, monitor: Monitor, only: str | None) -> dict[str, list[Alert]]:
    """Put the recorded networks back into a monitor, and return the alerts that were open.

    Readings that would be stale by now are left out, so no site is shown as it no longer is.
    """
    newest = (
        "SELECT * FROM networks WHERE last_s AND name = coalesce(?, name) ORDER BY written_s DESC"
    )
    for row in db.execute(newest, (only,)).fetchmany(MAX_NETWORKS):
        age_s = (time.time() - row["written_s"]) * row["speed"]
        network, is_fresh = WatchedNetwork(row["name"]), age_s < STALE_STEPS * row["step_s"]
        _fill(db, network, row, row["last_s"], monitor.now_s(), is_fresh, present=True)
        monitor.adopt(network)
    alerts = defaultdict(list)
    for name, *alert in db.execute("SELECT * FROM alerts"):
        alerts[name].append(Alert(*alert))
    return alerts


def unsent(db: sqlite3.Connection) -> dict[int, list[Change]]:
    """The changes of alerts that still waited when the dashboard stopped, by receiver."""
    changes = defaultdict(list)
    for receiver, network, begins, *alert in db.execute("SELECT * FROM unsent ORDER BY rowid"):
        changes[receiver].append(Change(network, Alert(*alert), bool(begins)))
    return changes


def network_at(db: sqlite3.Connection, name: str, time_s: float) -> WatchedNetwork | None:
    """The network as it was. A site of which nothing was recorded then is stale."""
    if (row := about(db, name)) is None:
        return None
    network = WatchedNetwork(name)
    _fill(db, network, row, time_s, 0.0, with_readings=True, present=False)
    feed = network.feed
    for site in network.sites.values():
        site.known_s = -math.inf
    network.feed = Feed()
    network.sweep(0.0)
    network.feed = feed
    return network


def series(
    db: sqlite3.Connection, network: WatchedNetwork, site: str, span_s: float
) -> dict[str, dict[str, list[Any]]]:
    """A site's readings over the span up to the network's time, as `Stream.history` gives them."""
    rows = db.execute(
        "SELECT * FROM readings WHERE site = (SELECT key FROM sites WHERE (network, id) = (?, ?)) "
        "AND time_s > ? AND time_s <= ? ORDER BY time_s DESC LIMIT ?",
        (network.name, site, network.time_s - span_s, network.time_s, MAX_SERIES_ROWS),
    ).fetchall()[::-1]
    forecasts: dict[float, float | None] = {}
    planned_s, forecast = -math.inf, None
    for row in rows:
        forecasts[row["time_s"]] = forecast if row["time_s"] - planned_s <= network.slot_s else None
        if row["plan_reason"] is not None:
            planned_s, forecast = row["time_s"], row["plan_forecast"]
    bs, energy, server = ([row for row in rows if row[role]] for role in ROLES)

    def columns(heard: list[sqlite3.Row], *names: str) -> dict[str, list[Any]]:
        return {name: [row[name] for row in heard] for name in ("time_s", *names)}

    return {
        "bs": columns(bs, "offered", "carried", "layers")
        | {
            "forecast": [forecasts[row["time_s"]] for row in bs],
            "estimate": [
                row["plan_load_estimate"] if row["offered"] is None else None for row in bs
            ],
        },
        "energy": columns(energy, "battery_wh", "solar_w", "grid_w")
        | {"generator": [_number(is_running(row["generator"])) for row in energy]},
        "hypervisor": columns(server) | {"vms": [count_vms(row["vms"]) for row in server]},
    }


def _number(flag: bool | None) -> int | None:
    return None if flag is None else int(flag)


def _fill(
    db: sqlite3.Connection,
    network: WatchedNetwork,
    row: sqlite3.Row,
    time_s: float,
    now_s: float,
    with_readings: bool,
    present: bool,
) -> None:
    """Feed a network what it would have heard by `time_s`. With `present`, its sites of today."""
    at_s = math.inf if present else time_s
    sites = db.execute(
        "SELECT * FROM sites WHERE network = ?1 "
        "AND added_s <= ?2 AND coalesce(removed_s, ?2) >= ?2",
        (network.name, at_s),
    ).fetchall()
    members: defaultdict[str, dict[str, SiteLayout]] = defaultdict(dict)
    for site in sites:
        if site["layout"]:
            members[site["cluster"]][site["id"]] = SiteLayout.model_validate_json(site["layout"])
    timing = {key: row[key] for key in ("timezone", "step_s", "slot_s", "speed", "service_target")}
    for cluster, places in members.items():
        network.on_layout(Layout(time=time_s, cluster=cluster, sites=places, **timing), now_s)
    for site in sites if with_readings else ():
        _replay_site(db, network, site, time_s, now_s)
    sources = [s for s in sources_of(db, network.name) if s == RUN or s in members]
    for source in sources:
        _replay_totals(db, network, source, time_s, now_s, _TREND_ROWS // len(sources) + 2)
    network.time_s, network.feed = time_s, Feed()
    recent = (
        "SELECT time_s, site, text, reason, rowid FROM events WHERE network = ? AND kind = ? "
        "AND time_s <= ? ORDER BY time_s DESC, rowid DESC LIMIT ?"
    )
    feeds = (network.feed.decisions, ["decision"]), (network.feed.faults, ["fault", "alert"])
    for queue, kinds in feeds:
        found = [e for k in kinds for e in db.execute(recent, (network.name, k, at_s, MAX_EVENTS))]
        queue.extendleft(FeedEvent(*e[:4]) for e in sorted(found, key=lambda e: (e[0], e[4])))


def _replay_site(
    db: sqlite3.Connection, network: WatchedNetwork, site: sqlite3.Row, time_s: float, now_s: float
) -> None:
    heard_since_s = time_s - STALE_STEPS * network.step_s
    for row in db.execute(
        "SELECT * FROM readings WHERE site = ? AND time_s > ? AND time_s <= ?",
        (site["key"], min(heard_since_s, time_s - network.slot_s), time_s),
    ):
        for role, facts in ROLES.items():
            if row[role] and row["time_s"] > heard_since_s:
                fields = {name: row[name] for name in FIELDS[role]} | {
                    "fault": row[f"{role}_fault"]
                }
                fields["holds"] = tuple((row["holds"] or "").split()) or None
                telemetry = facts.telemetry(time=row["time_s"], site=site["id"], **fields)
                network.on_telemetry(role, telemetry, now_s)
        if row["plan_reason"] is not None and site["cluster"]:
            plan = {site["id"]: SitePlan(**{name: row[f"plan_{name}"] for name in PLAN_FIELDS})}
            about = {"cluster": site["cluster"], "epoch": 0, "policy": ""}
            network.on_plan(Plan(time=row["time_s"], sites=plan, **about))


def _replay_totals(
    db: sqlite3.Connection,
    network: WatchedNetwork,
    source: str,
    time_s: float,
    now_s: float,
    most: int,
) -> None:
    newest = "FROM totals WHERE (network, source) = (?, ?) AND time_s <= ? ORDER BY time_s DESC"
    where = network.name, source, time_s
    if (last := db.execute(f"SELECT * {newest} LIMIT 1", where).fetchone()) is None:
        return
    early_s, log = network.step_s * (source == RUN), network.log_of(source == RUN)
    progress = Progress(
        time=last["time_s"] - early_s,
        basis="simulated" if source == RUN else "estimate",
        **{key: last[key] for key in ("policy", "currency", "steps")},
        totals=Totals(**{name: last[name] for name in TOTALS}),
        baseline=Totals(**{name: last[f"baseline_{name}"] for name in TOTALS}),
    )
    log.add("run" if source == RUN else source, progress, network.step_s, now_s)
    trend = f"SELECT time_s, steps, consumed_kwh, baseline_consumed_kwh {newest} LIMIT ?"
    rows = db.execute(trend, (*where, min(most, TREND_STEPS))).fetchall()[::-1]
    for before, after in pairwise(rows):
        steps, ours, base = (after[at] - before[at] for at in (1, 2, 3))
        if after[0] > time_s - TREND_STEPS * network.step_s:
            log.add_power(after[0] - early_s, steps * network.step_s, ours, base)
