"""A site as a guest: it sleeps only while it has a lease.

The controller's order names a host. The guest asks that host for a lease, and on a grant sleeps
with the radio's wake timer set to the lease's end. It renews the lease every step, and each renewal
moves the timer. To change hosts it gets the new lease before it gives up the old one. A lease is
released only after the radio has stopped relying on it, and its id is never used again.
"""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Literal, NamedTuple

from enaam.model.timing import Timing
from enaam.protocols.messages import Handoff

MAX_REQUESTS = 4


class State(Enum):
    """Where a guest stands. While `MOVING` it sleeps on one host and asks another."""

    AWAKE = "awake"
    ASKING = "asking"
    ASLEEP = "asleep"
    MOVING = "moving"


class Event(Enum):
    """What moves a guest from one state to the next."""

    ASK = "ordered to a host"
    GRANTED = "granted"
    GIVE_UP = "refused, unanswered or called off"
    RENEWED = "renewed"
    WAKE = "lease or order ends, or recalled"


TRANSITIONS = {
    (State.AWAKE, Event.ASK): State.ASKING,
    (State.ASKING, Event.GRANTED): State.ASLEEP,
    (State.ASKING, Event.GIVE_UP): State.AWAKE,
    (State.ASLEEP, Event.RENEWED): State.ASLEEP,
    (State.ASLEEP, Event.ASK): State.MOVING,
    (State.ASLEEP, Event.WAKE): State.AWAKE,
    (State.MOVING, Event.GRANTED): State.ASLEEP,
    (State.MOVING, Event.GIVE_UP): State.ASLEEP,
    (State.MOVING, Event.RENEWED): State.MOVING,
    (State.MOVING, Event.WAKE): State.ASKING,
}


class Order(NamedTuple):
    """The controller's order to sleep on `host` until `until_s`, bringing `load`."""

    host: str
    until_s: float
    load: float
    waits_for: tuple[str, ...] | None = None


class Sleep(NamedTuple):
    """An effect: hand the users to `host`, and sleep with the wake timer set to `until_s`."""

    host: str
    until_s: float


class Wake(NamedTuple):
    """An effect: wake the radio."""


GuestEffect = Handoff | Sleep | Wake


@dataclass
class _Lease:
    """A lease that is granted or asked for. `send_s` is when to ask or renew next."""

    id: str
    host: str
    send_s: float
    until_s: float = 0.0
    requests: int = 0


class Guest:
    """The role of a site that sleeps: its radio is off only under a lease, and no longer.

    Methods return effects for the agent to carry out in order. `patience_s` is how long to wait for
    an answer. `boot` differs in each life of the agent, which makes lease ids unique.
    `latest_timer_s` is the latest wake timer that the radio was ever given.
    """

    def __init__(self, site: str, timing: Timing, patience_s: float, boot: str) -> None:
        self._site = site
        self._timing = timing
        self._patience_s = patience_s
        self._boot = boot
        self._count = 0
        self._ask_s = 0.0
        self._abandoned_until_s = 0.0
        self._asked: _Lease | None = None
        self._current: _Lease | None = None
        self.state = State.AWAKE
        self.order: Order | None = None
        self.urgent = False
        self.latest_timer_s = 0.0

    @property
    def host(self) -> str | None:
        """The site whose lease this one sleeps on, or None while it is awake."""
        return self._current.host if self._current else None

    def obey(self, order: Order | None) -> None:
        """Take a new order, or None to wake. `advance` acts on it."""
        self.order, self._ask_s = order, 0.0

    def due_s(self, may_sleep: bool) -> float:
        """When `advance` must next be called."""
        if self.order is None:
            return math.inf
        due_s = self.order.until_s
        if self._asked:
            due_s = min(due_s, self._asked.send_s)
        elif may_sleep and self.host != self.order.host:
            due_s = min(due_s, self._ask_s)
        if self._current:
            due_s = min(due_s, self._current.send_s, self._current.until_s)
        return due_s

    def receive(self, answer: Handoff, now_s: float) -> list[GuestEffect]:
        """Take in a host's grant, refusal or recall."""
        known = (lease for lease in (self._asked, self._current) if lease)
        lease = next((k for k in known if (k.id, k.host) == (answer.lease, answer.host)), None)
        if lease is None:
            return self._confirm(answer, now_s)
        if answer.kind == "grant":
            return self._granted(lease, answer.until or 0.0, now_s)
        if self.order and self.order.host == lease.host:
            self.order = None
        return self._give_up(now_s) if lease is self._asked else self._wake(now_s)

    def advance(self, now_s: float, may_sleep: bool) -> list[GuestEffect]:
        """Do what is due. Call after every other event."""
        effects: list[GuestEffect] = []
        if self.order and now_s >= self.order.until_s:
            self.order = None
        order = self.order
        if self._asked and not (order and order.host == self._asked.host):
            effects += self._give_up(now_s)
        if self._current and (order is None or now_s >= self._current.until_s):
            effects += self._wake(now_s)
        if order is None:
            return effects
        if may_sleep and not self._asked and self.host != order.host and now_s >= self._ask_s:
            self._move(Event.ASK)
            self._count += 1
            self._asked = _Lease(f"{self._boot}-{self._count}", order.host, now_s)
        if self._asked and now_s >= self._asked.send_s:
            effects += self._request(self._asked, now_s)
        if self._current and now_s >= self._current.send_s:
            self._current.send_s = now_s + max(self._timing.step_s / 10, self._patience_s)
            if order.until_s > self._current.until_s:
                effects.append(self._say("renew", self._current, now_s, order))
        return effects

    def abandon(self) -> None:
        """The radio failed to obey, so it may still rely on any lease: release none of them."""
        self.state, self.order, self._asked, self._current = State.AWAKE, None, None, None
        self._abandoned_until_s = self.latest_timer_s

    def _confirm(self, asked: Handoff, now_s: float) -> list[GuestEffect]:
        """Release a forgotten lease that has ended, once the radio is awake or on another lease.

        Before its end, a call to sleep that hung could still take effect. The host's question may
        be an old one, and the lease may have been granted again since.
        """
        end_s = max(asked.until or math.inf, self._abandoned_until_s)
        if not (asked.asks_to_confirm and now_s >= end_s):
            return []
        release = self._say("release", _Lease(asked.lease, asked.host, now_s), now_s)
        return [release] if self._current else [Wake(), release]

    def _request(self, asked: _Lease, now_s: float) -> list[GuestEffect]:
        if asked.requests == MAX_REQUESTS:
            self._ask_s = self._timing.step_start(now_s) + self._timing.step_s + self._patience_s
            return self._give_up(now_s) + (self._wake(now_s) if self._current else [])
        asked.send_s = now_s + 1.5 * self._patience_s * 2**asked.requests
        asked.requests += 1
        return [self._say("request", asked, now_s, self.order)]

    def _granted(self, lease: _Lease, until_s: float, now_s: float) -> list[GuestEffect]:
        step_s = self._timing.step_s
        until_s = min(until_s, self.order.until_s if self.order else 0.0, now_s + 2 * step_s)
        if until_s <= max(lease.until_s, now_s):
            return []
        lease.until_s = until_s
        self.latest_timer_s = max(self.latest_timer_s, until_s)
        # Renewing in mid-step keeps the busy start of a step free, and leaves time for retries.
        middle_s = until_s + self._timing.clock_error_s - step_s / 2
        lease.send_s = max(middle_s, now_s + self._patience_s)
        effects: list[GuestEffect] = [Sleep(lease.host, until_s)]
        if lease is self._current:
            self._move(Event.RENEWED)
            return effects
        self._move(Event.GRANTED)
        if self._current:
            effects.append(self._say("release", self._current, now_s))
        self._current, self._asked = lease, None
        return effects

    def _give_up(self, now_s: float) -> list[GuestEffect]:
        assert self._asked
        self._move(Event.GIVE_UP)
        asked, self._asked = self._asked, None
        return [self._say("release", asked, now_s)]

    def _wake(self, now_s: float) -> list[GuestEffect]:
        assert self._current
        self._move(Event.WAKE)
        ended, self._current = self._current, None
        return [Wake(), self._say("release", ended, now_s)]

    def _move(self, event: Event) -> None:
        self.state = TRANSITIONS[self.state, event]

    def _say(
        self,
        kind: Literal["request", "renew", "release"],
        lease: _Lease,
        now_s: float,
        order: Order | None = None,
    ) -> Handoff:
        return Handoff(
            time=round(now_s, 3),
            kind=kind,
            guest=self._site,
            host=lease.host,
            lease=lease.id,
            until=order.until_s if order else None,
            load=order.load if order else None,
            urgent=True if order and self.urgent else None,
            waits_for=order.waits_for if order and kind == "request" else None,
        )
