"""Find where a table's data begins, and make one heading for each column from the rows above."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from enaam.model.errors import InputError
from enaam.scenario.notices import quote, some
from enaam.scenario.readers.tables.cells import is_number, is_unit
from enaam.scenario.readers.tables.table import Table, TextRow
from enaam.scenario.readers.tables.time_columns import calendar_columns, is_time, names_time

_MILAN = ["square_id", "time", "country_code", "sms_in", "sms_out", "call_in", "call_out"]
_TIME_COLUMNS_AT_MOST = 24
_HEADER_ROWS_AT_MOST = 5


class Header(NamedTuple):
    """The `rows` of a header, which run from `first_line` to `line`.

    `time` is a column in which the data has a time, or None if it has only calendar parts.
    """

    first_line: int
    line: int
    rows: list[list[str]]
    time: int | None

    def parts(self, column: int) -> list[str]:
        """What the rows say of a column, from the top."""
        cells = (row[column] for row in self.rows if column < len(row))
        return list(dict.fromkeys(filter(None, cells)))

    def headings(self) -> list[str]:
        """For each column, its top cell with the lower ones in brackets: `Charger (Power, W)`."""
        found = []
        for column in range(max(map(len, self.rows))):
            top, *lower = self.parts(column) or [""]
            rest = re.sub(r"[()\[\]]", "", ", ".join(lower))
            found.append(f"{top} ({rest})" if rest else top)
        return found


def find_header(table: Table, time_column: str | None) -> Header:
    """The header of a table of values over time. `time_column` is a heading that the user named."""
    start = _first_data_row(table, time_column)
    calendar = None if time_column else _calendar_header(table)
    if calendar and not (start and table.head[start[0]][0] == _line_after(table, calendar)):
        return calendar
    if start is None:
        line, cells = table.head[min(len(table.head) - 1, 30)]
        raise InputError(
            f"{table.path} has no rows with a time; line {line} has {some(cells)}. Give it a "
            "header, and a column of times such as 2024-06-01 14:30."
        )
    return _header_above(table, *start)


def _line_after(table: Table, header: Header) -> int:
    return next((line for line, _ in table.head if line > header.line), 0)


def _calendar_header(table: Table) -> Header | None:
    """The header of a table that has a column each for the parts of its dates."""
    for at, (_, cells) in enumerate(table.head[:60]):
        if columns := calendar_columns(cells):
            day = columns.get("day", columns.get("day of year", 0))
            below = table.head[at + 1 : at + 1 + _HEADER_ROWS_AT_MOST]
            data = (n for n, (_, row) in enumerate(below) if is_number("".join(row[day : day + 1])))
            if (more := next(data, None)) is not None:
                return _header(table.head[at : at + 1 + more], None)
    return None


def _first_data_row(table: Table, time_column: str | None) -> tuple[int, int] | None:
    """The first row that has a time in the same column as the next row, and that column."""
    most = _TIME_COLUMNS_AT_MOST
    rows = [cells[:most] + cells[-1:] * (len(cells) > most) for _, cells in table.head[:400]]
    for index, cells in enumerate(rows):
        following = rows[min(index + 1, len(rows) - 1)]
        is_bare = _filled(cells) < 2 and index + 1 < len(rows)
        for column, (cell, below) in enumerate(zip(cells, following, strict=False)):
            above = [r for r in rows[max(0, index - _HEADER_ROWS_AT_MOST) : index] if r[column:]]
            named = [r for r in above if names_time(r[column]) or r[column].strip() == time_column]
            # A date alone is a title, unless it is under a header and its values are empty.
            if is_bare and not any(_filled(row) > 1 for row in named):
                continue
            sure = bool(named) or _is_milan(cells) or (column == 0 and len(cell) > 7)
            if is_time(cell, "", sure) and is_time(below, "", sure):
                return index, column if column < most else len(table.head[index][1]) - 1
    return None


def _header_above(table: Table, first: int, column: int) -> Header:
    """The header among the rows above the first data row."""
    line, cells = table.head[first]
    above = table.head[max(0, first - _HEADER_ROWS_AT_MOST) : first]
    above = [row for row in above if len(row[1]) > max(column, 1)]
    widest = max((_filled(row) for _, row in above), default=0)
    named = [n for n, (_, row) in enumerate(above) if names_time(row[column])]
    named = [n for n in named if 2 * _filled(above[n][1]) >= widest or n == len(above) - 1]
    if not named and _is_milan(cells):
        return Header(line - 1, line - 1, [[*_MILAN, "internet"]], column)
    if not above:
        raise InputError(
            f"{table.path}: line {line} starts with {quote(cells[0])} and has no header above it. "
            "Add a row that names the columns."
        )
    top = named[-1] if named else len(above) - 1
    while top and _needs_row_above(above[top:], above[top - 1][1], column):
        top -= 1
        # Such a header goes on up while rows leave the time's cell empty, and fill the rest.
        while top and not above[top - 1][1][column] and _filled(above[top - 1][1]) == widest - 1:
            top -= 1
    return _header(above[top:], column)


def _needs_row_above(rows: Sequence[TextRow], upper: list[str], time: int) -> bool:
    """Whether headings tell columns apart only with the row above: they repeat, or are units."""
    names = [cell.strip() for at, cell in enumerate(rows[0][1]) if at != time and cell.strip()]
    are_units = all(map(is_unit, names)) and not set(names) <= set("AaBbJj")  # Or sites A and B.
    is_title = upper[time].strip() and not re.fullmatch(r"(?i)site|name|\W*", upper[time])
    are_weak = are_units or (len(set(names)) < len(names) and not is_title)
    return are_weak and len(upper) >= len(rows[0][1]) - 1 and _filled(upper[time + 1 :]) > 0


def _header(rows: Sequence[TextRow], time: int | None) -> Header:
    top, *lower = ([cell.strip() for cell in cells] for _, cells in rows)
    # Under the headings, a number belongs to a row of totals, and dashes to a rule.
    lower = [row for row in lower if not any(map(is_number, row[1:]))]
    lower = [[cell if cell.strip("-=_ ") else "" for cell in row] for row in lower]
    if lower:  # A merged cell stands over all columns up to the next.
        top += [""] * (len(lower[0]) - len(top))
        for at in range((time or 0) + 2, len(top)):
            top[at] = top[at] or (top[at - 1] if "".join(lower[0][at : at + 1]) else "")
    return Header(rows[0][0], rows[-1][0], [top, *lower], time)


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_milan(cells: list[str]) -> bool:
    """Whether a row starts as Telecom Italia's do: square, milliseconds, country code."""
    return len(cells) >= 3 and bool(re.fullmatch(r"\d{1,5} \d{13} \d{1,5}", " ".join(cells[:3])))
