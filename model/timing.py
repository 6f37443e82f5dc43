"""The grid of steps and slots. Times are seconds since 1970, UTC."""

import math
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

# A timer may fire a rounding error early, and that must not put it in the step before.
_ROUNDING_S = 1e-3

SETTLING_SHARE = 0.1
"""A change made this far into a step, or sooner, counts for all of that step."""


@dataclass(frozen=True, slots=True)
class Timing:
    """Steps of `step_s` and slots of `slot_s`, both counted from `origin_s`.

    `clock_error_s` is the most by which any two clocks in the network may disagree.
    """

    origin_s: float = 0.0
    step_s: float = 600.0
    slot_s: float = 1800.0
    clock_error_s: float = 30.0

    @property
    def step_h(self) -> float:
        """A step's length in hours."""
        return self.step_s / 3600

    @property
    def slot_h(self) -> float:
        """A slot's length in hours."""
        return self.slot_s / 3600

    @property
    def steps_per_slot(self) -> int:
        """How many steps make a slot."""
        return round(self.slot_s / self.step_s)

    @property
    def settling_s(self) -> float:
        """The start of a step, in which a prompt command takes effect."""
        return SETTLING_SHARE * self.step_s

    @property
    def command_life_s(self) -> float:
        """The longest that a command stays in force: two slots."""
        return 2 * self.slot_s

    def step_index(self, time_s: float) -> int:
        """The number of the step that contains `time_s`. The one at `origin_s` is 0."""
        return math.floor((time_s - self.origin_s + _ROUNDING_S) / self.step_s)

    def step_start(self, time_s: float) -> float:
        """When the step that contains `time_s` began."""
        return self.origin_s + self.step_index(time_s) * self.step_s

    def slot_start(self, time_s: float) -> float:
        """When the slot that contains `time_s` began."""
        return self.origin_s + self.step_index(time_s) // self.steps_per_slot * self.slot_s


def within_hours(hours: str, time_s: float, timezone: str) -> bool:
    """Whether a time lies in a window of the local day such as `23:00-06:00`."""
    begin, end = hours.split("-")
    clock = f"{datetime.fromtimestamp(time_s, ZoneInfo(timezone)):%H:%M}"
    return begin <= clock < end if begin < end else not end <= clock < begin
