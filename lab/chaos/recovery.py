"""Promise S6: once the faults have ended, control returns with no operator.

Two slots after the last fault, every site must be in a leader's plan and obey it, and any handoff
that was refused in the slot before must have been refused for a reason that is true. Whether
anybody sleeps is the policy's business. Like the checker, this uses no code of the agents.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from enaam.lab.chaos.timeline import Timeline, at, overlapping

# Handoffs are under way at the start of a step, so a plan is judged no sooner than this far in.
_SETTLED_SHARE = 0.2


def control_returns(line: Timeline, exercised: Counter[str]) -> Iterator[tuple[float, str]]:
    """The time and the text of each violation. A run that ends too soon is not judged."""
    timing, record = line.timing, line.record
    healed_s = max((f.span_s(timing.origin_s)[1] for f in record.faults), default=math.inf)
    limit_s = healed_s + 2 * timing.slot_s
    if limit_s + timing.step_s > record.end_s:
        return
    time_s = max(limit_s, timing.step_start(limit_s) + _SETTLED_SHARE * timing.step_s)
    planned: dict[str, str | None] = {}
    for _, plan in _sent(line, "controller:", "/plan", healed_s, time_s):
        planned |= {site: each.get("host") for site, each in plan["sites"].items()}
    for site in line.network.sites:
        reported = {key for _, key in line.reports["bs", site]}
        fresh = (a for a in line.arrivals["bs", site] if healed_s - 1 <= a.time_s <= limit_s)
        host = sleep.what if (sleep := at(line.asleep[site], time_s)) else None
        if not any(arrival.key in reported for arrival in fresh):
            yield limit_s, f"{site} has obeyed no command since the faults ended"
        elif site not in planned:
            yield limit_s, f"{site} has been in no plan since the faults ended"
        elif host != planned[site]:
            yield time_s, f"{site} is {_role(host)}, but is planned to be {_role(planned[site])}"
        exercised["handoffs after recovery"] += host is not None
    for sent_s, message in _sent(line, "bs:", "/handoff/", time_s - timing.slot_s, time_s):
        if message["kind"] == "refuse" and not _is_true(line, sent_s, message):
            yield sent_s, f"{message['host']} refused {message['guest']}: {message['reason']!r}"


def _role(host: str | None) -> str:
    return f"asleep on {host}" if host else "awake"


def _sent(
    line: Timeline, sender: str, topic: str, begin_s: float, end_s: float
) -> list[tuple[float, dict[str, Any]]]:
    """The messages of an interval, in order, by the start of the sender and a part of the topic."""
    packets = (
        p for name, sent in line.record.sent.items() if name.startswith(sender) for p in sent
    )
    chosen = (p for p in packets if topic in p.topic and begin_s <= p.time_s <= end_s)
    return [(p.time_s, json.loads(p.payload)) for p in sorted(chosen, key=lambda p: p.time_s)]


def _is_true(line: Timeline, time_s: float, refusal: dict[str, Any]) -> bool:
    """Whether the hardware and the wire bear out a host's reason, within what it last read."""
    host, reason, network = refusal["host"], refusal["reason"], line.network
    since_s = time_s - 2 * line.timing.step_s
    recent = [message for _, message in _sent(line, "bs:", "/handoff/", since_s, time_s)]
    if reason == "asleep or about to sleep":
        return any(m["guest"] == host and m["kind"] in ("request", "renew") for m in recent)
    if reason.startswith("no room"):
        asked = (m for m in recent if m["host"] == host and m["kind"] in ("request", "renew"))
        loads = {m["guest"]: m.get("load", 0.0) for m in asked}
        carried = [rows[host].carried for t, rows in line.record.steps if since_s <= t <= time_s]
        guests = sum(load * network.radio_share(host, guest) for guest, load in loads.items())
        return network.guest_cost * max(carried, default=1.0) + guests > 1 - 1e-3
    if reason == "losing power":
        return bool(overlapping(line.no_grid[host], since_s, time_s))
    faulty = line.down[host] + line.jammed[host]
    faulty += line.faults("bs", host, "unreachable", "disk-full", "no-watchdog")
    return reason == "radio fault" and bool(overlapping(faulty, since_s, time_s))
