"""Find the header and the time columns of a table of values over time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter

from enaam.model.errors import InputError
from enaam.scenario.notices import quote, some
from enaam.scenario.readers.tables.cells import find_column, is_missing, is_number, words
from enaam.scenario.readers.tables.table import Table
from enaam.scenario.readers.tables.times import parse_stamp
from enaam.scenario.readers.years import TYPICAL_YEAR

_TIME_WORD = re.compile(
    r".*time.*|date.*|dat[ao]|datum|.*zeit.*|fecha|heure|h?ora|hour|day|mtu|ts|epoch|utc|period|"
    r"interval|start|begin|end|from"
)
_CLOCK_ONLY = re.compile(r"(\d{1,2}:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?)(?: ?- ?\d.*)?")
_MILAN = ["square_id", "time", "country_code", "sms_in", "sms_out", "call_in", "call_out"]
_TIME_COLUMNS_AT_MOST = 12
_CALENDAR_COLUMNS_AT_MOST = 60


@dataclass(frozen=True)
class TableShape:
    """The layout of a table of values over time: its header, and where each row's time is.

    `time_of` gives a row's time as text. `taken` is every column that has a date or a time.
    """

    table: Table
    header_line: int
    header: list[str]
    time_header: str
    time_of: Callable[[list[str]], str]
    taken: frozenset[int]

    @property
    def preamble(self) -> list[list[str]]:
        """The rows above the header."""
        return [cells for line, cells in self.table.head if line < self.header_line]

    def sample(self, column: int) -> list[str]:
        """A column's cells in the first rows under the header, without the missing ones."""
        rows = (cells for line, cells in self.table.head if line > self.header_line)
        return [row[column] for row in rows if column < len(row) and not is_missing(row[column])]

    def is_numeric(self, column: int) -> bool:
        """Whether at least half of a column's first cells are numbers.

        A column that is empty at first counts, since its values may come later.
        """
        cells = self.sample(column)[:7]
        return 2 * sum(map(is_number, cells)) >= len(cells)

    def value_columns(self) -> list[int]:
        """The numeric columns that have a heading and are not part of the time."""
        named = (i for i, name in enumerate(self.header) if name and i not in self.taken)
        return [column for column in named if self.is_numeric(column)]

    def only_column(self, columns: Sequence[int], setting: str) -> int:
        """The one of `columns` that has values. With several, an error asks for `setting`."""
        columns = [column for column in columns if self.sample(column)] or columns
        if not columns:
            raise InputError(f"{self.table.path} has no column of numbers. Export one.")
        if len(columns) > 1:
            raise InputError(
                f"{self.table.path} has several columns of numbers. "
                f"Set {setting} to one of {some((self.header[i] for i in columns), 12)}."
            )
        return columns[0]


def find_shape(table: Table, time_column: str | None) -> TableShape:
    """Detect a table's header and its time: in one column, a date and a clock, or calendar parts.

    `time_column` is the heading that the user named, if any.
    """
    if not time_column and (shape := _calendar_shape(table)):
        return shape
    first, column = _first_data_row(table, time_column)
    line, header = _header_above(table, first, column)
    row = (table.head[first][1] + [""] * len(header))[: len(header)]
    timed = [i for i in range(len(header)) if _is_time(row[i], header[i], i == column)]
    if time_column:
        column = table.named_column(header, time_column, "time_column")
    else:
        column = min(timed or [column], key=lambda i: _time_column_rank(row[i], header[i]))
    clocks = [i for i in range(len(header)) if _is_clock(row[i], header[i])]
    taken = frozenset([column, *timed, *clocks])
    if not clocks or ":" in row[column].replace("00:00:00", ""):
        return TableShape(table, line, header, header[column], itemgetter(column), taken)

    def time_of(cells: list[str]) -> str:
        day, clock = re.sub(r"[T ]00:00:00", "", cells[column]), cells[clocks[0]].strip()
        return f"{day} {found[1] if (found := _CLOCK_ONLY.fullmatch(clock)) else clock + ':00'}"

    return TableShape(
        table, line, header, f"{header[column]} + {header[clocks[0]]}", time_of, taken
    )


def _calendar_shape(table: Table) -> TableShape | None:
    """The shape of a table with a column each for month, day and hour, or None for any other.

    Without a column for the year, it is a typical year.
    """
    headers = (row for row in table.head[:60] if _is_calendar_header(row[1]))
    line, header = next(headers, (0, []))
    if not header:
        return None
    columns = _calendar_columns(header)
    defaults = (str(TYPICAL_YEAR), "", "", "", "0")

    def time_of(cells: list[str]) -> str:
        parts = (
            d if i is None else cells[i].strip() for i, d in zip(columns, defaults, strict=True)
        )
        return "{}-{}-{} {}:{:0>2}".format(*parts)

    used = [column for column in columns if column is not None]
    name = " + ".join(header[column] for column in used)
    return TableShape(
        table, line, [cell.strip() for cell in header], name, time_of, frozenset(used)
    )


def _is_calendar_header(cells: list[str]) -> bool:
    has_month = any("month" in cell.lower() for cell in cells[:_CALENDAR_COLUMNS_AT_MOST])
    return has_month and None not in _calendar_columns(cells)[1:4]


def _calendar_columns(header: list[str]) -> list[int | None]:
    names = ("year", "month", "day", "hour", "minute")
    return [find_column(header[:_CALENDAR_COLUMNS_AT_MOST], [name]) for name in names]


def _first_data_row(table: Table, time_column: str | None) -> tuple[int, int]:
    """The first row that has a time in the same column as the next row, and that column."""
    most = _TIME_COLUMNS_AT_MOST
    rows = [cells[:most] + cells[-1:] * (len(cells) > most) for _, cells in table.head]
    for index, cells in enumerate(rows):
        if sum(bool(cell.strip()) for cell in cells) < 2 and index + 1 < len(rows):
            continue
        following = rows[min(index + 1, len(rows) - 1)]
        for column, (cell, below) in enumerate(zip(cells, following, strict=False)):
            above = [row[column] for row in rows[max(0, index - 3) : index] if column < len(row)]
            named = any(_names_time(name) or name.strip() == time_column for name in above)
            sure = named or _is_milan(cells) or (column == 0 and len(cell) > 7)
            if _is_time(cell, "", sure) and _is_time(below, "", sure):
                return index, column if column < most else len(table.head[index][1]) - 1
    shown = table.head[min(1, len(rows) - 1)]
    raise InputError(
        f"{table.path} has no rows with a time; line {shown[0]} has {some(shown[1])}. Give it a "
        "header, and a column of times such as 2024-06-01 14:30."
    )


def _header_above(table: Table, first: int, column: int) -> tuple[int, list[str]]:
    """The line number and headings of the header, among the three rows above the first data row."""
    line, cells = table.head[first]
    above = [row for row in table.head[max(0, first - 3) : first] if len(row[1]) > max(column, 1)]
    named = [row for row in above if _names_time(row[1][column])]
    if not named and _is_milan(cells):
        return line - 1, [*_MILAN, "internet"]
    if not above:
        raise InputError(
            f"{table.path}: line {line} starts with {quote(cells[0])} and has no header above it. "
            "Add a row that names the columns."
        )
    line, header = (named or above)[-1]
    return line, [cell.strip() for cell in header]


def _is_milan(cells: list[str]) -> bool:
    """Whether a row starts as Telecom Italia's do: square, milliseconds, country code."""
    return len(cells) >= 3 and bool(re.fullmatch(r"\d{1,5} \d{13} \d{1,5}", " ".join(cells[:3])))


def _names_time(header: str) -> bool:
    return any(_TIME_WORD.fullmatch(word) for word in words(header))


def _is_time(cell: str, header: str, sure: bool) -> bool:
    """Whether a cell is a time. A bare number also needs a time heading, or `sure`.

    Otherwise a count of bytes could pass for Unix time.
    """
    if cell.strip().replace(".", "", 1).replace(",", "", 1).isdecimal():
        return (sure or _names_time(header)) and parse_stamp(cell) is not None
    return parse_stamp(cell) is not None


def _is_clock(cell: str, header: str) -> bool:
    """Whether a cell is a time of day without a date."""
    is_hour = cell.strip().isdecimal() and words(header) in (
        ["hour"],
        ["stunde"],
        ["ora"],
        ["hora"],
    )
    return is_hour or bool(_CLOCK_ONLY.fullmatch(cell.strip()))


def _time_column_rank(cell: str, header: str) -> tuple[bool, bool, bool]:
    """A sort key for time columns. The best is a start, with a known zone and a time of day."""
    stamp = parse_stamp(cell)
    zoned = (stamp is not None and stamp.offset_s is not None) or "utc" in words(header)
    return names_end(header), not zoned, ":" not in cell


def names_end(header: str) -> bool:
    """Whether a time column's heading says that it is the end of each interval."""
    return bool({"end", "ending", "endtime", "ende", "to", "bis", "until"} & set(words(header)))
