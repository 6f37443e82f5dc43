"""Write a generated scenario as files: a TOML with every key, and three plain tables."""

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

_PARTS = ("radio", "server", "battery")


def toml_value(value: Any) -> str:
    """A value as TOML text. A mapping becomes an inline table."""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, Mapping):
        pairs = (f"{toml_value(name)} = {toml_value(item)}" for name, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def refuse_existing(paths: Iterable[Path]) -> None:
    """Raise an `InputError` if any of the paths exists, even as a broken link."""
    for path in paths:
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists, and is never overwritten. Choose another folder.")


def write_scenario(scenario: Scenario, folder: Path) -> Path:
    """Write what `generated_scenario` made, and return the path of its TOML."""
    path = folder / "scenario.toml"
    refuse_existing([path, *(folder / f"{name}.csv" for name in ("sites", "traffic", "solar"))])
    write_tables(scenario, folder)
    with path.open("x", encoding="utf-8") as file:
        file.write(_toml(scenario))
    return path


def write_tables(scenario: Scenario, folder: Path) -> None:
    """Write a generated scenario's `traffic.csv`, `solar.csv` and `sites.csv` into `folder`."""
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
    }
    row |= {
        key: getattr(site, key) for key, value in defaults.items() if getattr(site, key) != value
    }
    for part in _PARTS:
        for key, value in asdict(getattr(site, part)).items():
            if key == "rates_mb_s":
                if list(value) != settings[part][key]:
                    row[f"{part}_{key}"] = " ".join(map(str, value))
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
        lines += ["", f"[{name}]", *_assignments(keys | one_file)]
    return "\n".join(lines) + "\n"


def _assignments(keys: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {toml_value(value)}" for key, value in keys.items() if value is not None]
