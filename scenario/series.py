"""Values over time: a `Series` at a file's own interval, and `Traces` on the grid of steps.

Times are seconds since 1970, UTC.
"""

import math
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from enaam.scenario.outages import Outage

Array = NDArray[np.float64]

DAY_S = 86_400.0
# The most values in one array of rows by columns: 800 MB.
MAX_CELLS = 100_000_000
_BLOCK_CELLS = 1_000_000


@dataclass(frozen=True)
class Series:
    """Evenly spaced values, of shape (rows, names). NaN is a gap.

    Row `i` covers the `row_s` seconds from `start_s + i * row_s`.
    """

    start_s: float
    row_s: float
    names: tuple[str, ...]
    values: Array

    @property
    def end_s(self) -> float:
        """The time at which the last row ends."""
        return self.start_s + len(self.values) * self.row_s

    def has_values(self) -> list[bool]:
        """For each column, whether it has any value that is not NaN."""
        return [not math.isnan(top) for top in np.fmax.reduce(self.values, axis=0)]

    def means(self, times_s: Array, step_s: float) -> Array:
        """Time-weighted means over the steps that start at `times_s`, of shape (steps, names).

        A mean is NaN if any part of its step is a gap or lies outside the series.
        """
        means = np.empty((len(times_s), len(self.names)))
        block = max(1, _BLOCK_CELLS // len(self.names))
        for at in range(0, len(times_s), block):
            means[at : at + block] = self._means(times_s[at : at + block] - self.start_s, step_s)
        return means

    def _means(self, since_s: Array, step_s: float) -> Array:
        first = np.floor(since_s / self.row_s).astype(np.int64)
        total = np.zeros((len(since_s), len(self.names)))
        for offset in range(math.ceil(step_s / self.row_s) + 1):
            rows = first + offset
            until_s = np.minimum(since_s + step_s, (rows + 1) * self.row_s)
            share = (until_s - np.maximum(since_s, rows * self.row_s)) / step_s
            used = share > 1e-9
            inside = used & (rows >= 0) & (rows < len(self.values))
            total[inside] += self.values[rows[inside]] * share[inside, None]
            total[used & ~inside] = np.nan
        return total


@dataclass(frozen=True)
class Traces:
    """Load (1 fills a radio) and solar power in W, each of shape (steps, sites). NaN is a gap.

    The first step begins at `start_s`. The `outages` of a history are what is `knowable`.
    """

    start_s: float
    load: Array
    solar_w: Array
    outages: tuple[Outage, ...] = ()

    def __len__(self) -> int:
        return len(self.load)


def local(time_s: float, timezone: str) -> str:
    """A time as ISO 8601 text in `timezone`, with its UTC offset."""
    return datetime.fromtimestamp(time_s, ZoneInfo(timezone)).isoformat(timespec="seconds")


def clock_s(times_s: Array, timezone: str) -> Array:
    """The times plus their UTC offsets in `timezone`, so `% DAY_S` is the local time of day."""
    zone = ZoneInfo(timezone)
    offsets = (datetime.fromtimestamp(time_s, zone).utcoffset() for time_s in times_s.tolist())
    return np.add(times_s, [offset.total_seconds() if offset else 0.0 for offset in offsets])
