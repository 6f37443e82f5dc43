"""The clock of a sped-up run.

A round of control must fit in the first tenth of a step: a minute in real life, but 40 ms at 1440
times the speed. So this clock keeps the speed over each whole step, and within it gives that tenth
more of the wall time and the rest less. At a speed low enough not to need that, it runs evenly.
"""

import math

from enaam.model.timing import SETTLING_SHARE
from enaam.runtime.clock import Clock

ENOUGH_WALL_S = 60.0
MOST_WALL_SHARE = 0.6


class PacedClock(Clock):
    """A sped-up clock that runs slower in the first tenth of each step, and faster in the rest.

    `start_s` must be the start of a step.
    """

    def __init__(self, start_s: float, origin_s: float, speed: float, step_s: float) -> None:
        super().__init__(start_s, origin_s, speed)
        self.step_s = step_s
        self._wall_share = min(max(ENOUGH_WALL_S * speed / step_s, SETTLING_SHARE), MOST_WALL_SHARE)
        self.round_speed = speed * SETTLING_SHARE / self._wall_share

    def arguments(self) -> list[float]:
        """What another process needs to make the same clock."""
        return [self.start_s, self.origin_s, self.speed, self.step_s]

    def now(self) -> float:
        return self._warp(super().now(), self._wall_share, SETTLING_SHARE)

    def wall_s_until(self, time_s: float) -> float:
        if math.isinf(time_s):
            return time_s
        even_s = self._warp(time_s, SETTLING_SHARE, self._wall_share)
        return max(even_s - super().now(), 0.0) / self.speed

    def _warp(self, time_s: float, knee: float, to: float) -> float:
        """Move the point `knee` of the way through each step to `to`, and stretch the rest."""
        steps, part = divmod((time_s - self.start_s) / self.step_s, 1)
        part = part * to / knee if part < knee else to + (part - knee) * (1 - to) / (1 - knee)
        return self.start_s + (steps + part) * self.step_s
