"""Supervision: restart an actor that crashes, and stop tasks within a time limit.

One cancellation is not enough to stop a task. On Python 3.11, `asyncio.wait_for` swallows a
cancellation that arrives together with its result, and so may any driver or library. Stopping
therefore cancels again every `CLEAN_UP_S`, and gives up waiting after `STOP_LIMIT_S`.
"""

import asyncio
import logging
from collections.abc import Callable, Collection, Coroutine, Iterable
from contextvars import ContextVar, copy_context
from random import Random
from typing import Any

from enaam.model.backoff import Backoff
from enaam.runtime.actor import Actor, ClockSetBack
from enaam.runtime.clock import Clock

log = logging.getLogger("enaam")

FIRST_DELAY_S = 1.0
LONGEST_DELAY_S = 120.0
# Wall seconds that a cancelled task has for its `finally` blocks, before it is cancelled again.
CLEAN_UP_S = 2.0
# A site may stop its agents, take a minute to reach its safe state and stop its drivers, all within
# the 90 s that its systemd unit allows.
STOP_LIMIT_S = 10.0

# The tasks that run `supervise` under the enclosing `run_until`. A TaskGroup in between cancels its
# children only once, so a repeated cancellation must go to them directly.
_supervised: ContextVar[set[asyncio.Task[Any]]] = ContextVar("supervised")


async def supervise(
    build: Callable[[], Actor],
    clock: Clock,
    random: Random,
    on_crash: Callable[[], object] = lambda: None,
) -> None:
    """Run an actor until cancelled. After a crash or `ClockSetBack`, build a new one."""
    if task := asyncio.current_task():
        _supervised.get(set()).add(task)
    backoff = Backoff(FIRST_DELAY_S, LONGEST_DELAY_S, random=random)
    while True:
        born_s, name = clock.now(), "an agent that was starting"
        try:
            actor = build()
            name = actor.name
            await actor.run()
        except ClockSetBack:
            continue
        except Exception:
            log.exception("%s crashed and will restart", name)
            on_crash()
        await asyncio.sleep(backoff.after(clock.now() - born_s) / clock.speed)


async def run_until(stop: asyncio.Event, work: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run all of `work` concurrently, and cancel it once `stop` is set or any of it fails.

    It returns at most `STOP_LIMIT_S` later, as `cancel_and_wait` does. Failures are raised as an
    exception group. Work that merely returns does not stop the rest.
    """
    supervised: set[asyncio.Task[Any]] = set()
    context = copy_context()
    context.run(_supervised.set, supervised)
    tasks = [asyncio.create_task(each, context=context.copy()) for each in work]
    stopped = asyncio.create_task(stop.wait())
    try:
        pending: set[asyncio.Task[Any]] = {stopped, *tasks}
        while not (stop.is_set() or stopped.done() or _errors(tasks)):
            _, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
    finally:
        stopped.cancel()
        await cancel_and_wait(tasks, supervised)
    if errors := _errors(tasks):
        raise BaseExceptionGroup("supervised work failed", errors)


async def cancel_and_wait(
    tasks: Collection[asyncio.Task[Any]], nested: Collection[asyncio.Task[Any]] = ()
) -> None:
    """Cancel `tasks` every `CLEAN_UP_S` until they end, for at most `STOP_LIMIT_S`.

    `nested` are children of their TaskGroups. They get the first cancellation from their group, and
    the later ones from here. Tasks that outlast the limit are logged and left running, so that the
    caller can still put its devices in their safe state.
    """
    for attempt in range(round(STOP_LIMIT_S / CLEAN_UP_S)):
        for task in {*tasks, *nested} if attempt else tasks:
            task.cancel()
        if not tasks or not (await asyncio.wait(tasks, timeout=CLEAN_UP_S))[1]:
            return
    left = sum(not task.done() for task in tasks)
    log.error("%d of %d tasks did not stop in %g s", left, len(tasks), STOP_LIMIT_S)


def _errors(tasks: Iterable[asyncio.Task[Any]]) -> list[BaseException]:
    ended = (task for task in tasks if task.done() and not task.cancelled())
    return [error for task in ended if (error := task.exception()) is not None]
