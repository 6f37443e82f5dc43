"""The user's own load profiles: a table of one day, with a column for each profile."""

import math
import re
from itertools import islice
from pathlib import Path

import numpy as np

from enaam.lab.studies.paper.day import MAX_PROFILES, Profiles, on_slots
from enaam.model.errors import InputError
from enaam.scenario.keys import FileKeys
from enaam.scenario.notices import Findings, quote
from enaam.scenario.readers.tables.cells import Numbers, bare_key, is_number
from enaam.scenario.readers.tables.table import TextRow, open_table

_ROWS = (24, 48, 72, 96, 144, 288, 1440)
_TIME_HEADERS = {"index", "hour", "time", "slot", "minute"}
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(:00)?")


def read_profiles(path: Path) -> Profiles:
    """Read load profiles from a table, or raise `InputError`.

    The header and a first column that counts the rows or tells the time are both optional.
    """
    table = open_table(path, FileKeys(), Findings())
    rows = list(islice(table.rows(), _ROWS[-1] + 3))
    rows = [(line, _trimmed(cells)) for line, cells in rows if not cells[0].startswith("sep=")]
    header = rows.pop(0)[1] if rows and _is_header(rows[0][1]) else []
    if len(rows) not in _ROWS:
        count = f"over {_ROWS[-1]}" if len(rows) > _ROWS[-1] else len(rows)
        raise InputError(
            f"{path} has {count} rows of values. Give one day from midnight in "
            f"{', '.join(map(str, _ROWS))} rows, or pass a traffic file without --profiles."
        )
    numbers = table.numbers(cell for _, cells in rows for cell in cells)
    timed = _has_times(path, header, rows, numbers)
    width = max(len(header), *(len(cells) for _, cells in rows))
    if not 1 <= width - timed <= MAX_PROFILES:
        raise InputError(
            f"{path} has {width - timed} profiles. Give 1 to {MAX_PROFILES}, a column each."
        )
    values = [[_load(path, row, column, numbers) for column in range(timed, width)] for row in rows]
    return Profiles(on_slots(np.array(values)), f"the columns of {quote(path.name)}")


def _trimmed(cells: list[str]) -> list[str]:
    last = max(column for column, cell in enumerate(cells) if cell.strip())
    return [cell.strip() for cell in cells[: last + 1]]


def _is_header(cells: list[str]) -> bool:
    return not (is_number(cells[0]) or _CLOCK.fullmatch(cells[0]))


def _has_times(path: Path, header: list[str], rows: list[TextRow], numbers: Numbers) -> bool:
    """Whether the first column is one of times, which must then start the day and rise evenly."""
    times = np.array([_time(cells[0], numbers) for _, cells in rows])
    named = bool(header) and bare_key(header[0]) in _TIME_HEADERS
    counts = times[0] <= 1 and times[-1] >= 23
    if not (named or counts or _CLOCK.fullmatch(rows[0][1][0])):
        return False
    steps = np.diff(times)
    step = float(np.median(np.nan_to_num(steps)))
    even = [0 <= times[0] <= max(step, 1), *((steps > 0) & np.isclose(steps, step, rtol=0.1))]
    if not all(even):
        line, cells = rows[even.index(False)]
        raise InputError(
            f"{path}, line {line}: {quote(cells[0])} is out of step. Space the rows evenly over "
            "one day, in order from midnight."
        )
    return True


def _time(cell: str, numbers: Numbers) -> float:
    if clock := _CLOCK.fullmatch(cell):
        return int(clock[1]) + int(clock[2]) / 60
    return _number(cell, numbers)


def _number(cell: str, numbers: Numbers) -> float:
    try:
        return numbers.read(cell) / (100 if "%" in cell else 1)
    except ValueError:
        return math.nan


def _load(path: Path, row: TextRow, column: int, numbers: Numbers) -> float:
    line, cells = row
    cell = cells[column] if column < len(cells) else ""
    if not 0 <= (load := _number(cell, numbers)) <= 1:
        raise InputError(
            f"{path}, line {line}, column {column + 1}: {quote(cell)} is not a load. "
            "Write a share of full load from 0 to 1, such as 0.35 or 35%."
        )
    return load
