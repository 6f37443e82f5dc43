"""Turn a table whose times run across, as in a pivot table, into one with a row for each time."""

from collections.abc import Iterator

from enaam.scenario.readers.tables.cells import is_missing, is_number, is_quantity
from enaam.scenario.readers.tables.table import Table, TextRow
from enaam.scenario.readers.tables.time_columns import is_clock, is_numbered, is_time
from enaam.scenario.readers.tables.times import parse_stamp
from enaam.scenario.readers.tables.units import bracketed

_FEWEST_TIMES = 6
_LABELS_AT_MOST = 12
_TOTALS = ("total", "grand total", "sum", "mean", "average", "max", "min")


def unpivoted(table: Table) -> Table:
    """The table with its times running down. One that has them so is returned as it is.

    The headings may be whole times, or else the hours of a day with a row for each date.
    """
    for (line, header), (_, below) in zip(table.head[:30], table.head[1:], strict=False):
        if columns := _times_across(header, below):
            return _stacked(table, line, header, columns)
    return table


def _times_across(header: list[str], below: list[str]) -> list[int]:
    """The columns whose headings are times, if the row below has their values."""
    if len(header) <= _FEWEST_TIMES or not is_quantity(next(filter(None, below[::-1]), "")):
        return []
    labels = [parse_stamp(cell) for cell in below[:_LABELS_AT_MOST] if not is_number(cell)]
    has_date = any(stamp and not stamp.second for stamp in labels)
    tests = [lambda cell: is_time(cell, "", False), *[is_clock, is_numbered] * has_date]
    for test in tests:
        if not any(map(test, header[: _LABELS_AT_MOST + 1])):
            continue
        columns = [at for at, cell in enumerate(header) if test(cell)]
        values = [cell for at in columns[:50] for cell in below[at : at + 1]]
        if test is is_numbered and not _are_hours([header[at] for at in columns]):
            continue
        if len(columns) >= _FEWEST_TIMES and all(is_quantity(v) or is_missing(v) for v in values):
            return columns
    return []


def _are_hours(headings: list[str]) -> bool:
    """Whether headings count through a day. Other numbers are more likely the names of sites."""
    numbers = [int("".join(filter(str.isdecimal, name.removesuffix(".0")))) for name in headings]
    counts = numbers in (list(range(first, first + len(numbers))) for first in (0, 1))
    return counts and len(numbers) in (24, 25, 48, 50, 96, 100)


def _stacked(table: Table, line: int, header: list[str], columns: list[int]) -> Table:
    labels = range(columns[0])
    first = header[columns[0]]
    if not is_time(first, "", False) and _has_clock(table, line, labels):
        return table
    unit = next(filter(None, (bracketed(header[at]) for at in labels)), "")
    names = [header[at].strip() or f"column {at + 1}" for at in labels]
    names += [
        "time" if is_time(first, "", False) else "period",
        f"value ({unit})" if unit else "value",
    ]

    def rows() -> Iterator[TextRow]:
        for number, cells in table.rows():
            if number <= line:
                yield number, names if number == line else cells
            elif cells[0].strip().lower() not in _TOTALS and cells != header:
                cells = cells + [""] * len(header)
                for at in columns:
                    if not is_missing(cells[at]):
                        yield number, [*cells[: columns[0]], header[at], cells[at]]

    return table.with_rows(rows)


def _has_clock(table: Table, line: int, labels: range) -> bool:
    """Whether the rows tell their own time of day, so that the headings do not."""
    cells = [cell for number, row in table.head if number > line for cell in row[: len(labels)]]
    stamps = (parse_stamp(cell) for cell in cells if not is_number(cell))
    return any(map(is_clock, cells)) or any(stamp and stamp.second for stamp in stamps)
