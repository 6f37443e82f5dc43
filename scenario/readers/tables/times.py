"""Parse dates and times in the spellings that exports use.

One cell often cannot settle its own meaning: `01/02/2024` has two readings, and most stamps name no
zone. So `parse_stamp` returns a `Stamp` that keeps those questions open, and `clock` answers them
from the whole file.
"""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, tzinfo
from functools import lru_cache
from typing import NamedTuple

from enaam.scenario.notices import quote
from enaam.scenario.readers.tables.zones import OFFSETS_H

# Marks the number of an hour or a period in a time's text, as in `2025-10-26 no. 25`.
NUMBER_MARK = "no. "
# These say that a stamp is local, but not where: each names several zones, or only a season.
_LOCAL = ("dst", "std", "ist", "cst", "lst", "lt")
_MONTHS = "jan ene gen|feb fev f\u00e9v|mar m\u00e4r mrz|apr abr avr|may mai mag|jun giu juin|"
_MONTHS += "jul lug juil|aug ago ao\u00fb|sep set|oct okt ott out|nov|dec dez dic d\u00e9c"
_MONTH_OF = {name: n for n, names in enumerate(_MONTHS.split("|"), 1) for name in names.split()}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?P<day>.*?)(?:t|,? |_| at )(?P<h>\d{1,2})"
    r"(?:[:.h](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr)? ?\(?(?P<zone>[a-z]{1,4})?"
    r" ?(?:(?P<sign>[+-])(?P<oh>\d{1,2}):?(?P<om>\d\d)?)?\)?(?: ?\[.*\]| [a-z]{3,4})?"
)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)"
    r"(?:[:t_ ]?([0-2]\d)([0-5]\d)?([0-5]\d)?)?(z|[+-]\d{4})?"
)
_RANGE = re.compile(r" (?:-|\u2013|to) (?=\d)")
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_SPREADSHEET_1970 = 25_569


class Stamp(NamedTuple):
    """A date and time as written, before its date order and its zone are settled.

    If `either_way`, `month` and `day` are merely the first two numbers and may need swapping.
    `second` counts from midnight. `offset_s` is the UTC offset, or None if the text has none.
    `number` is that of an hour or a period, which stands in place of `second`. `is_summer` is
    whether the text ends in `DST`.
    """

    year: int
    month: int
    day: int
    either_way: bool
    second: float = 0.0
    offset_s: float | None = None
    number: int | None = None
    is_summer: bool = False

    def settled(self, day_first: bool) -> "Stamp":
        """The stamp with its month and its day in their places."""
        if not self.either_way:
            return self
        month, day = (self.day, self.month) if day_first else (self.month, self.day)
        return self._replace(month=month, day=day, either_way=False)

    def clock_s(self) -> float:
        """Seconds since 1970 on a settled stamp's own clock, with no UTC offset applied."""
        day = date(self.year, self.month, self.day)
        return (day.toordinal() - _EPOCH_DAY) * 86_400 + self.second


def parse_stamp(cell: str) -> Stamp | None:
    """The time in a cell, or None if it has none. Of a range such as `00:00 - 01:00`, the start."""
    if len(cell) > 100:
        return None
    text = _RANGE.split(" ".join(cell.lower().split()).lstrip("'"))[0]
    dated, _, number = text.partition(f" {NUMBER_MARK}")
    if number.isdecimal():
        return (day := parse_stamp(dated)) and day._replace(number=int(number), offset_s=None)
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + (compact[7] or "")
    elif re.fullmatch(r"\d+([.,]\d+)?", text):
        return _from_number(float(text.replace(",", ".")))
    clock = _CLOCK.fullmatch(text)
    day = _day(clock["day"] if clock else text)
    if day is None or clock is None:
        return day
    hour, minute = int(clock["h"]), int(clock["m"] or 0)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    second = hour * 3600 + minute * 60 + float((clock["s"] or "0").replace(",", "."))
    zone = clock["zone"]
    if minute > 59 or second > 86_400 or (zone and zone not in OFFSETS_H and zone not in _LOCAL):
        return None
    offset_s = OFFSETS_H[zone] * 3600 if zone in OFFSETS_H else None
    if clock["sign"]:
        offset_s = int(f"{clock['sign']}1") * (int(clock["oh"]) * 3600 + int(clock["om"] or 0) * 60)
    return day._replace(second=second, offset_s=offset_s, is_summer=zone == "dst")


@lru_cache(maxsize=4096)
def _day(text: str) -> Stamp | None:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    parts = re.split(r"[-/., ]+", text.strip(" .,"))
    if len(parts) != 3:
        return None
    numbers = [int(part) for part in parts if part.isdecimal()]
    if len(numbers) == 2:
        name = next(part for part in parts if not part.isdecimal())
        month = _MONTH_OF.get(name[:4]) or _MONTH_OF.get(name[:3])
        year, day = numbers if numbers[0] > 31 else numbers[::-1]
        return Stamp(_full_year(year), month, day, False) if month else None
    if len(numbers) != 3:
        return None
    first, second, third = numbers
    if len(parts[0]) == 4:
        return Stamp(first, second, third, False)
    if len(parts[2]) not in (2, 4):
        return None
    return Stamp(_full_year(third), first, second, True)


def _full_year(year: int) -> int:
    return year if year > 99 else year + (2000 if year < 70 else 1900)


def _from_number(number: float) -> Stamp | None:
    """A spreadsheet's day count, or Unix time in s, ms, us or ns, told apart by magnitude."""
    if 30_000 < number < 80_000:
        seconds, offset_s = round((number - _SPREADSHEET_1970) * 86_400), None
    else:
        scaled = (number / 1000**power for power in range(4))
        seconds, offset_s = next((round(s) for s in scaled if 3e8 < s < 5e9), 0), 0.0
    day = date.fromordinal(_EPOCH_DAY + seconds // 86_400)
    return (
        Stamp(day.year, day.month, day.day, False, seconds % 86_400, offset_s) if seconds else None
    )


def is_day_first(stamps: Sequence[Stamp], texts: Sequence[str], header: str) -> bool:
    """Whether a file's ambiguous dates put the day first, by a number over 12 or by the header.

    Failing those, dates with dots do, unless that would leave weeks between days that otherwise
    follow each other. Raises `ValueError` if the order matters and nothing shows it.
    """
    ambiguous = [
        (stamp, text) for stamp, text in zip(stamps, texts, strict=True) if stamp.either_way
    ]
    if any(stamp.month > 12 for stamp, _ in ambiguous) or re.search("dd.mm", header.lower()):
        return True
    if any(stamp.day > 12 for stamp, _ in ambiguous) or re.search("mm.dd", header.lower()):
        return False
    if ambiguous and all(re.search(r"\d\. ?\d\d?\. ?\d", text[:16]) for _, text in ambiguous):
        firsts, seconds = {s.month for s, _ in ambiguous}, {s.day for s, _ in ambiguous}
        if len(firsts) > 1 or len(seconds) != max(seconds) - min(seconds) + 1 or len(seconds) < 2:
            return True
    for stamp, text in ambiguous:
        if stamp.month != stamp.day:
            raise ValueError(f"{quote(text)} may have the day or the month first")
    return False


def utc_candidates_s(clock_s: float, zone: tzinfo) -> tuple[float, float]:
    """The two UTC times that a local clock time may mean: with `fold` 0 and with `fold` 1.

    They are equal except at a clock change. The first is the earlier in an hour that clocks repeat,
    and the later in an hour that they skip.
    """
    clock = datetime.fromtimestamp(clock_s, UTC).replace(tzinfo=zone)
    return clock.timestamp(), clock.replace(fold=1).timestamp()


class Moments:
    """Reads times that are not evenly spaced, with one order of day and month for all `cells`.

    Raises `ValueError` for an order that is unknown, and for a cell that is no time.
    """

    def __init__(self, cells: Iterable[str], order: str | None, header: str, zone: tzinfo) -> None:
        self._zone = zone
        stamps = {cell: stamp for cell in set(cells) if (stamp := parse_stamp(cell))}
        try:
            texts = sorted(stamps)
            known = order or is_day_first([stamps[text] for text in texts], texts, header)
        except ValueError as error:
            raise ValueError(f"{error}. Set date_order") from None
        self._day_first, self._stamps = known in (True, "day-first"), stamps

    def time_s(self, cell: str, latest: bool = False, later_s: float = 0.0) -> float:
        """A time, `later_s` on by the clock. In an hour that repeats, the earliest or `latest`."""
        try:
            clock_s = (stamp := self._stamps[cell]).settled(self._day_first).clock_s() + later_s
        except (KeyError, ValueError):
            raise ValueError(
                f"{quote(cell)} is no date and time" if cell else "it is empty"
            ) from None
        if stamp.offset_s is not None:
            return clock_s - stamp.offset_s
        return (max if latest else min)(utc_candidates_s(clock_s, self._zone))
