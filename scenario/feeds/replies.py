"""The replies of ENTSO-E, Energy-Charts, Open-Meteo and Forecast.Solar, told apart by content."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.notices import Findings, quote
from enaam.scenario.readers.text import first_character, read_json, read_text
from enaam.scenario.series import DAY_S, Series, overlay

MAX_REPLY_BYTES = 20_000_000
MAX_ROWS = 200_000
_QUARTER_S = 900.0
# Open-Meteo's variables, by the names that `photovoltaic` has for them.
_WEATHER = {
    "global_tilted_irradiance": "poa",
    "shortwave_radiation": "ghi",
    "temperature_2m": "air_c",
}


class PriceReply(NamedTuple):
    """Prices in the unit that `heading` names, such as `EUR/MWh`."""

    series: Series
    heading: str


class SolarReply(NamedTuple):
    """A series of `W`, or of weather with the names `poa` or `ghi`, and `air_c`.

    `issued_s` and `place` are None unless the reply states them.
    """

    series: Series
    issued_s: float | None = None
    place: tuple[float, float] | None = None


def is_reply(path: Path) -> bool:
    """Whether a file is JSON or XML, and so no table."""
    return first_character(path) in ("{", "<")


def read_price_reply(path: Path) -> PriceReply:
    """Day-ahead prices from ENTSO-E's XML or Energy-Charts' JSON."""
    with _understood(path, "ENTSO-E or Energy-Charts"):
        if first_character(path) == "<":
            return _entsoe(path)
        reply = read_json(path, None, Findings())
        series = series_of(reply["unix_seconds"], {"prices": reply["price"]})
        return PriceReply(series, str(reply["unit"]))


def read_solar_reply(path: Path) -> SolarReply:
    """A forecast from the JSON of Open-Meteo or Forecast.Solar."""
    with _understood(path, "Open-Meteo or Forecast.Solar"):
        reply = read_json(path, None, Findings())
        return _forecast_solar(reply) if "result" in reply else _open_meteo(reply)


def series_of(starts_s: Sequence[float], columns: dict[str, Sequence[float | None]]) -> Series:
    """Values that each last from their time to the next one, and the last as the one before it.

    The spacing may change between one of an hour and a shorter one. A longer jump is a gap.
    Raises `ValueError`.
    """
    times_s = np.array(starts_s, dtype=np.float64)
    values = np.array([*columns.values()], dtype=np.float64).T
    if len(times_s) < 2 or len(values) != len(times_s) or not np.isfinite(values[:, 0]).any():
        raise ValueError("it has no series of values")
    spans_s = np.diff(times_s)
    if np.isinf(values).any() or not (spans_s >= 60).all():
        raise ValueError("its times do not rise, or a value is infinite")
    row_s = float(np.gcd.reduce(spans_s.round().astype(np.int64)))
    spans_s = np.minimum(np.append(spans_s, spans_s[-1]), max(spans_s.min(), 3600.0))
    first, rows = (
        (part / row_s).round().astype(np.int64) for part in (times_s - times_s[0], spans_s)
    )
    table = np.full((_checked(first[-1] + rows[-1]), len(columns)), np.nan)
    for at, length, row in zip(first, rows, values, strict=True):
        table[at : at + length] = row
    return Series(float(times_s[0]), row_s, tuple(columns), table)


@contextmanager
def _understood(path: Path, providers: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, ElementTree.ParseError) as error:
        raise InputError(f"{path} is no usable reply of {providers}: {error}.") from None
    except (LookupError, TypeError, AttributeError, ArithmeticError):
        raise InputError(f"{path} is no reply of {providers}, and no table.") from None


def _checked(rows: float) -> int:
    if not 0 < rows <= MAX_ROWS:
        raise ValueError(f"it must span 1 to {MAX_ROWS:,} rows")
    return round(rows)


def _entsoe(path: Path) -> PriceReply:
    """Where auctions overlap, the lowest sequence wins: 1 is the coupled market's."""
    text = read_text(path, MAX_REPLY_BYTES)
    if "<!DOCTYPE" in text.upper():
        raise ValueError("it has a DOCTYPE")
    root = ElementTree.fromstring(text.lstrip())
    parts, units = [], set()
    for each in root.iterfind("{*}TimeSeries"):
        currency, per = (_text(each, f"{n}_Unit.name") for n in ("currency", "price_Measure"))
        units.add(f"{currency}/{per}")
        rank = int(
            each.findtext("{*}classificationSequence_AttributeInstanceComponent.position", 1)
        )
        repeats = each.findtext("{*}curveType") == "A03"
        parts += [(rank, _period(period, repeats)) for period in each.iterfind("{*}Period")]
    if len(units) != 1 or not parts:
        reason = root.findtext("{*}Reason/{*}text")
        raise ValueError(quote(reason) if reason else "it has no prices in one currency")
    parts.sort(key=lambda part: (-part[0], -part[1].row_s))
    return PriceReply(overlay([series for _, series in parts], MAX_ROWS), units.pop())


def _period(period: ElementTree.Element, repeats: bool) -> Series:
    """With curve type A03, a position that is left out `repeats` the price before it."""
    start_s, end_s = (
        _time_s(_text(period, f"timeInterval/{{*}}{e}"), UTC) for e in ("start", "end")
    )
    if not (minutes := re.fullmatch(r"PT(\d{1,4})M", _text(period, "resolution"))):
        raise ValueError("its resolution is not in minutes")
    row_s = 60.0 * int(minutes[1])
    values = np.full((_checked((end_s - start_s) / row_s), 1), np.nan)
    points = period.iterfind("{*}Point")
    for row, price in sorted((int(_text(p, "position")), _text(p, "price.amount")) for p in points):
        if not (1 <= row <= len(values) and math.isfinite(float(price))):
            raise ValueError(f"position {row} is outside its period, or has no price")
        values[row - 1 : None if repeats else row] = float(price)
    if np.isnan(values).all():
        raise ValueError("a period has no prices")
    return Series(start_s, row_s, ("prices",), values)


def _text(element: ElementTree.Element, name: str) -> str:
    if (text := element.findtext(f"{{*}}{name}")) is None:
        raise LookupError(name)
    return text.strip()


def _time_s(stamp: str | float, zone: tzinfo) -> float:
    if not isinstance(stamp, str) or stamp.isdecimal():
        return float(stamp)
    moment = datetime.fromisoformat(stamp)
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


def _open_meteo(reply: dict[str, Any]) -> SolarReply:
    """Irradiance is the mean of the interval before its stamp. One offset holds for all stamps."""
    if reply.get("error"):
        raise ValueError(quote(str(reply.get("reason"))))
    interval = "minutely_15" if _WEATHER.keys() & reply.get("minutely_15", {}).keys() else "hourly"
    table, units = reply[interval], reply[f"{interval}_units"]
    columns = {own: table[name] for name, own in _WEATHER.items() if name in table}
    if not columns.keys() & {"poa", "ghi"}:
        raise ValueError("ask it for shortwave_radiation or global_tilted_irradiance")
    if "F" in units.get("temperature_2m", ""):
        del columns["air_c"]
    offset_s = reply["utc_offset_seconds"] * (units["time"] != "unixtime")
    length_s = 3600.0 if interval == "hourly" else _QUARTER_S
    starts_s = [_time_s(stamp, UTC) - offset_s - length_s for stamp in table["time"]]
    place = float(reply["latitude"]), float(reply["longitude"])
    return SolarReply(series_of(starts_s, columns), place=place)


def _forecast_solar(reply: dict[str, Any]) -> SolarReply:
    """Its stamps are uneven and leave out the night, so energy is spread over quarter hours."""
    if reply["message"]["type"] == "error":
        raise ValueError(quote(str(reply["message"]["text"])))
    info = reply["message"]["info"]
    zone = ZoneInfo(info["timezone"])
    periods = sorted(
        (_time_s(t, zone), wh) for t, wh in reply["result"]["watt_hours_period"].items()
    )
    ends_s, energy_wh = np.array(periods, dtype=np.float64).T
    if not np.isfinite(energy_wh).all():
        raise ValueError("a value is no number")
    first = datetime.fromtimestamp(ends_s[0], zone).replace(hour=0, minute=0, second=0)
    days = math.ceil((ends_s[-1] - first.timestamp()) / DAY_S)
    edges_s = first.timestamp() + _QUARTER_S * np.arange(_checked(days * DAY_S / _QUARTER_S) + 1)
    power_w = np.diff(np.interp(edges_s, ends_s, energy_wh.cumsum())) * 3600 / _QUARTER_S
    series = Series(first.timestamp(), _QUARTER_S, ("W",), power_w[:, None])
    return SolarReply(series, _time_s(info["time"], zone) if "time" in info else None)
