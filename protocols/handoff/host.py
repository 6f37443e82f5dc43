"""A site as a host: it stays awake for every lease that it has granted.

A lease runs at most two steps past the host's last good reading of its own radio. So when a host
fails, its guests' timers wake them without any message (promise S2).

A radio can fail to wake, so a lease that has ended still binds the host until the guest confirms
that it no longer relies on it (promise S7). The host asks for that again and again.
"""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from enaam.model.radio import FULL_LOAD
from enaam.model.timing import Timing
from enaam.protocols.messages import Handoff

MAX_LEASES = 128
ASKS_PER_STEP = 2
UNCONFIRMED = "the lease has ended: confirm that the radio is awake"


class Grant(NamedTuple):
    """A lease that a host has granted. `load` is a share of the host's radio.

    An `urgent` guest is losing its radio or its power, so it is never sent back for want of room.
    """

    guest: str
    until_s: float
    load: float
    urgent: bool = False


class Save(NamedTuple):
    """An effect: save the grants. It comes before the message that tells a guest of one."""


HostEffect = Handoff | Save


class Host:
    """The role of a site that serves others' users: it grants leases, and remembers each.

    `shares` has each site in range, with the load here of one unit of its load. A request that
    cannot be granted waits up to `patience_s` for room.
    """

    def __init__(
        self, site: str, shares: Mapping[str, float], timing: Timing, patience_s: float
    ) -> None:
        self._site = site
        self._shares = shares
        self._timing = timing
        self._patience_s = patience_s
        self._waiting: dict[str, tuple[Handoff, float]] = {}
        self._own_load = 0.0
        self._vouched_s = 0.0
        self._asked_s: dict[str, float] = {}
        self.grants: dict[str, Grant] = {}

    def recover(self, grants: Mapping[str, Grant], latest_s: float) -> None:
        """Take back the saved grants of the sites in range.

        An end after `latest_s` was written by a clock that has been set back since.
        """
        for key, grant in grants.items():
            if grant.guest in self._shares:
                self.grants[key] = grant._replace(until_s=min(grant.until_s, latest_s))

    def guests(self) -> dict[str, float]:
        """Each guest, with the share of this radio that its lease says it takes."""
        if not self.grants:
            return {}
        return {grant.guest: grant.load for grant in self.grants.values()}

    def promised(self) -> float:
        """The radio's load with its guests as their leases state them, or 0 with no guests."""
        return self._own_load + sum(self.guests().values()) if self.grants else 0.0

    def due_s(self) -> float:
        """When `advance` must next be called."""
        due_s = math.inf
        if not (self.grants or self._waiting):
            return due_s
        for key in self.grants:
            due_s = min(due_s, self._ask_s(key))
        for _, deadline_s in self._waiting.values():
            due_s = min(due_s, deadline_s)
        return due_s

    def measured(self, step_s: float, offered: float | None, carried: float | None) -> None:
        """Take in a good reading of the radio, made at or after `step_s`."""
        timing = self._timing
        self._vouched_s = step_s + 2 * timing.step_s - timing.clock_error_s
        if offered is not None:
            self._own_load = offered
        elif carried is not None:
            self._own_load = max(carried - sum(self.guests().values()), 0.0)

    def receive(self, message: Handoff, now_s: float) -> list[HostEffect]:
        """Take in a guest's request, renewal or release. `advance` answers it."""
        key = f"{message.guest}/{message.lease}"
        if message.kind == "release":
            self._waiting.pop(key, None)
            return self._forget([key])
        if now_s - message.time > self._timing.step_s or (message.until or 0.0) <= now_s:
            return []  # Nobody waits for the answer, and a refusal would end a lease renewed since.
        if len(self._waiting) < MAX_LEASES:
            # The release or the command that makes room may be just behind this request.
            self._waiting.setdefault(key, (message, now_s + self._patience_s))
        return self._forget(self._superseded(key, message))

    def advance(self, now_s: float, unavailable: str | None) -> list[HostEffect]:
        """Do what is due. `unavailable` says why this site cannot host now."""
        effects: list[HostEffect] = []
        if not (self.grants or self._waiting):
            return effects
        for key, (request, deadline_s) in list(self._waiting.items()):
            reason = unavailable or self._objection(key, request, now_s)
            if reason is None:
                effects += self._grant(key, request, now_s)
            elif now_s >= deadline_s or not self._worth_waiting(request, unavailable):
                effects.append(self._say("refuse", key, now_s, reason=reason))
            else:
                continue
            del self._waiting[key]
        return effects + self._ask_to_confirm(now_s)

    def recall_all(self, now_s: float, reason: str) -> list[HostEffect]:
        """Ask every guest to wake. Each lease binds until it is released or ends."""
        return [self._say("recall", key, now_s, reason=reason) for key in self.grants]

    def shed(self, now_s: float, carried: float) -> list[HostEffect]:
        """If the radio is full, recall every guest that has a radio to go back to.

        A full counter hides how much more was wanted, and by whom, so fewer would be a guess.
        """
        if carried < FULL_LOAD:
            return []
        able = (key for key, grant in self.grants.items() if not grant.urgent)
        return [
            self._say("recall", key, now_s, reason=f"surge: load {carried:.2f}") for key in able
        ]

    def _ask_s(self, key: str) -> float:
        """When to ask for a lease's release: once it has ended on every clock, and then again."""
        ended_s = self.grants[key].until_s + self._timing.clock_error_s
        if key not in self._asked_s:
            return ended_s
        return max(ended_s, self._asked_s[key] + self._timing.step_s / ASKS_PER_STEP)

    def _ask_to_confirm(self, now_s: float) -> list[HostEffect]:
        due = [key for key in self.grants if now_s >= self._ask_s(key)]
        if not due:
            return []
        self._asked_s.update(dict.fromkeys(due, now_s))
        return [
            self._say("recall", key, now_s, until_s=self.grants[key].until_s, reason=UNCONFIRMED)
            for key in due
        ]

    def _superseded(self, key: str, message: Handoff) -> list[str]:
        """The guest's ended leases, if it renews a newer one here, which binds in their place.

        That frees a host from a guest of the first release, which does not answer when asked.
        """
        if message.kind != "renew" or key not in self.grants:
            return []
        ended_s = message.time - self._timing.clock_error_s
        return [
            other
            for other, grant in self.grants.items()
            if other != key and grant.guest == message.guest and grant.until_s <= ended_s
        ]

    def _forget(self, keys: list[str]) -> list[HostEffect]:
        known = [key for key in keys if self.grants.pop(key, None)]
        for key in known:
            self._asked_s.pop(key, None)
        return [Save()] if known else []

    def _objection(self, key: str, request: Handoff, now_s: float) -> str | None:
        if request.guest not in self._shares:
            return "out of range"
        if min(request.until or 0.0, self._vouched_s) <= now_s:
            return "the request or the host's reading is too old"
        if key in self.grants:
            return None
        if len(self.grants) >= MAX_LEASES:
            return "too many leases"
        pooled = self._own_load + sum(
            (self.guests() | {request.guest: self._load(request)}).values()
        )
        return f"no room: load would be {pooled:.2f}" if pooled > 1 and not request.urgent else None

    def _worth_waiting(self, request: Handoff, unavailable: str | None) -> bool:
        if request.waits_for is None:
            return True
        if unavailable:
            return self._site in request.waits_for
        return not self.guests().keys().isdisjoint(request.waits_for)

    def _load(self, request: Handoff) -> float:
        return (request.load or 0.0) * self._shares[request.guest]

    def _grant(self, key: str, request: Handoff, now_s: float) -> list[HostEffect]:
        until_s = min(request.until or 0.0, self._vouched_s)
        if key in self.grants:
            until_s = max(until_s, self.grants[key].until_s)
        self.grants[key] = Grant(request.guest, until_s, self._load(request), bool(request.urgent))
        return [Save(), self._say("grant", key, now_s, until_s=until_s, load=request.load)]

    def _say(
        self,
        kind: Literal["grant", "refuse", "recall"],
        key: str,
        now_s: float,
        until_s: float | None = None,
        load: float | None = None,
        reason: str | None = None,
    ) -> Handoff:
        guest, lease = key.split("/")
        return Handoff(
            time=round(now_s, 3),
            kind=kind,
            guest=guest,
            host=self._site,
            lease=lease,
            until=until_s,
            load=load,
            reason=reason,
        )
