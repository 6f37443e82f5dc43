"""Restart what crashes."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterable
from random import Random
from typing import Any

from enaam.runtime.actor import Actor
from enaam.runtime.clock import Clock

log = logging.getLogger("enaam")

CRASHED = "crashed and will restart"
FIRST_DELAY_S = 1.0
LONGEST_DELAY_S = 120.0


class Backoff:
    """Delays that double while failures follow each other closely, with jitter."""

    def __init__(
        self, random: Random, first_s: float = FIRST_DELAY_S, longest_s: float = LONGEST_DELAY_S
    ) -> None:
        self._random = random
        self._first_s = self._next_s = first_s
        self._longest_s = longest_s

    def after(self, lived_s: float) -> float:
        """How long to wait after a life of this length."""
        if lived_s > 5 * self._longest_s:
            self._next_s = self._first_s
        delay_s, self._next_s = self._next_s, min(2 * self._next_s, self._longest_s)
        return delay_s * self._random.uniform(0.5, 1.0)


async def supervise(build: Callable[[], Actor], clock: Clock, random: Random) -> None:
    """Run an actor until cancelled. After a crash, build a new one from its saved state."""
    backoff = Backoff(random)
    while True:
        born_s, name = clock.now(), "an agent that was starting"
        try:
            actor = build()
            name = actor.name
            await actor.run()
        except Exception:
            log.exception("%s %s", name, CRASHED)
        await asyncio.sleep(backoff.after(clock.now() - born_s) / clock.speed)


async def run_until(stop: asyncio.Event, work: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run all of `work` side by side, and cancel it once `stop` is set."""
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(each) for each in work]
        await stop.wait()
        for task in tasks:
            task.cancel()
