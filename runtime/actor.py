"""The loop of every agent and controller: one message or one deadline at a time."""

import asyncio
import itertools
import logging
import math
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from random import Random
from typing import Any

from enaam.broker.bus import Bus, Delivery, Unsubscribe
from enaam.protocols.codec import MAX_CLUSTER_PAYLOAD_BYTES, M, Rejected, decode, encode
from enaam.protocols.messages import Message, Status
from enaam.protocols.topics import Topics
from enaam.runtime.clock import Clock
from enaam.runtime.store import Store
from enaam.scenario.network import Network

log = logging.getLogger("enaam")

LOG_INTERVAL_S = 60.0

_Handler = Callable[[str, Any], Awaitable[None]]
_actor_numbers = itertools.count()


class ClockSetBack(Exception):
    """An actor's clock went back by more than a step, so the actor must be built anew.

    Its deadlines and readings are dated in the future, and would stall it until the clock had
    caught up with them.
    """


@dataclass(frozen=True)
class Environment:
    """All that an actor has of the outside world, apart from its device.

    It subscribes at once, but does nothing else before `begin_s`. `sealed` is true in a simulation
    with no faults and no listener. There no device hangs, no actor restarts and nobody reads a
    plan, so actors leave out the work that serves only those.
    """

    network: Network
    bus: Bus
    clock: Clock
    store: Store
    random: Random
    begin_s: float = 0.0
    sealed: bool = False


def offline(clock: Clock, detail: str) -> bytes:
    """The encoded status of an actor that has stopped, or its last will."""
    return encode(Status(time=clock.now(), state="offline", detail=detail[:300]))


class Actor(ABC):
    """The base of agents and controllers: a loop that handles one message or deadline at a time.

    Deadlines go before messages, so that no flood can keep a site from its safe state. `dropped`
    counts the rejected messages by cause. `patience_s` is in the clock's seconds.
    """

    inbox_limit = 256

    def __init__(self, name: str, env: Environment) -> None:
        self.name = name
        self.env = env
        self.network = env.network
        self.timing = env.network.timing
        self.clock = env.clock
        self.topics = Topics(env.network.name)
        step_s = self.timing.step_s
        # How long to wait for an answer. A sped-up run still needs real time for one.
        self.patience_s = min(max(step_s / 100, 0.05 * self.clock.round_speed), step_s / 4)
        self.dropped: Counter[str] = Counter()
        self._reported = -1
        self._logged_s: dict[str, float] = {}
        self._inbox: deque[tuple[type[Message], _Handler, Delivery]] = deque()
        self._subscriptions: list[Unsubscribe] = []
        self._wakeup: asyncio.Future[None] | None = None
        self._number = next(_actor_numbers)
        self._alarm_s = math.nan
        self._latest_s = self.clock.now()

    @abstractmethod
    async def start(self) -> None:
        """Subscribe and recover saved state."""

    @abstractmethod
    def due_s(self, now_s: float) -> float:
        """When `on_time` must next be called, in seconds since 1970."""

    @abstractmethod
    async def on_time(self, now_s: float) -> None:
        """Do the work that is due. It is called again at once unless `due_s` has moved on."""

    async def run(self) -> None:
        """Start, wait for `begin_s`, then handle deadlines and messages until cancelled.

        Raises `ClockSetBack`.
        """
        try:
            await self.start()
            await self.clock.sleep_until(self.env.begin_s)
            loop = asyncio.get_running_loop()
            now, inbox, ahead_s = self.clock.now, self._inbox, self.timing.clock_error_s + 1
            while True:
                now_s = now()
                if now_s >= self._latest_s:
                    self._latest_s = now_s
                else:
                    self._check_set_back(now_s)
                due_s = self.due_s(now_s)
                if now_s >= due_s:
                    await self.on_time(now_s)
                elif inbox:
                    kind, handler, (topic, payload, _) = inbox.popleft()
                    try:
                        message = decode(kind, payload)
                        if message.time > now_s + ahead_s:
                            raise Rejected("future", "check the clocks")
                        await handler(topic, message)
                    except Rejected as why:
                        self.drop(why, topic)
                else:
                    await self._wait(due_s, loop)
        finally:
            for unsubscribe in self._subscriptions:
                unsubscribe()
            self.clock.alarms.clear(self._alarm_s, self._number)

    def listen(
        self, topic_filter: str, kind: type[M], handler: Callable[[str, M], Awaitable[None]]
    ) -> None:
        """Pass each valid message and its topic to `handler`, which may raise `Rejected`."""

        def enqueue(delivery: Delivery) -> None:
            if delivery.retained:
                self.drop(Rejected("retained"), delivery.topic)
            elif len(delivery.payload) > MAX_CLUSTER_PAYLOAD_BYTES:
                self.drop(Rejected("oversized"), delivery.topic)
            elif len(self._inbox) >= self.inbox_limit:
                self.drop(Rejected("overflow"), delivery.topic)
            else:
                self._inbox.append((kind, handler, delivery))
                if self._wakeup:
                    self._wake()

        self._subscriptions.append(self.env.bus.subscribe(topic_filter, enqueue))

    def send(self, topic: str, message: Message, retain: bool = False) -> None:
        """Encode a message and publish it."""
        self.env.bus.publish(topic, encode(message, remember=self.env.sealed), retain=retain)

    def report(self, topic: str, detail: str = "", again: bool = False) -> None:
        """Publish the retained status, unless it would say nothing new."""
        if again or (self.dropped.total() if self.dropped else 0) != self._reported:
            self._reported = self.dropped.total()
            status = Status(
                time=self.clock.now(),
                state="online",
                detail=detail,
                dropped=dict(self.dropped),
                scenario=self.network.version,
            )
            self.send(topic, status, retain=True)

    def drop(self, why: Rejected, topic: str) -> None:
        """Count a rejected message by its cause, and log it."""
        self.dropped[why.cause] += 1
        # One that is early is part of every start, and is sent again in the next step.
        if why.cause != "early":
            self.warn(why.cause, f"dropped a message on {topic[:200]!r} ({why})")

    def warn(self, subject: str, text: str) -> None:
        """Log at most one line a minute on each subject."""
        wall_s = self.clock.now() / self.clock.speed
        if abs(wall_s - self._logged_s.get(subject, -math.inf)) >= LOG_INTERVAL_S:
            self._logged_s[subject] = wall_s
            log.warning("%s: %s", self.name, text)

    def _check_set_back(self, now_s: float) -> None:
        if (back_s := self._latest_s - now_s) > self.timing.step_s:
            log.warning("%s: its clock was set back by %.0f s, so it restarts", self.name, back_s)
            raise ClockSetBack

    def _wait(self, due_s: float, loop: asyncio.AbstractEventLoop) -> asyncio.Future[None]:
        if due_s != self._alarm_s:
            self.clock.alarms.clear(self._alarm_s, self._number)
            self.clock.alarms.set(due_s, self._number, self._ring)
            self._alarm_s = due_s
        # Looking up the running loop would cost a system call each time.
        self._wakeup = asyncio.Future(loop=loop)
        return self._wakeup

    def _ring(self, time_s: float) -> None:
        if time_s == self._alarm_s:
            self._alarm_s = math.nan
            self._wake()

    def _wake(self) -> None:
        if wakeup := self._wakeup:
            self._wakeup = None
            if not wakeup.done():
                wakeup.set_result(None)
