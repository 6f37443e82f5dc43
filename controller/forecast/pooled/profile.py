"""What is usual for a site at a time, learnt a day at a time."""

import math
from abc import ABC, abstractmethod

import numpy as np

from enaam.controller.forecast.base import ForecastTask
from enaam.controller.forecast.series import DAY_S, Flags, Index, clock_s
from enaam.scenario.series import Array


class UsualProfile(ABC):
    """Splits values into a usual curve and departures from it, which have no unit.

    A day is cut into bins. Readings gather in them, and change the curve when the day closes.
    """

    reach_s: float  # how far ahead a departure is worth a regression

    def __init__(self, task: ForecastTask, bin_s: float) -> None:
        self.task = task
        self.bins = max(1, math.floor(DAY_S / max(bin_s, task.timing.step_s)))
        self.day: int | None = None
        self._total = np.zeros((self.bins, len(task.sites)))
        self._count = np.zeros_like(self._total, dtype=np.uint16)

    def days(self, first: int, steps: int) -> Array:
        """The middle of each step, in days since 1970."""
        return (clock_s(self.task, first, steps) + self.task.timing.step_s / 2) / DAY_S

    def bin_of(self, days: Array) -> Index:
        return (days % 1 * self.bins).astype(np.int64)

    def _add(self, days: Array, values: Array) -> None:
        known, bins = ~np.isnan(values), self.bin_of(days)
        np.add.at(self._total, bins, np.where(known, values, 0.0))
        np.add.at(self._count, bins, known.astype(np.uint16))

    def open_day(self, day: int) -> None:
        if self.day is not None and self._count.any():
            seen = (self._count > 0).astype(np.float64)
            self._learn(self.day, self._total / np.maximum(self._count, 1), seen)
        if self.day is not None and abs(day - self.day) > 7:
            self._doubt(0.2)
        self._total[:] = self._count[:] = 0
        self.day = day

    @abstractmethod
    def gather(self, days: Array, values: Array) -> bool:
        """Add readings to the open day. True if that has changed the curve already."""

    @abstractmethod
    def _learn(self, day: int, means: Array, seen: Array) -> None:
        """Take in a day's bins. `seen` is 1 where there was a reading, and 0 elsewhere."""

    @abstractmethod
    def _doubt(self, kept: float) -> None:
        """After a long silence, keep the curve but let new days outweigh the old ones."""

    @abstractmethod
    def familiar(self, days: Array) -> Flags:
        """Where the curve rests on the site's own readings, and is not a guess."""

    @abstractmethod
    def curve(self, days: Array) -> Array:
        """The usual curve, in the form that `split` and `join` take."""

    @abstractmethod
    def split(self, curve: Array, values: Array) -> tuple[Array, Array]:
        """Departures, and from 0 (a gap) to 1 how much each says."""

    @abstractmethod
    def join(self, curve: Array, departures: Array, deviation: Array | float = 0.0) -> Array:
        """The expected values, given the departures' means and standard deviation."""
