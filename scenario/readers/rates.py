"""Series of prices and of carbon intensity: a provider's reply or export, or any table."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from enaam.model.errors import InputError
from enaam.scenario.feeds.replies import is_reply, read_price_reply
from enaam.scenario.keys import PriceKeys, RateKeys
from enaam.scenario.notices import Findings, quote
from enaam.scenario.readers.kinds import refuse_other_kind
from enaam.scenario.readers.tables.assemble import (
    assemble,
    fill_gaps,
    find_files,
    label_of,
    merge,
    span,
)
from enaam.scenario.readers.tables.cells import words
from enaam.scenario.readers.tables.clock import Source
from enaam.scenario.readers.tables.readings import read_rows
from enaam.scenario.readers.tables.shape import TableShape, find_shape
from enaam.scenario.readers.tables.table import open_table
from enaam.scenario.series import DAY_S, Series, overlay

# Best first. Life-cycle intensity counts what building and fuelling the plants emits, too.
_WANTED = {
    "prices": (r"price|preis|prezzo|prix|precio|[mk]wh",),
    "carbon": (r"intensity.*(lca|life cycle)", r"intensity|co2"),
}
_PER_KWH = {"per_kwh": 1.0, "per_mwh": 0.001, "cents_per_kwh": 0.01}
_SIGNS = {"\u20ac": "EUR", "\u00a3": "GBP"}


@dataclass(frozen=True)
class Rates:
    """A one-column series of prices per kWh, or of carbon intensity in g per kWh.

    `label` names the files, `zone` is the market's time zone, and `currency` is the one that the
    header names, if any.
    """

    series: Series
    label: str
    zone: tzinfo
    currency: str | None


def read_rates(
    folder: Path, table: str, keys: RateKeys, timezone: str, findings: Findings
) -> Rates:
    """Read the files of the table `prices` or `carbon`, convert to per kWh and fill short gaps."""
    paths = find_files(folder, keys.file)
    source, label = Source(table, keys, ZoneInfo(timezone), findings), label_of(paths)
    parts = []
    for path in paths:
        if isinstance(keys, PriceKeys) and is_reply(path):
            series, header = read_price_reply(path)
            zone = source.zone_for("CET")
        else:
            series, header, zone = _read_table(path, source)
        if isinstance(keys, PriceKeys):
            unit = keys.unit or _price_unit(header, path)
            values = series.values * _PER_KWH[unit] + keys.add_per_kwh
        else:
            unit = "kg per kWh" if re.search(r"kg.*kwh", header.lower()) else "g per kWh"
            values = series.values * (1000 if unit.startswith("kg") else 1)
        spelt = unit.replace("_", " ").replace("mwh", "MWh").replace("kwh", "kWh")
        findings.facts.append(f"{path.name}: values from {quote(header)}, {spelt}")
        parts.append((path, replace(series, names=(table,), values=values)))
    replies = all(map(is_reply, paths))  # They overlap, and their rows differ in length.
    series = overlay([part for _, part in parts]) if replies else merge(parts, source)
    findings.facts.append(f"{label}: {span(series, timezone)}")
    # An hourly price also applies to its quarter hours, so many short gaps are normal here.
    series = fill_gaps(series, label, source, strict=False)
    if keys.shift_days:
        series = replace(series, start_s=series.start_s + keys.shift_days * DAY_S)
        findings.notices.append(f"{label} is from other dates, moved by {keys.shift_days:+} days.")
    return Rates(
        series, label, zone if isinstance(zone, ZoneInfo) else source.zone, _currency(header)
    )


def _read_table(path: Path, source: Source) -> tuple[Series, str, tzinfo]:
    """A table's values, their heading, and the zone of its times."""
    keys, findings = source.keys, source.findings
    shape = find_shape(open_table(path, keys, findings), keys.time_column)
    if not keys.column:
        refuse_other_kind(shape, source.table)
    column = _column(shape, source.table, keys.column)
    series = assemble(read_rows(shape, [column], findings), source)
    return series, shape.header[column], source.zone_for(shape.time_header)


def _column(shape: TableShape, table: str, stated: str | None) -> int:
    if stated:
        return shape.table.named_column(shape.header, stated, f"{table}.column")
    columns = shape.value_columns()
    texts = {column: " ".join(words(shape.header[column])) for column in columns}
    matches = ([i for i in columns if re.search(rule, texts[i])] for rule in _WANTED[table])
    return shape.only_column(next(filter(None, matches), columns), f"{table}.column")


def _price_unit(header: str, path: Path) -> str:
    text = " ".join(words(header.replace("\u00a2", " ct ")))
    if "mwh" in text:
        return "per_mwh"
    if "kwh" in text:
        is_cents = re.search(r"\b(c|ct|cents?|p|pence|rp|ore|\u00f8re)\b", text)
        return "cents_per_kwh" if is_cents else "per_kwh"
    raise InputError(
        f"{path}: column {quote(header)} does not name its unit. "
        'Set prices.unit to "per_kwh", "per_mwh" or "cents_per_kwh".'
    )


def _currency(header: str) -> str | None:
    code = re.search(r"\b([A-Z]{3}) ?(?:/|per) ?[MK]WH", header.upper().replace("_", " "))
    return (
        code[1] if code else next((name for sign, name in _SIGNS.items() if sign in header), None)
    )
