"""Choose when a run starts and how long it lasts. Earlier steps are its history."""

import math
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from enaam.model.errors import InputError
from enaam.model.timing import Timing
from enaam.scenario.keys import MAX_DAYS
from enaam.scenario.series import DAY_S, MAX_CELLS, Series, local

DEFAULT_RUN_DAYS = 7
DEFAULT_HISTORY_DAYS = 14
_SHORTEST_RUN_S = 3 * 3600


def days_later_s(start_s: float, days: float, timezone: str) -> float:
    """The time `days` after `start_s`. Whole days are calendar days, of 23 to 25 hours."""
    start = datetime.fromtimestamp(start_s, ZoneInfo(timezone))
    whole = math.floor(days)
    return ((start + timedelta(days=whole)).timestamp() if whole else start_s) + days % 1 * DAY_S


def count_steps(timing: Timing, days: float, timezone: str, sites: int) -> int:
    """The number of steps in a run of `days`. Raises `InputError` if it exceeds the limits."""
    if not 0 < days <= MAX_DAYS:
        raise InputError(f"days is {days:g}, but it must be above 0 and at most {MAX_DAYS}.")
    span_s = days_later_s(timing.origin_s, days, timezone) - timing.origin_s
    steps = max(1, round(span_s / timing.step_s))
    if steps * sites > MAX_CELLS:
        raise InputError(
            f"{steps:,} steps of {sites:,} sites exceed the limit of {MAX_CELLS:,} site-steps. "
            "Run fewer days."
        )
    return steps


def choose_period(
    traffic: Series, label: str, timing: Timing, timezone: str, days: float | None
) -> tuple[float, float]:
    """A start (seconds since 1970) and a number of days, for a scenario that states no start.

    The run lies in the longest stretch without a gap, after some history. Of the periods that fit,
    it is the one whose traffic is nearest to the median, since a holiday would overstate the
    savings.
    """
    begin_s, end_s = _longest_stretch(traffic)
    begin_s = math.ceil(begin_s / timing.slot_s) * timing.slot_s
    if end_s - begin_s < min(_SHORTEST_RUN_S, (days or 1) * DAY_S):
        raise InputError(
            f"{label} holds too little to use: all its sites have values for "
            f"{max(end_s - begin_s, 0) / 3600:.3g} hours in a row at most. Export some days "
            "without gaps, or keep the complete sites with sites.only."
        )
    midnights_s = _midnights_s(begin_s, end_s, timing.slot_s, timezone)
    days = days or min(max((len(midnights_s) - 1) // 3, 1), DEFAULT_RUN_DAYS) * (
        len(midnights_s) > 1
    )
    starts_s = [s for s in midnights_s if days and days_later_s(s, days, timezone) <= end_s]
    if not starts_s:
        return begin_s, days or _days_between(begin_s, end_s, timing, timezone)
    totals = traffic.values.sum(axis=1)
    rows = [int((start_s - traffic.start_s) // traffic.row_s) for start_s in starts_s]
    length = max(1, int(days * DAY_S // traffic.row_s))
    means = np.array([np.nanmean(totals[row : row + length]) for row in rows])
    earliest = min(DEFAULT_HISTORY_DAYS, len(starts_s) - 1)
    return starts_s[earliest + int(np.abs(means - np.median(means))[earliest:].argmin())], days


def days_of_traffic(traffic: Series, label: str, timing: Timing, timezone: str) -> float:
    """The whole days from the start to the end of the traffic, or a fraction if under one."""
    if traffic.end_s < timing.origin_s + timing.step_s:
        raise InputError(
            f"{label} ends at {local(traffic.end_s, timezone)}, before `start`. Set it earlier."
        )
    return _days_between(timing.origin_s, traffic.end_s, timing, timezone)


def _days_between(start_s: float, end_s: float, timing: Timing, timezone: str) -> float:
    whole = [d for d in range(1, MAX_DAYS + 1) if days_later_s(start_s, d, timezone) <= end_s]
    return whole[-1] if whole else (end_s - start_s) // timing.step_s * timing.step_s / DAY_S


def _longest_stretch(traffic: Series) -> tuple[float, float]:
    """The start and end of the longest period in which every site has a value in every row."""
    gaps = np.flatnonzero(np.concatenate(([True], np.isnan(traffic.values).any(axis=1), [True])))
    longest = int(np.diff(gaps).argmax())
    first, end = int(gaps[longest]), int(gaps[longest + 1]) - 1
    return traffic.start_s + first * traffic.row_s, traffic.start_s + end * traffic.row_s


def _midnights_s(begin_s: float, end_s: float, slot_s: float, timezone: str) -> list[float]:
    """The local midnights from `begin_s` to `end_s`, each rounded up to the start of a slot."""
    zone = ZoneInfo(timezone)
    first = datetime.fromtimestamp(begin_s, zone).date()
    dates = (first + timedelta(day) for day in range(int((end_s - begin_s) // DAY_S) + 2))
    starts_s = (datetime.combine(date, time(), zone).timestamp() for date in dates)
    aligned_s = (math.ceil(start_s / slot_s) * slot_s for start_s in starts_s)
    return [start_s for start_s in aligned_s if begin_s <= start_s <= end_s]
