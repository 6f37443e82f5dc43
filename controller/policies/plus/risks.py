"""What the backup plan must know beyond sun and prices: outages, quiet hours, and darkness."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from enaam.controller.forecast.series import Flags
from enaam.controller.policies.plus.outlook import Day
from enaam.controller.situation import Situation
from enaam.model.generator import Generator
from enaam.model.timing import within_hours
from enaam.scenario.series import Array


class Risks(NamedTuple):
    """The risks of some sites over a `Day`.

    By stage and site, `fails` and `returns` are the chances that the grid has changed after the
    stage, and `quiet` is whether the generator should not run. By site, `money` converts the
    generator's costs to the unit of the prices, and `dark` is the price of a kWh that is lacking.
    `unit` is the price that counts as ordinary.
    """

    fails: Array
    returns: Array
    quiet: Flags
    money: Array
    dark: Array
    unit: float


def risks_of(now: Situation, columns: Sequence[int], day: Day, starts: NDArray[np.int64]) -> Risks:
    """The risks of these known sites, for a day whose stages begin at the steps `starts`."""
    network = now.cluster.network
    generators = [now.cluster.known_sites[column].generator for column in columns]
    counts = (day.hours / network.timing.step_h).round().astype(np.int64)
    fails, returns = (chances[:, columns] for chances in now.outage_chances(int(counts.sum())))
    # The chances of being down after each stage, if it began up and if it began down.
    down = np.zeros((2, len(starts), len(columns)))
    down[1] = 1
    for offset in range(counts.max()):
        within = counts > offset
        steps, before = starts[within] + offset, down[:, within]
        down[:, within] = before * (1 - returns[steps]) + (1 - before) * fails[steps]
    middles_s = (now.time_s + 3600 * (day.hours.cumsum() - day.hours / 2)).tolist()
    quiet = np.zeros(down.shape[1:], dtype=bool)
    for site, generator in enumerate(generators):
        if hours := generator.quiet_hours:
            quiet[:, site] = [within_hours(hours, time_s, network.timezone) for time_s in middles_s]
    in_carbon = network.control.objective == "carbon" and now.carbon(1) is not None
    money = np.array([_money(generator, day.in_money, in_carbon) for generator in generators])
    made = money * [_full_load_l(each) * each.price_per_l * each.present for each in generators]
    unit = day.mean_price or float(made.max()) or 1.0
    dark = network.control.uptime_weight * np.maximum(made, unit)
    return Risks(down[0], 1 - down[1], quiet, money, dark, unit)


def _full_load_l(generator: Generator) -> float:
    """The litres for a kWh at full load."""
    return generator.l_per_kwh + generator.l_per_rated_kwh


def _money(generator: Generator, in_money: bool, in_carbon: bool) -> float:
    """Under another objective a litre counts as its carbon or its energy, and the rest in step."""
    if in_money:
        return 1.0
    per_l = generator.carbon_g_per_l if in_carbon else 1 / _full_load_l(generator)
    return per_l / generator.price_per_l
