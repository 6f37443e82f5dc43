"""Series of prices and of carbon intensity: a provider's reply or export, or any table."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from enaam.model.errors import InputError
from enaam.scenario.feeds.replies import is_reply, read_price_reply
from enaam.scenario.keys import PriceKeys, RateKeys
from enaam.scenario.notices import Findings, quote, some
from enaam.scenario.readers.kinds import refuse_other_kind
from enaam.scenario.readers.rate_units import (
    CARBON_UNITS,
    PRICE_UNITS,
    PRICE_WORDS,
    RateUnit,
    carbon_unit,
    currency_in,
    is_currency_code,
    price_unit,
)
from enaam.scenario.readers.tables.assemble import (
    assemble,
    fill_gaps,
    find_files,
    label_of,
    merge,
    span,
)
from enaam.scenario.readers.tables.cells import find_column, key, words
from enaam.scenario.readers.tables.clock import Source
from enaam.scenario.readers.tables.readings import read_rows
from enaam.scenario.readers.tables.shape import TableShape, find_shape
from enaam.scenario.readers.tables.table import open_table
from enaam.scenario.series import DAY_S, Series, overlay

# Best first. Life-cycle intensity counts what building and fuelling the plants emits, too.
_WANTED = {
    "prices": (r"price|preis|prezzo|prix|precio|[mk]wh", PRICE_WORDS),
    "carbon": (r"intensity.*(lca|life cycle)", r"intensity|co2"),
}
# Markets that state no clock or unit, by two of their headings: AEMO's and Ontario's. Each has its
# UTC offset for the whole year, the end of a period that it stamps, and its unit.
_MARKETS = {
    ("settlementdate", "rrp"): (10, "end", "AUD/MWh"),
    ("hour", "hoep"): (-5, None, "CAD/MWh"),
}
# A kWh costs cents in these, and hardly ever a whole unit.
_STRONG = ("EUR", "USD", "GBP", "CHF", "AUD", "CAD", "NZD", "SGD")
_LIKELY_PRICES = 0.004, 3.0
_LIKELY_G_PER_KWH = 2.0
# Twice what the worst lignite plant emits.
_MOST_G_PER_KWH = 3000.0


@dataclass(frozen=True)
class Rates:
    """A one-column series of prices per kWh, or of carbon intensity in g per kWh.

    `label` names the files, `zone` is the market's time zone, and `currency` is the one that the
    header names, if any: a code, or a sign such as `$`.
    """

    series: Series
    label: str
    zone: tzinfo
    currency: str | None

    def contradicts(self, currency: str) -> bool:
        """Whether the files are surely in another currency. A shared sign may stand for any."""
        return self.currency not in (None, currency) and is_currency_code(self.currency or "")


def read_rates(
    folder: Path, table: str, keys: RateKeys, zone_name: str, findings: Findings
) -> Rates:
    """Read the files of the table `prices` or `carbon`, convert to per kWh and fill short gaps."""
    paths = find_files(folder, keys.file)
    source, label = Source(table, keys, ZoneInfo(zone_name), findings), label_of(paths)
    parts, currencies = [], []
    for path in paths:
        if isinstance(keys, PriceKeys) and is_reply(path):
            series, header = read_price_reply(path)
            zone = source.zone_for(ZoneInfo("Europe/Brussels"))
        else:
            series, header, zone = _read_table(path, source)
        unit = _unit(keys, header, path)
        values = series.values * unit.factor + getattr(keys, "add_per_kwh", 0.0)
        findings.facts.append(f"{path.name}: values from {quote(header)}, {unit.text}")
        currencies.append(currency_in(header) if table == "prices" else None)
        parts.append((path, replace(series, names=(table,), values=values)))
    if len(named := set(filter(None, currencies))) > 1:
        raise InputError(f"{label}: the files are in {some(sorted(named))}. Export them alike.")
    currency = next(iter(named), None)
    replies = all(map(is_reply, paths))  # They overlap, and their rows differ in length.
    series = overlay([part for _, part in parts]) if replies else merge(parts, source)
    findings.facts.append(f"{label}: {span(series, zone_name)}")
    # An hourly price also applies to its quarter hours, so many short gaps are normal here.
    series = fill_gaps(series, label, source, strict=False)
    if keys.shift_days:
        series = replace(series, start_s=series.start_s + keys.shift_days * DAY_S)
        findings.notices.append(f"{label} is from other dates, moved by {keys.shift_days:+} days.")
    _check_size(series, table, currency, label, findings)
    return Rates(series, label, zone if isinstance(zone, ZoneInfo) else source.zone, currency)


def _read_table(path: Path, source: Source) -> tuple[Series, str, tzinfo]:
    """A table's values, their heading, and the zone of its times."""
    keys, findings = source.keys, source.findings
    shape, heading = find_shape(open_table(path, keys, findings), keys), ""
    if (sequence := find_column(shape.header, ["sequence"])) is not None and not keys.where:
        shape = _first_auction(shape, sequence)
    named, column = {key(name): at for at, name in enumerate(shape.header)}, None
    for (time, price), (hours, stamps, unit) in _MARKETS.items():
        if named.keys() >= {time, price}:
            shape = replace(shape, zone=timezone(timedelta(hours=hours)))
            source = replace(source, stamps=stamps)
            if source.table == "prices" and key(keys.column or price) == price:
                column, heading = named[price], f"{shape.header[named[price]]} ({unit})"
    if column is None:
        if not keys.column:
            refuse_other_kind(shape, source.table)
        column = _column(shape, source.table, keys.column)
        heading = _with_currency(shape, column)
    series = assemble(read_rows(shape, [column], findings), source)
    return series, heading, source.zone_for(shape.zone)


def _first_auction(shape: TableShape, column: int) -> TableShape:
    """Where ENTSO-E lists two auctions, the first is the coupled market's."""
    is_later = re.compile(r"(?i)sequence [2-9]").search
    first = shape.where(column, lambda cell: not is_later(cell))
    return first if first.sample(column) else shape


def _with_currency(shape: TableShape, column: int) -> str:
    """A column's heading, with any unit or currency that only a title or other cells name."""
    heading, named = shape.heading(column), find_column(shape.header, ["currency"])
    titles = " ".join(" ".join(cells) for cells in shape.preamble)
    stated = set(re.findall(r"[^\s(\[]+/[kM]Wh\b", titles))
    if len(stated) == 1 and "wh" not in heading.lower():
        heading = f"{heading} ({stated.pop()})"
    cells = "".join(shape.sample(column)[:1] + (shape.sample(named)[:1] if named else []))
    currency = None if currency_in(heading) else currency_in(re.sub(r"[\d.,]", " ", cells))
    return f"{currency} {heading}" if currency else heading


def _column(shape: TableShape, table: str, stated: str | None) -> int:
    if stated:
        return shape.named_column(stated, f"{table}.column")
    columns = shape.value_columns()
    texts = {column: " ".join(words(shape.heading(column))) for column in columns}
    matches = ([i for i in columns if re.search(rule, texts[i])] for rule in _WANTED[table])
    return shape.only_column(next(filter(None, matches), columns), f"{table}.column")


def _unit(keys: RateKeys, heading: str, path: Path) -> RateUnit:
    is_price = isinstance(keys, PriceKeys)
    units = PRICE_UNITS if is_price else CARBON_UNITS
    if stated := getattr(keys, "unit", None):
        spelt = stated.replace("_", " ").replace("mwh", "MWh").replace("kwh", "kWh")
        return RateUnit(units[stated], spelt)
    if unit := price_unit(heading) if is_price else carbon_unit(heading):
        return unit
    *others, last = (f'"{name}"' for name in units)
    raise InputError(
        f"{path}: column {quote(heading)} names no unit that is understood. "
        f"Set {'prices' if is_price else 'carbon'}.unit to {', '.join(others)} or {last}."
    )


def _check_size(
    series: Series, table: str, currency: str | None, label: str, findings: Findings
) -> None:
    """Doubt values that seem to be in another unit, and refuse an intensity that no grid has."""
    values = np.abs(series.values[~np.isnan(series.values)])
    usual = float(np.quantile(values, 0.75)) if values.size else 0.0
    if table == "carbon" and usual > _MOST_G_PER_KWH:
        raise InputError(
            f"{label} has about {usual:,.0f} g per kWh, which no grid emits. Check carbon.column, "
            "and set carbon.unit."
        )
    least, most = _LIKELY_PRICES if table == "prices" else (_LIKELY_G_PER_KWH, np.inf)
    if 0 < usual < least or (usual > most and currency in (None, "$", *_STRONG)):
        unit = "g" if table == "carbon" else currency or "units of money"
        doubt = "" if currency or table == "carbon" else " in most currencies"
        findings.notices.append(
            f"{label} has about {usual:.3g} {unit} per kWh, which is unlikely{doubt}. "
            f"Check {table}.unit."
        )
    if series.row_s >= DAY_S and table == "prices":
        findings.notices.append(f"{label} has one price a day, so no hour is cheaper than another.")
