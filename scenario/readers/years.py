"""Map solar data from another year, or from a typical one, onto the dates of a run."""

from datetime import UTC, datetime

import numpy as np

from enaam.scenario.series import DAY_S, Array, Series

# A typical year is stored as this one, which has no leap day.
TYPICAL_YEAR = 2001


def in_year(times_s: Array, year: int, offset_s: float = 0.0) -> Array:
    """The times moved to the same date and time of day in `year`, at `offset_s` ahead of UTC.

    The offset is fixed because the sun ignores summer time. A missing 29 February is the 28th.
    """
    days, within_s = np.divmod(times_s + offset_s, DAY_S)
    dates = days.astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    moved = ((year - 1970) * 12 + months.astype(np.int64) % 12).astype("datetime64[M]")
    last = (moved + 1).astype("datetime64[D]") - 1
    moved_dates = np.minimum(moved.astype("datetime64[D]") + (dates - months), last)
    return np.asarray(moved_dates.astype(np.int64) * DAY_S + within_s - offset_s)


def means_in_any_year(series: Series, times_s: Array, step_s: float) -> tuple[Array, list[int]]:
    """The means of `Series.means`, and the other years that were used for them.

    A step outside the series takes the same date of the latest year that has it. A gap inside the
    series stays a gap.
    """
    means = series.means(times_s, step_s)
    wanted = (times_s < series.start_s) | (times_s + step_s > series.end_s)
    first, last = (datetime.fromtimestamp(s, UTC).year for s in (series.start_s, series.end_s))
    used = []
    for year in range(last, first - 1, -1):
        steps = np.flatnonzero(wanted)
        other = series.means(in_year(times_s[steps], year), step_s)
        found = ~np.isnan(other).all(axis=1)
        means[steps[found]], wanted[steps[found]] = other[found], False
        used += [year] * bool(found.any())
    return means, used
