"""The one sum of energy, cost and service. The ledger, live estimate and dashboard all use it.

    cost   = grid + fuel + wear - exports + the energy drained from batteries x the refill price
    served = edge work that met its deadline / the work that could have been served

Without the refill, a policy could look cheap by ending with empty batteries. Work that could have
been served is each site's own load, up to one full radio.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from enaam.model.site import Site

GRID, SOLAR, GENERATOR = "grid", "solar", "generator"
# Booked like sources: what batteries gave out, what was sold, and a refill that takes fuel.
WEAR, EXPORT, FUEL_REFILL = "wear", "export", "fuel refill"


class Prices(NamedTuple):
    """What a kWh from the grid costs in one step, and what one that is exported earns."""

    per_kwh: float
    carbon_g_per_kwh: float = 0.0
    export_per_kwh: float = 0.0


class SiteEnergy(NamedTuple):
    """A site's energy in one step. `drained_wh` is by how much its battery fell.

    `started` is whether its generator began a run.
    """

    consumed_wh: float
    solar_wh: float
    grid_wh: float
    drained_wh: float
    generator_wh: float = 0.0
    exported_wh: float = 0.0
    started: bool = False


class Supply(NamedTuple):
    """Energy from one source in one step, with its price in the tariff's currency."""

    source: str
    energy_wh: float
    price_per_kwh: float = 0.0
    carbon_g_per_kwh: float = 0.0


@dataclass(slots=True)
class SourceTotal:
    """All that one source has supplied, and what that cost in money and in carbon."""

    source: str
    energy_wh: float = 0.0
    cost: float = 0.0
    carbon_g: float = 0.0


def refill_price(lowest_per_kwh: float) -> float:
    """The worth of a stored kWh: the period's lowest price, and never under zero.

    A grid that pays its customers for an hour does not make a full battery a debt.
    """
    return max(lowest_per_kwh, 0.0)


def servable_load(offered: float) -> float:
    """The part of a site's own load that counts as work: what its own radio could carry."""
    return min(offered, 1.0)


def served_share(served: float, servable: float) -> float:
    """The share of work that was served, to five digits. It is 1 only if nothing was missed."""
    if served >= servable * (1 - 1e-9):  # Less than this is what adding up floats leaves.
        return round(served / servable, 5) if servable else 1.0
    return min(round(served / servable, 5), 0.99999)


@dataclass(slots=True)
class Account:
    """Totals of some sites over some steps.

    `drained_wh` is what the batteries hold less than at the start. `lowest_price` is per kWh, and
    None until one is noted. `servable` and `served` are sums of load over site-steps, each site
    weighed by `Network.weight`.
    """

    consumed_wh: float = 0.0
    sources: list[SourceTotal] = field(default_factory=list)
    drained_wh: float = 0.0
    lowest_price: float | None = None
    servable: float = 0.0
    served: float = 0.0
    fuel_l: float = 0.0
    generator_hours: float = 0.0
    generator_starts: int = 0

    def add_step(self, site: Site, energy: SiteEnergy, prices: Prices, hours: float) -> None:
        """Count a site's step at these prices, with its fuel, wear and exports."""
        generator, battery, drained_wh = site.generator, site.battery, energy.drained_wh
        supplies = [
            Supply(GRID, energy.grid_wh, prices.per_kwh, prices.carbon_g_per_kwh),
            Supply(SOLAR, energy.solar_wh),
        ]
        if drained_wh > 0 and battery.wear_per_kwh:
            supplies.append(Supply(WEAR, drained_wh * battery.efficiency, battery.wear_per_kwh))
        if energy.exported_wh:
            supplies.append(Supply(EXPORT, energy.exported_wh, -prices.export_per_kwh))
        if energy.generator_wh:
            supplies.append(self._run_generator(site, energy, hours))
        if generator.present and not site.grid:
            per_kwh = generator.l_per_kwh * generator.price_per_l
            supplies.append(Supply(FUEL_REFILL, drained_wh, per_kwh))
            drained_wh = 0.0
        self.add_energy(energy.consumed_wh, supplies, drained_wh)

    def add_energy(self, consumed_wh: float, supplies: Iterable[Supply], drained_wh: float) -> None:
        """Count what a site used in one step, and where that came from."""
        self.consumed_wh += consumed_wh
        self.drained_wh += drained_wh
        for supply in supplies:
            total = self._open(supply.source)
            total.energy_wh += supply.energy_wh
            total.cost += supply.energy_wh / 1000 * supply.price_per_kwh
            total.carbon_g += supply.energy_wh / 1000 * supply.carbon_g_per_kwh

    def add_work(self, servable: float, served: float, weight: float) -> None:
        """Count a site's work in one step, in loads of its own radio."""
        self.servable += weight * servable
        self.served += weight * served

    def note_price(self, price_per_kwh: float) -> None:
        """Note a price of the period. A new lowest one revalues all that has been drained."""
        if self.lowest_price is None or price_per_kwh < self.lowest_price:
            self.lowest_price = price_per_kwh

    def source(self, name: str) -> SourceTotal:
        """The totals of one source so far."""
        return next((total for total in self.sources if total.source == name), SourceTotal(name))

    def supplied_wh(self, source: str) -> float:
        """The energy from one source so far."""
        return self.source(source).energy_wh

    @property
    def consumed_kwh(self) -> float:
        """What the sites used, from whichever source."""
        return self.consumed_wh / 1000

    @property
    def grid_kwh(self) -> float:
        """What was drawn from the grid."""
        return self.supplied_wh(GRID) / 1000

    @property
    def carbon_kg(self) -> float:
        """The emissions of all sources."""
        return sum(total.carbon_g for total in self.sources) / 1000

    @property
    def cost(self) -> float:
        """The bill of all sources, plus refilling the batteries to their starting level."""
        return sum(total.cost for total in self.sources) + self._refill_cost

    @property
    def edge_served(self) -> float:
        """The share of edge work that met its deadline."""
        return served_share(self.served, self.servable)

    def __add__(self, other: "Account") -> "Account":
        """The two together. Each side's refill is settled at its own price, as grid cost."""
        both = Account()
        for part in (self, other):
            both.consumed_wh += part.consumed_wh
            both.fuel_l += part.fuel_l
            both.generator_hours += part.generator_hours
            both.generator_starts += part.generator_starts
            both.add_work(part.servable, part.served, 1.0)
            both._open(GRID).cost += part._refill_cost
            for source in part.sources:
                total = both._open(source.source)
                total.energy_wh += source.energy_wh
                total.cost += source.cost
                total.carbon_g += source.carbon_g
        return both

    @property
    def _refill_cost(self) -> float:
        return self.drained_wh / 1000 * refill_price(self.lowest_price or 0.0)

    def _run_generator(self, site: Site, energy: SiteEnergy, hours: float) -> Supply:
        generator, kwh = site.generator, energy.generator_wh / 1000
        fuel_l = generator.fuel_l(energy.generator_wh, hours)
        self.fuel_l += fuel_l
        self.generator_hours += hours
        self.generator_starts += energy.started
        cost = fuel_l * generator.price_per_l + hours * generator.cost_per_hour
        cost += energy.started * generator.cost_per_start
        carbon_g = fuel_l * generator.carbon_g_per_l
        return Supply(GENERATOR, energy.generator_wh, cost / kwh, carbon_g / kwh)

    def _open(self, source: str) -> SourceTotal:
        for total in self.sources:
            if total.source == source:
                return total
        self.sources.append(SourceTotal(source))
        return self.sources[-1]
