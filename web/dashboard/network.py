"""One network as the dashboard sees it, built from messages alone. No I/O.

A scenario may run faster than the wall clock and in another year. So its times only order and
label things, and silence is measured in wall time since arrival.
"""

import itertools
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import Any

from enaam.protocols.codec import Rejected
from enaam.protocols.messages import (
    BsTelemetry,
    EnergyTelemetry,
    FaultNotice,
    Handoff,
    HypervisorTelemetry,
    Layout,
    Plan,
    Progress,
    SitePlan,
    Status,
    Telemetry,
)
from enaam.protocols.roles import ROLES, Role
from enaam.scenario.notices import count
from enaam.web.answer import DEFAULT_TARGET
from enaam.web.dashboard.cluster import WatchedCluster
from enaam.web.dashboard.journal import (
    EventKind,
    FeedEvent,
    Gone,
    Journal,
    NoJournal,
    Noted,
    Reading,
    Summed,
)
from enaam.web.dashboard.savings import ProgressLog
from enaam.web.dashboard.site import (
    MAX_FORECAST_SLOTS,
    Decision,
    WatchedSite,
    count_vms,
    is_running,
)

MAX_EVENTS = 100
MAX_CLUSTERS = 5_000
MAX_ACTIVE_FAULTS = 1_000
STALE_STEPS = 2.5
MIN_STALE_S = 3.0
FORGET_STEPS = 144
MAX_NAMED_AT_ONCE = 5

_MODES = {"shadow": "is in shadow mode", "held": "is held in its safe state", None: "is live again"}
_revisions = itertools.count(1)


class WatchedNetwork:
    """The sites, clusters, events and totals of one network.

    `has_room` says whether one more site may be kept. `revision` changes with the map. `time_s` is
    the latest scenario time, and every `now_s` is wall time. `journal` is given what it takes in.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.sites: dict[str, WatchedSite] = {}
        self.clusters: dict[str, bool] = {}
        """Whether each cluster's controller is online."""
        self.control: dict[str, WatchedCluster] = {}
        self.journal: Journal = NoJournal()
        self.service_target = DEFAULT_TARGET
        self.revision = next(_revisions)
        self.timezone, self.step_s, self.slot_s, self.speed = "UTC", 600.0, 1800.0, 1.0
        self.time_s = 0.0
        self.feed = Feed()
        self.faults: Counter[tuple[str, str]] = Counter()
        self.has_room: Callable[[], bool] = lambda: True
        self._members: defaultdict[str, set[str]] = defaultdict(set)
        self._run, self._estimates = ProgressLog("simulated"), ProgressLog("estimate")

    @property
    def stale_after_s(self) -> float:
        """The wall seconds of silence after which a site is stale."""
        return max(STALE_STEPS * self.step_s / self.speed, MIN_STALE_S)

    @property
    def account(self) -> ProgressLog | None:
        """The totals to show: a run's, else the controllers' estimates, else None.

        A run's are exact, so they win unless they are left over from an earlier run.
        """
        run, estimates = self._run, self._estimates
        if run.parts and not (
            estimates.parts and estimates.heard_s - run.heard_s > self.stale_after_s
        ):
            return run
        return estimates if estimates.parts else None

    def on_layout(self, layout: Layout, now_s: float) -> None:
        """Take a cluster's sites and the network's timing from a layout."""
        if layout.step_s < 1 or layout.slot_s < layout.step_s or layout.speed < 1e-6:
            raise Rejected("malformed", "step, slot or speed")
        self._admit_cluster(layout.cluster)
        self.timezone, self.speed = layout.timezone, layout.speed
        self.step_s, self.slot_s = layout.step_s, layout.slot_s
        self.time_s = self.time_s or layout.time
        self.service_target = layout.service_target or self.service_target
        self.control.setdefault(layout.cluster, WatchedCluster(now_s)).version = layout.scenario
        self._drop_sites(self._members[layout.cluster] - layout.sites.keys())
        for site_id, place in layout.sites.items():
            site = self._site(site_id, now_s)
            self._join(site, layout.cluster)
            site.layout = place
        self.journal.add(self.name, layout)

    def remove_cluster(self, cluster: str) -> None:
        """Forget a cluster and its sites, because its retained layout was cleared."""
        self.clusters.pop(cluster, None)
        self.control.pop(cluster, None)
        self.journal.add(self.name, Gone(cluster, self.time_s))
        self._estimates.parts.pop(cluster, None)
        self._drop_sites(set(self._members[cluster]))
        del self._members[cluster]

    def on_telemetry(self, role: Role, telemetry: Telemetry, now_s: float) -> None:
        """Record an agent's telemetry unless it is out of order, and note what has changed."""
        site = self._site(telemetry.site, now_s)
        stream = site.streams[role]
        # An agent reports again within a step when it restarts, or when a hold begins or ends.
        repeated = stream.latest is not None and stream.latest.time == telemetry.time
        if not repeated:
            self.journal.add(self.name, Reading(role, telemetry))
        if not stream.admits(telemetry, now_s, self.step_s / self.speed):
            return
        late_s = min((now_s - stream.first_heard_s) * self.speed, self.step_s) if repeated else 0.0
        self._note_changes(role, stream.latest, telemetry, telemetry.time + late_s)
        values: tuple[float | None, ...] = ()
        if isinstance(telemetry, BsTelemetry):
            forecast = site.forecast_for(telemetry.time, self.slot_s)
            values = telemetry.offered, telemetry.carried, forecast, telemetry.layers, None
            # The guests follow from the other sites' hosts, and could take much room.
            telemetry = (
                telemetry.model_copy(update={"guests": ()}) if telemetry.guests else telemetry
            )
        elif isinstance(telemetry, EnergyTelemetry):
            running = is_running(telemetry.generator)
            values = telemetry.battery_wh, telemetry.solar_w, telemetry.grid_w, running
        elif isinstance(telemetry, HypervisorTelemetry):
            values = (count_vms(telemetry.vms),)
        stream.record(telemetry, values, now_s)
        self.time_s = telemetry.time

    def on_status(self, site_id: str, role: Role, status: Status, now_s: float) -> None:
        """Mark an agent as online or offline."""
        offline = status.state == "offline"
        if offline or site_id in self.sites:
            stream = self._site(site_id, now_s).streams[role]
            if offline and not stream.offline:
                self.note(site_id, f"{ROLES[role].title} is offline", status.detail)
            stream.offline = offline

    def on_controller(self, cluster: str, status: Status) -> None:
        """Mark a cluster's controller as online or offline."""
        self._admit_cluster(cluster)
        online = status.state == "online"
        if online != self.clusters[cluster]:
            self.note(None, f"The controller of {cluster} is {status.state}", status.detail)
        self.clusters[cluster] = online

    def on_plan(self, plan: Plan, now_s: float | None = None) -> None:
        """Keep each site's decision, and add changes of host, layers and generator to the feed.

        `now_s` is None for a plan from the history, which is no sign of life.
        """
        if now_s is not None and (facts := self.control.get(plan.cluster)):
            facts.planned_s, facts.stale = now_s, plan.stale or {}
            if plan.sites.keys() <= self.sites.keys():
                self.journal.add(self.name, plan)
        for site_id, each in plan.sites.items():
            if (site := self.sites.get(site_id)) is None:
                continue
            if site.layout and site.cluster != plan.cluster and plan.cluster in self.clusters:
                # The broker retains the layouts of earlier runs too. A plan is never a leftover.
                self._join(site, plan.cluster)
            if each.host != (site.decision.host if site.decision else None):
                text = f"to sleep, users to {self.name_of(each.host)}" if each.host else "to wake"
                self.add_event("decision", FeedEvent(plan.time, site_id, text, each.reason))
            for text in _mast_orders(site.decision, each):
                self.add_event("decision", FeedEvent(plan.time, site_id, text, each.reason))
            site.note_estimate(plan.time, each.load_estimate)
            forecast = each.load_forecast[:MAX_FORECAST_SLOTS]
            orders = each.host, each.vms, each.floor_wh
            site.decide(
                Decision(plan.time, *orders, forecast, each.reason, each.layers, each.generator)
            )

    def on_handoff(self, handoff: Handoff) -> None:
        """Add a host's refusal or recall to the feed. Other handoff messages are ignored."""
        if handoff.turns_away:
            verb = "refused" if handoff.kind == "refuse" else "sent back"
            text = f"{verb} the users of {self.name_of(handoff.guest)}"
            event = FeedEvent(handoff.time, handoff.host, text, handoff.reason or "")
            self.add_event("decision", event)

    def on_progress(self, progress: Progress, now_s: float) -> None:
        """Record a run's totals, and start afresh if they are those of a new run."""
        if self._run.starts_over("run", progress):
            self._start_over(progress.time, now_s)
        self._run.add("run", progress, self.step_s, now_s)
        self.journal.add(self.name, Summed(None, progress))

    def on_estimate(self, cluster: str, progress: Progress, now_s: float) -> None:
        """Record a controller's estimate of its cluster's totals."""
        self._admit_cluster(cluster)
        if progress.time < self._estimates.parts.get(cluster, progress).time:
            self._estimates.power_kw.clear()
        self._estimates.add(cluster, progress, self.step_s, now_s)
        self.journal.add(self.name, Summed(cluster, progress))
        if facts := self.control.get(cluster):
            facts.count(progress)

    def on_fault(self, notice: FaultNotice) -> None:
        """Record that an injected fault has begun or ended."""
        key = notice.kind, notice.target
        if notice.active and (key in self.faults or len(self.faults) < MAX_ACTIVE_FAULTS):
            self.faults[key] += 1
        elif not notice.active:
            self.faults -= Counter([key])
        text = f"Fault {'begins' if notice.active else 'ends'}: {notice.kind} {notice.target}"
        self.add_event("fault", FeedEvent(notice.time, None, text, "from the run's fault file"))

    def sweep(self, now_s: float) -> None:
        """Bring each site's `state` up to date, and forget silent ones that no layout names."""
        since_s, gone = now_s - self.stale_after_s, []
        forget_s = now_s - FORGET_STEPS / STALE_STEPS * self.stale_after_s
        all_down, forgotten = ("site-down", "site:*") in self.faults, set()
        for site in self.sites.values():
            state = site.judge(since_s)
            if state == "stale" and (all_down or ("site-down", f"site:{site.id}") in self.faults):
                state = "down"
            if state == "stale" and site.state != "stale":
                gone.append(site)
            site.state = state
            if site.layout is None and site.heard_s < forget_s:
                forgotten.add(site.id)
        if len(gone) > MAX_NAMED_AT_ONCE:
            self.note(None, f"{len(gone)} sites went stale", "their telemetry has stopped")
        else:
            for site in gone:
                silent = ", ".join(site.silent_agents(since_s))
                self.note(site.id, "went stale", f"no telemetry from: {silent}")
        if forgotten:
            self._drop_sites(forgotten)

    def note(self, site: str | None, text: str, reason: str = "") -> None:
        """Add an event to the feed of faults, at the latest scenario time."""
        self.add_event("fault", FeedEvent(self.time_s, site, text, reason))

    def add_event(self, kind: EventKind, event: FeedEvent) -> None:
        """Add an event to its feed."""
        (self.feed.decisions if kind == "decision" else self.feed.faults).appendleft(event)
        self.journal.add(self.name, Noted(kind, event))

    def log_of(self, run: bool) -> ProgressLog:
        """The totals of a run, or else those of the controllers."""
        return self._run if run else self._estimates

    def members_of(self, cluster: str) -> set[str]:
        """The ids of a cluster's sites."""
        return self._members.get(cluster, set())

    def other_version(self, site: WatchedSite) -> str | None:
        """A sentence about the site, if it and its controller have different scenarios."""
        facts, own = (
            self.control.get(site.cluster or ""),
            site.bs.latest and site.bs.latest.scenario,
        )
        if own and facts and facts.version and own != facts.version:
            return f"has version {own} of the scenario, and its controller {facts.version}"
        return None

    def name_of(self, site_id: str) -> str:
        """A site's name for display, or its id if the site is unknown."""
        return self.sites[site_id].name if site_id in self.sites else site_id

    def _note_changes(self, role: Role, before: Any, now: Telemetry, time_s: float) -> None:
        changes = []
        if now.fault != (before and before.fault):
            what = "has a device fault" if now.fault else "works again"
            changes.append((f"{ROLES[role].title} {what}", now.fault or ""))
        if isinstance(now, BsTelemetry):
            # A whole network in shadow mode is no news, and would flood the feed.
            news = now.mode != before.mode if before else now.mode == "held"
            if now.holds != (before and before.holds):
                changes.append(
                    (f"is held: {', '.join(now.holds)}" if now.holds else "is released", "")
                )
            elif news:
                changes.append((_MODES[now.mode], ""))
            if (down := now.radio == "down") != bool(before and before.radio == "down"):
                changes.append(("radio is down" if down else "radio is back", ""))
        elif isinstance(now, EnergyTelemetry) and now.was_read and self.sites[now.site].has_grid:
            was_out = before is not None and before.autonomy_s is not None
            if now.autonomy_s is not None and not was_out:
                hours = now.autonomy_s / 3600
                changes.append(("has no grid", f"the battery lasts {hours:.1f} h at full load"))
            elif now.autonomy_s is None and was_out:
                changes.append(("has the grid back", ""))
        if isinstance(now, EnergyTelemetry):
            running, ran = is_running(now.generator), before and before.generator == "running"
            if running is not None and running != bool(ran):
                text = f"has its generator {'running' if running else 'stopped'}"
                self.add_event("decision", FeedEvent(time_s, now.site, text))
        for text, reason in changes:
            self.add_event("fault", FeedEvent(time_s, now.site, text, reason))

    def _start_over(self, time_s: float, now_s: float) -> None:
        """Drop what is left of the previous run.

        The new run's first telemetry came before this, and may have been set aside as out of order.
        """
        old_until_s = self._run.heard_s
        self.feed, self.time_s, self._run = Feed(), time_s, ProgressLog("simulated")
        self.faults.clear()
        for site in self.sites.values():
            site.known_s = now_s
            if site.decision and site.decision.time_s > time_s:
                site.decide(None)
            for role, stream in site.streams.items():
                if late := stream.late:
                    stream.forget()
                    self.on_telemetry(role, late, now_s)
                elif stream.latest and (
                    stream.heard_s < old_until_s or stream.latest.time > time_s
                ):
                    stream.forget()

    def _site(self, site_id: str, now_s: float) -> WatchedSite:
        if (site := self.sites.get(site_id)) is None:
            if not self.has_room():
                raise Rejected("over-limit", "too many sites")
            site = self.sites[site_id] = WatchedSite(site_id, now_s)
            self.revision = next(_revisions)
        return site

    def _join(self, site: WatchedSite, cluster: str) -> None:
        if site.cluster:
            self._members[site.cluster].discard(site.id)
        self._members[cluster].add(site.id)
        site.cluster, self.revision = cluster, next(_revisions)

    def _drop_sites(self, ids: set[str]) -> None:
        for site_id in ids:
            if cluster := self.sites.pop(site_id).cluster:
                self._members[cluster].discard(site_id)
        self.revision = next(_revisions)

    def _admit_cluster(self, cluster: str) -> None:
        if cluster not in self.clusters and len(self.clusters) >= MAX_CLUSTERS:
            raise Rejected("over-limit", "too many clusters")
        self.clusters.setdefault(cluster, True)


def _mast_orders(before: Decision | None, plan: SitePlan) -> list[str]:
    """What a plan changes in a site's layers and generator, in words."""
    found = []
    if plan.layers and plan.layers != (before and before.layers):
        found.append(f"to keep {count(plan.layers, 'layer')} awake")
    if plan.generator and plan.generator != (before and before.generator):
        found.append(f"to {plan.generator} its generator")
    return found


class Feed:
    """The recent events, newest first.

    There are two queues, so that a large network's decisions cannot push out its faults.
    """

    def __init__(self) -> None:
        self.decisions: deque[FeedEvent] = deque(maxlen=MAX_EVENTS)
        self.faults: deque[FeedEvent] = deque(maxlen=MAX_EVENTS)
