"""Small generated networks, made to be awkward: tight capacity, small batteries, jumpy load."""

import math
from dataclasses import replace
from functools import partial
from random import Random

import numpy as np

from enaam.model.battery import NO_BATTERY, Battery
from enaam.model.generator import Generator
from enaam.model.radio import Layer, Radio
from enaam.model.server import NO_SERVER, Server
from enaam.model.site import Site
from enaam.model.timing import Timing
from enaam.model.topology import EARTH_RADIUS_M, find_neighbours
from enaam.scenario.keys import Control
from enaam.scenario.network import Network
from enaam.scenario.outages import Outage, knowable
from enaam.scenario.scenario import Scenario
from enaam.scenario.series import Array, Traces
from enaam.scenario.tariff import Bands, Tariff

FAULT_STEPS = 14
"""Every random fault has ended after this many steps."""

_MIDNIGHT_S = 1_717_200_000.0
_RANGE_M = 300.0
# The share of networks that have layers, generators and a bad grid.
_MAST_SHARE = 0.3
_STEP_AND_SLOT_MINUTES = ((10, 30), (10, 30), (10, 20), (60, 60), (60, 60))


def run_steps(timing: Timing) -> int:
    """The steps of a chaos run: the faults, two slots to recover in, and two to show it."""
    return FAULT_STEPS + 2 * timing.steps_per_slot + 2


def first_steps(scenario: Scenario) -> Scenario:
    """The scenario with its run cut to the length of a chaos run, and without its holds."""
    run, steps = scenario.run, run_steps(scenario.network.timing)
    run = replace(run, load=run.load[:steps], solar_w=run.solar_w[:steps])
    return replace(scenario, run=run, network=replace(scenario.network, calendar={}))


def small_network(seed: int) -> Scenario:
    """The scenario of a seed: two to six sites, in one or two clusters."""
    random = Random(f"network/{seed}")
    step_s, slot_s = (60.0 * minutes for minutes in random.choice(_STEP_AND_SLOT_MINUTES))
    error_s = random.choice((30.0, 30.0, step_s / 10))
    timing = Timing(_MIDNIGHT_S + 3600 * random.randrange(24), step_s, slot_s, error_s)
    sites = [_site(random, f"s{n}", *place) for n, place in enumerate(_places_m(random), 1)]
    masts, outages = Random(f"masts/{seed}"), tuple[Outage, ...]()
    if masts.random() < _MAST_SHARE:
        sites, outages = [_as_mast(masts, site) for site in sites], _outages(masts, timing)
    ids = tuple(site.id for site in sites)
    clusters = {"c1": ids}
    if len(ids) > 3 and random.random() < 0.5:
        clusters = {"c1": ids[:2], "c2": ids[2:]}
    network = Network(
        name="chaos",
        timezone="UTC",
        timing=timing,
        sites=dict(zip(ids, sites, strict=True)),
        neighbours=find_neighbours(sites, _RANGE_M),
        find_clusters=partial(dict, clusters),
        profile="paper" if random.random() < 0.1 else "physical",
        # Forecasters with nothing to train keep a seed fast.
        control=Control(forecaster=random.choice(("last", "seasonal")), clock_error_s=error_s),
    )
    past = timing.steps_per_slot
    load = np.column_stack([_load(random, past, run_steps(timing)) for _ in sites])
    sun = np.full((len(load), 1), random.choice((0.0, 0.0, 0.1, 0.5)))
    solar_w = sun * [1000 * site.pv_kwp for site in sites]
    known = knowable(outages, timing.origin_s)
    return Scenario(
        network=network,
        tariff=Tariff("EUR", Bands({"00:00": 0.15, "08:00": 0.3, "20:00": 0.15}, "UTC")),
        history=Traces(timing.origin_s - past * step_s, load[:past], solar_w[:past], known),
        run=Traces(timing.origin_s, load[past:], solar_w[past:], outages),
        generated_traffic=True,
    )


def _places_m(random: Random) -> list[tuple[float, float]]:
    """Positions in metres north and east: a row, a ring, or a dense or a sparse scatter."""
    count = random.choice((2, 3, 3, 4, 4, 5, 6))
    turns = [2 * math.pi * n / count for n in range(count)]
    layouts = (
        [(250.0 * n, 0.0) for n in range(count)],
        [(45 * count * math.cos(turn), 45 * count * math.sin(turn)) for turn in turns],
        [(random.uniform(0, 200), random.uniform(0, 200)) for _ in turns],
        [(random.uniform(0, 500), random.uniform(0, 350)) for _ in turns],
    )
    return random.choice(layouts)


def _site(random: Random, name: str, north_m: float, east_m: float) -> Site:
    capacity_wh = random.choice((0.0, 200.0, 600.0, 2400.0, 2400.0))
    battery = Battery(capacity_wh, initial=random.uniform(0.3, 1)) if capacity_wh else NO_BATTERY
    return Site(
        id=name,
        lat=math.degrees(north_m / EARTH_RADIUS_M),
        lon=math.degrees(east_m / EARTH_RADIUS_M),
        server=NO_SERVER if random.random() < 0.08 else Server(min_vms=random.choice((1, 1, 3))),
        battery=battery,
        pv_kwp=random.choice((0.0, 0.5, 1.0)),
        capacity_per_hour=random.choice((1.0, 1.0, 1.0, 2.0)),
        never_sleeps=random.random() < 0.05,
    )


def _as_mast(random: Random, site: Site) -> Site:
    """The site with, by chance, layers, a generator, a weak grid or none."""
    if random.random() < 0.7:
        shares = random.choice(((0.5, 0.5), (0.2, 0.4, 0.4), (0.1, 0.2, 0.3, 0.4)))
        layers = [Layer(f"L{n}", share, 45.0, 60.0, 20.0) for n, share in enumerate(shares)]
        site = replace(site, radio=Radio.of_layers(layers, fixed_w=10.0))
    if random.random() < 0.7:
        generator = Generator(
            rated_w=random.choice((400.0, 1000.0)),
            min_run_minutes=random.choice((0.0, 30.0, 45.0, 120.0)),
            start=random.choice((0.2, 0.4)),
            cost_per_start=random.choice((0.0, 0.02)),
            quiet_hours=random.choice((None, None, "22:00-06:00")),
        )
        site = replace(site, generator=generator, grid=random.random() < 0.4)
    return replace(site, grid_max_w=random.choice((None, None, 500.0)))


def _outages(random: Random, timing: Timing) -> tuple[Outage, ...]:
    """Perhaps one outage of every site, announced or not, that ends with the faults."""
    begin, end = sorted(
        timing.origin_s + timing.step_s * n for n in random.sample(range(FAULT_STEPS), 2)
    )
    announced_s = random.choice((timing.origin_s, math.inf))
    return (Outage(begin, end, None, announced_s),) if random.random() < 0.5 else ()


def _load(random: Random, past: int, steps: int) -> Array:
    """A site's load by step.

    It jumps, so that hosts and guests swap, and ends low enough to sleep.
    """
    busiest = random.choice((0.3, 0.5, 0.9))
    level, load = random.uniform(0.02, busiest), []
    for _ in range(past + FAULT_STEPS - 3):
        if random.random() < 0.4:
            level = random.uniform(0.02, busiest)
        load.append(level + (random.random() < 0.03))
    load += [random.uniform(0.02, 0.15)] * (past + steps - len(load))
    return np.round(load, 4)
