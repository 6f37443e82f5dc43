"""`enaam simulate` and `enaam run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from enaam.cli.web import offer_report
from enaam.model.errors import InputError

if TYPE_CHECKING:
    from enaam.cli.display import Display
    from enaam.cli.stopping import Stopper
    from enaam.lab.run.runner import RunOptions
    from enaam.lab.trial import Recorder, Trial
    from enaam.scenario.scenario import Scenario

DEFAULT_PORT = 1883
MAX_SPEED = 100_000

ScenarioPath = Annotated[
    Path | None, typer.Argument(help="A scenario file. Left out, the built-in demo.")
]
PolicyOption = Annotated[
    str | None,
    typer.Option(
        help="enaam-plus (the default), enaam, deta-r, rules, always-on, or file.py:Class."
    ),
]
ForecasterOption = Annotated[
    str | None, typer.Option(help="In place of the policy's own: a name, or file.py:Class.")
]
Days = Annotated[float | None, typer.Option(help="Days to play, in place of the scenario's.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seeds every random choice.")]
Faults = Annotated[Path | None, typer.Option(help="A file of faults to inject.")]
Standby = Annotated[bool, typer.Option("--standby", help="Give each cluster a second controller.")]
Masts = Annotated[
    bool, typer.Option("--masts", help="The demo of lone masts, with generators and a bad grid.")
]
Jobs = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Processes to use. [default: one for each core]")
]
Out = Annotated[Path | None, typer.Option(help="Folder for the ledger. [default: under runs/]")]


def simulate(
    scenario: ScenarioPath = None,
    policy: PolicyOption = None,
    days: Days = None,
    seed: Seed = 0,
    faults: Faults = None,
    out: Out = None,
    forecaster: ForecasterOption = None,
    standby: Standby = False,
    masts: Masts = False,
    jobs: Jobs = None,
) -> None:
    """Play a scenario in virtual time, as fast as possible."""
    from enaam.cli.display import Display
    from enaam.cli.stopping import Stopper
    from enaam.lab import lockstep
    from enaam.lab import simulate as lab

    stopper = Stopper()
    trial, out = _set_up(scenario, masts, policy, days, seed, faults, out, forecaster, standby)
    with Display(trial) as display:

        def watch(recorder: "Recorder") -> bool:
            stopper.defer()
            return display.step(recorder) or stopper.asked

        if len(shares := lockstep.share_out(trial, jobs)) > 1:
            display.say(f"It is played in {len(shares)} processes.")
            summary = lockstep.simulate_shares(trial, shares, out, watch, display.say)
        else:
            setups = trial.setups(display.say)
            stopper.defer()
            summary = lab.simulate(trial, out, setups, watch)
    display.finish(summary, out)
    offer_report(out)
    stopper.exit_if_asked()


def run(
    scenario: ScenarioPath = None,
    policy: PolicyOption = None,
    days: Days = None,
    seed: Seed = 0,
    faults: Faults = None,
    out: Out = None,
    forecaster: ForecasterOption = None,
    standby: Standby = False,
    speed: Annotated[float, typer.Option(help="3600 plays an hour a second.")] = 1440,
    port: Annotated[
        int | None,
        typer.Option(help=f"The embedded broker's; 0 picks a free one. [default: {DEFAULT_PORT}]"),
    ] = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="An existing broker, as mqtt://HOST:PORT.")
    ] = None,
    dashboard_port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="If it is taken, a free one is used. [default: 8050]"),
    ] = None,
    no_dashboard: Annotated[bool, typer.Option("--no-dashboard", help="Start none.")] = False,
    masts: Masts = False,
) -> None:
    """Play a scenario over a real MQTT broker, with separate processes."""
    if port is not None and broker is not None:
        raise InputError("--port is for the embedded broker. With --broker, put it in the URL.")
    if no_dashboard and dashboard_port is not None:
        raise InputError("--dashboard-port has no use with --no-dashboard. Leave one out.")
    if not 0 < speed <= MAX_SPEED:
        raise InputError(f"--speed {speed:g} is out of range. Give above 0 and up to {MAX_SPEED}.")
    import asyncio

    from enaam.cli.display import Display
    from enaam.cli.stopping import Stopper
    from enaam.lab.run.runner import RunOptions

    stopper = Stopper()
    trial, out = _set_up(scenario, masts, policy, days, seed, faults, out, forecaster, standby)
    if masts:
        from enaam.scenario.synthetic.write import write_scenario

        # A controller or a site that is started by hand needs it as a file.
        try:
            scenario = write_scenario(trial.scenario, out / "scenario")
        except OSError as error:
            raise InputError(
                f"cannot write to {out} ({error.strerror}). Give another --out."
            ) from None
    options = RunOptions(out, speed, DEFAULT_PORT if port is None else port, broker, scenario)
    with Display(trial) as display:
        summary = asyncio.run(
            _run(trial, options, display, stopper, not no_dashboard, dashboard_port)
        )
    display.finish(summary, out)
    offer_report(out)
    stopper.exit_if_asked()


async def _run(
    trial: "Trial",
    options: "RunOptions",
    display: "Display",
    stopper: "Stopper",
    dashboard: bool,
    dashboard_port: int | None,
) -> dict[str, Any]:
    from enaam.lab.run.runner import Run
    from enaam.web.dashboard.companion import companion

    async with Run(trial, options, display.say) as run:
        access = await run.open()
        if dashboard:
            about = access.url, trial.scenario.network.name, trial.scenario.generated_traffic
            run.enter_context(companion(*about, dashboard_port, display.say))
        run.fit()
        seconds = (trial.end_s - trial.start_s) / options.speed
        display.say(
            f"Playing at {options.speed:g}x for {seconds:.0f} s, into {options.out}. Watch:"
        )
        display.say(f"  {access.mosquitto_sub('enaam/#')}")
        return await stopper.cancelling(run.play(display.step))


def scenario_to_play(path: Path | None, masts: bool, days: float | None) -> "Scenario":
    """The scenario of a file, or else one of the two demos."""
    from enaam.scenario.loading.load import load_scenario
    from enaam.scenario.synthetic.masts import masts_scenario

    if masts and path:
        raise InputError("--masts is a built-in demo. Leave it out, or else the scenario file.")
    return masts_scenario(1 if days is None else days) if masts else load_scenario(path, days)


def _set_up(
    path: Path | None,
    masts: bool,
    policy: str | None,
    days: float | None,
    seed: int,
    faults: Path | None,
    out: Path | None,
    forecaster: str | None,
    standby: bool,
) -> tuple["Trial", Path]:
    from enaam.controller.policies.registry import DEFAULT, find_policy, policy_name
    from enaam.lab.ledger import check_free, fresh_folder
    from enaam.lab.trial import Trial

    policy = policy or DEFAULT
    find_policy(policy)
    if out:
        check_free(out)
    trial = Trial(scenario_to_play(path, masts, days), policy, seed, (), standby, forecaster)
    if faults:
        trial = trial.with_faults(faults)
    return trial, out or fresh_folder(f"{trial.scenario.network.name}-{policy_name(policy)}")
