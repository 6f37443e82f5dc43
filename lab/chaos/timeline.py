"""A record, read as spans of time. It uses no code of the agents, the protocols or the plant."""

import json
import math
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any, NamedTuple

from enaam.lab.chaos.record import Packet, Record
from enaam.lab.faults.file import Fault

AGENTS = ("bs", "energy", "hypervisor")


class Span(NamedTuple):
    """An interval that excludes its end. `what` is a sleep's host, a floor or a count of layers."""

    begin_s: float
    end_s: float
    what: Any = None


class Arrival(NamedTuple):
    """A command when its agent could first read it. `flaw` says why it must not be obeyed."""

    time_s: float
    body: dict[str, Any]
    flaw: str | None

    @property
    def key(self) -> tuple[Any, Any]:
        """The command's epoch and id, by which commands are ordered."""
        return self.body.get("epoch"), self.body.get("id")


class Timeline:
    """A record indexed by site and agent: spans of each state, commands and telemetry.

    `asleep`, `saving`, `few_layers`, `floors` and `runs` have a span for each time that a device's
    timer was set. In a span of `jammed`, a radio wakes neither on its timer nor when called.
    """

    def __init__(self, record: Record) -> None:
        self.record = record
        self.network = record.network
        self.timing = record.network.timing
        sites = self.network.sites
        self.jammed = {site: self.faults("bs", site, "wake-fails") for site in sites}
        self.asleep = {site: self._timers(site, "sleep", "wake") for site in sites}
        self.saving = {site: self._timers(site, "save_power", "wake") for site in sites}
        self.few_layers = {s: self._timers(s, "keep_layers", "wake", "sleep") for s in sites}
        self.runs = {site: self._timers(site, "run_generator", "stop_generator") for site in sites}
        self.no_grid = {site: self._no_grid(site) for site in sites}
        # A floor at the reserve is self-use by other means.
        self.floors = {
            name: [s for s in self._timers(name, "keep_floor") if s.what != site.battery.reserve_wh]
            for name, site in sites.items()
        }
        self.down = {site: self._down(site) for site in sites}
        self.arrivals = {(r, s): list(self._arrivals(r, s)) for s in sites for r in AGENTS}
        self.reports = {(r, s): list(self._reports(r, s)) for s in sites for r in AGENTS}

    def faults(self, role: str, site: str, *kinds: str) -> list[Span]:
        """The merged spans in which a fault of one of these kinds hits this agent or its site."""
        hitting = self._hitting(role, site, *kinds)
        return merged(Span(*fault.span_s(self.timing.origin_s)) for fault in hitting)

    def misled(self, role: str, site: str, time_s: float) -> bool:
        """Whether an agent's clock was beyond the allowed error within a command's life.

        It then cannot tell an old command from a new one.
        """
        timing, since_s = self.timing, time_s - 2 * self.timing.slot_s
        wrong = (
            f for f in self._hitting(role, site, "skew") if abs(f.seconds) > timing.clock_error_s
        )
        return bool(overlapping((Span(*f.span_s(timing.origin_s)) for f in wrong), since_s, time_s))

    def _hitting(self, role: str, site: str, *kinds: str) -> list[Fault]:
        targets = [f"{kind}:{name}" for kind in (role, "site") for name in (site, "*")]
        return [f for f in self.record.faults if f.kind in kinds and f.target in targets]

    def last_command_s(self, role: str, site: str, time_s: float) -> float:
        """When the agent's last valid command up to `time_s` arrived, or minus infinity.

        For an agent that was `misled`, an old command counts as valid.
        """
        past = (a for a in self.arrivals[role, site] if a.time_s <= time_s)
        good = (a.time_s for a in past if not a.flaw or self.misled(role, site, a.time_s))
        return max(good, default=-math.inf)

    def _timers(self, site: str, *methods: str) -> list[Span]:
        """The spans of a device's timer, which the first of `methods` sets.

        The other methods clear it, as does a hardware failure.
        """
        failures_s = [span.begin_s for span in self.faults("bs", site, "site-down")]
        jammed = self.jammed[site] if methods[0] == "sleep" else []
        spans: list[Span] = []
        for time_s, method, arguments in self.record.calls[site]:
            if method not in methods or (method == "sleep" and arguments[-1] <= time_s):
                continue
            if method == "wake" and at(jammed, time_s):
                continue
            if spans:
                spans[-1] = spans[-1]._replace(end_s=min(spans[-1].end_s, time_s))
            if method == methods[0]:
                timer_s = jam.end_s if (jam := at(jammed, arguments[-1])) else arguments[-1]
                end_s = min(timer_s, self.record.end_s, *(f for f in failures_s if f > time_s))
                spans.append(Span(time_s, end_s, arguments[0]))
        return [span for span in spans if span.end_s > span.begin_s]

    def _no_grid(self, site: str) -> list[Span]:
        if not self.network.sites[site].grid:
            return [Span(-math.inf, math.inf)]
        logged = (each for each in self.record.outages if each.site in (None, site))
        spans = [Span(each.start_s, each.end_s) for each in logged]
        return merged(spans + self.faults("bs", site, "grid-outage"))

    def _down(self, site: str) -> list[Span]:
        """The spans in which a site is broken, or has no power."""
        broken = self.faults("bs", site, "site-down")
        dark = [
            Span(time_s, time_s + self.timing.step_s)
            for time_s, rows in self.record.steps
            if rows[site].radio == "down" and not at(broken, time_s)
        ]
        return merged(broken + dark)

    def _arrivals(self, role: str, site: str) -> Iterator[Arrival]:
        pauses, seen = self.faults(role, site, "pause"), set()
        for packet in self.record.commands[f"{role}:{site}"]:
            pause = at(pauses, packet.time_s)
            time_s = pause.end_s - 1e-3 if pause else packet.time_s
            body, flaw = _read(packet, site, time_s)
            if not flaw:
                flaw = "repeated" if packet.payload in seen else None
                seen.add(packet.payload)
            yield Arrival(time_s, body, flaw)

    def _reports(self, role: str, site: str) -> Iterator[tuple[float, tuple[int, int] | None]]:
        """When the agent sent telemetry, and the epoch and id of the command then in force."""
        for packet in self.record.sent[f"{role}:{site}"]:
            if packet.topic.endswith(f"/{role}/telemetry"):
                body = json.loads(packet.payload)
                yield packet.time_s, (body["epoch"], body["command"]) if "command" in body else None


def at(spans: Iterable[Span], time_s: float) -> Span | None:
    """The first span that contains `time_s`, or None."""
    return next((span for span in spans if span.begin_s <= time_s < span.end_s), None)


def overlapping(spans: Iterable[Span], begin_s: float, end_s: float) -> list[Span]:
    """The spans that overlap the interval for longer than an instant."""
    return [span for span in spans if max(span.begin_s, begin_s) < min(span.end_s, end_s)]


def merged(spans: Iterable[Span]) -> list[Span]:
    """The spans in order, with those that touch or overlap joined."""
    joined: list[Span] = []
    for span in sorted(spans):
        if joined and span.begin_s <= joined[-1].end_s + 1e-6:
            joined[-1] = Span(joined[-1].begin_s, max(joined[-1].end_s, span.end_s))
        else:
            joined.append(span)
    return joined


def _read(packet: Packet, site: str, time_s: float) -> tuple[dict[str, Any], str | None]:
    body: dict[str, Any] = {}
    try:
        body = dict(json.loads(packet.payload))
        _, expires_s, _ = (
            datetime.fromisoformat(body[key]).timestamp() for key in ("time", "expires", "until")
        )
        sound = body.get("v", 1) == 1 and body["site"] == site and body["id"] >= 0 <= body["epoch"]
    except (ValueError, TypeError, KeyError, RecursionError):
        sound = False
    if not sound:
        return body, "malformed"
    return body, "retained" if packet.retained else "expired" if time_s > expires_s else None
