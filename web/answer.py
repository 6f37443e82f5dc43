"""The answer that both pages open with. A saving comes with its baseline and the share served."""

from typing import Literal, NamedTuple, Protocol

from enaam.scenario.keys import Control

Tone = Literal["better", "worse", "same"]
# No message carries a network's own target, so the dashboard goes by the default.
DEFAULT_TARGET = Control().service_target
# Less than this is what adding up floats leaves of zero.
_LEAST_AMOUNT = 1e-9


class Figures(Protocol):
    @property
    def consumed_kwh(self) -> float: ...
    @property
    def grid_kwh(self) -> float: ...
    @property
    def cost(self) -> float: ...
    @property
    def edge_served(self) -> float: ...


class Card(NamedTuple):
    label: str
    value: str
    unit: str
    baseline: str
    change: str
    tone: Tone


def amount(value: float) -> str:
    return f"{value:z,.{0 if abs(value) >= 1000 else 1 if abs(value) >= 100 else 2}f}"


def share(value: float) -> str:
    """Never rounded up to 100%, which would hide a loss."""
    return f"{min(value, 0.9999) if value < 1 else value:.2%}"


def change(value: float, baseline: float, unit: str) -> tuple[str, Tone]:
    """For an amount of which less is better. A percentage needs both above zero."""
    word, gap = "less" if value < baseline else "more", abs(value - baseline)
    is_positive = min(value, baseline) > _LEAST_AMOUNT
    text = f"{gap / baseline:,.1%}" if is_positive else f"{amount(gap)} {unit}"
    if text in ("0.0%", f"0.00 {unit}"):
        return "the same", "same"
    return f"{text} {word}", "better" if value < baseline else "worse"


def cards(
    ours: Figures, baseline: Figures, currency: str | None, target: float = DEFAULT_TARGET
) -> list[Card]:
    """Without a currency there is no cost."""
    amounts = [
        ("Energy used", ours.consumed_kwh, baseline.consumed_kwh, "kWh"),
        ("Grid energy", ours.grid_kwh, baseline.grid_kwh, "kWh"),
    ]
    if currency is not None:
        amounts.append(("Cost", ours.cost, baseline.cost, currency))
    found = [
        Card(name, amount(a), unit, amount(b), *change(a, b, unit)) for name, a, b, unit in amounts
    ]
    return [*found, _served_card(ours.edge_served, baseline.edge_served, target)]


def _served_card(served: float, baseline: float, target: float) -> Card:
    """The gap is that of the two figures as shown. A loss within the target is no failure."""
    after, before = share(served), share(baseline)
    points = float(after.rstrip("%")) - float(before.rstrip("%"))
    tone: Tone = "better" if points > 0 else "worse" if points and served < target else "same"
    text = f"{abs(points):.2f} points {'more' if points > 0 else 'less'}" if points else "the same"
    return Card("Edge work served", after, "", before, text, tone)


def headline(policy: str, ours: Figures, baseline: Figures, currency: str | None) -> str:
    energy, tone = change(ours.consumed_kwh, baseline.consumed_kwh, "kWh")
    text = f"{policy} used {energy} energy {'as' if tone == 'same' else 'than'} always-on"
    if currency is not None:
        text += f", cost {change(ours.cost, baseline.cost, currency)[0]},"
    return f"{text} and served {share(ours.edge_served)} of the edge work."
