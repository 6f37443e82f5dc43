"""The headline and the cards that open the dashboard and the report.

A saving always comes with its baseline and the share of work served.
"""

from typing import Literal, NamedTuple, Protocol

from enaam.lab.totals import work_name
from enaam.scenario.keys import Control
from enaam.scenario.notices import share_text

Tone = Literal["better", "worse", "same"]
# For controllers of the first release, which do not state their own.
DEFAULT_TARGET = Control().service_target
# Less than this is what adding up floats leaves of zero.
_LEAST_AMOUNT = 1e-9


class Figures(Protocol):
    """The totals of a policy, or of the baseline, that a page shows."""

    @property
    def consumed_kwh(self) -> float:
        """The energy that the sites used, from any source."""

    @property
    def grid_kwh(self) -> float:
        """The energy drawn from the grid."""

    @property
    def cost(self) -> float:
        """The cost, in the tariff's currency."""

    @property
    def edge_served(self) -> float:
        """The share of edge work that was served, from 0 to 1."""


class MastFigures(NamedTuple):
    """What a page adds for masts, each None if it is not known.

    `all_carbon` is whether the carbon is sure to include the grid's, and not only the fuel's.
    """

    fuel_l: float | None
    carbon_kg: float | None
    uptime: float | None
    all_carbon: bool


class Card(NamedTuple):
    """One figure beside its baseline, as text. `tone` says whether the change is for the better."""

    label: str
    value: str
    unit: str
    baseline: str
    change: str
    tone: Tone


def amount(value: float) -> str:
    """A number as text: with two decimals under 100, one under 1,000 and else none."""
    return f"{value:z,.{0 if abs(value) >= 1000 else 1 if abs(value) >= 100 else 2}f}"


def change(value: float, baseline: float, unit: str) -> tuple[str, Tone]:
    """The change in words, as `12.0% less`, and its tone, for an amount where less is better.

    It is a percentage only if both amounts are above zero.
    """
    word, gap = "less" if value < baseline else "more", abs(value - baseline)
    is_positive = min(value, baseline) > _LEAST_AMOUNT
    text = f"{gap / baseline:,.1%}" if is_positive else f"{amount(gap)} {unit}"
    if text in ("0.0%", f"0.00 {unit}"):
        return "the same", "same"
    return f"{text} {word}", "better" if value < baseline else "worse"


def cards(
    ours: Figures,
    baseline: Figures,
    currency: str | None,
    target: float = DEFAULT_TARGET,
    servers: bool = True,
) -> list[Card]:
    """The cards for energy used, grid energy, cost if there is a currency, and work served."""
    amounts = [
        ("Energy used", ours.consumed_kwh, baseline.consumed_kwh, "kWh"),
        ("Grid energy", ours.grid_kwh, baseline.grid_kwh, "kWh"),
    ]
    if currency is not None:
        amounts.append(("Cost", ours.cost, baseline.cost, currency))
    label = f"{work_name(servers).capitalize()} served"
    served = _share_card(label, ours.edge_served, baseline.edge_served, target)
    return [*(_amount_card(*each) for each in amounts), served]


def mast_cards(ours: MastFigures, baseline: MastFigures) -> list[Card]:
    """The cards for fuel, carbon and uptime, where both sides know them."""
    found = []
    if ours.fuel_l is not None and baseline.fuel_l is not None:
        found.append(_amount_card("Fuel", ours.fuel_l, baseline.fuel_l, "l"))
    if ours.carbon_kg is not None and baseline.carbon_kg is not None:
        label = "Carbon" if ours.all_carbon else "Carbon, where known"
        found.append(_amount_card(label, ours.carbon_kg, baseline.carbon_kg, "kg"))
    if ours.uptime is not None and baseline.uptime is not None:
        found.append(_share_card("Uptime", ours.uptime, baseline.uptime, 1.0))
    return found


def _amount_card(label: str, value: float, baseline: float, unit: str) -> Card:
    return Card(label, amount(value), unit, amount(baseline), *change(value, baseline, unit))


def _share_card(label: str, served: float, baseline: float, target: float) -> Card:
    """The card for a share. A loss within the target does not count as worse.

    The gap is that of the two figures as shown.
    """
    after, before = share_text(served), share_text(baseline)
    points = float(after.rstrip("%")) - float(before.rstrip("%"))
    tone: Tone = "better" if points > 0 else "worse" if points and served < target else "same"
    text = f"{abs(points):.2f} points {'more' if points > 0 else 'less'}" if points else "the same"
    return Card(label, after, "", before, text, tone)


def headline(
    policy: str, ours: Figures, baseline: Figures, currency: str | None, servers: bool = True
) -> str:
    """One sentence on a policy's energy and cost against always-on, and the work that it served."""
    energy, tone = change(ours.consumed_kwh, baseline.consumed_kwh, "kWh")
    text = f"{policy} used {energy} energy {'as' if tone == 'same' else 'than'} always-on"
    if currency is not None:
        text += f", cost {change(ours.cost, baseline.cost, currency)[0]},"
    return f"{text} and served {share_text(ours.edge_served)} of the {work_name(servers)}."
