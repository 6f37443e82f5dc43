"""The layout of a table of values over time: its headings, its time and its columns of values."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property
from itertools import islice

from enaam.model.errors import InputError
from enaam.scenario.keys import SeriesKeys
from enaam.scenario.notices import quote, some
from enaam.scenario.readers.tables.cells import (
    bare_key,
    find_column,
    is_missing,
    is_quantity,
    is_unit,
    key,
    unit_in_cell,
)
from enaam.scenario.readers.tables.header import Header, find_header
from enaam.scenario.readers.tables.pivot import unpivoted
from enaam.scenario.readers.tables.table import Table
from enaam.scenario.readers.tables.time_columns import from_calendar, from_stamps
from enaam.scenario.readers.tables.times import NUMBER_MARK
from enaam.scenario.readers.tables.zones import zone_in_header, zone_in_preamble

_NAMES_ZONE = re.compile(r"timezone|tz$|zeitzone|fuseau|zonahoraria|fusoorario|utcoffset$")
MAX_LABELS = 20_000
_UNIT_COLUMNS = ("unit", "units", "uom", "unitofmeasurement", "einheit", "unite", "unita")


@dataclass(frozen=True)
class TableShape:
    """The layout of a table of values over time: its header, and where each row's time is.

    `time_of` gives a row's time as text. `taken` is every column that has a date or a time. `zone`
    is the one that the file states, if any.
    """

    table: Table
    header_rows: Header
    header: list[str]
    time_header: str
    time_of: Callable[[list[str]], str]
    taken: frozenset[int]
    zone: tzinfo | None = None

    @property
    def preamble(self) -> list[list[str]]:
        """The rows above the header."""
        return [cells for line, cells in self.table.head if line < self.header_rows.first_line]

    @cached_property
    def unit_column(self) -> int | None:
        """The column that gives each row's unit, if there is one."""
        column = find_column(self.header, _UNIT_COLUMNS)
        # A unit may also be a device, whose name is no unit of measure.
        first = "" if column is None else "".join(self.sample(column)[:1])
        return column if is_unit(first) or re.search(r"(?i)wh|/|per|erl", first) else None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The rows under the header, with their line numbers, and none shorter than the header."""
        return _padded(self.table, self.header_rows.line, len(self.header))

    def sample(self, column: int) -> list[str]:
        """A column's cells in the first rows under the header, without the missing ones."""
        rows = (cells for line, cells in self.table.head if line > self.header_rows.line)
        return [row[column] for row in rows if column < len(row) and not is_missing(row[column])]

    def labels(self, columns: Sequence[int], most_rows: int | None = None) -> list[list[str]]:
        """The different cells of each column, up to `MAX_LABELS`, in order of appearance."""
        found: list[dict[str, None]] = [{} for _ in columns]
        for _, cells in islice(self.rows(), most_rows):
            for column, seen in zip(columns, found, strict=True):
                if len(seen) < MAX_LABELS:
                    seen[cells[column].strip()] = None
        return [
            [c for c in seen if c and c != self.header[i]]
            for i, seen in zip(columns, found, strict=True)
        ]

    def heading(self, column: int) -> str:
        """A column's heading, with any unit that its cells or a column of units state."""
        unit = unit_in_cell(next(iter(self.sample(column)), ""))
        if not unit and self.unit_column is not None:
            unit = next(iter(self.sample(self.unit_column)), "").strip()
        return f"{self.header[column]} ({unit})" if unit else self.header[column]

    def is_numeric(self, column: int) -> bool:
        """Whether at least half of a column's first cells are numbers.

        A column that is empty at first counts, since its values may come later.
        """
        cells = self.sample(column)[:7]
        return 2 * sum(map(is_quantity, cells)) >= len(cells)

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

    def columns_named(self, name: str, setting: str) -> list[int]:
        """The columns that the key `setting` names, by their heading or by one row of it."""
        return _columns_named(self.table, self.header_rows, name, setting)

    def named_column(self, name: str, setting: str) -> int:
        """The one column that the key `setting` names. An `InputError` if there is no such one."""
        return self.only_column(self.columns_named(name, setting), setting)

    def where(self, column: int, keep: Callable[[str], object]) -> "TableShape":
        """The same with only the rows whose cell in `column` passes `keep`."""
        table, last = self.table, self.header_rows.line

        def rows() -> Iterator[tuple[int, list[str]]]:
            for line, cells in table.rows():
                if line <= last or keep("".join(cells[column : column + 1]).strip()):
                    yield line, cells

        return replace(self, table=table.with_rows(rows))


def find_shape(table: Table, keys: SeriesKeys) -> TableShape:
    """Detect a table's header and its time, and keep the rows that the key `where` asks for."""
    table = unpivoted(table)
    header = find_header(table, keys.time_column)
    headings = header.headings()

    def rows() -> Iterator[list[str]]:
        return (cells for _, cells in _padded(table, header.line, len(headings)))

    if header.time is None:
        time = from_calendar(headings, next(rows()))
    else:
        named = keys.time_column and _columns_named(table, header, keys.time_column, "time_column")
        time = from_stamps(headings, rows, header.time, named[0] if named else None)
    shape = TableShape(table, header, headings, *time)
    shape = replace(shape, zone=zone_in_header(time.heading) or zone_in_preamble(shape.preamble))
    shape = _with_zone_column(shape)
    for condition in keys.where or ():
        name, _, value = (part.strip() for part in condition.partition("="))
        shape = _having(shape, shape.named_column(name, "where"), value)
    return shape


def _with_zone_column(shape: TableShape) -> TableShape:
    """The shape with the zone that a column states, for all rows or for each."""
    named = (at for at, name in enumerate(shape.header) if _NAMES_ZONE.match(key(name)))
    if (column := next(named, None)) is None:
        return shape
    (labels,), time_of = shape.labels([column]), shape.time_of
    if len(labels) == 1 or NUMBER_MARK in time_of(next(shape.rows())[1]):
        return replace(shape, zone=zone_in_header("/".join(labels)) or shape.zone)
    return replace(shape, time_of=lambda cells: f"{time_of(cells)} {cells[column]}".strip())


def _having(shape: TableShape, column: int, value: str) -> TableShape:
    kept = shape.where(column, lambda cell: cell.casefold() == value.casefold())
    if not kept.sample(column):
        raise InputError(
            f"{shape.table.path}: no row has {quote(value)} under {quote(shape.header[column])}. "
            f"Set `where` to one of {some(shape.labels([column])[0], 12)}."
        )
    return kept


def _padded(table: Table, line: int, width: int) -> Iterator[tuple[int, list[str]]]:
    for number, cells in table.after(line):
        yield number, cells if len(cells) >= width else cells + [""] * (width - len(cells))


def _columns_named(table: Table, header: Header, name: str, setting: str) -> list[int]:
    headings, wanted = header.headings(), key(name)
    # Of two columns with the very same heading, nothing could name the second.
    firsts: dict[str, int] = {}
    for column, heading in enumerate(headings):
        firsts.setdefault(heading, column)
    tests: list[Callable[[int], bool]] = [
        lambda at: headings[at] == name,
        lambda at: key(headings[at]) == wanted,
        lambda at: wanted in map(key, header.parts(at)),
        lambda at: bare_key(headings[at]) == wanted,
    ]
    for test in tests:
        if found := list(filter(test, firsts.values())):
            return found if len(header.rows) > 1 else found[:1]
    raise InputError(
        f"{table.path} has no column {quote(name)}. Set `{setting}` to one of {some(headings, 12)}."
    )
