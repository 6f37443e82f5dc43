"""What is worth waking somebody for. Each alert begins once and ends once. No I/O.

A check answers with the alert's text, with `WELL`, or with None if it cannot tell: while an agent
is silent, just after a restart, or between two thresholds. None leaves the alert as it is.
"""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from enaam.scenario.keys import FEEDS
from enaam.scenario.notices import share_text, some
from enaam.web.dashboard.journal import Alert, Change, FeedEvent
from enaam.web.dashboard.monitor import Monitor
from enaam.web.dashboard.network import STALE_STEPS, WatchedNetwork
from enaam.web.dashboard.site import WatchedSite

log = logging.getLogger("enaam")

WELL = ""
# Each pair is where an alert begins, and where it ends.
AUTONOMY_H = 2.0, 3.0
BATTERY_SHARE = 0.10, 0.15
BROKER_LOST_S = 60.0
# Maintenance excuses a site's silence for this long at most.
HANDS_OFF_S = 24 * 3600.0
SITE_ALERTS = (
    "stuck-asleep",
    "silent",
    "dark",
    "low-battery",
    "generator-failed",
    "other-scenario",
)

_Verdict = tuple[str, str, str | None]


class Alerts:
    """The `open` alerts of each network, by kind and subject. `tell` is given their changes."""

    def __init__(
        self,
        monitor: Monitor,
        tell: Callable[[Sequence[Change]], None] = lambda changes: None,
        earlier: Mapping[str, Sequence[Alert]] | None = None,
    ) -> None:
        self._monitor = monitor
        self._tell = tell
        self.open = {
            name: {(alert.kind, alert.subject): alert for alert in alerts}
            for name, alerts in (earlier or {}).items()
        }
        self._connected, self._changed_s = True, monitor.now_s()

    def review(self, connected: bool) -> None:
        """Check every network. Without the broker, only its loss can be told."""
        now_s, changes = self._monitor.now_s(), []
        if connected != self._connected:
            self._connected, self._changed_s = connected, now_s
        for name in self._monitor.networks.keys() | self.open.keys():
            network = self._monitor.networks.get(name) or WatchedNetwork(name)
            changes += self._apply(network, self._verdicts(network, now_s))
        self.open = {name: alerts for name, alerts in self.open.items() if alerts}
        for change in changes:
            log.warning("%s: %s", change.network, change)
        if changes:
            self._tell(changes)

    def _verdicts(self, network: WatchedNetwork, now_s: float) -> Iterator[_Verdict]:
        lasted_s = now_s - self._changed_s
        if not self._connected:
            lost = lasted_s > min(BROKER_LOST_S, network.stale_after_s)
            yield "no-broker", "", "the dashboard has lost the broker" if lost else None
            return
        yield "no-broker", "", WELL
        for site in network.sites.values():
            name = site.name if site.name == site.id else f"{site.name} ({site.id})"
            for kind, text in _of_site(network, site, now_s, self._changed_s):
                yield kind, site.id, text and f"{name} {text}"
        for cluster in network.control:
            for kind, text in _of_cluster(network, cluster, now_s, self._changed_s):
                yield (
                    kind,
                    cluster,
                    text and f"cluster {cluster} ({_names(network, cluster)}) {text}",
                )
        for kind, subject in list(self.open.get(network.name, ())):
            if subject and subject not in (
                network.sites if kind in SITE_ALERTS else network.control
            ):
                yield kind, subject, WELL

    def _apply(self, network: WatchedNetwork, verdicts: Iterator[_Verdict]) -> list[Change]:
        alerts, changes = self.open.setdefault(network.name, {}), []
        for kind, subject, text in verdicts:
            if text is None or bool(text) == ((kind, subject) in alerts):
                continue
            alert = Alert(kind, subject, text or None, network.time_s)
            self._monitor.journal.add(network.name, alert)
            if text:
                alerts[kind, subject] = alert
            else:
                alert = alerts.pop((kind, subject))
            changes.append(Change(network.name, alert, bool(text)))
            site = subject if kind in SITE_ALERTS else None
            words = f"Alert {'begins' if text else 'ends'}: {kind}"
            network.add_event("alert", FeedEvent(network.time_s, site, words, alert.text or ""))
        return changes


def _names(network: WatchedNetwork, cluster: str) -> str:
    return some(sorted(network.name_of(site) for site in network.members_of(cluster)), 4)


def _of_site(
    network: WatchedNetwork, site: WatchedSite, now_s: float, listening_s: float
) -> Iterator[tuple[str, str | None]]:
    """An agent that restarts is offline for a moment, so only its telemetry counts."""
    since_s = now_s - network.stale_after_s
    bs = site.bs.latest if site.bs.heard_s >= since_s else None
    energy = site.energy.latest if site.energy.heard_s >= since_s else None
    silent = [role for role, stream in site.streams.items() if stream.heard_s < since_s]
    if (last := site.bs.latest) and "hands-off" in (last.holds or ()):
        excused_s = min(HANDS_OFF_S, (last.hands_off_until or math.inf) - last.time)
        if (now_s - site.bs.heard_s) * network.speed < excused_s:
            return
    # A site that was removed may still be heard, or have left a retained status.
    if not silent or (network.control and not site.layout):
        yield "silent", WELL
    elif max(site.known_s, listening_s) < since_s:
        yield "silent", f"is silent: no telemetry from {', '.join(silent)}"
        lasts_s = site.energy.latest.lasts_s if site.energy.latest else None
        if not (bs or energy) and lasts_s is not None and lasts_s < STALE_STEPS * network.step_s:
            yield "dark", "has gone dark: it fell silent as its battery ran out"
    if bs:
        if bs.radio == "down":
            yield "dark", f"has gone dark: {bs.fault or 'its radio is down'}"
        elif bs.radio == "asleep" and bs.host is None:
            yield "stuck-asleep", bs.fault and f"is stuck asleep: {bs.fault}"
        else:
            yield from (("dark", WELL), ("stuck-asleep", WELL))
        yield "other-scenario", network.other_version(site) or WELL
    if energy and energy.generator != "unknown":
        failed = energy.generator == "failed"
        yield "generator-failed", "has a generator that did not start" if failed else WELL
    if energy and energy.battery_wh is not None and site.layout and site.layout.battery_wh:
        yield "low-battery", _battery(energy.battery_wh, energy.lasts_s, site)


def _battery(stored_wh: float, lasts_s: float | None, site: WatchedSite) -> str | None:
    assert site.layout
    share = stored_wh / site.layout.battery_wh
    hours = AUTONOMY_H[1] if lasts_s is None else lasts_s / 3600
    under_reserve = stored_wh < 0.9 * site.layout.reserve_wh
    if hours < AUTONOMY_H[0]:
        return f"has no grid, and its battery lasts {hours:.1f} h at full load"
    if share < BATTERY_SHARE[0] and under_reserve:
        return f"has {share:.0%} left in its battery"
    return (
        WELL if hours >= AUTONOMY_H[1] and (share > BATTERY_SHARE[1] or not under_reserve) else None
    )


def _of_cluster(
    network: WatchedNetwork, cluster: str, now_s: float, listening_s: float
) -> Iterator[tuple[str, str | None]]:
    """Every policy plans at least once a slot."""
    facts = network.control[cluster]
    since_s = now_s - network.stale_after_s - network.slot_s / network.speed
    if facts.planned_s >= since_s:
        yield "no-leader", WELL
        for feed in FEEDS:
            why = facts.stale.get(feed)
            yield f"stale-{feed.replace('_', '-')}", f"lacks fresh {feed}: {why}" if why else WELL
    elif max(facts.known_s, listening_s) < since_s:
        yield "no-leader", "has no leading controller: its sites go to their safe state"
    yield "target-missed", _target(network, cluster)


def _target(network: WatchedNetwork, cluster: str) -> str | None:
    """The target is a mean over days, so a cluster may always miss a whole day's allowance."""
    if (recent := network.control[cluster].recent_work()) is None:
        return None
    span_s, served, baseline = recent
    aim = min(network.service_target, baseline - (1 - network.service_target) / 10)
    if (1 - served) * min(span_s / 86_400, 1) > 1 - aim:
        text = f"served {share_text(served)} in the last {span_s / 3600:.0f} h, by its estimate"
        return f"{text}, for a target of {share_text(network.service_target)}"
    return WELL if span_s >= 86_400 and 1 - served < 0.9 * (1 - aim) else None
