"""`enaam init` and `enaam check`."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from enaam.cli.lists import with_lists

if TYPE_CHECKING:
    from enaam.scenario.equipment import Equipment
    from enaam.scenario.network import Network


def _is_traffic(word: str, before: str) -> bool:
    """Whether a word after `--traffic FILE` is another traffic file, and not the FOLDER.

    A mistyped file is known by its suffix, and is then reported.
    """
    path = Path(word)
    is_alike = bool(path.suffix) and before.endswith(path.suffix) and not path.is_dir()
    return path.is_file() or "*" in word or is_alike


InitCommand = with_lists(("--traffic",), _is_traffic)


def init(
    folder: Annotated[Path, typer.Argument(help="Where scenario.toml goes.")] = Path(),
    traffic: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE...", help="Traffic exports, a folder of them or a pattern."),
    ] = None,
    sites: Annotated[
        Path | None, typer.Option(help="A list of sites: a table, OpenCelliD, GeoJSON, KML or KMZ.")
    ] = None,
    solar: Annotated[
        Path | None, typer.Option(help="A weather service's file, or a meter's export.")
    ] = None,
    prices: Annotated[Path | None, typer.Option(help="A series of day-ahead prices.")] = None,
    carbon: Annotated[Path | None, typer.Option(help="A series of carbon intensity.")] = None,
    keys: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key, as in timezone=Europe/Rome."),
    ] = None,
    outages: Annotated[Path | None, typer.Option(help="A log or a schedule of outages.")] = None,
    masts: Annotated[
        bool, typer.Option("--masts", help="Assume lone masts, with layers and generators.")
    ] = False,
) -> None:
    """Write a commented scenario from your files, or a starter one."""
    from enaam.scenario.starter.init import init_scenario

    single = {"sites": sites, "solar": solar, "prices": prices, "carbon": carbon}
    single["outages"] = outages
    files = {"traffic": traffic or [], **{table: [p] for table, p in single.items() if p}}
    draft = init_scenario(folder, files, keys or [], masts)
    print(f"Wrote {draft.path}.")
    _section("Assumed, so correct what you know better", draft.lines())
    _section("Notices", draft.notices)
    command = "simulate" if "traffic" in draft.keys else "check"
    print(f"Next: enaam {command} {shlex.quote(str(draft.path))}")


def check(
    scenario: Annotated[
        Path | None, typer.Argument(help="A scenario file. Left out, the built-in demo.")
    ] = None,
    pin: Annotated[
        bool,
        typer.Option("--pin-clusters", help="Keep the clusters as they are when sites change."),
    ] = False,
    plot: Annotated[
        bool, typer.Option("--plot", help="Write a page of charts of each series, beside it.")
    ] = False,
) -> None:
    """Say what a scenario's files were understood to mean, and list all problems."""
    from enaam.scenario.loading.check import check_scenario
    from enaam.scenario.loading.clusters import pin_clusters
    from enaam.scenario.loading.network import load_network

    findings = check_scenario(scenario, _driver_notices)
    _section("Understood", findings.facts)
    _section("Notices", findings.notices)
    if plot:
        from enaam.web.report.write import write_inputs_page

        with findings.attempt():
            print(f"Charts: {write_inputs_page(scenario, findings)}", flush=True)
    findings.raise_problems()
    if pin and not pin_clusters(load_network(scenario), print):
        raise typer.Exit(1)
    print("No problems.")


def _driver_notices(network: "Network", equipped: Mapping[str, "Equipment"]) -> list[str]:
    """What keeps the drivers from being built on this machine.

    These are only notices, since this machine need not have what a site's computer has.
    """
    from enaam.agents.live.equipment import drivers_of
    from enaam.runtime.clock import Clock
    from enaam.scenario.notices import MAX_LISTED_PROBLEMS, Findings

    found, clock = Findings(), Clock()
    for site, equipment in equipped.items():
        for kind in equipment.drivers:
            with found.attempt():
                drivers_of(site, network, equipment, clock, [kind])
    return list(dict.fromkeys(found.problems))[:MAX_LISTED_PROBLEMS]


def _section(title: str, lines: list[str]) -> None:
    if lines:
        print(f"{title}:", *(f"  {line}" for line in dict.fromkeys(lines)), sep="\n", flush=True)
