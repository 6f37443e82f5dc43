"""`enaam forecast`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from enaam.cli import output

if TYPE_CHECKING:
    from enaam.lab.backtest import Score

_MAX_COLUMNS = 6


def forecast(
    scenario: Annotated[
        Path | None, typer.Argument(help="A scenario file. Left out, the built-in demo.")
    ] = None,
    forecaster: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Add your own module:Class or file.py:Class, or keep only this built-in one: "
            "last, yesterday, seasonal, lstm or pooled. May be repeated.",
        ),
    ] = None,
    slots: Annotated[int, typer.Option(min=1, max=336, help="How far to look ahead.")] = 3,
    train: Annotated[
        float, typer.Option(metavar="SHARE", help="The first part of the data, to train on.")
    ] = 0.67,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the training.")] = 0,
) -> None:
    """Backtest the forecasters of load and solar power on a scenario's data."""
    from enaam.controller.forecast.registry import NAMES
    from enaam.lab.backtest import backtest, resolve
    from enaam.scenario.load import load_scenario
    from enaam.scenario.words import count, without_repeats

    kinds = [resolve(kind) for kind in dict.fromkeys(forecaster or [])]
    if not any(kind in NAMES for kind in kinds):
        kinds = [*NAMES, *kinds]
    loaded = load_scenario(scenario)
    say = without_repeats(output.say)
    for notice in loaded.notices:
        say(notice)
    scores = backtest(loaded, kinds, train_share=train, slots=slots, seed=seed, notify=say)
    network = loaded.network
    days = (len(loaded.history) + len(loaded.run)) * network.timing.step_h / 24
    typer.echo(
        f"{network.name}: {count(len(network.sites), 'site')}, {count(days, 'day')}, slots of "
        f"{network.timing.slot_s / 60:g} minutes. Trained on the first {train:.0%}, "
        "tested on the rest."
    )
    load = "Generated load" if loaded.generated_traffic else "Load"
    for quantity, title in (("load", load), ("solar", "Solar")):
        typer.echo(f"\n{_table(title, [s for s in scores if s.quantity == quantity])}")
    typer.echo(
        "\nRMSE +N: error of the mean of the Nth slot ahead, as a share of each site's range."
        "\nUnder qN: share of steps at or under the N% quantile; for solar, in daylight."
    )


def _table(title: str, scores: list["Score"]) -> str:
    from enaam.lab.backtest import LEVELS

    slots = len(scores[0].rmse)
    shown = list(range(slots))
    if slots > _MAX_COLUMNS:
        shown = sorted({0, 1, 2, slots // 4 - 1, slots // 2 - 1, slots - 1})
    levels = [f"Under q{100 * level:g}" for level in LEVELS]
    rows = [[title, *(f"RMSE +{slot + 1}" for slot in shown), *levels, "Seconds"]]
    for score in scores:
        name = score.forecaster + (" (seasonal)" if score.fell_back else "")
        errors = ["-" if math.isnan(score.rmse[k]) else f"{score.rmse[k]:.4f}" for k in shown]
        shares = [f"{score.coverage[level]:.1%}" if score.coverage else "-" for level in LEVELS]
        rows.append([name, *errors, *shares, f"{score.seconds:.1f}"])
    return "\n".join(output.aligned(rows))
