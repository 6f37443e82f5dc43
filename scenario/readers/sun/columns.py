"""Which columns of a solar file have a panel's output or the weather, and in what unit."""

import re
from typing import NamedTuple

from enaam.model.errors import InputError
from enaam.scenario.keys import SolarKeys
from enaam.scenario.notices import quote
from enaam.scenario.readers.kinds import refuse_other_kind
from enaam.scenario.readers.tables.cells import find_column, spaced, words
from enaam.scenario.readers.tables.shape import TableShape
from enaam.scenario.readers.tables.units import Unit, bracketed, energy_unit

# For each quantity that the panel model uses, the keys of its headings.
_WEATHER = {
    "poa": "gi poa poaglobal gti globaltiltedirradiance planeofarrayirradiance",
    "beam": "gbi",
    "sky": "gdi",
    "ground": "gri",
    "ghi": "ghi gh globalhorizontalirradiance shortwaveradiation irradiance allskysfcswdwn "
    "globalhorizontalirradianceghiwm2",
    "dni": "dni gbn directnormalirradiance allskysfcswdni directnormalirradiancedniwm2",
    "dhi": "dhi gdh diffusehorizontalirradiance diffuseradiation allskysfcswdiff "
    "diffusehorizontalirradiancedifwm2",
    "air_c": "t2m tempair temperature temperature2m drybulb ambienttemperature",
    "wind_m_s": "ws10m windspeed wspd",
}
_NAMES_OUTPUT = re.compile(
    r"\b(p|pv\w*|solar|generation|production|yield|ertrag|erzeugung|produzione)\b"
)
_NAMES_OTHER = re.compile(
    r"\b(zenith|azimuth|angle|voltage|temperature|state|status|mode|max|maximum|yesterday)\b"
)
_NAMES_USE = re.compile(r"\b(load|consum\w*|grid|battery|import\w*|verbrauch|bezug|netz\w*)\b")
_NAMES_COUNTER = re.compile(r"\b(total|today|daily|day|lifetime|cumul\w*|counter|gesamt\w*)\b")
_NAMES_SHARE = re.compile(r"(pv|solar) to ")
_NAMES_TILT = re.compile(r"\b(poa|gti|tilt\w*|plane|inclin\w*|module|panel|array)\b")
_NAMES_PART_OF_SKY = re.compile(r"\b(direct|beam|diffuse|dni|dhi|clear|clrsky|extra\w*|long\w*)\b")
_NO_UNIT = re.compile(r"|p\.? ?u\.?|-|1|normali[sz]ed|relative|capacity factor|cf|ac|dc|state|\d+")


class SolarColumns(NamedTuple):
    """The columns to read. For weather, `weather` has what each is. Outputs `add` up or do not."""

    columns: list[int]
    weather: tuple[str, ...] = ()
    add: bool = False


def choose_columns(shape: TableShape, keys: SolarKeys, site_column: int | None) -> SolarColumns:
    """The column of a panel's output if there is one, and otherwise those of the weather."""
    weather = {} if site_column is not None else _weather(shape)
    values = [at for at in shape.value_columns() if at != site_column]
    if keys.column:
        values = shape.columns_named(keys.column, "solar.column")
        column = shape.only_column(_outputs(shape, values) or values, "solar.column")
        if column == weather.get("ghi"):
            weather.pop("poa", None)
        if column not in (weather.get("poa"), weather.get("ghi")):
            return SolarColumns([column])
    elif outputs := _outputs(shape, values):
        # Victron's energy download splits the yield by where it went.
        if len(outputs) > 1 and all(_NAMES_SHARE.match(_text(shape, i)) for i in outputs):
            return SolarColumns(outputs, add=True)
        return SolarColumns([shape.only_column(outputs, "solar.column")])
    elif not weather.keys() & {"poa", "beam", "ghi"}:
        refuse_other_kind(shape, "solar")
        return SolarColumns([shape.only_column(values, "solar.column")])
    return SolarColumns(list(weather.values()), tuple(weather))


def is_on_panel(heading: str) -> bool:
    """Whether a heading of irradiance says that it is on the panel's plane, not on level ground."""
    return bool(_NAMES_TILT.search(" ".join(words(heading))))


def unit_of(shape: TableShape, column: int, keys: SolarKeys, default: str, is_site: bool) -> Unit:
    """A column's unit: from its cells, else `solar.unit`, else its heading, else `default`.

    `is_site` is whether the whole heading is a name. A unit that is not understood is an error.
    """
    heading = shape.heading(column)
    in_cells = energy_unit(bracketed(heading)) if heading != shape.header[column] else None
    in_heading = None if is_site else energy_unit(heading)
    if unit := in_cells or energy_unit(keys.unit or "") or in_heading:
        return unit
    unknown = "" if is_site or default != "kW/kWp" else bracketed(heading).lower()
    if not _NO_UNIT.fullmatch(unknown) or heading == "state":
        raise InputError(
            f"{shape.table.path}: column {quote(heading)} names no unit that is understood. "
            'If it is the right column, set solar.unit to "W", "kW", "Wh", "kWh", "W/m2" '
            'or "kW/kWp".'
        )
    return Unit(default, 1.0)


def _text(shape: TableShape, column: int) -> str:
    return " ".join(words(shape.header[column]))


def _kind(shape: TableShape, column: int) -> str:
    unit = energy_unit(shape.heading(column))
    return unit.name if unit else ""


def _weather(shape: TableShape) -> dict[str, int]:
    """The column of each quantity of the weather that the table has."""
    found = {name: find_column(shape.header, keys.split()) for name, keys in _WEATHER.items()}
    weather = {name: column for name, column in found.items() if column is not None}
    if not weather.keys() & {"poa", "beam", "ghi"}:
        light = [at for at in shape.value_columns() if "m2" in _kind(shape, at)]
        light = [at for at in light if not _NAMES_PART_OF_SKY.search(_text(shape, at))]
        if len(light) == 1:
            weather = {"poa" if is_on_panel(shape.header[light[0]]) else "ghi": light[0]} | weather
    # The panel model has defaults for these, which are better than values in another unit.
    for name, rule in (("air_c", r"\b(f|k|fahrenheit|kelvin)$"), ("wind_m_s", r"(km h|mph|kn)$")):
        if name in weather and re.search(rule, _text(shape, weather[name])):
            del weather[name]
    return weather


def _outputs(shape: TableShape, columns: list[int]) -> list[int]:
    """Those of `columns` that are most like a panel's output, by their headings and units."""
    if (pvwatts := find_column(shape.header, ["acsystemoutput"])) in columns:
        return [pvwatts or 0]
    texts = {at: " ".join(words(spaced(shape.header[at]))) for at in columns}
    kinds = {at: _kind(shape, at) for at in columns if not _NAMES_OTHER.search(texts[at])}
    kinds = {at: kind for at, kind in kinds.items() if "m2" not in kind}
    named = [at for at in kinds if _NAMES_OUTPUT.search(f"{texts[at]} {_text(shape, at)}")]
    named = [at for at in named if not re.search(r"radia", texts[at])]
    powers = [at for at, kind in kinds.items() if kind == "W" and not _NAMES_USE.search(texts[at])]
    if all(kinds[at] == "Wh" and _NAMES_COUNTER.search(texts[at]) for at in named) and named:
        return powers if len(powers) == 1 else named
    with_unit = [at for at in named if kinds[at]] or named
    if any(_NAMES_SHARE.match(texts[at]) for at in with_unit):
        return [at for at in with_unit if not _NAMES_SHARE.match(texts[at])] or with_unit
    return [at for at in with_unit if at in powers] or with_unit
