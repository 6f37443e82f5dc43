"""Scenarios with generated traffic under real weather: the demo, and networks of any size."""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from enaam.model.site import Site
from enaam.scenario.loading.network import generated_layout
from enaam.scenario.loading.period import count_steps
from enaam.scenario.readers.sun.photovoltaic import Panel, kw_per_kwp, on_panel_w_m2
from enaam.scenario.readers.years import TYPICAL_YEAR, in_year
from enaam.scenario.scenario import Scenario
from enaam.scenario.series import DAY_S, Array, Series, Traces, clock_s
from enaam.scenario.synthetic import demo
from enaam.scenario.tariff import Tariff

GENERATED_NOTICE = "The traffic is generated, not measured."
# Homes, offices, a station and night life. Each is a level at night, the weight of a weekend
# day, and peaks as (hour, width in hours, height).
_SHAPES = (
    (0.22, 1.1, ((8.0, 1.5, 0.3), (13.5, 3.0, 0.45), (21.0, 2.4, 0.85))),
    (0.14, 0.45, ((10.5, 2.0, 0.8), (15.5, 2.5, 0.85))),
    (0.14, 0.65, ((8.2, 1.2, 0.8), (13.0, 2.8, 0.45), (18.2, 1.8, 0.9))),
    (0.2, 1.3, ((13.0, 2.0, 0.4), (18.5, 2.5, 0.5), (23.0, 2.2, 0.8))),
)
# The log of the noise is a slow and a fast process, each (share of variance, memory in seconds).
# Together they give an autocorrelation of 0.74 at 10 minutes, 0.58 at 1 hour and 0.41 at 3 hours.
_NOISE_PARTS = ((0.70, 20_800.0), (0.30, 400.0))
_NOISE_SD = 0.26
_SPIKES_PER_DAY = 0.15


def generated_scenario(
    sites: Sequence[Site] | int = demo.SITES,
    days: float = 1,
    history_days: float = demo.HISTORY_DAYS,
    seed: int = 0,
    *,
    range_m: float = 350.0,
    clusters: int | None = None,
    **keys: Any,
) -> Scenario:
    """A scenario with generated traffic, and solar power from a typical year of real weather.

    `sites` is a number of sites to place on a grid, or sites that keep their positions and
    hardware. `keys` are those of a scenario file, such as `step_minutes=5` or `control={"eta":
    0.2}`. More days leave the earlier ones as they were.
    """
    keys = {"name": "generated", "sites": {"range_m": range_m, "clusters": clusters}, **keys}
    layout = generated_layout(sites, demo.demo_settings(**keys), seed)
    network, rates = layout.network, layout.settings.tariff
    timing, zone = network.timing, network.timezone
    past = round(history_days * DAY_S / timing.slot_s) * timing.steps_per_slot
    steps = count_steps(timing, days, zone, len(network.sites))
    times_s = timing.origin_s + np.arange(-past, steps) * timing.step_s
    load = generate_load(clock_s(times_s, zone), timing.step_s, len(network.sites), seed)
    sun = _weather_year().means(in_year(times_s, TYPICAL_YEAR, -5 * 3600), timing.step_s)
    solar_w = np.nan_to_num(sun) * [1000 * site.pv_kwp for site in network.sites.values()]
    return Scenario(
        network=network,
        tariff=Tariff.of(rates, zone),
        history=Traces(float(times_s[0]), load[:past], solar_w[:past]),
        run=Traces(timing.origin_s, load[past:], solar_w[past:]),
        settings=layout.filled_settings() | {"days": days},
        notices=(GENERATED_NOTICE, f"Solar power is from a typical year at {demo.STATION}."),
        generated_traffic=True,
    )


def generate_load(clocks_s: Array, step_s: float, sites: int, seed: int) -> Array:
    """Load of shape (steps, sites): a daily shape times log-normal noise, with rare spikes.

    `clocks_s` is the start of each step on the local clock, as `clock_s` gives it.
    """
    rng = np.random.default_rng(seed)
    shapes = _daily_shapes(clocks_s)
    shape_of = rng.permutation(sites) % len(_SHAPES)
    # One draw from each slice of the range, so that a small network has busy and quiet sites.
    means = 0.1 * 5.5 ** ((rng.permutation(sites) + rng.random(sites)) / sites)
    spread = np.sqrt([[share] for share, _ in _NOISE_PARTS]) * _NOISE_SD
    kept = np.exp([[-step_s / memory_s] for _, memory_s in _NOISE_PARTS])
    noise = spread * rng.standard_normal((len(spread), sites))
    load = np.empty((len(clocks_s), sites))
    for step, shape in enumerate(shapes):
        noise = kept * noise + np.sqrt(1 - kept**2) * spread * rng.standard_normal(noise.shape)
        spikes = 1 + 1.5 * (rng.random(sites) < _SPIKES_PER_DAY * step_s / DAY_S)
        load[step] = means * shape[shape_of] * np.exp(noise.sum(0) - _NOISE_SD**2 / 2) * spikes
    return np.round(load, 4, out=load)


def _daily_shapes(clocks_s: Array) -> Array:
    """One column for each shape, with a mean of 1 over a week."""
    week_s = np.arange(0, 7 * DAY_S, 600.0)
    columns = [_shape(clocks_s, *shape) / _shape(week_s, *shape).mean() for shape in _SHAPES]
    return np.column_stack(columns)


def _shape(
    clocks_s: Array, night: float, weekend: float, peaks: Sequence[tuple[float, float, float]]
) -> Array:
    hours = clocks_s % DAY_S / 3600
    busy = np.zeros(len(clocks_s))
    for hour, width_h, height in peaks:
        busy += height * np.exp(-0.5 * (((hours - hour + 12) % 24 - 12) / width_h) ** 2)
    # The weekday changes at 04:00, when load is low. 1 January 1970 was a Thursday.
    weekday = ((clocks_s - 4 * 3600) // DAY_S + 3) % 7
    return night + busy * np.where(weekday >= 5, weekend, 1.0)


@cache
def _weather_year() -> Series:
    """Hourly output in kW per kWp at the demo's location, from the TMY3 file that pvlib ships."""
    import pvlib

    file = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    table, _ = pvlib.iotools.read_tmy3(file, coerce_year=TYPICAL_YEAR, map_variables=True)
    names = {"ghi": "ghi", "dni": "dni", "dhi": "dhi", "air_c": "temp_air"}
    weather = {ours: table[theirs].to_numpy(float) for ours, theirs in names.items()}
    weather["wind_m_s"] = table["wind_speed"].to_numpy(float)
    start_s = math.floor(table.index[0].timestamp()) - 3600.0  # TMY3 stamps the end of each hour.
    middles_s = start_s + 3600 * (np.arange(len(table)) + 0.5)
    output = kw_per_kwp(on_panel_w_m2(Panel.at(demo.LAT, demo.LON), middles_s, weather), weather)
    return Series(start_s, 3600.0, ("sun",), np.round(output, 4)[:, None])
