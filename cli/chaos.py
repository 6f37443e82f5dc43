"""`enaam chaos`."""

import shlex
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from enaam.model.errors import InputError

if TYPE_CHECKING:
    from enaam.lab.chaos.campaign import Campaign, Outcome

_MAX_FAILURES = 5
_MAX_VIOLATIONS = 3
_PROGRESS_SEEDS = 200
_OCCASIONS = {
    "S1": ("sleeps", "changes of host", "renewals"),
    "S2": ("stranded guests",),
    "S3": ("steps in the safe state", "layers put to sleep"),
    "S4": ("bad commands", "changes of epoch"),
    "S5": ("steps on the reserve",),
    "S6": ("handoffs after recovery",),
    "S7": ("radios that failed to wake",),
    "S8": ("commanded generator runs", "generators that failed to start"),
}


def chaos(
    scenario: Annotated[
        Path | None,
        typer.Argument(help="A scenario file. Left out, a small generated network for each seed."),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, max=10**9, help="How many mixes to play.")] = 100,
    first_seed: Annotated[int, typer.Option(min=0, max=10**9, help="The first of them.")] = 0,
    policy: Annotated[
        str | None, typer.Option(metavar="NAME", help="A built-in policy, or file.py:Class.")
    ] = None,
    faults: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Play these faults, not random ones.")
    ] = None,
    jobs: Annotated[int, typer.Option(min=1, max=256, help="Processes to play in.")] = 1,
) -> None:
    """Play random mixes of faults in virtual time, and check the safety promises."""
    from enaam.controller.policies.registry import DEFAULT
    from enaam.lab.chaos.campaign import Campaign

    campaign = Campaign(policy or DEFAULT, scenario, faults)
    exercised: Counter[str] = Counter()
    kinds: Counter[str] = Counter()
    played = failed = 0
    for played, outcome in enumerate(
        campaign.outcomes(range(first_seed, first_seed + seeds), jobs), 1
    ):
        exercised += outcome.exercised
        kinds.update(fault.kind for fault in outcome.faults)
        if outcome.violations:
            failed += 1
            _report_failure(campaign, outcome)
        if failed == _MAX_FAILURES:
            typer.echo(f"Stopped after {failed} failures.")
            break
        if played % _PROGRESS_SEEDS == 0 and played < seeds:
            typer.echo(f"{played:,} of {seeds:,} seeds played", err=True)
    typer.echo(f"Simulated {campaign.policy} on {scenario or 'generated networks'}.")
    typer.echo(f"Faults  {', '.join(f'{n:,} {kind}' for kind, n in kinds.most_common()) or 'none'}")
    for promise, names in _OCCASIONS.items():
        typer.echo(f"{promise:8}{', '.join(f'{exercised[name]:,} {name}' for name in names)}")
    if not exercised["sleeps"]:
        typer.echo("No site slept, so this says nothing about S1, S2, S6 and S7.")
    typer.echo(f"Seeds played: {played:,}. Seeds with a violation: {failed}.")
    raise typer.Exit(1 if failed else 0)


def _report_failure(campaign: "Campaign", outcome: "Outcome") -> None:
    typer.echo(f"Seed {outcome.seed} failed.")
    for violation in outcome.violations[:_MAX_VIOLATIONS]:
        typer.echo(f"  {violation}")
    command = ["enaam", "chaos", *([campaign.scenario] if campaign.scenario else [])]
    command += ["--policy", campaign.policy, "--first-seed", str(outcome.seed), "--seeds", "1"]
    command += ["--faults", campaign.fault_file or _write_faults(outcome)]
    typer.echo(f"  Replay: {shlex.join(map(str, command))}")


def _write_faults(outcome: "Outcome") -> Path:
    """Write a failed seed's faults to a file, and return its path.

    A file with other content is never overwritten: the user may have trimmed it.
    """
    from enaam.lab.faults.file import dump_faults

    text, path, copy = dump_faults(outcome.faults), Path(f"chaos-{outcome.seed}.toml"), 1
    try:
        while path.exists() and path.read_bytes() != text.encode():
            copy += 1
            path = Path(f"chaos-{outcome.seed}-{copy}.toml")
        path.write_bytes(text.encode())
    except OSError as error:
        raise InputError(
            f"cannot write {path} ({error.strerror}). Run from a folder that you can write to."
        ) from None
    return path
