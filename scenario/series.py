"""Values over time: a `Series` at a file's own interval, and `Traces` on the grid of steps.

Times are seconds since 1970, UTC.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from enaam.model.errors import InputError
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

    @property
    def starts_s(self) -> Array:
        """The time at which each row begins."""
        return np.asarray(self.start_s + self.row_s * np.arange(len(self.values)))

    @property
    def middles_s(self) -> Array:
        """The time in the middle of each row."""
        return self.starts_s + self.row_s / 2

    def since(self, time_s: float) -> "Series":
        """The series without the rows that end before `time_s`, apart from its last."""
        gone = min(max(int((time_s - self.start_s) // self.row_s), 0), len(self.values) - 1)
        return replace(self, start_s=self.start_s + gone * self.row_s, values=self.values[gone:])

    def columns(self, indices: list[int]) -> "Series":
        """The series of only these columns, in this order."""
        names = tuple(self.names[index] for index in indices)
        return replace(self, names=names, values=self.values[:, indices])

    def known_until_s(self, time_s: float) -> float:
        """Where the values that cover `time_s`, or else the last ones before it, come to an end."""
        known = ~np.isnan(self.values[:, 0])
        row = max(int((time_s - self.start_s) // self.row_s), 0)
        if row < len(known) and known[row]:
            return self.start_s + self.row_s * (row + int(np.append(known[row:], False).argmin()))
        return self.start_s + self.row_s * (int(np.flatnonzero(known[:row]).max(initial=-1)) + 1)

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


def overlay(parts: Sequence[Series], most_rows: int = 2_000_000) -> Series:
    """Series of one column as one, on rows that fit them all. A later part's values win.

    Raises `InputError` if that takes over `most_rows`.
    """
    start_s = min(part.start_s for part in parts)
    row_s = math.gcd(*(round(s) for part in parts for s in (part.row_s, part.start_s - start_s)))
    rows = round((max(part.end_s for part in parts) - start_s) / row_s)
    if rows > most_rows:
        raise InputError(f"the series would have over {most_rows:,} rows. Give a shorter one.")
    values = np.full((rows, 1), np.nan)
    for part in parts:
        fine = np.repeat(part.values, round(part.row_s / row_s), axis=0)
        at = round((part.start_s - start_s) / row_s)
        np.copyto(values[at : at + len(fine)], fine, where=~np.isnan(fine))
    return Series(start_s, float(row_s), parts[-1].names, values)


class Issue(NamedTuple):
    """A solar forecast in kW per kWp. It is known from `issued_s`, and for `lead_s` ahead."""

    issued_s: float
    series: Series
    lead_s: float = math.inf


@dataclass(frozen=True)
class Traces:
    """Load (1 fills a radio) and solar power in W, each of shape (steps, sites). NaN is a gap.

    The first step begins at `start_s`. The `outages` of a history are what is `knowable`.
    Its `solar_forecasts` include later ones, each with its time of issue, or are None without any.
    """

    start_s: float
    load: Array
    solar_w: Array
    outages: tuple[Outage, ...] = ()
    solar_forecasts: tuple[Issue, ...] | None = None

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
