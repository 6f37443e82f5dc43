"""Promises S1 to S8, checked in continuous time against the recorded device calls and messages.

Nothing here comes from `agents`, `protocols` or `controller`, so it cannot share their mistakes.
docs/safety.md says in words what each function checks.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from enaam.lab.chaos.generators import generators_are_safe
from enaam.lab.chaos.record import Record
from enaam.lab.chaos.recovery import control_returns
from enaam.lab.chaos.timeline import Span, Timeline, at, overlapping
from enaam.lab.plant.hardware import LedgerRow

# Times in messages are rounded to a millisecond.
_ROUNDING_S = 0.01
# VMs follow load if they could serve a recent load, and are not sized for twice as much.
_MOST_HEADROOM = 2.0
# A battery may fall in this many steps, to more than this share of its capacity under the reserve,
# before a device that does not keep the reserve must have been noticed.
_FALLS_TO_NOTICE, _GAUGE_ERROR = 3, 0.02

_Found = Iterator[tuple[float, str]]


class Violation(NamedTuple):
    """One breach of a promise, at `minute` from the start of the run."""

    promise: str
    minute: float
    text: str

    def __str__(self) -> str:
        return f"{self.promise} at minute {self.minute:.2f}: {self.text}"


class Verdict(NamedTuple):
    """The violations of a run, in order of time.

    `exercised` counts the occasions on which a promise could have been broken.
    """

    violations: list[Violation]
    exercised: Counter[str]


def judge(record: Record) -> Verdict:
    """Check a recorded run against every promise."""
    checker = _Checker(record)
    checks = {
        "S1": checker.hosts_are_awake(),
        "S2": checker.guests_of_failed_hosts_wake(),
        "S3": checker.safe_state_follows_silence(),
        "S4": checker.only_good_commands_are_obeyed(),
        "S5": checker.limits_are_kept(),
        "S6": control_returns(checker, checker.exercised),
        "S7": checker.hosts_wait_for_confirmation(),
        "S8": generators_are_safe(checker, checker.exercised),
    }
    violations = [
        Violation(promise, (time_s - record.network.timing.origin_s) / 60, text)
        for promise, found in checks.items()
        for time_s, text in found
    ]
    return Verdict(sorted(violations, key=lambda violation: violation.minute), checker.exercised)


class _Checker(Timeline):
    """A check for each promise. Each yields the time and the text of every violation."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.exercised: Counter[str] = Counter()
        self._command_life_s = 2 * self.timing.slot_s

    def hosts_are_awake(self) -> _Found:
        """S1: a site sleeps only on a host that is in range and not asleep."""
        for site, spans in self.asleep.items():
            for span, occasion in _occasions(spans):
                self.exercised[occasion] += 1
                begin_s, end_s, host = span
                if host not in self.network.neighbours[site]:
                    yield begin_s, f"{site} sleeps on {host}, which is out of range"
                for other in overlapping(self.asleep.get(host, ()), begin_s, end_s):
                    yield max(begin_s, other.begin_s), f"{site} sleeps on {host}, which is asleep"
            for begin_s, _, count in self.few_layers[site]:
                if count < 1:
                    yield begin_s, f"{site} put its first layer to sleep with no lease"
            for time_s, rows in self.record.steps:
                sleep = at(spans, min(time_s, self.record.end_s - 1e-6))
                excused = sleep and at(self.down.get(sleep.what, ()), time_s)
                if rows[site].radio == "asleep" and not (rows[site].host or excused):
                    yield time_s, f"the ledger has {site} asleep with no host"

    def guests_of_failed_hosts_wake(self) -> _Found:
        """S2: no site still sleeps on a host two steps after that host went down."""
        for host, failures in self.down.items():
            for site in self.network.neighbours[host]:
                sleeps = [span for span in self.asleep[site] if span.what == host]
                for begin_s, end_s, _ in failures:
                    self.exercised["stranded guests"] += bool(overlapping(sleeps, begin_s, end_s))
                    limit_s = begin_s + 2 * self.timing.step_s + _ROUNDING_S
                    if overlapping(sleeps, limit_s, end_s) and not at(self.jammed[site], limit_s):
                        yield limit_s, f"{site} still sleeps on {host}, two steps after it failed"

    def safe_state_follows_silence(self) -> _Found:
        """S3: a site is in its safe state within a command's life of its last valid command."""
        for site in self.network.sites:
            for role, spans, state in (
                ("bs", self.asleep[site], "asleep"),
                ("bs", self.saving[site], "saving power"),
                ("bs", self.few_layers[site], "keeping layers asleep"),
                ("energy", self.floors[site], "holding a battery floor"),
            ):
                for begin_s, end_s, _ in spans:
                    limit_s = self.last_command_s(role, site, end_s) + self._command_life_s
                    excused = state == "asleep" and overlapping(self.jammed[site], limit_s, end_s)
                    if end_s > limit_s + _ROUNDING_S and not excused:
                        yield max(begin_s, limit_s), f"{site} is {state} with no recent command"
            self.exercised["layers put to sleep"] += len(self.few_layers[site])
            yield from self._vms_follow_load(site)

    def only_good_commands_are_obeyed(self) -> _Found:
        """S4: each reported command, and each change of a device, goes back to a valid one."""
        for (role, site), arrivals in self.arrivals.items():
            self.exercised["bad commands"] += sum(bool(arrival.flaw) for arrival in arrivals)
            yield from self._reported_commands(role, site)
        for site in self.network.sites:
            begun = [span for span, why in _occasions(self.asleep[site]) if why != "renewals"]
            stops = (call for call in self.record.calls[site] if call.method == "stop_generator")
            for role, key, spans in (
                ("bs", "host", begun),
                ("bs", "layers", self.few_layers[site]),
                ("energy", "floor_wh", self.floors[site]),
                ("energy", "generator", [span._replace(what="run") for span in self.runs[site]]),
                ("energy", "generator", [Span(c.time_s, c.time_s, "stop") for c in stops]),
            ):
                for time_s, _, what in spans:
                    ordered = self._was_ordered(role, site, time_s, key, what)
                    if not (ordered or self.misled(role, site, time_s)):
                        yield time_s, f"{role}:{site} set {key} = {what} on no good command"

    def limits_are_kept(self) -> _Found:
        """S5: a battery keeps its reserve while it has the grid, and a server its minimum VMs."""
        for name, site in self.network.sites.items():
            battery, outages = site.battery, self.no_grid[name]
            reserve_wh = battery.low * battery.capacity_wh
            for time_s, method, arguments in self.record.calls[name]:
                if method == "run_vms" and arguments[0].count < site.server.min_vms:
                    yield time_s, f"{name} was set to {arguments[0].count} VMs"
                if method == "keep_floor" and 0 < arguments[0] < reserve_wh:
                    yield time_s, f"{name} was given a floor under its reserve"
            before_wh = battery.initial * battery.capacity_wh
            falls = 0
            for time_s, rows in self.record.steps:
                row = rows[name]
                fell = row.battery_wh < min(before_wh, reserve_wh) - 1e-6
                self.exercised["steps on the reserve"] += fell
                fell = fell and not at(outages, time_s)
                deep = row.battery_wh < reserve_wh - _GAUGE_ERROR * battery.capacity_wh
                falls = falls + deep if fell else 0
                if fell and not self._unnoticed(name, time_s, falls):
                    yield time_s, f"{name} used its reserve while it had the grid"
                if row.radio != "down" and row.vms.count < site.server.min_vms:
                    yield time_s, f"{name} ran {row.vms.count} VMs"
                before_wh = row.battery_wh

    def hosts_wait_for_confirmation(self) -> _Found:
        """S7: a host sleeps only after each former guest has left it, and has then told it so."""
        for site, spans in self.asleep.items():
            self.exercised["radios that failed to wake"] += sum(
                any(abs(span.end_s - jam.end_s) < _ROUNDING_S for span in spans)
                for jam in self.jammed[site]
            )
            for host in {span.what for span in spans} & self.asleep.keys():
                sent = (p for p in self.record.sent[f"bs:{site}"] if p.topic.endswith(f"/{host}"))
                told_s = [p.time_s for p in sent if json.loads(p.payload)["kind"] == "release"]
                for time_s, _, _ in self.asleep[host]:
                    stays = (s.end_s for s in spans if s.what == host and s.begin_s < time_s)
                    left_s = max(stays, default=None)
                    if left_s and not any(left_s - _ROUNDING_S <= t <= time_s for t in told_s):
                        yield time_s, f"{host} sleeps before {site} has confirmed that it left"

    def _unnoticed(self, site: str, time_s: float, falls: int) -> bool:
        """Whether a device that does not keep the reserve may still escape the energy manager."""
        if not at(self.faults("energy", site, "low-reserve"), time_s):
            return False
        kinds = "kill", "pause", "site-down", "unreachable", "disk-full", "no-watchdog", "skew"
        hindered = self.faults("energy", site, *kinds, "false-power", "false-charge")
        since_s = time_s - 2 * _FALLS_TO_NOTICE * self.timing.step_s
        return falls <= _FALLS_TO_NOTICE or bool(overlapping(hindered, since_s, time_s))

    def _vms_follow_load(self, site: str) -> _Found:
        server, steps = self.network.sites[site].server, self.record.steps
        stopped = self.faults("hypervisor", site, "kill", "pause", "site-down", "unreachable")
        # A clock that is behind may read a step's load only after the next step is fixed.
        for index, (time_s, rows) in enumerate(steps[3:] if server.present else (), 3):
            since_s = time_s - self.timing.step_s / 10
            if self.last_command_s("hypervisor", site, time_s) + self._command_life_s > since_s:
                continue
            if rows[site].radio == "down" or overlapping(stopped, steps[index - 1][0], time_s):
                continue
            self.exercised["steps in the safe state"] += 1
            recent = [earlier[site] for _, earlier in steps[index - 3 : index]]
            unknown = self._load_unknown(site, steps[index - 3][0], time_s)
            # With its clock behind too, it misses the next reading only after the step is fixed.
            skews = self.faults("hypervisor", site, "skew")
            late = unknown and overlapping(skews, steps[index - 1][0], time_s)
            least = min(row.carried for row in recent[0 if late else 1 :])
            most = max(max(self._counted(site, row), row.offered) for row in recent)
            vms, top_mb = rows[site].vms, server.vm_mb(server.rates_mb_s[-1])
            blind = vms.count == server.max_vms and unknown
            # The governor sets a blind server's rates for the present load. A sleeper has none.
            if blind or rows[site].radio == "asleep":
                least = min(least, rows[site].carried)
            needed_mb = min(server.work_mb(least), server.max_vms * top_mb)
            ample = max(_MOST_HEADROOM * server.work_mb(most) / top_mb + 1, server.min_vms)
            if server.capacity_mb(vms) < needed_mb - 0.02 or (vms.count > ample and not blind):
                yield time_s, f"{site} has no command, but runs {vms} for a load of {least:.2f}"

    def _counted(self, site: str, row: LedgerRow) -> float:
        """The most that a counter can be taken to show: its share, as one of every layer."""
        awake = self.network.sites[site].radio.layers[: row.layers]
        return self.network.guest_cost * row.carried / (sum(each.share for each in awake) or 1.0)

    def _load_unknown(self, site: str, begin_s: float, end_s: float) -> bool:
        """Whether a hypervisor may lack a reading of the radio, and so must run all its VMs."""
        cuts = "kill", "pause", "site-down", "partition", "drop", "delay", "unreachable", "skew"
        broker = (
            f.span_s(self.timing.origin_s) for f in self.record.faults if f.target == "broker"
        )
        spans = [*self.asleep[site], *self.down[site], *(Span(*span) for span in broker)]
        spans += self.faults("bs", site, *cuts) + self.faults("hypervisor", site, *cuts)
        if self.network.sites[site].radio.layer_count > 1:
            # Layers that wake late leave it open what the counter was a share of.
            spans += self.faults("bs", site, "wake-fails")
        return bool(overlapping(spans, begin_s, end_s))

    def _reported_commands(self, role: str, site: str) -> _Found:
        """Check that each command in the telemetry arrived valid, and is newer than the last."""
        arrivals = self.arrivals[role, site]
        newest, previous = (-1, -1), None
        for time_s, key in self.reports[role, site]:
            if key and key != previous:
                flaws = [a.flaw for a in arrivals if a.key == key and a.time_s <= time_s]
                flaw = None if None in flaws else flaws[0] if flaws else "never sent"
                if key <= newest:
                    flaw = "from a replaced controller" if key[0] < newest[0] else "repeated"
                if flaw and not self.misled(role, site, time_s):
                    yield time_s, f"{role}:{site} obeys command {key[1]} of epoch {key[0]}: {flaw}"
                self.exercised["changes of epoch"] += role == "bs" and 0 < newest[0] < key[0]
                newest = max(newest, key)
            previous = key

    def _was_ordered(self, role: str, site: str, time_s: float, key: str, value: Any) -> bool:
        """Whether a valid command, at most a command's life old, asked for this value.

        It must be no older than any command that the agent has already reported.
        """
        newest = max((k for t, k in self.reports[role, site] if k and t < time_s), default=(-1, -1))
        capacity_wh = self.network.sites[site].battery.capacity_wh

        def asks(body: dict[str, Any]) -> bool:
            if key == "layers":
                # A site may keep more awake, and as many as it has while it waits for a lease.
                return bool(body["action"] == "sleep" or body.get(key, math.inf) <= value)
            return bool(
                (min(body[key], capacity_wh) if key == "floor_wh" else body.get(key)) == value
            )

        return any(
            asks(a.body)
            for a in self.arrivals[role, site]
            if not a.flaw
            and time_s - self._command_life_s <= a.time_s <= time_s
            and a.key >= newest
        )


def _occasions(sleeps: list[Span]) -> Iterator[tuple[Span, str]]:
    """Each span of sleep, and whether it is a new sleep, a renewal or a change of host."""
    for before, span in zip([Span(0, 0), *sleeps], sleeps, strict=False):
        if before.end_s < span.begin_s:
            yield span, "sleeps"
        else:
            yield span, "renewals" if before.what == span.what else "changes of host"
