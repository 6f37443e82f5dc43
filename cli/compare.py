"""`enaam compare`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from enaam.cli import output
from enaam.cli.play import Days, ScenarioPath, Seed
from enaam.cli.web import offer_report
from enaam.model.errors import InputError

_OUTAGES = {"down_site_steps": "Down", "uncovered_site_steps": "Unserved"}


def compare(
    scenario: ScenarioPath = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A name, or file.py:Class. May be repeated. Left out, all built-in ones.",
        ),
    ] = None,
    days: Days = None,
    seed: Seed = 0,
    out: Annotated[
        Path | None, typer.Option(help="Folder for the ledgers. [default: under runs/]")
    ] = None,
    yardstick_seconds: Annotated[
        float, typer.Option(help="Time limit of the clairvoyant yardstick. 0 leaves it out.")
    ] = 120,
) -> None:
    """Simulate policies side by side, beside a yardstick that knows the future."""
    if not 0 <= yardstick_seconds < math.inf:
        raise InputError(
            f"--yardstick-seconds {yardstick_seconds:g} is out of range. Give 0 or more."
        )
    from enaam.cli.stopping import Stopper

    Stopper()
    from enaam.controller.policies.registry import NAMES
    from enaam.lab import compare as lab
    from enaam.lab.ledger import fresh_folder
    from enaam.scenario.load import load_scenario
    from enaam.scenario.words import without_repeats

    say = without_repeats(output.say)
    loaded = load_scenario(scenario, days)
    for notice in loaded.notices:
        say(notice)
    out = out or fresh_folder(f"{loaded.network.name}-compare")
    comparison = lab.compare(loaded, policy or NAMES, out, seed, yardstick_seconds, say)
    typer.echo("\n".join([*_table(comparison), "", *_notes(comparison)]))
    typer.echo(f"The ledgers and {lab.COMPARISON} are in {out}.")
    offer_report(out)


def _table(comparison: dict[str, Any]) -> list[str]:
    from enaam.lab.totals import change_of

    baseline, runs = comparison["baseline"], list(comparison["runs"])
    if not any(run["policy"] == baseline["policy"] for run in runs):
        runs.insert(0, {"policy": baseline["policy"], "totals": baseline})
    if comparison["yardstick"] and comparison["yardstick"]["totals"]:
        runs.append(comparison["yardstick"])
    amounts = {"consumed_kwh": "Used kWh", "grid_kwh": "Grid kWh"}
    if baseline["carbon_kg"] is not None:
        amounts["carbon_kg"] = "Carbon kg"
    amounts["cost"] = f"Cost {comparison['currency']}"
    outages = _OUTAGES if _had_outages(comparison) else {}
    rows = [["Policy", *amounts.values(), "Saving", "Served", "Switches", *outages.values()]]
    for run in runs:
        totals = run["totals"]
        gap, share = change_of(totals, baseline, "cost")
        saving = f"{-gap:z.2f} {comparison['currency']}" if share is None else f"{-share:z.1%}"
        shares = saving, f"{totals['edge_served']:.2%}", f"{totals['switches_per_site_day']:.1f}"
        counts = (f"{totals[key]:,}" for key in outages)
        rows.append([run["policy"], *(f"{totals[key]:.2f}" for key in amounts), *shares, *counts])
    generated = ", on generated traffic" if comparison["generated_traffic"] else ""
    return [f"{comparison['name']}: simulated{generated}", *output.aligned(rows)]


def _had_outages(comparison: dict[str, Any]) -> bool:
    runs = [*comparison["runs"], comparison["yardstick"]]
    sides = [comparison["baseline"], *(run["totals"] for run in runs if run and run["totals"])]
    return any(totals[key] for totals in sides for key in _OUTAGES)


def _notes(comparison: dict[str, Any]) -> list[str]:
    notes = [
        "Saving is in cost, against always-on. Served is the share of edge work.",
        "Switches are those of a radio, per site and day.",
    ]
    if _had_outages(comparison):
        notes.append("Down and Unserved count site-steps: with the radio down, and with no host.")
    if not (yardstick := comparison["yardstick"]):
        return notes
    if yardstick["totals"]:
        notes.append(
            f"{yardstick['policy']} knows the whole run in advance. It is not a proven bound."
        )
    if bound := yardstick["bound"]:
        notes.append(
            f"Proven bound: no plan that covers every site and serves {bound['edge_served']:.2%} "
            f"costs under {bound['cost']:.2f} {comparison['currency']}."
        )
    else:
        notes.append("No bound is proven for this run.")
    return notes
