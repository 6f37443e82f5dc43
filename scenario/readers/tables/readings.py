"""Stream the rows of a table into arrays, keeping only the columns and sites that are wanted."""

import re
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from enaam.model.errors import InputError
from enaam.scenario.ids import clean_name
from enaam.scenario.notices import Findings, quote, some
from enaam.scenario.readers.tables.cells import Numbers, bare_key, is_quantity, unit_in_cell
from enaam.scenario.readers.tables.shape import TableShape
from enaam.scenario.readers.tables.times import Stamp, parse_stamp
from enaam.scenario.readers.tables.units import parse_unit
from enaam.scenario.series import MAX_CELLS, Array

Indices = NDArray[np.int64]
MAX_ROWS = 20_000_000
MAX_TIMES = 1_100_000
_MAX_BAD_ROWS = 5
_SUMMARY = re.compile(r"#|(grand )?totals?\b|(sum|summe|gesamt|average|mean|totale)\b", re.I)


@dataclass(frozen=True)
class TableValues:
    """The parsed rows of one file, in the file's order. `values` has shape (rows, columns).

    `line`, `time`, `site` and `part` have an item for each row. `time` indexes the distinct
    `stamps` and their `texts`, and `site` indexes `sites`. A wide table has one site, with no name,
    and many `columns`. A long one has one column. `part` tells rows of one site and time apart,
    as a cell does. If `parts_add`, as for country codes, they add up without a rule. `used`
    is the table's columns of sites and values.
    """

    shape: TableShape
    used: frozenset[int]
    stamps: list[Stamp]
    texts: list[str]
    sites: list[str]
    columns: list[str]
    line: Indices
    time: Indices
    site: Indices
    values: Array
    part: Indices | None = None
    parts_add: bool = False

    @property
    def path(self) -> Path:
        """The file."""
        return self.shape.table.path

    def place(self, row: int) -> str:
        """The file and line of a row, for a message."""
        return f"{self.path}, line {self.line[row]}"


@dataclass
class _Times:
    """A file's distinct time stamps, so that each text is parsed only once."""

    path: Path
    index: dict[str, int] = field(default_factory=dict)
    stamps: list[Stamp] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    def add(self, text: str) -> int:
        """Parse a new text and return its index in `stamps`, or -1 if it is not a time."""
        if len(self.index) >= MAX_TIMES:
            raise _too_many(self.path, f"{MAX_TIMES:,} different times")
        stamp = parse_stamp(text)
        self.index[text] = len(self.stamps) if stamp else -1
        if stamp:
            self.stamps.append(stamp)
            self.texts.append(text.strip())
        return self.index[text]


def read_rows(
    shape: TableShape,
    columns: Sequence[int],
    findings: Findings,
    site_column: int | None = None,
    site_in: Callable[[str], str | None] = str,
    part_columns: Sequence[int] = (),
) -> TableValues:
    """Parse the time and the numbers in `columns` of every row under the header.

    A long table has a `site_column`. `site_in` gives the site for a cell of it, or None for a row
    to leave out. Bad rows end in an `InputError`, once a few of them have been collected.
    """
    path, width = shape.table.path, len(shape.header)
    numbers = shape.table.numbers(cell for column in columns for cell in shape.sample(column))
    units = [unit_in_cell(next(iter(shape.sample(column)), "")) for column in columns]
    parsers, has_units = [replace(numbers, unit=unit) for unit in units], any(units)
    first_unit = "" if shape.unit_column is None else shape.sample(shape.unit_column)[0].strip()
    times, bad = _Times(path), Findings()
    site_of: dict[str, int] = {}
    sites: dict[str, int] = {}
    parts: dict[object, int] = {}
    part_in = itemgetter(*part_columns) if part_columns else None
    indices, values = array("i"), array("d")
    for line, cells in shape.rows():
        text = shape.time_of(cells)
        time = times.index[text] if text in times.index else times.add(text)
        site = 0
        if site_column is not None and time >= 0:
            if (label := cells[site_column]) not in site_of:
                name = site_in(clean_name(label))
                site_of[label] = sites.setdefault(name, len(sites)) if name else -1
            if (site := site_of[label]) < 0:
                continue
        if time < 0 and _is_another_header(shape, cells, columns):
            findings.notices.append(f"{path.name}: left out another table, from line {line} on.")
            break
        try:
            if (time < 0 or len(cells) > width) and _is_skipped(shape, cells, columns, time):
                continue
            texts = [cells[column] for column in columns]
            row = [*map(Numbers.read, parsers, texts)] if has_units else numbers.read_all(texts)
            if shape.unit_column is not None and not has_units:
                factor = _factor(cells[shape.unit_column].strip(), first_unit)
                row = [value * factor for value in row]
            values.extend(row)
        except ValueError as error:
            place = f"{path}, line {line}{_bad_column(shape, cells, columns, parsers)}"
            bad.problems.append(f"{place}: {error}.")
            if len(bad.problems) == _MAX_BAD_ROWS:
                break
            continue
        part = parts.setdefault(part_in(cells), len(parts)) if part_in else 0
        indices.extend((line, time, site, part))
        if len(values) > MAX_CELLS or len(indices) > 4 * MAX_ROWS:
            raise _too_many(path, f"{MAX_ROWS:,} rows or {MAX_CELLS:,} values")
    if bad.problems:
        findings.problems += bad.problems[:-1]
        raise InputError(bad.problems[-1])
    report_unused(path, [label for label, site in site_of.items() if site < 0], findings)
    line_of, time_of, site_index, part_of = np.asarray(indices).reshape(-1, 4).T
    return TableValues(
        shape,
        frozenset(at for at in (*columns, site_column) if at is not None),
        times.stamps,
        times.texts,
        [""] if site_column is None else list(sites),
        [shape.header[column] for column in columns],
        line_of,
        time_of,
        site_index,
        np.asarray(values).reshape(-1, len(columns)),
        part_of if part_in else None,
    )


def report_unused(path: Path, names: Sequence[str], findings: Findings) -> None:
    """Add a notice that these sites of a file were left out, since the site list lacks them."""
    if names:
        findings.notices.append(f"{path.name}: left out {some(names)}, which the sites file lacks.")


def _factor(unit: str, first: str) -> float:
    """What turns a row's unit into the first row's."""
    if unit.lower() in (first.lower(), ""):
        return 1.0
    own, wanted = parse_unit(unit), parse_unit(first)
    if own and wanted and own.name == wanted.name:
        return own.factor / wanted.factor
    raise ValueError(f"its unit is {quote(unit)}, and not {quote(first)}. Pick rows with `where`")


def _is_another_header(shape: TableShape, cells: list[str], columns: Sequence[int]) -> bool:
    """Whether a row begins a table of other things, as the daily one after Open-Meteo's hourly."""
    top, time = shape.header_rows.rows[0], shape.header_rows.time or 0
    if len(shape.header_rows.rows) > 1 or not cells[time] or cells[time].strip() != top[time]:
        return False
    return any(bare_key(cells[at]) != bare_key(top[at]) for at in columns)


def _is_skipped(shape: TableShape, cells: list[str], columns: Sequence[int], time: int) -> bool:
    """Whether a row is a footer, a total or a repeated header. A bad data row is a `ValueError`."""
    if time >= 0:
        if any(cell.strip() for cell in cells[len(shape.header) :]):
            raise ValueError("it has more cells than the header. Quote numbers that hold a comma")
        return False
    if (
        [cell.strip() for cell in cells] in shape.header_rows.rows
        or any(_SUMMARY.match(cell.strip()) for cell in cells[:3])
        or not any(is_quantity(cells[column]) for column in columns)
    ):
        return True
    raise ValueError(f"{quote(shape.time_of(cells))} is not a time. Write it as 2024-06-01 14:30")


def _bad_column(
    shape: TableShape, cells: list[str], columns: Sequence[int], parsers: Sequence[Numbers]
) -> str:
    for column, numbers in zip(columns, parsers, strict=True):
        try:
            numbers.read(cells[column])
        except ValueError:
            return f", column {quote(shape.header[column])}"
    return ""


def _too_many(path: Path, limit: str) -> InputError:
    return InputError(f"{path} has more than the limit of {limit}. Export fewer sites or days.")
