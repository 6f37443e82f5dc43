"""The location and the sites of the built-in demo. Quick to import, for a site's process."""

import math
import random
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from enaam.model.site import Site
from enaam.model.topology import EARTH_RADIUS_M
from enaam.scenario.keys import CAPACITY_PER_HOUR, Settings

# The station of the typical weather year that pvlib ships as 723170TYA.CSV.
STATION = "Greensboro, North Carolina"
LAT, LON, TIMEZONE = 36.1, -79.95, "America/New_York"
START = datetime(2024, 9, 17, tzinfo=ZoneInfo(TIMEZONE))
SITES, HISTORY_DAYS = 24, 14
SPACING_M = 220.0
WEAR = 0.06, "a battery at 300 EUR or USD a kWh that lasts 5,000 cycles. Put in your own."
"""A value for `battery.wear_per_kwh`, with its reason."""


def grid_sites(
    count: int, seed: int = 0, at: tuple[float, float] = (LAT, LON), **hardware: Any
) -> list[Site]:
    """Sites near the points of a grid, with panels of 0.5, 1 and 1.5 kWp in turn."""
    rng = random.Random(seed)
    columns = math.ceil(math.sqrt(count * 1.5))
    spacing_deg = math.degrees(SPACING_M / EARTH_RADIUS_M)
    sites = []
    for index in range(count):
        north, east = (axis + rng.uniform(-0.08, 0.08) for axis in divmod(index, columns))
        name = f"s{index + 1:0{len(str(count))}}"
        lat = round(at[0] + north * spacing_deg, 6)
        lon = round(at[1] + east * spacing_deg / math.cos(math.radians(at[0])), 6)
        pv_kwp = 0.5 * (1 + (index + index // columns) % 3)
        sites.append(
            Site(
                name, lat, lon, name, pv_kwp=pv_kwp, capacity_per_hour=CAPACITY_PER_HOUR, **hardware
            )
        )
    return sites


def demo_settings(**keys: Any) -> Settings:
    """The demo's settings, overridden by `keys`, which are those of a scenario file.

    The file names are those that `write_scenario` uses.
    """
    base: dict[str, Any] = {
        "name": "demo",
        "timezone": TIMEZONE,
        "start": START,
        "days": 1,
        "sites": {"file": "sites.csv"},
        "traffic": {"file": "traffic.csv", "generated": True},
        "solar": {"file": "solar.csv"},
        "tariff": {"currency": "USD"},
    }
    merged = {k: base.get(k, {}) | v if isinstance(v, dict) else v for k, v in keys.items()}
    return Settings.model_validate(base | merged)
