"""Turn the time stamps of a file into the starts of evenly spaced rows, in UTC.

Exports seldom state their conventions, so `place_rows` infers what the scenario's keys leave open:

1. Day first or month first, from a number over 12 or from the header.
2. The zone: a stamp's own offset, else the table's `timezone` key, else the header, else the
   default.
3. The length of a row, from the most common distance between stamps.
4. Whether a stamp is the start or the end of its row. It is the end if the header says so, if there
   is a 24:00, or if only that explains a stamp in the hour that clocks skip in spring.
5. Which occurrence a stamp means in the hour that clocks repeat in autumn, from the order of rows.

Each time is then rounded to the grid. One that is still impossible, or far off the grid, is an
error, since a wrong guess would silently shift load against solar power and prices.
"""

from dataclasses import dataclass, replace
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.keys import SeriesKeys
from enaam.scenario.notices import Findings, quote
from enaam.scenario.readers.tables.readings import Indices, TableValues
from enaam.scenario.readers.tables.shape import names_end
from enaam.scenario.readers.tables.times import is_day_first, utc_candidates_s, zone_in_header
from enaam.scenario.readers.years import TYPICAL_YEAR
from enaam.scenario.series import DAY_S, Array

# A stamp may be early or late by this share of a row's length.
_JITTER = 0.1


@dataclass(frozen=True)
class Source:
    """How to read the files of one scenario table, such as `[traffic]`, and where to report.

    `table` is its name, for messages. `zone` is for stamps without an offset, unless the keys or
    the header name another.
    """

    table: str
    keys: SeriesKeys
    zone: tzinfo
    findings: Findings

    def zone_for(self, time_header: str) -> tzinfo:
        """The zone of stamps with no offset: from the keys, else the header, else `zone`."""
        if self.keys.timezone:
            return ZoneInfo(self.keys.timezone)
        return zone_in_header(time_header) or self.zone


@dataclass(frozen=True)
class Grid:
    """Evenly spaced rows of `row_s` seconds from `start_s`. `row` is each reading's row index."""

    start_s: float
    row_s: float
    row: Indices


def place_rows(readings: TableValues, source: Source) -> Grid:
    """The grid of rows, in UTC, on which the readings lie. Records how their stamps were read."""
    clocks_s = _clocks_s(readings, source)
    offsets_s = np.array([np.nan if s.offset_s is None else s.offset_s for s in readings.stamps])
    zone, is_local = source.zone_for(readings.time_header), np.isnan(offsets_s)
    row_s = _row_s(readings, clocks_s - np.nan_to_num(offsets_s))
    stamps = source.keys.stamps or _stated_stamps(readings)
    utc_s = _utc_s(clocks_s - row_s * (stamps == "end"), offsets_s, zone)
    skipped = np.flatnonzero((utc_s[0] > utc_s[1])[readings.time])
    if len(skipped) and stamps is None:
        # Only a file that stamps the ends of rows has 02:00, and no 03:00, when clocks go forward.
        stamps, utc_s = "end", _utc_s(clocks_s - row_s, offsets_s, zone)
        skipped = skipped if (utc_s[0] > utc_s[1])[readings.time].any() else skipped[:0]
    if len(skipped):
        raise InputError(
            f"{readings.place(skipped[0])}: {quote(readings.texts[readings.time[skipped[0]]])} "
            f"does not exist in {zone}, whose clocks skip that hour. "
            f'Set {source.table}.timezone to the file\'s zone, such as "UTC".'
        )
    source.findings.facts.append(
        f"{readings.path.name}: times from {quote(readings.time_header)}, "
        f"{f'read as {zone}' if is_local.any() else 'which give their own zone'}, "
        f"each the {stamps or 'start'} of {row_s / 60:g} minutes"
    )
    return _snap(readings, _unfold(readings, utc_s, source), row_s)


def _clocks_s(readings: TableValues, source: Source) -> Array:
    """Each distinct stamp as seconds since 1970 on its own clock, before any zone is applied."""
    day_first = source.keys.date_order == "day-first"
    try:
        if not source.keys.date_order:
            day_first = is_day_first(readings.stamps, readings.texts, readings.time_header)
    except ValueError as error:
        raise InputError(
            f'{readings.path}: {error}. Set {source.table}.date_order to "day-first" or '
            '"month-first".'
        ) from None
    clocks_s = np.empty(len(readings.stamps))
    for index, stamp in enumerate(readings.stamps):
        try:
            if not 1900 < stamp.year < 2200:
                raise ValueError
            clocks_s[index] = stamp.clock_s(day_first)
        except (ValueError, OverflowError):
            rows = np.flatnonzero(readings.time == index)
            hint = f", or set {source.table}.date_order" if stamp.either_way else ""
            raise InputError(
                f"{readings.place(rows[0]) if len(rows) else readings.path}: "
                f"{quote(readings.texts[index])} is not a date. Correct it{hint}."
            ) from None
    return clocks_s


def as_typical_year(readings: TableValues) -> TableValues | None:
    """The readings moved into `TYPICAL_YEAR` if they are a typical year, or else None.

    A typical year has each of the twelve months once, and they are not consecutive because they
    come from different years. The values of a 29 February are dropped.
    """
    stamps = readings.stamps
    months = {(s.year, s.day if s.either_way and s.month > 12 else s.month) for s in stamps}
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
    has_24 = any(stamp.second == DAY_S for stamp in readings.stamps)
    return "end" if has_24 or names_end(readings.time_header) else None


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
    rows_of: dict[tuple[int, ...], list[int]] = {}
    for row in twice[:: -1 if moves.sum() < 0 else 1]:
        part = 0 if readings.part is None else readings.part[row]
        rows_of.setdefault((readings.time[row], readings.site[row], part), []).append(row)
    for (time, *_), rows in rows_of.items():
        times_s[rows[(len(rows) + 1) // 2 :]] = utc_s[1][time]
    return times_s


def _snap(readings: TableValues, times_s: Array, row_s: float) -> Grid:
    """Round the times to the grid that most of them share. Refuse one off it by over `_JITTER`."""
    phases_s, counts = np.unique(np.round(times_s[:100_000]) % row_s, return_counts=True)
    phase_s = phases_s[counts.argmax()]
    if min(phase_s, row_s - phase_s) < min(30, _JITTER * row_s):
        phase_s = 0.0
    exact = (times_s - phase_s) / row_s
    row = np.round(exact).astype(np.int64)
    if len(off := np.flatnonzero(np.abs(exact - row) > _JITTER)):
        raise InputError(
            f"{readings.place(off[0])}: {quote(readings.texts[readings.time[off[0]]])} falls "
            f"between the other rows, which are {row_s / 60:g} minutes apart. "
            "Export evenly spaced rows."
        )
    first = int(row.min())
    return Grid(float(phase_s + first * row_s), row_s, row - first)
