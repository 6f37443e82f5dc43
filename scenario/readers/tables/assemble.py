"""From readings to one series: repeated rows, several files, and gaps."""

import glob
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.notices import count, quote
from enaam.scenario.readers.tables import logs
from enaam.scenario.readers.tables.cells import key, spaced
from enaam.scenario.readers.tables.clock import Grid, Source, place_rows
from enaam.scenario.readers.tables.readings import Indices, TableValues
from enaam.scenario.readers.tables.repeats import RULES, refuse_mixed_series, without_repeats
from enaam.scenario.series import DAY_S, MAX_CELLS, Array, Series, local

MAX_FILES = 20_000
MAX_FILLED_SHARE = 0.1
_MAX_VALUE = 1e30
# An uneven log becomes rows of this length.
_LOG_ROW_S = 300.0
_COLUMNS_TRIED = 20
_NAMES_COUNTER = re.compile(
    r"counter|cumul|accum|lifetime|octets|z.hler|to date|since|\btoday|\bdaily|\btotal", re.I
)


def find_files(folder: Path, patterns: Sequence[str]) -> list[Path]:
    """The distinct files that `patterns` name, relative to `folder`.

    Each pattern is a file, a folder of files, or a name with `*`.
    """
    found: list[Path] = []
    for pattern in patterns:
        path = folder / pattern
        if "*" in pattern:
            names = glob.glob(glob.escape(pattern).replace("[*]", "*"), root_dir=folder)  # noqa: PTH207
            matches = sorted(folder / name for name in names)
        elif path.is_dir():
            matches = sorted(p for p in path.iterdir() if p.is_file() and p.name[0] != ".")
        else:
            matches = [path]
        if not matches:
            raise InputError(f"{path} matches no file. Check the name and the folder.")
        found += matches
    if len(found) > MAX_FILES:
        raise InputError(f"{folder}: over {MAX_FILES:,} files match, the limit. Name fewer.")
    return list(dict.fromkeys(found))


def assemble(readings: TableValues, source: Source) -> Series:
    """One file's readings as an evenly spaced series, with repeats resolved and parts summed.

    The series has a column for each site of a long table, or each column of a wide one. A counter
    becomes what it gained in each row.
    """
    is_log = source.keys.changes_only
    if is_log is None:  # Home Assistant writes a row only when a state changes.
        is_log = {"entityid", "lastchanged"} <= set(map(key, readings.shape.header))
    readings = _with_values(readings, keeps_gaps=is_log and len(readings.columns) == 1)
    grid = place_rows(readings, source, is_log)
    sites, width = len(readings.sites), len(readings.columns)
    names = tuple(readings.columns if readings.sites == [""] else readings.sites)
    if grid.uneven:
        return _from_log(readings, grid, names, source, is_log)
    rows = int(grid.row.max()) + 1
    _check_size(readings.path, rows, sites * width, grid.start_s, grid.row_s)
    cells, values = _summed(readings, grid, source)
    table = np.full((rows * sites, width), np.nan)
    table[cells] = values
    series = Series(grid.start_s, grid.row_s, names, table.reshape(rows, -1))
    edges_s = np.append(series.starts_s, series.end_s)
    columns = [(edges_s[1:] if grid.ends else edges_s[:-1], each) for each in series.values.T]
    if _are_counters(readings, columns, source):
        longest_s = 60 * source.keys.max_gap_minutes + series.row_s
        gains = np.column_stack([logs.counted(*each, edges_s, longest_s) for each in columns])
        return replace(series, values=gains)
    most_rows, gappy = int(3600 // series.row_s), np.isnan(series.values).any(axis=0)
    spread = [
        logs.spread_coarse_rows(series.values[:, at], most_rows, grid.ends, source.adds_up)
        for at in (np.flatnonzero(gappy) if most_rows > 1 else ())
    ]
    if any(spread):
        source.findings.facts.append(f"{readings.path.name}: some of its rows are longer")
    return series


def _summed(readings: TableValues, grid: Grid, source: Source) -> tuple[Indices, Array]:
    """The values of each row and site, with the number `row * sites + site` of each, in order."""
    cells = grid.row * len(readings.sites) + readings.site
    if readings.part is None or not readings.parts_add:
        return without_repeats(readings, cells, source)
    parts = int(readings.part.max()) + 1
    cells, values = without_repeats(readings, cells * parts + readings.part, source)
    cells, first = np.unique(cells // parts, return_index=True)
    return cells, np.add.reduceat(values, first)


def _from_log(
    readings: TableValues, grid: Grid, names: tuple[str, ...], source: Source, changes_only: bool
) -> Series:
    """The series of a log with uneven times, whose levels each hold until the next."""
    refuse_mixed_series(readings, source)
    cells, values = _summed(readings, grid, source)
    rows, sites = np.divmod(cells, len(readings.sites))
    times_s, order = grid.start_s + grid.row_s * rows, np.argsort(sites, kind="stable")
    start_s = grid.start_s // _LOG_ROW_S * _LOG_ROW_S
    # A last change says nothing of how long it held. It is taken to last out its hour.
    end_s = (times_s[-1] // 3600 + 1) * 3600 if changes_only else times_s[-1] + _LOG_ROW_S
    length = int((end_s - start_s) // _LOG_ROW_S)
    _check_size(readings.path, length, len(names), start_s, _LOG_ROW_S)
    edges_s = start_s + _LOG_ROW_S * np.arange(length + 1)
    of_sites = np.split(order, np.searchsorted(sites[order], range(1, len(readings.sites))))
    columns = [(times_s[own], each) for own in of_sites for each in values[own].T]
    if len(readings.columns) > 1:  # An empty cell is then a column's turn to be silent.
        columns = [(at_s[~np.isnan(each)], each[~np.isnan(each)]) for at_s, each in columns]
    spacing_s = np.diff(max((at_s for at_s, _ in columns), key=len))
    usual_s = min(float(np.median(spacing_s)), 3600.0) if spacing_s.size else _LOG_ROW_S
    longest_s = 60 * source.keys.max_gap_minutes + usual_s
    if _are_counters(readings, columns, source):
        made = [logs.counted(*each, edges_s, longest_s) for each in columns]
    elif source.adds_up:
        raise InputError(
            f"{grid.uneven}. Amounts for each row need evenly spaced rows. If the values are "
            f"levels, such as power or a rate, set {source.table}.unit."
        )
    else:
        # A price stands until the next one. A measurement that is not renewed is a gap.
        longest_s = math.inf if changes_only else DAY_S if source.table == "prices" else longest_s
        made = [logs.held(*each, edges_s, longest_s) for each in columns]
        source.findings.notices.append(
            f"{readings.path.name}: its times are uneven, so each value holds until the next."
        )
    return Series(start_s, _LOG_ROW_S, names, np.column_stack(made))


def _are_counters(
    readings: TableValues, columns: Sequence[tuple[Array, Array]], source: Source
) -> bool:
    """Whether the columns are counters, by the key `counter` or else by how they rise."""
    stated, name = getattr(source.keys, "counter", False), readings.path.name
    if stated and not source.adds_up:
        raise InputError(
            f"{readings.path}: {source.table}.counter is for amounts, such as kWh or bytes. "
            f"Remove it, or set {source.table}.unit."
        )
    if stated is not None or not source.adds_up:
        return bool(stated)
    tried = [each for each in columns[:_COLUMNS_TRIED] if np.nan_to_num(each[1]).any()]
    rising = [values for times_s, values in tried if logs.only_rises(times_s, values)]
    if 2 * len(rising) <= len(tried):
        return False
    # Traffic that grows by the same amount each row is more likely made up than counted.
    is_named = source.table == "solar" or _NAMES_COUNTER.search(spaced(readings.columns[0]))
    if not is_named and all(map(logs.is_ramp, rising)):
        source.findings.notices.append(
            f"{name}: its values only rise. If they are a counter, set "
            f"{source.table}.counter = true."
        )
        return False
    source.findings.notices.append(
        f"{name}: its values only rise, so they are read as a counter, and each row gets its gain. "
        f"If they are no counter, set {source.table}.counter = false."
    )
    return True


def _with_values(readings: TableValues, keeps_gaps: bool) -> TableValues:
    """The readings without rows that have no value. In a table with parts, those count as zero."""
    values = readings.values
    if len(huge := np.flatnonzero(((values > _MAX_VALUE) | (values < -_MAX_VALUE)).any(axis=1))):
        raise InputError(f"{readings.place(huge[0])} has an infinite or huge value. Correct it.")
    kept = ~np.isnan(values).all(axis=1)
    if not kept.any():
        raise InputError(f"{readings.path} has no values to use. Export it again.")
    if readings.parts_add:
        return replace(readings, values=np.nan_to_num(values))
    if kept.all() or keeps_gaps:
        return readings
    line, time, site = readings.line[kept], readings.time[kept], readings.site[kept]
    part = None if readings.part is None else readings.part[kept]
    return replace(readings, line=line, time=time, site=site, part=part, values=values[kept])


def _check_size(path: Path, rows: int, columns: int, start_s: float, row_s: float) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{path} spans {local(start_s, 'UTC')} to {local(start_s + rows * row_s, 'UTC')}, "
            f"which needs more than the limit of {MAX_CELLS:,} values. "
            "Export less, or correct a stray date."
        )


def merge(parts: Sequence[tuple[Path, Series]], source: Source) -> Series:
    """The series of several files as one. They may cover other sites, other days, or both.

    Where they overlap, their values must agree unless the `repeats` key gives a rule.
    """
    if len(parts) == 1:
        return parts[0][1]
    parts = _on_one_grid(parts, source)
    first_path, row_s = parts[0][0], parts[0][1].row_s
    start_s = min(part.start_s for _, part in parts)
    rows = round((max(part.end_s for _, part in parts) - start_s) / row_s)
    names = {name: i for i, name in enumerate(dict.fromkeys(n for _, p in parts for n in p.names))}
    _check_size(first_path, rows, len(names), start_s, row_s)
    values, counts = np.zeros((rows, len(names))), np.zeros((rows, len(names)), dtype=np.int16)
    rule = source.keys.repeats
    for path, part in parts:
        at = round((part.start_s - start_s) / row_s)
        block = slice(at, at + len(part.values)), [names[name] for name in part.names]
        old, new, has_new = values[block], part.values, ~np.isnan(part.values)
        both = has_new & (counts[block] > 0)
        if rule is None and len(differ := np.argwhere(both & (old != new))):
            raise InputError(
                f"{path} gives {quote(part.names[differ[0][1]])} at "
                f"{local(part.start_s + differ[0][0] * row_s, 'UTC')} another value than an "
                f"earlier file. Set {source.table}.repeats to {RULES}."
            )
        # Files for different cells cover the same times. Equal values in an overlap are a repeat.
        if rule == "sum" and both.any() and (has_new & ~both).any() and (old == new)[both].all():
            source.findings.notices.append(f"{path.name} repeats an earlier file in part.")
            has_new, both = has_new & ~both, both & False
        merged = {"sum": old + new, "mean": old + new, "max": np.fmax(old, new), "first": old}
        values[block] = np.where(both, merged.get(rule or "", new), np.where(has_new, new, old))
        counts[block] += has_new
    values /= np.maximum(counts, 1) if rule == "mean" else 1
    return Series(start_s, row_s, tuple(names), np.where(counts, values, np.nan))


def _on_one_grid(parts: Sequence[tuple[Path, Series]], source: Source) -> list[tuple[Path, Series]]:
    """The series with rows of the shortest length among them. Amounts are shared out evenly."""
    shortest_path, shortest = min(parts, key=lambda pair: pair[1].row_s)
    row_s, found = shortest.row_s, []
    for path, part in parts:
        if part.row_s % row_s or (part.start_s - shortest.start_s) % row_s:
            raise InputError(
                f"{path} has rows of {part.row_s / 60:g} minutes that do not line up with the "
                f"{row_s / 60:g} minutes of {shortest_path.name}. Export both alike."
            )
        if (split := round(part.row_s / row_s)) > 1:
            _check_size(path, len(part.values) * split, len(part.names), part.start_s, row_s)
            values = np.repeat(part.values / split**source.adds_up, split, axis=0)
            part = replace(part, row_s=row_s, values=values)
        found.append((path, part))
    return found


def fill_gaps(series: Series, label: str, source: Source, strict: bool = True) -> Series:
    """Fill each gap of up to `max_gap_minutes` in place, and return the series.

    A gap takes the value before it, so that no later value leaks into the past. If `strict`,
    filling over `MAX_FILLED_SHARE` of the values is an error, unless the user set that key.
    """
    values, most = series.values, source.keys.max_gap_minutes * 60 // series.row_s
    missing = np.isnan(values)
    filled = left = 0
    for column in np.flatnonzero(missing.any(axis=0)):
        known, gaps = np.flatnonzero(~missing[:, column]), np.flatnonzero(missing[:, column])
        after = np.searchsorted(known, gaps)
        inside = (after > 0) & (after < len(known))
        gaps, before = gaps[inside], known[after[inside] - 1]
        short = known[after[inside]] - before - 1 <= most
        values[gaps[short], column] = values[before[short], column]
        filled += int(short.sum())
        left += int(missing[:, column].sum() - short.sum())
    share = filled / max(values.size - left, 200)  # The floor lets a small file have a few gaps.
    if (
        strict
        and share > MAX_FILLED_SHARE
        and "max_gap_minutes" not in source.keys.model_fields_set
    ):
        raise InputError(
            f"{label} has too many gaps to control on: {missing.mean():.0%} of its values are "
            f"missing. Export complete rows. If it has a row only for each change, set "
            f"{source.table}.changes_only = true. With {source.table}.max_gap_minutes set, each "
            "gap repeats the value before it, which is only a guess."
        )
    minutes = f"{source.keys.max_gap_minutes:g} minutes"
    if filled:
        source.findings.notices.append(
            f"{label}: filled {count(filled, 'missing value')}, in gaps of up to {minutes}, "
            "with the value before."
        )
    if left:
        source.findings.notices.append(
            f"{label}: it lacks {count(left, 'value')} at its ends or in gaps of over {minutes}. "
            "Such gaps stay empty."
        )
    if not filled and not left:
        source.findings.facts.append(f"{label}: no gaps")
    return series


def label_of(paths: Sequence[Path]) -> str:
    """A short name for some files in a message, as in `a.csv and 2 more`."""
    return paths[0].name + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")


def span(series: Series, timezone: str) -> str:
    """The start and end of a series in local time, as text for a message."""
    return f"{local(series.start_s, timezone)} to {local(series.end_s, timezone)}"
