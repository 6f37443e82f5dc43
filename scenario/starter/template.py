"""The commented scenario that `enaam init` writes."""

import textwrap
from collections.abc import Mapping
from typing import Any

from enaam.scenario.synthetic.write import toml_value

# For each table: a title, then each key with an example value and what it means.
_TEMPLATE: dict[str, tuple[str, dict[str, tuple[Any, str]]]] = {
    "": (
        "",
        {
            "version": (1, ""),
            "name": ("network", "Names the network in topics."),
            "timezone": ("UTC", "For tariff hours, and for times that show no zone."),
            "start": (None, "Earlier rows are history, for training only."),
            "days": (None, ""),
            "step_minutes": (10, "How often sites measure and report."),
            "slot_minutes": (30, "How often the paper's policies plan."),
        },
    ),
    "sites": (
        "Columns of the file, such as pv_kwp, radio_preset or neighbours, set one site apart.",
        {
            "file": (None, ""),
            "range_m": (350, "A site can serve the users of any site this close."),
            "guest_cost": (
                1.0,
                "The radio capacity that users take at a neighbour, against at home.",
            ),
            "clusters": (4, "Left out, there is one for every six sites."),
            "pv_kwp": (1.0, "The size of each site's panel."),
        },
    ),
    "traffic": (
        "",
        {
            "file": (None, ""),
            "unit": ("volume", "One of volume (per row), rate, percent and share."),
            "capacity_per_hour": (None, "The hourly volume, or the rate, that fills one radio."),
        },
    ),
    "solar": ("", {"file": (None, "")}),
    "prices": ("", {"file": (None, ""), "add_per_kwh": (0.0, "Grid fees and taxes on top.")}),
    "carbon": ("", {"file": (None, "")}),
    "outages": (
        "A row for each grid outage: start, end, and perhaps site and announced.",
        {"file": (None, "")},
    ),
    "grid": ("", {"max_w": (5000, "The most that a site may draw.")}),
    "tariff": (
        "",
        {
            "currency": ("EUR", ""),
            "price_per_kwh": (
                {"00:00": 0.15, "08:00": 0.30, "20:00": 0.15},
                "One number, or a price from each local time on.",
            ),
            "export_per_kwh": (0.05, "What energy that is fed in earns."),
        },
    ),
    "radio": (
        "",
        {
            "preset": (
                "micro",
                "macro, rrh, micro, pico or femto; or set idle_w, full_w, sleep_w.",
            ),
            "layers": (
                None,
                "In place of a preset. The first gives coverage, and the rest can sleep.",
            ),
        },
    ),
    "server": (
        "",
        {"max_vms": (27, "0 for sites without an edge server."), "idle_w": (21.7, "")},
    ),
    "battery": (
        "",
        {
            "capacity_wh": (2400, "0 for sites without a battery."),
            "low": (0.3, "The reserve, kept for grid outages."),
            "wear_per_kwh": (None, "The cost of each kWh that it gives out."),
        },
    ),
    "generator": (
        "",
        {
            "rated_w": (8000, "Left out or 0, there is none. Or give it in the site list."),
            "start": (0.2, "Left alone, it runs from this share of the battery,"),
            "stop": (0.8, "up to this one."),
            "quiet_hours": ("22:00-06:00", "The controller asks for no run in these hours."),
        },
    ),
}
_NEED_A_FILE = ("traffic", "solar", "prices", "carbon", "outages")


def render(keys: Mapping[str, Any], assumed: Mapping[str, str]) -> str:
    """The text of a commented scenario file. Common keys that are not set appear as comments.

    `assumed` gives the reason for each guess, by dotted key.
    """
    lines = [
        "# A scenario for enaam. Paths are relative to this file.",
        "# Test it with `enaam check scenario.toml`.",
    ]
    top = {key: value for key, value in keys.items() if not isinstance(value, dict)}
    tables = [name for name, value in keys.items() if isinstance(value, dict)]
    for table in dict.fromkeys([*_TEMPLATE, *tables]):
        title, examples = _TEMPLATE.get(table, ("", {}))
        values = keys.get(table, {}) if table else top
        if table in _NEED_A_FILE and not values:
            lines += ["", f"# [{table}]", f'# file = "{table}.csv"']
            continue
        lines += ["", *[f"[{table}]"] * bool(table), *_comment(title)]
        for key in dict.fromkeys([*examples, *values]):
            example, meaning = examples.get(key, (None, ""))
            reason = assumed.get(f"{table}.{key}".lstrip("."))
            if key in values:
                lines += _comment(f"{meaning} {f'Assumed: {reason}' if reason else ''}")
                lines.append(f"{key} = {toml_value(values[key])}")
            elif example is not None:
                lines += [*_comment(meaning), f"# {key} = {toml_value(example)}"]
    return "\n".join(lines) + "\n"


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(text.strip(), 96)]
