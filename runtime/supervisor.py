"""Restart what crashes."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterable
from random import Random
from typing import Any

from enaam.model.backoff import Backoff
from enaam.runtime.actor import Actor
from enaam.runtime.clock import Clock

log = logging.getLogger("enaam")

FIRST_DELAY_S = 1.0
LONGEST_DELAY_S = 120.0


async def supervise(
    build: Callable[[], Actor],
    clock: Clock,
    random: Random,
    on_crash: Callable[[], object] = lambda: None,
) -> None:
    """Run an actor until cancelled. After a crash, build a new one from its saved state."""
    backoff = Backoff(FIRST_DELAY_S, LONGEST_DELAY_S, random=random)
    while True:
        born_s, name = clock.now(), "an agent that was starting"
        try:
            actor = build()
            name = actor.name
            await actor.run()
        except Exception:
            log.exception("%s crashed and will restart", name)
            on_crash()
        await asyncio.sleep(backoff.after(clock.now() - born_s) / clock.speed)


async def run_until(stop: asyncio.Event, work: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run all of `work` side by side, and cancel it once `stop` is set."""
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(each) for each in work]
        await stop.wait()
        for task in tasks:
            task.cancel()
