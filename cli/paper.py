"""`enaam paper`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from enaam.cli.output import aligned, say
from enaam.model.errors import InputError

if TYPE_CHECKING:
    from enaam.lab.paper.compare import Line

_PLAIN_LINES = 10


def paper(
    traffic: Annotated[
        Path | None,
        typer.Argument(
            help="A traffic file or a scenario, in which X-means finds the load profiles. "
            "Left out, the demo's generated traffic."
        ),
    ] = None,
    profiles: Annotated[
        Path | None,
        typer.Option(help="Your own load profiles: one day, a column each, from 0 to 1."),
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(help="The local time of a traffic file. [default: UTC]")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seeds every random choice.")] = 0,
    out: Annotated[
        Path | None, typer.Option(help="An empty folder for the results. [default: under runs/]")
    ] = None,
) -> None:
    """Rerun the paper's experiments, and show published beside measured. Takes minutes."""
    if traffic and profiles:
        raise InputError("--profiles takes the place of X-means. Give it or the traffic, not both.")
    if timezone is not None and (not traffic or traffic.suffix.lower() == ".toml"):
        raise InputError("--timezone is only for a traffic file. Leave it out.")
    from enaam.cli.stopping import Stopper

    stopper = Stopper()
    from enaam.lab.ledger import fresh_folder
    from enaam.lab.paper.compare import comparison, notes
    from enaam.lab.paper.experiments import run_study
    from enaam.lab.paper.files import PAGE, claimed, write_results
    from enaam.lab.paper.own import read_profiles
    from enaam.lab.paper.sun import solar_profiles
    from enaam.lab.paper.traffic import traffic_profiles

    out = out or fresh_folder("paper")
    with claimed(out):
        load = (
            read_profiles(profiles) if profiles else traffic_profiles(traffic, timezone, seed, say)
        )
        say(f"Load profiles: {load.count}, from {load.origin}.")
        say("Fitting and scoring the forecasters.")
        with _progress() as progress:
            study = run_study(load, solar_profiles(), seed, say, progress)
        stopper.defer()
        try:
            write_results(study, out)
        finally:  # Minutes of work are shown even if the disk is full.
            typer.echo("\n".join([_as_text(comparison(study)), "", *notes(study)]))
    typer.echo(f"The figures are in {out / PAGE}, and the numbers beside it as CSV.")
    stopper.exit_if_asked()


def _as_text(sections: dict[str, list["Line"]]) -> str:
    """Each section is aligned by itself, so that all fit in 80 columns."""
    from enaam.lab.paper.compare import COLUMNS

    blocks = []
    for title, lines in sections.items():
        used = 5 if any(line.served for line in lines) else 3
        rows = [row[:used] for row in [("", *COLUMNS), *lines]]
        blocks.append("\n".join([title, *aligned(rows)]))
    return "\n\n".join(blocks)


@contextmanager
def _progress() -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and a few plain lines elsewhere."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    bar, shown = Progress(console=console, transient=True), 0
    task = bar.add_task("Simulating", total=1)

    def show(share: float) -> None:
        nonlocal shown
        if console.is_terminal:
            bar.start()
            bar.update(task, completed=share)
        elif int(share * _PLAIN_LINES) > shown:
            shown = int(share * _PLAIN_LINES)
            say(f"Simulating: {share:.0%}")

    try:
        yield show
    finally:
        if console.is_terminal:
            bar.stop()
