"""The demo of lone masts: layers, generators and a bad grid, with generated traffic and outages."""

import math
from dataclasses import replace
from random import Random
from typing import Any

from enaam.model.site import Site
from enaam.model.timing import Timing
from enaam.model.topology import EARTH_RADIUS_M
from enaam.scenario.keys import CAPACITY_PER_HOUR
from enaam.scenario.loading.hardware import RADIOS, checked_hardware
from enaam.scenario.loading.network import hardware_of
from enaam.scenario.outages import Outage, knowable
from enaam.scenario.scenario import Scenario
from enaam.scenario.series import DAY_S
from enaam.scenario.synthetic import demo
from enaam.scenario.synthetic.generate import generated_scenario

OUTAGES_NOTICE = "The outages are generated, not measured."
SPACING_M = 9000.0
# Each mast's panels in kWp, battery in kWh, generator in kW, and whether it has a grid.
_MASTS = (
    (9.0, 24, 8, False),
    (6.0, 16, 8, False),
    (13.0, 32, 10, False),
    (4.0, 16, 8, False),
    (3.0, 12, 8, True),
    (0.0, 12, 8, True),
    (5.0, 16, 0, True),
    (2.0, 20, 0, True),
)
# The grid is cut by a published schedule on every third evening, and also fails by chance.
_CUT_EVERY_DAYS, _CUT_H = 3, (18, 22)
_MEAN_UP_H, _MEAN_DOWN_H = 40.0, 2.5


def layer_keys(names: list[str]) -> list[dict[str, Any]]:
    """`radio.layers` for these names: remote radio heads, the first with half the capacity."""
    head, parts = RADIOS["rrh"], 2 * len(names) - 1
    powers = {"idle_w": head.idle_w, "full_w": head.full_w, "sleep_w": head.sleep_w}
    return [
        {"name": name, "share": round((2 if place else 1) / parts, 3), **powers}
        for place, name in enumerate(names)
    ]


def mast_keys() -> dict[str, dict[str, tuple[Any, str]]]:
    """The hardware of a typical mast, by table and key, each value with its reason."""
    return {
        "radio": {
            "layers": (
                layer_keys(["L900", "L1800", "L2100"]),
                "a remote radio head for each band.",
            ),
            "fixed_w": (200, "baseband, backhaul and rectifier."),
        },
        "server": {"max_vms": (0, "no edge server.")},
        "battery": {
            "capacity_wh": (16_000, "for masts whose row gives none."),
            "max_w": (7000, "what rectifiers and battery can take."),
            "wear_per_kwh": demo.WEAR,
        },
        "generator": {
            "price_per_l": (1.5, "diesel, delivered. Put in your own."),
            "cost_per_hour": (0.25, "servicing."),
            "cost_per_start": (0.4, "wear, and fuel for warming up."),
        },
    }


def masts_scenario(days: float = 1, seed: int = 0) -> Scenario:
    """Eight masts too far apart to host each other, four of them with no grid."""
    keys: dict[str, Any] = {
        table: {key: value for key, (value, _) in pairs.items()}
        for table, pairs in mast_keys().items()
    }
    keys |= {"name": "masts", "step_minutes": 15, "outages": {"file": "outages.csv"}}
    hardware = hardware_of(demo.demo_settings(**keys), Timing(0.0))
    sites = []
    for index, (pv_kwp, battery_kwh, generator_kw, grid) in enumerate(_MASTS):
        north, east = (math.degrees(n * SPACING_M / EARTH_RADIUS_M) for n in divmod(index, 4))
        own = checked_hardware(
            hardware._replace(
                battery=replace(hardware.battery, capacity_wh=1000.0 * battery_kwh),
                generator=replace(hardware.generator, rated_w=1000.0 * generator_kw),
            ),
            "masts",
        )
        name, place = f"m{index + 1}", (round(demo.LAT + north, 6), round(demo.LON + east, 6))
        site = Site(name, *place, name, pv_kwp=pv_kwp, grid=grid, **own._asdict())
        sites.append(replace(site, capacity_per_hour=CAPACITY_PER_HOUR))
    scenario = generated_scenario(sites, days, seed=seed, clusters=1, **keys)
    history, run = scenario.history, scenario.run
    end_s = run.start_s + len(run) * scenario.network.timing.step_s
    outages = _outages(history.start_s, end_s, seed)
    return replace(
        scenario,
        history=replace(history, outages=knowable(outages, run.start_s)),
        run=replace(run, outages=outages),
        notices=(*scenario.notices, OUTAGES_NOTICE),
    )


def _outages(midnight_s: float, end_s: float, seed: int) -> tuple[Outage, ...]:
    """The outages of every mast. A later `end_s` leaves the earlier ones as they were."""
    found = []
    for day in range(2, math.ceil((end_s - midnight_s) / DAY_S), _CUT_EVERY_DAYS):
        begin_s, until_s = (midnight_s + day * DAY_S + 3600 * hour for hour in _CUT_H)
        found.append(Outage(begin_s, until_s, None, begin_s - DAY_S))
    random, time_s = Random(f"outages/{seed}"), midnight_s
    while (begin_s := time_s + 60 * math.ceil(60 * random.expovariate(1 / _MEAN_UP_H))) < end_s:
        time_s = begin_s + 60 * math.ceil(60 * random.expovariate(1 / _MEAN_DOWN_H))
        found.append(Outage(begin_s, time_s))
    return tuple(sorted(found, key=lambda outage: outage[:2]))
