"""Rows that share a site and a time: merge them by a rule, or say what tells them apart."""

import json
import re
from itertools import takewhile

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.notices import count, quote, some
from enaam.scenario.readers.tables.cells import is_number
from enaam.scenario.readers.tables.clock import Source
from enaam.scenario.readers.tables.readings import Indices, TableValues
from enaam.scenario.series import Array

RULES = '"sum", "mean", "max", "first" or "last"'
NAMES_PART = re.compile(r"cel|sect|sekt|carrier|band(?!w)|layer|tech|\brat\b|object|trx", re.I)
_NAMES_SERIES = re.compile(
    r"entity|sensor|field|measurement|name|metric|tag|channel|param|device|inverter|topic|signal|item",
    re.I,
)


def without_repeats(readings: TableValues, cells: Indices, source: Source) -> tuple[Indices, Array]:
    """The sorted, distinct cells and their values, with repeats resolved by the `repeats` key."""
    if (np.diff(cells) > 0).all():
        return cells, readings.values
    order = _sorted_rows(readings, cells, source)
    cells, values = cells[order], readings.values[order]
    first = np.flatnonzero(np.diff(cells, prepend=-1))
    if len(first) == len(cells):
        return cells, values
    rule = source.keys.repeats
    highest = np.fmax.reduceat(values, first)
    if rule is None:
        conflicts = highest > np.fmin.reduceat(values, first)
        if readings.part is not None and not readings.parts_add:
            parts = readings.part[order]
            conflicts[np.maximum.reduceat(parts, first) > np.minimum.reduceat(parts, first)] = True
        if len(differ := np.argwhere(conflicts)):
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


def _sorted_rows(readings: TableValues, cells: Indices, source: Source) -> Indices:
    """The rows in the order of their cells. A radio cell's row that comes twice counts once."""
    rows = np.arange(len(cells))
    if readings.part is not None and not readings.parts_add:
        whole = np.column_stack([cells, readings.part, readings.values.view(np.int64)])
        rows = np.sort(np.unique(whole, axis=0, return_index=True)[1])
        if twice := len(cells) - len(rows):
            source.findings.notices.append(
                f"{readings.path.name}: dropped {count(twice, 'row')} that came twice."
            )
    return rows[np.argsort(cells[rows], kind="stable")]


def refuse_mixed_series(readings: TableValues, source: Source) -> None:
    """In a log, rows of different sensors never collide, so they would pass as one series."""
    if len(readings.sites) > 1:
        return
    shape = readings.shape
    named = [i for i, name in enumerate(shape.header) if _NAMES_SERIES.search(name)]
    columns = [at for at in named if at not in readings.used | shape.taken]
    for column, labels in zip(columns, shape.labels(columns) if columns else (), strict=True):
        if len(labels) > 1:
            raise InputError(
                f"{readings.path} holds several series: {some(labels, 12)}. Pick one, as in "
                f"{source.table}.where = {_condition(shape.header[column], labels[0])}."
            )


def _conflict(readings: TableValues, rows: Indices, column: int, source: Source) -> InputError:
    values = readings.values[rows, column]
    one, other = sorted(rows[~np.isnan(values)][np.argsort(values[~np.isnan(values)])[[0, -1]]])
    name = readings.sites[readings.site[one]] or readings.columns[column]
    text = readings.texts[readings.time[one]]
    return InputError(
        f"{readings.path}, lines {readings.line[one]} and {readings.line[other]}: {quote(name)} at "
        f"{quote(text)} is repeated. {_remedy(readings, rows, source)}."
    )


def _remedy(readings: TableValues, rows: Indices, source: Source) -> str:
    """What to do about rows that collide, by the column in which they differ.

    Merging is offered only for the parts of one site, and for rows that nothing tells apart.
    """
    shape, table, lines = readings.shape, source.table, set(readings.line[rows].tolist())
    last = max(lines)
    found = takewhile(lambda row: row[0] <= last, shape.rows())
    text = readings.texts[readings.time[rows[0]]]
    cells = [row for line, row in found if line in lines and shape.time_of(row).strip() == text]
    differ = {
        at: labels
        for at in range(len(shape.header))
        if len(labels := list(dict.fromkeys(row[at].strip() for row in cells))) > 1
        and (at not in readings.used or not all(map(is_number, labels)))
        # Other measurements differ too, and explain nothing.
        and all(label.isdecimal() or not is_number(label) for label in labels)
    }
    if not readings.stamps[readings.time[rows[0]]].second and len(cells) > 11 and ":" not in text:
        return (
            "That is a date with no time of day. If a column gives the hour, head it `hour`, or "
            f"name a column of whole times as {table}.time_column"
        )
    texts = [at for at, labels in differ.items() if not all(map(is_number, labels))]
    parts = [at for at in differ if NAMES_PART.search(shape.header[at]) or at in readings.used]
    if table == "traffic" and parts and set(texts) <= set(parts):
        rule = '"sum" to add them up' if source.adds_up else '"sum" for rates, or "mean" for loads'
        return f"The rows are for {some(differ[parts[0]], 3)}. Set traffic.repeats to {rule}"
    if chosen := [at for at in texts if at not in parts] or texts or parts:
        heading, labels = shape.header[chosen[0]], differ[chosen[0]]
        other = {
            "traffic": ", or if they are sites set traffic.site_column",
            "solar": ', or if they are the inverters of one plant set solar.repeats to "sum"',
        }
        return (
            f"Under {quote(heading)} the rows have {some(labels)}. Pick one, as in "
            f"{table}.where = {_condition(heading, labels[0])}{other.get(table, '')}"
        )
    stamp = readings.stamps[readings.time[rows[0]]]
    if len(cells) == 2 and 0 < stamp.second <= 3 * 3600 and stamp.offset_s is None:
        return (
            f"If clocks went back then, set {table}.timezone to the file's zone. Otherwise set "
            f'{table}.repeats to "first" or "last"'
        )
    if differ:
        heading = shape.header[min(differ)]
        return (
            f"The rows differ under {quote(heading)}. If that is a part of the time, head it "
            f"`hour`, `minute` or `period`. Otherwise pick one, as in {table}.where = "
            f"{_condition(heading, differ[min(differ)][0])}, or set {table}.repeats to {RULES}"
        )
    return f"Nothing else tells the rows apart. Set {table}.repeats to {RULES}"


def _condition(heading: str, value: str) -> str:
    return json.dumps(f"{heading}={value}"[:200], ensure_ascii=False)
