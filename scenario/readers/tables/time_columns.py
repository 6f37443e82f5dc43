"""Which columns of a table tell the time, and how a row's time is put together from them.

A time may stand in one column, in a date and a clock, or in a column for each part. The clock may
be the number of an hour or of a market's period, which `clock` later turns into a time of day.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

from enaam.scenario.readers.tables.cells import spaced, words
from enaam.scenario.readers.tables.times import NUMBER_MARK, parse_stamp
from enaam.scenario.readers.tables.zones import zone_in_header
from enaam.scenario.readers.years import TYPICAL_YEAR

Rows = Callable[[], Iterable[list[str]]]
_Text = Callable[[list[str]], str]
_TIME_WORD = re.compile(
    r".*time.*|date.*|dat[ao]|datum|.*zeit.*|fecha|heure|h?ora|hour|day|mtu|ts|epoch|utc|period|"
    r"interval|start|begin|end|from|clock|tijd.*|tid|horodat.*|giorno|dia|tag|jour|tarih|czas"
)
_PARTS = {
    "year": "year yr yyyy yy jahr annee anno ano jaar rok ar vuosi yil tahun",
    "month": "month mo mon mm monat mois mese mes maand miesiac mesic manad maned ay bulan",
    "day": "day dy dd dom tag jour giorno dia dag dzien den paiva gun hari",
    "hour": "hour hours hr hh h he stunde std heure ora ore hora uur godzina godz hodina timme "
    "timer tunti saat jam \u0447\u0430\u0441",
    "minute": "minute minutes min mins mi mn minuto minuti minutos minuten minuut minuta",
    "period": "period periodo periode interval slot sp ptu isp time zeit uhrzeit tijd tid",
}
_PART_OF = {word: part for part, names in _PARTS.items() for word in names.split()}
_FILLER = re.compile(
    r"id|no|nr|num|number|index|start|begin(ning)?|end(ing)?|local|utc|gmt|lst|ces?t|"
    r"delivery|trad(e|ing)|settlement|opr"
)
_CLOCK = re.compile(
    r"(?:1899-12-3.T|1900-01-0.T)?(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
    r"(?: ?[A-Z]{1,4}|\+\d\d:?\d\d)?)(?:\s?[-\u2013]\s?\d.*)?"
)
# Under a heading that names it, a clock may also be 13.00, 13h, 13h30 or 13 - 14.
_NAMED_CLOCK = re.compile(r"(\d{1,2})(?:[.hH](\d\d)|[hH]|(?=\s?[-\u2013]))(?:\s?[-\u2013]\s?\d.*)?")
_NUMBER = re.compile(r"(?:he?|hour|ora|hora)? ?(\d{1,4})(?:\.0)?", re.I)
_QUARTER = re.compile(r"H(\d\d?)Q([1-4])")
_MIDNIGHT = re.compile(r"[T ]00:00(:00(\.0+)?)?")
_PERIODS_A_DAY = {23, 24, 25, 46, 48, 50, 92, 96, 100}
_COLUMNS_AT_MOST = 60
_ROWS_SEARCHED = 200_000


class TimeColumns(NamedTuple):
    """`time_of` gives a row's time as text. `taken` is every column that has a part of a time."""

    heading: str
    time_of: Callable[[list[str]], str]
    taken: frozenset[int]


def names_time(heading: str) -> bool:
    """Whether a heading may be that of a date or a time."""
    return any(_TIME_WORD.fullmatch(word) for word in words(spaced(heading)))


def names_end(heading: str) -> bool:
    """Whether a time column's heading says that it is the end of each interval."""
    ends = {"end", "ending", "endtime", "ende", "to", "bis", "until", "stop", "fin", "fine"}
    return bool(ends & set(words(spaced(heading))))


def is_time(cell: str, heading: str, sure: bool) -> bool:
    """Whether a cell is a time. A bare number also needs a time heading, or `sure`.

    Otherwise a count of bytes could pass for Unix time.
    """
    if cell.strip().replace(".", "", 1).replace(",", "", 1).isdecimal():
        return (sure or names_time(heading)) and parse_stamp(cell) is not None
    return parse_stamp(cell) is not None


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day without a date."""
    return bool(_CLOCK.fullmatch(cell.strip()))


def is_numbered(cell: str) -> bool:
    """Whether a cell may number an hour or a period, as `7` and `H07` do."""
    return bool(_NUMBER.fullmatch(cell.strip()))


def calendar_columns(header: Sequence[str]) -> dict[str, int]:
    """The column of each part of the time, if a header has a date in parts and a time of day."""
    found = _parts(header)
    has_date = found.keys() >= {"month", "day"} or found.keys() >= {"year", "day of year"}
    return found if has_date and found.keys() & {"hour", "period"} else {}


def from_calendar(header: Sequence[str], first: list[str]) -> TimeColumns:
    """The time of a table with `calendar_columns`. With no year, it is a typical year."""
    at = calendar_columns(header)
    clock = [at["hour" if "hour" in at else "period"], *([at["minute"]] if "minute" in at else [])]
    if "hour" in at and "period" in at and is_clock(first[at["period"]]):
        clock = [at["period"]]
    dated = [at[part] for part in ("year", "month", "day", "day of year") if part in at]

    def time_of(cells: list[str]) -> str:
        year = _whole(cells[at["year"]]) if "year" in at else str(TYPICAL_YEAR)
        year = f"20{year}" if len(year) == 2 else year
        if "month" in at and "day" in at:
            day = f"{year}-{_whole(cells[at['month']])}-{_whole(cells[at['day']])}"
        else:
            day = _nth_day(year, _whole(cells[at["day of year"]]))
        return f"{day} {_clock_text(cells, clock)}"

    heading = " + ".join(header[column] for column in (*dated, *clock))
    return TimeColumns(heading, time_of, frozenset(at.values()))


def from_stamps(header: Sequence[str], rows: Rows, found: int, stated: int | None) -> TimeColumns:
    """The time of a table with whole dates, one of them in `found`. `stated` is the user's pick."""
    head = list(islice(rows(), 400))
    first = head[0]
    timed = [i for i, name in enumerate(header) if is_time(first[i], name, i == found)]
    column = stated
    if column is None:
        column = min(timed or [found], key=lambda i: _rank(i, header, head))
    parts = _parts([name if i != column else "" for i, name in enumerate(header)])
    clocks = [i for i, cell in enumerate(first[: len(header)]) if is_clock(cell) and i != column]
    # A short name, such as Mon, may as well be a site's.
    beside = [i for i in parts.values() if len(header[i]) > 3 and first[i].strip().isdecimal()]
    taken = frozenset([column, *timed, *clocks, *beside])
    if _has_clock(rows, column) or not (clock := _clock(header, rows, column, clocks, parts)):
        return TimeColumns(header[column], itemgetter(column), taken)

    clock_of: _Text = partial(_clock_text, clock=clock)
    if clock == [parts.get("hour")] and "period" in parts:
        clock_of = _periods_of_hours(rows, clock[0], parts["period"]) or clock_of

    def time_of(cells: list[str]) -> str:
        return f"{_MIDNIGHT.split(cells[column])[0].strip()} {clock_of(cells)}"

    heading = " + ".join(header[i] for i in (column, *clock))
    return TimeColumns(heading, time_of, taken | set(clock))


def _rank(column: int, header: Sequence[str], head: list[list[str]]) -> tuple[bool, ...]:
    """A sort key for time columns. The best one changes, is a start, and has a zone and a clock."""
    cell, heading = head[0][column], header[column]
    stamp = parse_stamp(cell)
    # InfluxDB puts the range of the query beside each row's own time.
    is_fixed = all(row[column] == cell for row in head) or (
        "_time" in header and heading != "_time"
    )
    has_zone = (stamp is not None and stamp.offset_s is not None) or zone_in_header(heading)
    return is_fixed, names_end(heading), not has_zone, ":" not in cell


def _parts(header: Sequence[str]) -> dict[str, int]:
    """The first column for each part of a time that the headings name."""
    found: dict[str, int] = {}
    for column, heading in enumerate(header[:_COLUMNS_AT_MOST]):
        text = " ".join(words(spaced(re.sub(r"[(\[].*?[)\]]", "", heading[:60]))))
        text = re.sub(
            r" (of|del?|du|des) (the |la )?(day|dia|jour\w*|giorno|tages|month|hour)", "", text
        )
        named = {_PART_OF.get(word) for word in text.split() if not _FILLER.fullmatch(word)}
        if text in ("doy", "day of year", "julian day"):
            named = {"day of year"}
        elif text == "mm" and "hour" in found:
            named = {"minute"}
        if len(named) == 1 and (part := named.pop()):
            found.setdefault(part, column)
    return found


def _has_clock(rows: Rows, column: int) -> bool:
    """Whether a column of dates also has times of day, judged by its first few different cells."""
    seen: set[str] = set()
    for cells in islice(rows(), _ROWS_SEARCHED):
        if cells[column] not in seen:
            seen.add(cells[column])
            if (stamp := parse_stamp(cells[column])) and stamp.second:
                return True
            if len(seen) > 3:
                break
    return False


def _clock(
    header: Sequence[str], rows: Rows, day: int, clocks: list[int], parts: dict[str, int]
) -> list[int]:
    """The columns that give the time of day for bare dates: one, or an hour and a minute."""
    head = list(islice(rows(), 400))
    named = {
        part: at
        for part, at in parts.items()
        if any(form.fullmatch(head[0][at].strip()) for form in (_NUMBER, _NAMED_CLOCK, _QUARTER))
    }
    if clocks:
        return [min(clocks, key=lambda at: names_end(header[at]))]
    if "hour" in named and "minute" in named:
        return [named["hour"], named["minute"]]
    # Beside an hour, a period counts only if it runs through the day.
    if "period" in named and len({row[named["period"]] for row in head}) > 12 * ("hour" in named):
        return [named["period"]]
    return [named["hour"]] if "hour" in named else _counting_column(header, rows, day)


def _counting_column(header: Sequence[str], rows: Rows, day: int) -> list[int]:
    """The column, under any heading, that counts through the hours or periods of each date."""
    is_other = re.compile(r"site|cell|station|node|square|sector", re.I).search
    columns = [i for i, name in enumerate(header[:12]) if i != day and not is_other(name)]
    numbers: defaultdict[str, defaultdict[int, set[str]]] = defaultdict(lambda: defaultdict(set))
    for cells in islice(rows(), _ROWS_SEARCHED):
        if len(numbers) == 3 and cells[day] not in numbers:
            break
        for column in columns:
            numbers[cells[day]][column].add(cells[column].strip())
    for column in columns:
        for cells_of_day in (each[column] for each in numbers.values()):
            if len(cells_of_day) in _PERIODS_A_DAY and all(map(is_numbered, cells_of_day)):
                counted = [int(_NUMBER.sub(r"\1", cell)) for cell in cells_of_day]
                if min(counted) <= 1 and max(counted) - min(counted) == len(counted) - 1:
                    return [column]
    return []


def _periods_of_hours(rows: Rows, hour: int, period: int) -> _Text | None:
    """For periods that are counted anew in each hour: what gives a row's period of the day."""
    pairs = {
        (cells[hour].strip(), cells[period].strip()) for cells in islice(rows(), _ROWS_SEARCHED)
    }
    numbers = [(int(h), int(p)) for h, p in pairs if h.isdecimal() and p.isdecimal()]
    periods = {p for _, p in numbers}
    if len(periods) not in (2, 4, 12) or periods != set(range(1, len(periods) + 1)):
        return None
    first = min(1, *(h for h, _ in numbers))

    def clock_of(cells: list[str]) -> str:
        with suppress(ValueError):
            return f"{NUMBER_MARK}{(int(cells[hour]) - first) * len(periods) + int(cells[period])}"
        return cells[hour]

    return clock_of


def _clock_text(cells: list[str], clock: list[int]) -> str:
    cell = cells[clock[0]].strip().replace("1 day, 0:", "24:")  # As a spreadsheet keeps 24:00.
    if len(clock) == 2 and ":" not in cell:
        return f"{_whole(cell)}:{_whole(cells[clock[1]]):0>2}"
    if found := _CLOCK.fullmatch(cell):
        return found[1]
    if found := _QUARTER.fullmatch(cell):
        return f"{NUMBER_MARK}{4 * (int(found[1]) - 1) + int(found[2])}"
    if found := _NUMBER.fullmatch(cell):
        return f"{NUMBER_MARK}{int(found[1])}"
    return f"{found[1]}:{found[2] or '00'}" if (found := _NAMED_CLOCK.fullmatch(cell)) else cell


def _whole(cell: str) -> str:
    return cell.strip().removesuffix(".0")


def _nth_day(year: str, number: str) -> str:
    with suppress(ValueError, OverflowError):
        return str(date(int(year), 1, 1) + timedelta(int(number) - 1))
    return f"day {number} of {year}"
