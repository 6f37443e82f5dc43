"""Simulated devices for a site that runs by itself, on the wall clock."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from enaam.agents.site import Devices
from enaam.lab.plant.hardware import Plant
from enaam.lab.plant.wiring import direct, wire
from enaam.runtime.clock import Clock
from enaam.runtime.process import call_in_child
from enaam.scenario.scenario import Scenario


def simulated_devices(
    scenario_path: Path | None, sites: Sequence[str], clock: Clock
) -> dict[str, Devices]:
    """The scenario's days play round and round, each row at its own time of day.

    This plant sees only the sites of its own process, so it carries no guests from another.
    """
    # Reading the traces loads pandas, which must not stay in a site's process.
    scenario: Scenario = call_in_child("enaam.scenario.loading.load:load_scenario", scenario_path)
    per_day = round(86_400 / scenario.network.timing.step_s)
    run, whole = scenario.run, len(scenario.run) // per_day * per_day or None
    run = replace(run, load=run.load[:whole], solar_w=run.solar_w[:whole])
    started_s = clock.now() - scenario.network.timing.step_s
    call = direct(Plant(replace(scenario, run=run), loop_from_s=started_s), clock)
    network = scenario.network
    return {site: wire(network.sites[site], network.timing, call, clock, clock) for site in sites}
