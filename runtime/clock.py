"""Clocks of scenario time, in seconds since 1970: the wall clock, a sped-up one and a virtual one.

Actors that share a clock and are due at the same time share one timer, and are woken in the order
of their numbers. Neighbours then report together, and a controller takes in many messages each time
that it runs.
"""

import asyncio
import selectors
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from enaam.runtime.turns import Turns

# The longest wait between readings of the clock, in wall seconds, in case somebody sets it.
MAX_WAIT_S = 601.0
# Callbacks per turn of the event loop, so that the first reports are sent while the rest are made.
RINGS_PER_TURN = 1000

T = TypeVar("T")
Ring = Callable[[float], None]
"""An alarm's callback, given the time that was set. It may run early, so it must read the clock."""


class Clock:
    """A clock that reads `start_s` at the wall time `origin_s`, and runs `speed` times as fast.

    With no arguments it is the wall clock. `round_speed` is its speed at the start of a step.
    """

    turns: Turns | None = None

    def __init__(self, start_s: float = 0.0, origin_s: float = 0.0, speed: float = 1.0) -> None:
        self.start_s = start_s
        self.origin_s = origin_s
        self.speed = self.round_speed = speed
        self.alarms = Alarms(self.wall_s_until)

    def now(self) -> float:
        """The scenario time, in seconds since 1970."""
        return self.start_s + (time.time() - self.origin_s) * self.speed

    def wall_s_until(self, time_s: float) -> float:
        """The wall seconds until the clock reads `time_s`, or zero if that has passed."""
        return max(time_s - self.now(), 0.0) / self.speed

    async def sleep_until(self, time_s: float) -> None:
        """Wait until the clock reads `time_s`."""
        while self.now() < time_s:  # noqa: ASYNC110 (the clock may be set meanwhile)
            await asyncio.sleep(self.wall_s_until(time_s))

    async def offload(self, work: Callable[[], T]) -> T:
        """Run a computation in a thread, so that it does not block other actors on this loop."""
        return await asyncio.to_thread(work)

    async def compute(self, work: Callable[[], T]) -> T:
        """As `offload`, for work that never waits for a disk. It takes its turn among `turns`."""
        return await (self.turns.run(work) if self.turns else self.offload(work))


class Alarms:
    """The alarms of one clock. Those for the same time share one timer of the event loop."""

    def __init__(self, wall_s_until: Callable[[float], float]) -> None:
        self._wall_s_until = wall_s_until
        self._due: dict[float, tuple[asyncio.TimerHandle, dict[int, Ring]]] = {}

    def set(self, time_s: float, number: int, ring: Ring) -> None:
        """Call `ring` at `time_s`. Alarms of one time ring in the order of their numbers."""
        if time_s not in self._due:
            wait_s = min(self._wall_s_until(time_s), MAX_WAIT_S)
            timer = asyncio.get_running_loop().call_later(wait_s, self._fire, time_s)
            self._due[time_s] = timer, {}
        self._due[time_s][1][number] = ring

    def clear(self, time_s: float, number: int) -> None:
        """Cancel an alarm, if it is set. One whose timer has already fired may still ring."""
        if due := self._due.get(time_s):
            timer, rings = due
            rings.pop(number, None)
            if not rings:
                timer.cancel()
                del self._due[time_s]

    def _fire(self, time_s: float) -> None:
        rings = self._due.pop(time_s)[1]
        _ring(time_s, [rings[number] for number in sorted(rings)])


def _ring(time_s: float, rings: list[Ring]) -> None:
    for ring in rings[:RINGS_PER_TURN]:
        ring(time_s)
    if rest := rings[RINGS_PER_TURN:]:
        asyncio.get_running_loop().call_soon(_ring, time_s, rest)


class VirtualClock(Clock):
    """The clock for `run_virtual`.

    It reads `start_s` when the loop starts, and computing takes no time.
    """

    def __init__(self, start_s: float) -> None:
        super().__init__(start_s)
        self._jumps = cast(_VirtualLoop, asyncio.get_running_loop()).jumps

    def now(self) -> float:
        return self.start_s + self._jumps.elapsed_s

    def wall_s_until(self, time_s: float) -> float:
        # The extra microsecond keeps rounding from waking a sleeper just before its time.
        # It is counted from the start, so that a timer is the same whenever it was set.
        return max(time_s - self.start_s - self._jumps.elapsed_s, 0.0) + 1e-6

    async def offload(self, work: Callable[[], T]) -> T:
        return work()

    @contextmanager
    def when_idle(self, shorten: Callable[[float], float]) -> Iterator[None]:
        """Call `shorten` whenever every task is waiting, with the seconds until the next timer.

        It returns how far to jump instead, which must be zero if it has woken a task.
        """
        self._jumps.shorten = shorten
        try:
            yield
        finally:
            self._jumps.shorten = None


class _JumpingSelector(selectors.SelectSelector):
    """A selector that adds each timeout to `elapsed_s` instead of waiting for I/O."""

    elapsed_s = 0.0
    shorten: Callable[[float], float] | None = None

    def select(self, timeout: float | None = None) -> list[Any]:
        if timeout is None:
            raise RuntimeError("in virtual time, every task is waiting and no timer is set")
        self.elapsed_s += self.shorten(timeout) if timeout and self.shorten else timeout
        return []


class _VirtualLoop(asyncio.SelectorEventLoop):
    """An event loop whose time is the sum of the waits that it has skipped."""

    def __init__(self) -> None:
        self.jumps = _JumpingSelector()
        super().__init__(self.jumps)
        # A year in, a float cannot hold the default resolution of a nanosecond.
        self._clock_resolution = 1e-7

    def time(self) -> float:
        return self.jumps.elapsed_s


def run_virtual(main: Coroutine[Any, Any, T]) -> T:
    """Run on an event loop that jumps to its next timer instead of waiting. It does no I/O."""
    with asyncio.Runner(loop_factory=_VirtualLoop) as runner:
        return runner.run(main)
