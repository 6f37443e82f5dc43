"""Make even rows from what loggers write: counters, rows at uneven times, and a changed interval.

These functions take one column's readings, in order of time.
"""

import numpy as np

from enaam.scenario.series import DAY_S, Array

# A counter that falls under this share of its last reading has started anew.
_RESET_SHARE = 0.25
_WRAP = 2.0**32
_FEWEST_RISES = 6
_FEWEST_COARSE_ROWS = 6


def only_rises(times_s: Array, values: Array) -> bool:
    """Whether readings rise as a counter's do: they hardly ever fall, but for a daily reset."""
    times_s, values = _counter_readings(times_s, values)
    changes = np.diff(values)
    rises, falls = np.count_nonzero(changes > 0), np.flatnonzero(changes < 0)
    if rises < max(_FEWEST_RISES, 4 * len(falls), 0.1 * len(changes)):
        return False
    resets = np.count_nonzero(values[falls + 1] < _RESET_SHARE * values[falls])
    days = (times_s[-1] - times_s[0]) / DAY_S
    return bool(days > 0.8 and resets <= days + 1 and len(falls) - resets <= 0.005 * rises)


def is_ramp(values: Array) -> bool:
    """Whether readings rise by the same amount each time, as made-up ones do."""
    changes = np.diff(values[~np.isnan(values)])
    rises = changes[changes > 0]
    return bool(np.isclose(rises, np.median(rises)).mean() > 0.9)


def counted(times_s: Array, values: Array, edges_s: Array, longest_s: float) -> Array:
    """What a counter gained in each row between `edges_s`.

    A gain between readings that are over `longest_s` apart is unknown, unless it is no more than a
    usual one. Such a gain is the first tick after a pause, and falls at that pause's end.
    """
    times_s, values = _counter_readings(times_s, values)
    if len(values) < 2:
        return np.full(len(edges_s) - 1, np.nan)
    gains = np.diff(values)
    gains = np.where(gains >= 0, gains, np.where(values[1:] < 0.9 * values[:-1], values[1:], 0.0))
    is_long = np.diff(times_s) > longest_s
    usual = np.median(gains[~is_long & (gains > 0)]) if (gains[~is_long] > 0).any() else 0.0
    totals, pauses = np.append(0.0, gains.cumsum()), np.flatnonzero(is_long)
    ticks_s = times_s[pauses + 1] - min(longest_s, float(np.median(np.diff(times_s))))
    rows = np.diff(
        np.interp(
            edges_s,
            np.insert(times_s, pauses + 1, ticks_s),
            np.insert(totals, pauses + 1, totals[pauses]),
        )
    )
    is_known = _covered(times_s, np.append(~is_long | (gains <= usual), False), edges_s)
    return np.where(is_known > 0.999, rows, np.nan)


def held(times_s: Array, values: Array, edges_s: Array, longest_s: float) -> Array:
    """The mean in each row between `edges_s` of readings that each hold until the next.

    None holds for over `longest_s`, and the last holds to the last edge. NaN begins a gap.
    """
    times_s = np.append(times_s, max(edges_s[-1], times_s[-1] + 1))
    is_known = np.append(~np.isnan(values) & (np.diff(times_s) <= longest_s), False)
    areas = np.where(is_known[:-1], values, 0.0) * np.diff(times_s)
    sums = np.diff(np.interp(edges_s, times_s, np.append(0.0, areas.cumsum())))
    share = _covered(times_s, is_known, edges_s)
    return np.where(share > 0.01, sums / np.maximum(share, 0.01) / np.diff(edges_s), np.nan)


def spread_coarse_rows(values: Array, most_rows: int, ends: bool, adds_up: bool) -> int:
    """Fill in the stretches of a column that have only every nth row, and return the rows filled.

    Such a stretch was written at a longer interval. If its values are amounts, each is shared among
    its rows, provided that they are larger to match. With `ends`, a value covers those before it.
    """
    known = np.flatnonzero(~np.isnan(values))
    steps, filled = np.diff(known), 0
    fine = known[:-1][steps == 1]
    starts = np.flatnonzero(np.diff(steps, prepend=0))
    for first, end in zip(starts, np.append(starts[1:], len(steps)), strict=True):
        length = int(steps[first])
        if not 1 < length <= most_rows or end - first < _FEWEST_COARSE_ROWS:
            continue
        rows = known[first + ends : end + ends]
        if adds_up and fine.size and values[rows].mean() < np.sqrt(length) * values[fine].mean():
            continue
        at = known[first] + ends
        values[at : at + length * len(rows)] = np.repeat(values[rows] / length**adds_up, length)
        filled += length * len(rows)
    return filled


def _counter_readings(times_s: Array, values: Array) -> tuple[Array, Array]:
    """The readings without gaps, and without the zeros of a device that was only offline."""
    times_s, values = times_s[~np.isnan(values)], values[~np.isnan(values)]
    values = _unwrapped(values)
    others = np.flatnonzero(values)
    if len(others) < 2:
        return times_s, values
    after = np.searchsorted(others, np.arange(len(values)))
    before, following = (values[others[np.clip(after - n, 0, len(others) - 1)]] for n in (1, 0))
    # Before the first reading, a zero is true only if the counter then starts from near it.
    resumes = np.where(after == 0, following > _RESET_SHARE * values.max(), following >= before)
    kept = (values != 0) | ~resumes
    return times_s[kept], values[kept]


def _unwrapped(values: Array) -> Array:
    """The readings of a counter of 32 bits, as SNMP has, as if it never overflowed."""
    changes = np.diff(values)
    wraps, rises = changes[changes < 0] + _WRAP, changes[changes > 0]
    if not (wraps.size and rises.size) or values.max() >= _WRAP or rises.max() >= _WRAP / 2:
        return values
    overflows = np.append(0, (changes < 0).cumsum())
    return values + _WRAP * overflows if wraps.max() <= 1.5 * rises.max() else values


def _covered(times_s: Array, is_known: np.typing.NDArray[np.bool_], edges_s: Array) -> Array:
    """The share of each row that lies in the spans from `times_s` that are known."""
    known_s = np.append(0.0, (np.diff(times_s) * is_known[:-1]).cumsum())
    return np.asarray(np.diff(np.interp(edges_s, times_s, known_s)) / np.diff(edges_s))
