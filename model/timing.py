"""The grid of steps and slots. Times are seconds since 1970, UTC."""

import math
from dataclasses import dataclass

# A timer may fire a rounding error early, and that must not put it in the step before.
_ROUNDING_S = 1e-3


@dataclass(frozen=True, slots=True)
class Timing:
    """`clock_error_s` is the most by which any two clocks in the network may disagree."""

    origin_s: float = 0.0
    step_s: float = 600.0
    slot_s: float = 1800.0
    clock_error_s: float = 30.0

    @property
    def step_h(self) -> float:
        return self.step_s / 3600

    @property
    def slot_h(self) -> float:
        return self.slot_s / 3600

    @property
    def steps_per_slot(self) -> int:
        return round(self.slot_s / self.step_s)

    @property
    def command_life_s(self) -> float:
        """The longest that a command, and so a lease, stays in force."""
        return 2 * self.slot_s

    def step_index(self, time_s: float) -> int:
        return math.floor((time_s - self.origin_s + _ROUNDING_S) / self.step_s)

    def step_start(self, time_s: float) -> float:
        return self.origin_s + self.step_index(time_s) * self.step_s

    def slot_start(self, time_s: float) -> float:
        return self.origin_s + self.step_index(time_s) // self.steps_per_slot * self.slot_s
