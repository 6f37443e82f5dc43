"""Wire up `enaam override` and `enaam doctor`. Each returns whether all is well."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import typer

from enaam.agents.live import doctor as checks
from enaam.agents.live.locks import is_running, lock_path, running_sites
from enaam.agents.live.override import Hold, override_sites, wait_until_safe
from enaam.broker.client.access import BrokerAccess
from enaam.cli.live.selection import known, open_store, rescue_sites, state_folder, state_folders
from enaam.model.errors import InputError
from enaam.protocols.messages import Override
from enaam.protocols.topics import Topics
from enaam.runtime.clock import Clock
from enaam.runtime.store import FileStore
from enaam.scenario.equipment import load_equipment
from enaam.scenario.ids import wire_id
from enaam.scenario.loading.network import load_network
from enaam.scenario.network import Network
from enaam.scenario.notices import some


def override(
    held: bool | None,
    scenario: Path | None,
    sites: Sequence[str] | None,
    broker: str | None,
    state: Path | None,
    reason: str,
) -> bool:
    """Set, release or, with `held` None, show holds. Returns whether every site confirmed."""
    if held and not broker:
        asyncio.run(rescue_sites(state, sites))  # First, since all that follows can fail.
    try:
        network = load_network(scenario)
    except InputError:
        if held and not broker:
            _hold_running_sites(state, sites or (), reason)
        raise
    named = known("site", sites or (), list(network.sites))
    if not broker:
        return _override_here(held, network, named, state_folder(state, network), reason)
    access, chosen = BrokerAccess.resolve(broker), named or list(network.sites)
    answers = asyncio.run(
        override_sites(access, Topics(network.name), chosen, Clock(), held, reason)
    )
    for site in chosen:
        typer.echo(f"{site}: {_in_words(answers[site]) if site in answers else 'no answer'}")
    if held is not None and len(answers) < len(chosen):
        typer.echo(
            "A site that is offline takes this in when it returns. If it is online, check that "
            "you are logged in as operator, and this machine's clock."
        )
    if held is False and any(answer.held for answer in answers.values()):
        typer.echo("A hold that was set at a site ends only there: run this without --broker.")
    confirmed = all(site in answers and held in (None, answers[site].held) for site in chosen)
    return confirmed and not _hold_is_unsafe(held, answers)


def _override_here(
    held: bool | None, network: Network, named: Sequence[str], folder: Path, reason: str
) -> bool:
    # A hold in the wrong folder would seem to succeed, and have no effect.
    here = [site for site in network.sites if lock_path(folder, site, "site").is_file()]
    if not here or set(named) - set(here):
        whom = some(site for site in named if site not in here) or "no site"
        raise InputError(
            f"{folder}: {whom} has {'never ' if named else ''}run on this state folder. "
            "Give the --state of `enaam site`, or --broker to reach sites elsewhere."
        )
    answers = _set_holds(held, named or here, folder, reason)
    if held is not None and not named and len(here) < len(network.sites):
        typer.echo("These are the sites of this machine. Give --broker to reach the others.")
    return not _hold_is_unsafe(held, answers)


def _hold_running_sites(state: Path | None, sites: Sequence[str], reason: str) -> None:
    """Hold the sites that run on this machine, known by their locks alone."""
    named = {wire_id(site) for site in sites}
    for folder in state_folders(state):
        if found := [site for site in running_sites(folder) if site in named or not named]:
            _set_holds(True, found, folder, reason)


def _set_holds(
    held: bool | None, sites: Sequence[str], folder: Path, reason: str
) -> dict[str, Override]:
    """Set or release the holds in a state folder, and print and return those in force."""
    store = FileStore(folder) if held is None else open_store(folder)
    holds = {site: Hold(store, site) for site in sites}
    try:
        if held is not None:
            for hold in holds.values():
                hold.set_here(held, reason)
    except OSError as error:
        raise InputError(f"{folder}: cannot write ({error.strerror}). Free some space.") from None
    running = [site for site in holds if is_running(folder, site, "site")]
    if held:
        wait_until_safe([holds[site] for site in running])
    answers = {site: hold.current() for site, hold in holds.items()}
    for site, answer in answers.items():
        idle = "" if site in running else "; its process is not running"
        typer.echo(f"{site}: {_in_words(answer)}{idle}")
    return answers


def _hold_is_unsafe(held: bool | None, answers: Mapping[str, Override]) -> bool:
    """Whether a hold was asked for, and some device has not reached its safe state."""
    return bool(held) and any(answer.unsafe for answer in answers.values())


def _in_words(answer: Override) -> str:
    if not answer.held:
        return "not held"
    text = f"held ({answer.reason!r})" if answer.reason else "held"
    return f"{text}, but NOT in its safe state: {answer.unsafe!r}" if answer.unsafe else text


def doctor(
    scenario: Path | None, sites: Sequence[str] | None, broker: str | None, state: Path | None
) -> bool:
    """Run and print the checks. Returns whether none failed."""
    notices: list[str] = []
    network = load_network(scenario, notices.append)
    equipment = load_equipment(scenario, network)
    chosen = known("site", sites or (), list(network.sites))
    access = BrokerAccess.resolve(broker) if broker else None
    folder, verdicts = state_folder(state, network), set()
    logging.getLogger("enaam").addHandler(logging.NullHandler())  # The findings say it all.

    def show(*findings: checks.Finding) -> None:
        for verdict, subject, text in findings:
            verdicts.add(verdict)
            typer.echo(f"{verdict:4}  {subject}: {text}")

    async def examine() -> None:
        show(*(checks.Finding("warn", "scenario", notice) for notice in notices))
        show(checks.check_clock(checks.clock_error_s(), network.timing.clock_error_s))
        show(checks.check_state(folder))
        unasked = checks.Finding("warn", "broker", "not checked: give --broker")
        show(reached := await checks.check_broker(access) if access else unasked)
        if not chosen:
            show(checks.Finding("warn", "devices", "not checked: give --site"))
        for site in chosen:
            if access and reached.verdict == "ok":
                show(await checks.check_access(access, Topics(network.name), site))
            show(*await checks.check_site(site, network, equipment[site], folder, Clock()))

    asyncio.run(examine())
    return "FAIL" not in verdicts
