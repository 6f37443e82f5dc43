"""Write a generated scenario as files: a TOML with every key, and plain tables."""

import csv
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from datetime import date, datetime, time
from pathlib import Path
from typing import Any

import numpy as np

from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.scenario.scenario import Scenario
from enaam.scenario.series import Array, local

_PARTS = ("radio", "server", "battery", "generator")
_TABLES = ("sites", "traffic", "solar")


def toml_value(value: Any) -> str:
    """A value as TOML text. A mapping becomes an inline table."""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, Mapping):
        pairs = (f"{_key(name)} = {toml_value(v)}" for name, v in value.items() if v is not None)
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        return "".join(["[\n", *(f"  {toml_value(item)},\n" for item in value), "]"])
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else toml_value(name)


def refuse_existing(paths: Iterable[Path]) -> None:
    """Raise an `InputError` if any of the paths exists, even as a broken link."""
    for path in paths:
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists, and is never overwritten. Choose another folder.")


def write_scenario(scenario: Scenario, folder: Path) -> Path:
    """Write what `generated_scenario` made, and return the path of its TOML."""
    path = folder / "scenario.toml"
    tables = [*_TABLES, *["outages"] * bool(scenario.settings["outages"])]
    refuse_existing([path, *(folder / f"{name}.csv" for name in tables)])
    write_tables(scenario, folder)
    with path.open("x", encoding="utf-8") as file:
        file.write(_toml(scenario))
    return path


def write_tables(scenario: Scenario, folder: Path) -> None:
    """Write a generated scenario's tables: traffic, solar power, sites and any outages."""
    folder.mkdir(parents=True, exist_ok=True)
    sites = list(scenario.network.sites.values())
    both = (scenario.history, scenario.run)
    per_row = np.array([s.capacity_per_hour for s in sites]) * scenario.network.timing.step_h
    volumes = (row * per_row for traces in both for row in traces.load)
    _write_series(folder / "traffic.csv", scenario, [site.id for site in sites], volumes)
    largest = max(range(len(sites)), key=lambda column: sites[column].pv_kwp)
    peak_w = 1000 * sites[largest].pv_kwp or 1.0
    sun = (row[[largest]] / peak_w for traces in both for row in traces.solar_w)
    _write_series(folder / "solar.csv", scenario, ["sun"], sun)
    rows = [_site_row(site, scenario.settings) for site in sites]
    with (folder / "sites.csv").open("x", newline="", encoding="utf-8") as file:
        header = list(dict.fromkeys(name for row in rows for name in row))
        writer = csv.DictWriter(file, header, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    if scenario.settings["outages"]:
        _write_outages(folder / "outages.csv", scenario)


def _write_outages(path: Path, scenario: Scenario) -> None:
    zone = scenario.network.timezone
    with path.open("x", encoding="utf-8") as file:
        file.write("start,end,site,announced\n")
        for each in scenario.run.outages:
            times = local(each.start_s, zone), local(each.end_s, zone)
            announced = local(each.announced_s, zone) if each.is_announced else ""
            file.write(",".join([*times, each.site or "", announced]) + "\n")


def _write_series(path: Path, scenario: Scenario, names: list[str], rows: Iterable[Array]) -> None:
    network, cells = scenario.network, ",%.7g" * len(names)
    with path.open("x", encoding="utf-8") as file:
        file.write(",".join(["time", *names]) + "\n")
        for index, row in enumerate(rows):
            time_s = scenario.history.start_s + index * network.timing.step_s
            file.write(f"{local(time_s, network.timezone)}{cells % tuple(row.tolist())}\n")


def _site_row(site: Site, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A site's row of the site list. Hardware appears only where it differs from the scenario's."""
    row = {"site": site.id, "lat": site.lat, "lon": site.lon, "solar": "sun", "pv_kwp": site.pv_kwp}
    defaults = {
        "capacity_per_hour": settings["traffic"]["capacity_per_hour"],
        "grid": settings["sites"]["grid"],
        "never_sleeps": False,
        "grid_max_w": settings["grid"]["max_w"],
    }
    row |= {
        key: getattr(site, key) for key, value in defaults.items() if getattr(site, key) != value
    }
    for part in _PARTS:
        if part == "server" and not (site.server.present or settings[part]["max_vms"]):
            continue
        for key, value in asdict(getattr(site, part)).items():
            if key == "rates_mb_s":
                if list(value) != settings[part][key]:
                    row[f"{part}_{key}"] = " ".join(map(str, value))
            elif key == "layers":
                if len(value) != len(settings[part][key] or ()) and value:
                    row["radio_layers"] = " ".join(layer["name"] for layer in value)
            elif site.radio.layers and part == "radio" and key != "fixed_w":
                continue  # They are the sums of the layers' powers.
            elif not site.battery.present and key == "wear_per_kwh":
                continue
            elif value != settings[part][key] and (value or key != "max_w"):
                row[f"{part}_{key}"] = value
    return row


def _toml(scenario: Scenario) -> str:
    settings = {**scenario.settings, "start": datetime.fromisoformat(scenario.settings["start"])}
    tables = {name: keys for name, keys in settings.items() if isinstance(keys, dict)}
    lines = [f"# {notice}" for notice in scenario.notices]
    lines += _assignments({key: value for key, value in settings.items() if key not in tables})
    for name, keys in tables.items():
        one_file = {"file": f"{name}.csv"} if "file" in keys else {}
        # Its sun is that of one station, wherever its sites are.
        trust = {"trust": True} if name == "solar" else {}
        lines += ["", f"[{name}]", *_assignments(keys | one_file | trust)]
    return "\n".join(lines) + "\n"


def _assignments(keys: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {toml_value(value)}" for key, value in keys.items() if value is not None]
