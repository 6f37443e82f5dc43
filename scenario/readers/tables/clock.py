"""Turn the time stamps of a file into the starts of evenly spaced rows, in UTC.

Exports seldom state their conventions, so `place_rows` infers what the scenario's keys leave open:

1. Day first or month first, from a number over 12 or from the header.
2. The zone: a stamp's own offset, else the table's `timezone` key, else the one that the file
   states, else the default.
3. What the number of an hour or a period means, from the lowest and the highest.
4. The length of a row, from the most common distance between stamps.
5. Whether a stamp is the start or the end of its row. It is the end if the header says so, if there
   is a 24:00, or if only that explains a stamp in the hour that clocks skip in spring.
6. Which occurrence a stamp means in the hour that clocks repeat in autumn, from the order of rows.

Each time is then rounded to the grid, unless the file is a log with no even spacing. A time that is
impossible, or a stray one off the grid, is an error, since a wrong guess would silently shift load
against solar power and prices.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.keys import SeriesKeys
from enaam.scenario.notices import Findings, quote
from enaam.scenario.readers.tables.readings import Indices, TableValues
from enaam.scenario.readers.tables.time_columns import names_end
from enaam.scenario.readers.tables.times import Stamp, is_day_first, utc_candidates_s
from enaam.scenario.readers.years import TYPICAL_YEAR
from enaam.scenario.series import DAY_S, Array

# A stamp may be early or late by this share of a row's length.
_JITTER = 0.1
# So many stamps off the grid are a log's habit, and no slip.
_FEWEST_UNEVEN = 3
# The length of a numbered period, by the most that a day of 25 hours has.
_PERIODS_S = {25: 3600, 50: 1800, 100: 900, 150: 600, 300: 300}


@dataclass(frozen=True)
class Source:
    """How to read the files of one scenario table, such as `[traffic]`, and where to report.

    `table` is its name, for messages. `zone` is for stamps without an offset, unless the keys or
    the file name another. `adds_up` is whether a value is an amount for its row, such as energy,
    and not a level. `stamps` is the end of a row that the file's format is known to stamp.
    """

    table: str
    keys: SeriesKeys
    zone: tzinfo
    findings: Findings
    adds_up: bool = False
    stamps: str | None = None

    def zone_for(self, stated: tzinfo | None) -> tzinfo:
        """The zone of stamps with no offset: from the keys, else the file's, else `zone`."""
        return ZoneInfo(self.keys.timezone) if self.keys.timezone else stated or self.zone


@dataclass(frozen=True)
class Grid:
    """Evenly spaced rows of `row_s` seconds from `start_s`. `row` is each reading's row index.

    `ends` is whether the stamps were the ends of rows. An uneven log has rows of a millisecond, and
    `uneven` then says where its spacing first breaks.
    """

    start_s: float
    row_s: float
    row: Indices
    ends: bool = False
    uneven: str = ""


def place_rows(readings: TableValues, source: Source, is_log: bool) -> Grid:
    """The grid of rows, in UTC, on which the readings lie. Records how their stamps were read.

    With `is_log`, they are taken to be uneven.
    """
    readings, zone = _with_settled_dates(readings, source), source.zone_for(readings.shape.zone)
    stamps = source.keys.stamps or source.stamps or _stated_stamps(readings)
    if any(stamp.number is not None for stamp in readings.stamps):
        readings, zone, stamps = _with_periods(readings, source, zone, stamps)
    clocks_s = np.array([stamp.clock_s() for stamp in readings.stamps])
    offsets_s = np.array([np.nan if s.offset_s is None else s.offset_s for s in readings.stamps])
    if isinstance(zone, timezone):  # It has no summer time to tell what `DST` means.
        clocks_s -= [3600 * stamp.is_summer for stamp in readings.stamps]
    row_s = 0.0 if is_log else _row_s(readings, clocks_s - np.nan_to_num(offsets_s))
    utc_s = _utc_s(clocks_s - row_s * (stamps == "end"), offsets_s, zone)
    skipped = np.flatnonzero((utc_s[0] > utc_s[1])[readings.time])
    if len(skipped) and stamps is None:
        # Only a file that stamps the ends of rows has 02:00, and no 03:00, when clocks go forward.
        stamps, utc_s = "end", _utc_s(clocks_s - row_s, offsets_s, zone)
        skipped = skipped if (utc_s[0] > utc_s[1])[readings.time].any() else skipped[:0]
    if len(skipped):
        raise _no_such_time(readings, skipped[0], zone, source)
    times_s = _unfold(readings, utc_s, source)
    grid = _uneven(times_s, str(readings.path)) if is_log else _snap(readings, times_s, row_s)
    source.findings.facts.append(
        f"{readings.path.name}: times from {quote(readings.shape.time_header)}, "
        f"{f'read as {zone}' if np.isnan(offsets_s).any() else 'which give their own zone'}, "
        + ("uneven" if grid.uneven else f"each the {stamps or 'start'} of {row_s / 60:g} minutes")
    )
    return replace(grid, ends=stamps == "end")


def _no_such_time(readings: TableValues, row: int, zone: tzinfo, source: Source) -> InputError:
    """The error for a time that clocks skip. The file's clock then has no summer time."""
    clock_s = readings.stamps[readings.time[row]].clock_s() - DAY_S
    hours = (clock_s - utc_candidates_s(clock_s, zone)[0]) / 3600
    has_name = hours != 0 and hours.is_integer()
    winter = f'"Etc/GMT{-hours:+g}" if it keeps winter time all year, or ' if has_name else ""
    return InputError(
        f"{readings.place(row)}: {quote(readings.texts[readings.time[row]])} does not exist in "
        f"{zone}, whose clocks skip that hour. So the file is in another zone. Ask its maker, and "
        f'set {source.table}.timezone: to {winter}"UTC" if it is in that.'
    )


def _with_settled_dates(readings: TableValues, source: Source) -> TableValues:
    """The readings with one order of day and month for all stamps, and each a real date."""
    day_first = source.keys.date_order == "day-first"
    try:
        if not source.keys.date_order:
            day_first = is_day_first(readings.stamps, readings.texts, readings.shape.time_header)
    except ValueError as error:
        raise InputError(
            f'{readings.path}: {error}. Set {source.table}.date_order to "day-first" or '
            '"month-first".'
        ) from None
    stamps = [stamp.settled(day_first) for stamp in readings.stamps]
    for index, stamp in enumerate(stamps):
        try:
            if not 1900 < stamp.year < 2200:
                raise ValueError
            stamp.clock_s()
        except (ValueError, OverflowError):
            rows = np.flatnonzero(readings.time == index)
            hint = (
                f", or set {source.table}.date_order" if readings.stamps[index].either_way else ""
            )
            raise InputError(
                f"{readings.place(rows[0]) if len(rows) else readings.path}: "
                f"{quote(readings.texts[index])} is not a date. Correct it{hint}."
            ) from None
    return replace(readings, stamps=stamps)


def as_typical_year(readings: TableValues, source: Source) -> TableValues | None:
    """The readings moved into `TYPICAL_YEAR` if they are a typical year, or else None.

    A typical year has each of the twelve months once, and they are not consecutive because they
    come from different years. The values of a 29 February are dropped.
    """
    stamps = _with_settled_dates(readings, source).stamps
    # A stamp at midnight may be the end of the month before.
    months = {(s.year, s.month) for s in stamps if s.second or s.number is not None or s.day > 1}
    order = [12 * year + month for year, month in months]
    if len(months) != 12 or len({month for _, month in months}) != 12:
        return None
    if max(order) - min(order) < 12:
        return None
    is_leap_day = np.array([stamp[1:3] == (2, 29) for stamp in stamps])
    moved = [
        s._replace(year=TYPICAL_YEAR, day=min(s.day, 28) if s.month == 2 else s.day) for s in stamps
    ]
    values = np.where(is_leap_day[readings.time, None], np.nan, readings.values)
    return replace(readings, stamps=moved, values=values)


def _stated_stamps(readings: TableValues) -> str | None:
    """`end` if a 24:00 or the header shows that stamps mark the ends of rows, or else None."""
    has_24 = any(stamp.second == DAY_S or stamp.number == 2400 for stamp in readings.stamps)
    return "end" if has_24 or names_end(readings.shape.time_header) else None


def _with_periods(
    readings: TableValues, source: Source, zone: tzinfo, stamps: str | None
) -> tuple[TableValues, tzinfo, str | None]:
    """The readings with times of day for their numbered periods; their zone; what they stamp.

    Markets count a day's periods from 1, so that on a day of 23 or 25 hours they part from the
    clock. Other files count by the clock even then, and skip or repeat a number.
    """
    numbers = [stamp.number or 0 for stamp in readings.stamps]
    if max(numbers) > max(_PERIODS_S):  # They are hours and minutes, as in 1345.
        seconds = [3600 * (number // 100) + 60 * (number % 100) for number in numbers]
        timed = [s._replace(second=t) for s, t in zip(readings.stamps, seconds, strict=True)]
        return replace(readings, stamps=timed), zone, stamps
    length_s = next(each_s for most, each_s in _PERIODS_S.items() if max(numbers) <= most)
    from_one = min(numbers) > 0 and max(numbers) >= (23 if min(numbers) == 1 else 24)
    first = int(stamps == "end" or (from_one and stamps is None))
    of_day: defaultdict[float, set[int]] = defaultdict(set)
    for stamp, number in zip(readings.stamps, numbers, strict=True):
        of_day[stamp.clock_s()].add(number - first)
    # Markets have moved from hours to quarter hours. Only the last day may have been cut short.
    lengths_s = dict.fromkeys(of_day, length_s)
    hourly = [set(range(hours)) for hours in (23, 24, 25)]
    lengths_s |= {day_s: 3600 for day_s in sorted(of_day)[:-1] if of_day[day_s] in hourly}
    odd = _days_counted_through(of_day, lengths_s, zone)
    if not odd and (odd := _days_counted_through(of_day, lengths_s, source.zone)):
        source.findings.notices.append(
            f"{readings.path.name} has a day of 23 or 25 hours when the clocks of {source.zone} "
            f"change, so it is read in that zone and not in {zone}."
        )
        zone = source.zone

    def with_time(stamp: Stamp, number: int) -> Stamp:
        second = (number - first) * lengths_s[stamp.clock_s()]
        if second >= DAY_S + length_s * (not first) and stamp.clock_s() not in odd:
            raise InputError(
                f"{readings.path}: {stamp.year}-{stamp.month:02}-{stamp.day:02} has a period "
                f"{number}, but no day of {zone} is that long then. Set {source.table}.timezone "
                "to the market's zone."
            )
        return stamp._replace(second=second, offset_s=odd.get(stamp.clock_s()))

    return replace(readings, stamps=[*map(with_time, readings.stamps, numbers)]), zone, "start"


def _days_counted_through(
    of_day: dict[float, set[int]], lengths_s: dict[float, int], zone: tzinfo
) -> dict[float, float]:
    """The days of a clock change whose periods are counted through it, with midnight's offset."""
    found = {}
    for day_s, numbers in of_day.items():
        begin_s, end_s = (utc_candidates_s(day_s + later_s, zone)[0] for later_s in (0, DAY_S))
        periods, more_s = int((end_s - begin_s) // lengths_s[day_s]), end_s - begin_s - DAY_S
        if more_s and max(numbers) == periods - 1 and (more_s > 0 or len(numbers) == periods):
            found[day_s] = day_s - begin_s
    return found


def _row_s(readings: TableValues, times_s: Array) -> float:
    """The length of a row: the most common distance between stamps of the site with most rows.

    A shorter distance wins if it divides that one and is frequent, as where hourly prices turn into
    quarter-hourly ones.
    """
    fullest = readings.site == np.bincount(readings.site).argmax()
    own_s = np.unique(times_s[readings.time[fullest]])
    gaps_s = np.diff(own_s if len(own_s) > 1 else np.unique(times_s))
    if not len(gaps_s):
        raise InputError(
            f"{readings.path} holds one time only, {quote(readings.texts[0])}, which is too "
            "little to use. Export some days."
        )
    unit_s = 60 if np.median(gaps_s) > 55 else 1
    lengths_s, counts = np.unique(
        np.maximum(np.round(gaps_s / unit_s), 1) * unit_s, return_counts=True
    )
    common_s = lengths_s[counts.argmax()]
    if common_s > DAY_S:
        raise InputError(
            f"{readings.path} has rows {common_s / DAY_S:.3g} days apart, which is too little to "
            "use. Export a row for every hour or less."
        )
    return float(lengths_s[(common_s % lengths_s == 0) & (counts >= min(12, counts.max()))][0])


def _utc_s(clocks_s: Array, offsets_s: Array, zone: tzinfo) -> Array:
    """Each stamp in UTC, of shape (2, stamps): the two candidates of `utc_candidates_s`."""
    utc_s = np.tile(clocks_s - offsets_s, (2, 1))
    for index in np.flatnonzero(np.isnan(offsets_s)):
        utc_s[:, index] = utc_candidates_s(clocks_s[index], zone)
    return utc_s


def _unfold(readings: TableValues, utc_s: Array, source: Source) -> Array:
    """Each reading's time in UTC. In a repeated hour, row order tells one 02:30 from the other."""
    times_s: Array = utc_s[0][readings.time]
    twice = np.flatnonzero((utc_s[0] < utc_s[1])[readings.time])
    if not len(twice):
        return times_s
    moves = np.sign(np.diff(times_s[readings.site == readings.site[twice[0]]]))
    if abs(moves.sum()) < 0.5 * np.count_nonzero(moves):
        source.findings.notices.append(
            f"{readings.path.name} is unsorted, so its two hours around "
            f"{quote(readings.texts[readings.time[twice[0]]])}, when clocks went back, may be "
            "swapped. Times with an offset would settle it."
        )
    rows_of: dict[tuple[float, ...], list[int]] = {}
    for row in twice[:: -1 if moves.sum() < 0 else 1]:
        part = 0 if readings.part is None else readings.part[row]
        rows_of.setdefault((times_s[row], readings.site[row], part), []).append(row)
    for rows in rows_of.values():
        later = rows[(len(rows) + 1) // 2 :]
        if any(summer := [readings.stamps[readings.time[row]].is_summer for row in rows]):
            later = [row for row, is_summer in zip(rows, summer, strict=True) if not is_summer]
        times_s[later] = utc_s[1][readings.time[later]]
    return times_s


def _snap(readings: TableValues, times_s: Array, row_s: float) -> Grid:
    """Round the times to the grid that most of them share.

    With many that are off it by over `_JITTER`, the rows are uneven. A few such are refused.
    """
    phases_s, counts = np.unique(np.round(times_s[:100_000]) % row_s, return_counts=True)
    phase_s = phases_s[counts.argmax()]
    if min(phase_s, row_s - phase_s) < min(30, _JITTER * row_s):
        phase_s = 0.0
    exact = (times_s - phase_s) / row_s
    row = np.round(exact).astype(np.int64)
    if len(off := np.flatnonzero(np.abs(exact - row) > _JITTER)):
        place = (
            f"{readings.place(off[0])}: {quote(readings.texts[readings.time[off[0]]])} falls "
            f"between the other rows, which are {row_s / 60:g} minutes apart"
        )
        if len(np.unique(times_s[off])) >= _FEWEST_UNEVEN:
            return _uneven(times_s, place)
        raise InputError(f"{place}. Correct or remove that row.")
    first = int(row.min())
    return Grid(float(phase_s + first * row_s), row_s, row - first)


def _uneven(times_s: Array, place: str) -> Grid:
    start_s = float(times_s.min())
    return Grid(start_s, 0.001, np.round(1000 * (times_s - start_s)).astype(np.int64), uneven=place)
