"""From readings to one series: repeated rows, several files, and gaps."""

import glob
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.notices import count, quote
from enaam.scenario.readers.tables.clock import Source, place_rows
from enaam.scenario.readers.tables.readings import Indices, TableValues
from enaam.scenario.series import MAX_CELLS, Array, Series, local

MAX_FILES = 20_000
MAX_FILLED_SHARE = 0.1
_MAX_VALUE = 1e30
_RULES = '"sum", "mean", "max", "first" or "last"'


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

    The series has a column for each site of a long table, or each column of a wide one.
    """
    readings = _with_values(readings)
    grid = place_rows(readings, source)
    rows, sites, width = int(grid.row.max()) + 1, len(readings.sites), len(readings.columns)
    _check_size(readings.path, rows, sites * width, grid.start_s, grid.row_s)
    cells = grid.row * sites + readings.site
    if readings.part is None:
        cells, values = _without_repeats(readings, cells, source)
    else:
        parts = int(readings.part.max()) + 1
        cells, values = _without_repeats(readings, cells * parts + readings.part, source)
        cells, first = np.unique(cells // parts, return_index=True)
        values = np.add.reduceat(values, first)
    table = np.full((rows * sites, width), np.nan)
    table[cells] = values
    names = readings.columns if readings.sites == [""] else readings.sites
    return Series(grid.start_s, grid.row_s, tuple(names), table.reshape(rows, -1))


def _with_values(readings: TableValues) -> TableValues:
    """The readings without rows that have no value. In a table with parts, those count as zero."""
    values = readings.values
    if len(huge := np.flatnonzero(((values > _MAX_VALUE) | (values < -_MAX_VALUE)).any(axis=1))):
        raise InputError(f"{readings.place(huge[0])} has an infinite or huge value. Correct it.")
    kept = ~np.isnan(values).all(axis=1)
    if not kept.any():
        raise InputError(f"{readings.path} has no values to use. Export it again.")
    if readings.part is not None:
        return replace(readings, values=np.nan_to_num(values))
    if kept.all():
        return readings
    line, time, site = readings.line[kept], readings.time[kept], readings.site[kept]
    return replace(readings, line=line, time=time, site=site, values=values[kept])


def _check_size(path: Path, rows: int, columns: int, start_s: float, row_s: float) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{path} spans {local(start_s, 'UTC')} to {local(start_s + rows * row_s, 'UTC')}, "
            f"which needs more than the limit of {MAX_CELLS:,} values. "
            "Export less, or correct a stray date."
        )


def _without_repeats(
    readings: TableValues, cells: Indices, source: Source
) -> tuple[Indices, Array]:
    """The sorted, distinct cells and their values, with repeats resolved by the `repeats` key."""
    if (np.diff(cells) > 0).all():
        return cells, readings.values
    order = np.argsort(cells, kind="stable")
    cells, values = cells[order], readings.values[order]
    first = np.flatnonzero(np.diff(cells, prepend=-1))
    if len(first) == len(cells):
        return cells, values
    rule = source.keys.repeats
    highest = np.fmax.reduceat(values, first)
    if rule is None:
        differ = np.argwhere(highest > np.fmin.reduceat(values, first))
        if len(differ):
            group, column = differ[0]
            raise _conflict(readings, order[cells == cells[first[group]]], column, source)
    source.findings.notices.append(
        f"{readings.path.name}: {count(len(cells) - len(first), 'repeated row')}, "
        + (f"merged by {rule!r}." if rule else "dropped for having the same values.")
    )
    if rule in ("first", "last"):
        return cells[first], values[first if rule == "first" else np.append(first[1:], 0) - 1]
    if rule in ("sum", "mean"):
        counts = np.add.reduceat(~np.isnan(values), first, dtype=np.int64)
        sums = np.where(counts, np.add.reduceat(np.nan_to_num(values), first), np.nan)
        return cells[first], sums / np.maximum(counts, 1) if rule == "mean" else sums
    return cells[first], highest


def _conflict(readings: TableValues, rows: Indices, column: int, source: Source) -> InputError:
    values = readings.values[rows, column]
    one, other = sorted((rows[np.nanargmin(values)], rows[np.nanargmax(values)]))
    name = readings.sites[readings.site[one]] or readings.columns[column]
    return InputError(
        f"{readings.path}, lines {readings.line[one]} and {readings.line[other]}: {quote(name)} at "
        f"{quote(readings.texts[readings.time[one]])} is repeated with another value. Set "
        f"{source.table}.repeats to {_RULES}. If clocks went back "
        f"then, set {source.table}.timezone."
    )


def merge(parts: Sequence[tuple[Path, Series]], source: Source) -> Series:
    """The series of several files as one. They may cover other sites, other days, or both.

    Where they overlap, their values must agree unless the `repeats` key gives a rule.
    """
    (first_path, first), row_s = parts[0], parts[0][1].row_s
    if len(parts) == 1:
        return first
    start_s = min(part.start_s for _, part in parts)
    rows = round((max(part.end_s for _, part in parts) - start_s) / row_s)
    names = {name: i for i, name in enumerate(dict.fromkeys(n for _, p in parts for n in p.names))}
    _check_size(first_path, rows, len(names), start_s, row_s)
    values, counts = np.zeros((rows, len(names))), np.zeros((rows, len(names)), dtype=np.int16)
    rule = source.keys.repeats
    for path, part in parts:
        if part.row_s != row_s or (part.start_s - first.start_s) % row_s:
            raise InputError(
                f"{path} has rows of {part.row_s / 60:g} minutes that do not line up with the "
                f"{row_s / 60:g} minutes of {first_path.name}. Export both alike."
            )
        at = round((part.start_s - start_s) / row_s)
        block = slice(at, at + len(part.values)), [names[name] for name in part.names]
        old, new, has_new = values[block], part.values, ~np.isnan(part.values)
        both = has_new & (counts[block] > 0)
        if rule is None and len(differ := np.argwhere(both & (old != new))):
            raise InputError(
                f"{path} gives {quote(part.names[differ[0][1]])} at "
                f"{local(part.start_s + differ[0][0] * row_s, 'UTC')} another value than an "
                f"earlier file. Set {source.table}.repeats to {_RULES}."
            )
        merged = {"sum": old + new, "mean": old + new, "max": np.fmax(old, new), "first": old}
        values[block] = np.where(both, merged.get(rule or "", new), np.where(has_new, new, old))
        counts[block] += has_new
    values /= np.maximum(counts, 1) if rule == "mean" else 1
    return Series(start_s, row_s, tuple(names), np.where(counts, values, np.nan))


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
            f"missing. Export complete rows, or set {source.table}.max_gap_minutes to fill them "
            "all the same."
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
