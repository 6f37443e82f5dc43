"""Where the sun is, and what follows from that: missing nights, and output that cannot be."""

from dataclasses import replace

import numpy as np

from enaam.model.site import Site
from enaam.scenario.notices import Findings, count, quote
from enaam.scenario.readers.tables import logs
from enaam.scenario.series import DAY_S, Array, Series

# Clouds' edges and a cold panel lift output over its rating, but not by half.
MOST_KW_PER_KWP = 1.5
# The sine of the sun's height: 6 degrees under the horizon, and 25 over it.
_DARK = -0.105
_LOW = 0.42
# A clock that is wrong by four hours puts about this share of the energy into the dark.
_MOST_SHARE_IN_THE_DARK = 0.1
# A panel that faces east or west peaks about an hour from noon, so only more is suspect.
_MOST_H_FROM_NOON = 1.5
_COLUMNS_CHECKED = 200


def sun_height(days: Array, lat: Array, lon: Array) -> Array:
    """The sine of the sun's height, by time (days since 1970, UTC) and place.

    It is the low-precision solar position of the Astronomical Almanac. It is here because importing
    pvlib takes longer than days of forecasts; a test compares the two.
    """
    since_2000 = days[:, None] - 10957.5
    anomaly = np.radians(357.528 + 0.9856003 * since_2000)
    ecliptic = np.radians(
        280.460 + 0.9856474 * since_2000 + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    )
    tilt = np.radians(23.439)
    declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic))
    ascension = np.arctan2(np.cos(tilt) * np.sin(ecliptic), np.cos(ecliptic))
    hour_angle = np.radians((280.46062 + 360.98564737 * since_2000) % 360 + lon) - ascension
    overhead = np.sin(np.radians(lat)) * np.sin(declination)
    return np.asarray(overhead + np.cos(np.radians(lat)) * np.cos(declination) * np.cos(hour_angle))


def sun_heights(series: Series, place: Site) -> Array:
    """The `sun_height` at a place in the middle of each row of a series."""
    return sun_height(series.middles_s / DAY_S, np.array([place.lat]), np.array([place.lon]))[:, 0]


def with_nights(series: Series, place: Site, label: str, findings: Findings) -> Series:
    """The series with zeros for the nights that a logger left out, also before and after it.

    A gap is a night if the sun sets in it and never climbs high. Of a longer gap, only the dark
    rows are filled.
    """
    if series.row_s > 3 * 3600 or not np.isnan(series.values).any():
        return series
    pad = int(DAY_S // series.row_s)
    values = np.pad(series.values, ((pad, pad), (0, 0)), constant_values=np.nan)
    padded = replace(series, start_s=series.start_s - pad * series.row_s, values=values)
    height, nights = sun_heights(padded, place), 0
    for column in values.T:
        gaps = np.flatnonzero(np.diff(np.isnan(column), prepend=False, append=False)).reshape(-1, 2)
        inner = [slice(*gap) for gap in gaps[1:-1] if height[slice(*gap)].min() < 0]
        for gap in inner:
            is_night = height[gap].max() < _LOW and gap.stop - gap.start < pad
            column[gap] = np.where(is_night | (height[gap] < 0), 0.0, np.nan)
        nights = max(nights, len(inner))
        # One long gap is an outage. Only a logger that leaves out its nights did so at its ends.
        if 2 * len(inner) >= max(len(series.values) / pad - 1, 1):
            _fill_night(column[gaps[0][1] - 1 :: -1], height[gaps[0][1] - 1 :: -1])
            _fill_night(column[gaps[-1][0] :], height[gaps[-1][0] :])
    if not nights:
        return series
    findings.facts.append(f"{label}: {count(nights, 'night')} with no values, taken as zero")
    known = np.flatnonzero(~np.isnan(values).all(axis=1))
    start_s = padded.start_s + known[0] * series.row_s
    return replace(series, start_s=start_s, values=values[known[0] : known[-1] + 1])


def doubts(series: Series, place: Site, label: str) -> tuple[list[str], list[str]]:
    """What cannot be true of this solar output, and what is only unlikely, as messages."""
    impossible: list[str] = []
    unlikely: list[str] = []
    if series.row_s > 3 * 3600:
        return [], [
            f"{label} has rows of {series.row_s / 3600:g} hours, too long to tell day from night."
        ]
    height, middles_s = sun_heights(series, place), series.middles_s
    for name, column in zip(series.names[:_COLUMNS_CHECKED], series.values.T, strict=False):
        power, who = np.nan_to_num(column), f"{label}: {quote(name)}" if name else label
        if not power.any() or len(power) * series.row_s < DAY_S:
            continue
        turn = power @ np.exp(2j * np.pi * (middles_s / DAY_S + place.lon / 360 - 0.5))
        has_a_peak, late_h = abs(turn) > 0.3 * power.sum(), np.angle(turn) * 12 / np.pi
        in_the_dark = power[height < _DARK].sum() / power.sum()
        peak = (
            f"peaks {abs(late_h):.1f} hours {'after' if late_h > 0 else 'before'} the sites' noon. "
            "Check solar.timezone and the sites' positions."
        )
        if logs.only_rises(middles_s, column):
            impossible.append(
                f"{who} only rises, as a counter does. If it counts energy, set solar.unit to "
                '"Wh" or "kWh". Otherwise set solar.column to the power.'
            )
        elif in_the_dark > _MOST_SHARE_IN_THE_DARK:
            why = f"It {peak}" if has_a_peak else "Is it the right column? Check solar.column."
            # Output that stays the same all day was made up on purpose.
            is_made_up = np.count_nonzero(np.diff(power)) <= len(power) * series.row_s / DAY_S
            message = f"{who} has {in_the_dark:.0%} of its energy at night. {why}"
            (unlikely if is_made_up else impossible).append(message)
        elif has_a_peak and abs(late_h) > _MOST_H_FROM_NOON:
            unlikely.append(f"{who} {peak}")
        elif power.max() < 0.02 and height.max() > _LOW:
            unlikely.append(
                f"{who} never gives over {power.max():.2g} kW per kWp. Check solar.unit and "
                "solar.peak_kw."
            )
    return impossible[:3], unlikely[:3]


def _fill_night(rows: Array, height: Array) -> None:
    """Set the first of `rows` to zero for as long as the night lasts, if they lead into one."""
    dusk = int((height < 0).argmax())
    if height[dusk] < 0 and height[: dusk + 1].max() < _LOW:
        rows[: dusk + int(np.append(height[dusk:] >= 0, True).argmax())] = 0.0
