"""Wake the actors that share a clock, with one timer for all that are due at the same time.

They are woken in the order of their numbers. Neighbours then report together, and a controller
takes in many messages each time that it runs, not one.
"""

import asyncio
from collections.abc import Callable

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
