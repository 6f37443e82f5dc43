"""Scenario time, in seconds since 1970: the wall clock, a sped-up one, or a virtual one.

Actors that share a clock and are due at the same time share one timer, and are woken in the order
of their numbers. Neighbours then report together, and a controller takes in many messages each
time that it runs.
"""

import asyncio
import selectors
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

# The longest wait between looks at the clock, in case somebody sets it.
MAX_WAIT_S = 601.0
# In one turn of the event loop, so that the first reports are on their way while the rest are made.
RINGS_PER_TURN = 1000

Ring = Callable[[float], None]
"""Gets the time that was asked for. It may be called early, so it must look at the clock."""


class Alarms:
    def __init__(self, wall_s_until: Callable[[float], float]) -> None:
        self._wall_s_until = wall_s_until
        self._due: dict[float, tuple[asyncio.TimerHandle, dict[int, Ring]]] = {}

    def set(self, time_s: float, number: int, ring: Ring) -> None:
        if time_s not in self._due:
            wait_s = min(self._wall_s_until(time_s), MAX_WAIT_S)
            timer = asyncio.get_running_loop().call_later(wait_s, self._go_off, time_s)
            self._due[time_s] = timer, {}
        self._due[time_s][1][number] = ring

    def clear(self, time_s: float, number: int) -> None:
        """An alarm that has begun to go off may still ring."""
        if due := self._due.get(time_s):
            timer, rings = due
            rings.pop(number, None)
            if not rings:
                timer.cancel()
                del self._due[time_s]

    def _go_off(self, time_s: float) -> None:
        rings = self._due.pop(time_s)[1]
        _ring(time_s, [rings[number] for number in sorted(rings)])


def _ring(time_s: float, rings: list[Ring]) -> None:
    for ring in rings[:RINGS_PER_TURN]:
        ring(time_s)
    if rest := rings[RINGS_PER_TURN:]:
        asyncio.get_running_loop().call_soon(_ring, time_s, rest)


T = TypeVar("T")


class Clock:
    """Reads `start_s` at the wall time `origin_s`, and runs `speed` times as fast.

    With no arguments it is the wall clock. `round_speed` is its speed at the start of a step.
    """

    def __init__(self, start_s: float = 0.0, origin_s: float = 0.0, speed: float = 1.0) -> None:
        self.start_s = start_s
        self.origin_s = origin_s
        self.speed = self.round_speed = speed
        self.alarms = Alarms(self.wall_s_until)

    def now(self) -> float:
        return self.start_s + (time.time() - self.origin_s) * self.speed

    def wall_s_until(self, time_s: float) -> float:
        return max(time_s - self.now(), 0.0) / self.speed

    async def sleep_until(self, time_s: float) -> None:
        while self.now() < time_s:  # noqa: ASYNC110 (the clock may be set meanwhile)
            await asyncio.sleep(self.wall_s_until(time_s))

    async def offload(self, work: Callable[[], T]) -> T:
        """Run a computation without holding up the other agents on this event loop."""
        return await asyncio.to_thread(work)


class VirtualClock(Clock):
    """For `run_virtual`: reads `start_s` when the loop starts. Computing takes no time."""

    def __init__(self, start_s: float) -> None:
        super().__init__(start_s)
        self._elapsed_s = asyncio.get_running_loop().time

    def now(self) -> float:
        return self.start_s + self._elapsed_s()

    def wall_s_until(self, time_s: float) -> float:
        # The extra microsecond keeps rounding from waking a sleeper just before its time.
        return max(time_s - self.now(), 0.0) + 1e-6

    async def offload(self, work: Callable[[], T]) -> T:
        return work()


class _JumpingSelector(selectors.SelectSelector):
    elapsed_s = 0.0

    def select(self, timeout: float | None = None) -> list[Any]:
        if timeout is None:
            raise RuntimeError("in virtual time, every task is waiting and no timer is set")
        self.elapsed_s += timeout
        return []


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._jumps = _JumpingSelector()
        super().__init__(self._jumps)
        # A year in, a float cannot hold the default resolution of a nanosecond.
        self._clock_resolution = 1e-7

    def time(self) -> float:
        return self._jumps.elapsed_s


def run_virtual(main: Coroutine[Any, Any, T]) -> T:
    """Run on an event loop that jumps to its next timer instead of waiting. It does no I/O."""
    with asyncio.Runner(loop_factory=_VirtualLoop) as runner:
        return runner.run(main)
