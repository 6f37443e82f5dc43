"""Which setting a heading of a site list stands for, and in what unit."""

import re
from collections.abc import Iterable

from enaam.scenario.keys import BatteryKeys, GeneratorKeys, Keys, RadioKeys, ServerKeys
from enaam.scenario.loading.hardware import RADIOS
from enaam.scenario.notices import quote, suggest
from enaam.scenario.readers.tables.cells import bare_key, key, words

TABLES: dict[str, type[Keys]] = {
    "radio": RadioKeys,
    "server": ServerKeys,
    "battery": BatteryKeys,
    "generator": GeneratorKeys,
}
COLUMNS = (
    *("solar", "cluster", "neighbours", "pv_kwp", "capacity_per_hour", "grid", "never_sleeps"),
    "grid_max_w",
    *(f"{table}_{name}" for table, keys in TABLES.items() for name in keys.model_fields),
)
_COLUMN_OF = {key(column): column for column in COLUMNS} | {
    "neighbors": "neighbours",
    "layers": "radio_layers",
}
_SCALES = {
    "wh": {"wh": 1.0, "kwh": 1000.0},
    # Generators and grid connections are rated in kVA, by custom at a power factor of 0.8.
    "w": {"w": 1.0, "kw": 1000.0, "kva": 800.0},
    "kwp": {"kwp": 1.0, "kw": 1.0, "wp": 0.001, "w": 0.001},
}
# Headings without their unit. One that names no unit is not read: 10 may be Wh or kWh.
_AMOUNTS = {
    **{c: key(c.rpartition("_")[0]) for c in COLUMNS if c.rpartition("_")[2] in _SCALES},
    "battery_capacity_wh": r"(battery|batteries|storage|batterystorage)(capacity|size)?",
    "generator_rated_w": r"(diesel)?(generator|genset|dg)(rated|rating|size|power|capacity)?",
    "grid_max_w": r"(grid|mains)(max|limit|capacity)",
    "pv_kwp": r"(installed)?(pv|solar|solarpv|(solar|pv)?panels?)(size|power|capacity|peak)?",
}
# These headings have other uses, such as a Radio of LTE, so the cells must fit too.
_CHOICES = {
    "radio_preset": (r"radio(type|class)?|(cell|site)(type|class)", set(RADIOS)),
    "grid": (
        r"(grid|mains)(connection|connected|power)|ongrid|mains",
        {"yes", "no", "y", "n", "true", "false", "on", "off", "1", "0"},
    ),
}


def setting_of(heading: str, cells: Iterable[str]) -> tuple[str, float] | None:
    """The one of `COLUMNS` that a heading stands for and the factor to its unit, or None.

    `cells` are the first cells under the heading, which settle an ambiguous one.
    """
    *stem, unit = words(heading) or [""]
    for column, rule in _AMOUNTS.items():
        scale = _SCALES[column.rpartition("_")[2]].get(unit)
        if scale and re.fullmatch(rule, "".join(stem)):
            return column, scale
    if exact := _COLUMN_OF.get(key(heading)) or _COLUMN_OF.get(bare_key(heading)):
        return exact, 1.0
    for column, (rule, choices) in _CHOICES.items():
        if re.fullmatch(rule, bare_key(heading)) and choices & {c.strip().lower() for c in cells}:
            return column, 1.0
    return None


def unused_notice(file: str, headings: list[str]) -> str:
    """The notice that names a file's unused columns, with hints for those that are near misses."""
    verb = "column {} is" if len(headings) == 1 else "columns {} are"
    hints = "".join(dict.fromkeys(map(_hint, headings)))
    return f"{file}: {verb.format(', '.join(map(quote, headings)))} not used.{hints}"


def _hint(heading: str) -> str:
    examples = {
        "battery_capacity_wh": "Battery (kWh)",
        "pv_kwp": "PV (kWp)",
        "generator_rated_w": "Generator (kVA)",
    }
    for column, example in examples.items():
        if re.fullmatch(_AMOUNTS[column], bare_key(heading)):
            return f" Give {quote(heading)} a unit as in {quote(example)}."
    return suggest("_".join(words(heading)), COLUMNS, 0.8)
