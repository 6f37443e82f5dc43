"""Many 3GPP performance files as one series of loads."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.ids import Names
from enaam.scenario.notices import count, some
from enaam.scenario.readers.pm import LOAD_COUNTER, PmReading, read_pm
from enaam.scenario.readers.tables.assemble import label_of
from enaam.scenario.readers.tables.clock import Source
from enaam.scenario.series import MAX_CELLS, Series

_TABLE_KEYS = {"encoding", "decimal", "sheet", "site_column", "time_column", "date_order"}
_TABLE_KEYS |= {"stamps", "repeats", "where", "changes_only", "counter"}


def read_pm_files(paths: Sequence[Path], source: Source, names: Names | None) -> Series:
    """One counter of many files as a series with a column for each site, without suspect values.

    A site is a cell that the site list names, or else the mean of a node's cells.
    """
    if unused := sorted(source.keys.model_fields_set & _TABLE_KEYS):
        raise InputError(
            f"{paths[0]} is no table, so traffic.{unused[0]} has no effect. Remove it."
        )
    counter, zone = source.keys.column or LOAD_COUNTER, source.zone_for(None)
    readings: list[PmReading] = []
    for path in paths:
        file = read_pm(path, counter, zone)
        readings += file.readings
    if not readings:
        raise InputError(
            f"{path} has no counter {counter}, so it holds too little to use; it has "
            f"{some(file.counters, 3) or 'none'}. Export that counter, or set traffic.column."
        )
    if suspect := sum(reading.suspect for reading in readings):
        source.findings.notices.append(
            f"{label_of(paths)}: left out {count(suspect, 'suspect value')}."
        )
    row_s = readings[0].period_s
    start_s = min(reading.end_s for reading in readings) - row_s
    rows = round((max(reading.end_s for reading in readings) - start_s) / row_s)
    if any(reading.period_s != row_s for reading in readings):
        raise InputError(f"{label_of(paths)}: granularity periods differ. Export one job only.")
    if rows * row_s < 3600 or suspect == len(readings):
        raise InputError(
            f"{path} holds {(suspect < len(readings)) * rows * row_s / 60:g} minutes of {counter}, "
            'which is too little to use. Name the files of some days, as in "pm/*.xml".'
        )
    cells: defaultdict[str, defaultdict[int, dict[str, float]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    site_of = {key: _pm_site(*key, names) for key in {(r.element, r.cell) for r in readings}}
    for reading in readings:
        if not reading.suspect:
            row = round((reading.end_s - start_s) / row_s) - 1
            cells[site_of[reading.element, reading.cell]][row][reading.cell] = reading.value
    if rows * len(cells) > MAX_CELLS:
        raise InputError(
            f"{label_of(paths)} span over {MAX_CELLS:,} values, the limit. Name fewer."
        )
    values = np.full((rows, len(cells)), np.nan)
    for column, by_row in enumerate(cells.values()):
        values[list(by_row), column] = [fmean(of_cells.values()) for of_cells in by_row.values()]
    source.findings.facts.append(f"{label_of(paths)}: {counter}, every {row_s / 60:g} minutes")
    return Series(start_s, row_s, tuple(cells), values)


def _pm_site(element: str, cell: str, names: Names | None) -> str:
    """The site of a reading: its cell or its node if `names` has it, else the node's short name."""
    node = re.search(r"ManagedElement=([^,]+)", f"{element},{cell}")
    short = node[1] if node else element or cell
    return next((name for name in (cell, element) if names and names.find(name)), short)
