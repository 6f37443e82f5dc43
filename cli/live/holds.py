"""Wire up `enaam override`."""

import asyncio
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import typer

from enaam.agents.live.locks import is_running, lock_path, running_sites
from enaam.agents.live.override import Change, Hold, Release, override_sites, wait_until_safe
from enaam.broker.client.access import BrokerAccess
from enaam.cli.live.selection import known, open_store, rescue_sites, state_folder, state_folders
from enaam.model.errors import InputError
from enaam.protocols.messages import Booking, HoldKind, Override
from enaam.protocols.topics import Topics
from enaam.runtime.clock import Clock
from enaam.runtime.store import FileStore
from enaam.scenario.ids import wire_id
from enaam.scenario.keys import day_or_time
from enaam.scenario.loading.calendar import moment_s
from enaam.scenario.loading.network import load_network
from enaam.scenario.network import Network
from enaam.scenario.notices import some


class HoldOrder(NamedTuple):
    """The command's action and its options, as they were typed."""

    action: str
    kind: HoldKind | None
    begins: str | None
    until: str | None
    reason: str
    later: bool

    def change(self, timezone: str) -> Change | None:
        """What it changes, with its times in the network's zone. None for `status`."""
        if self.action != "hold":
            return Release(self.kind, self.later) if self.action == "release" else None
        begins_s = _time_s("--from", self.begins, timezone)
        until_s = _time_s("--until", self.until, timezone)
        if until_s and until_s <= max(begins_s or 0.0, Clock().now()):
            raise InputError(f"--until must be in the future, and after --from, in {timezone}.")
        return Booking(kind=self.kind or "safe", begins=begins_s, until=until_s, reason=self.reason)


def _time_s(option: str, text: str | None, timezone: str) -> float | None:
    try:
        return None if text is None else moment_s(day_or_time(text), timezone, option == "--until")
    except ValueError as error:
        raise InputError(f"{option}: {error}.") from None


def override(
    order: HoldOrder,
    scenario: Path | None,
    sites: Sequence[str] | None,
    broker: str | None,
    state: Path | None,
) -> bool:
    """Set, release or show holds. Returns whether every site confirmed."""
    here_and_now = order.action == "hold" and not (broker or order.begins or order.kind == "charge")
    if here_and_now:
        asyncio.run(rescue_sites(state, sites))  # First, since all that follows can fail.
    try:
        network = load_network(scenario)
    except InputError:
        # Without the scenario's zone, it lasts until it is released.
        if here_and_now and (change := order._replace(until=None).change("UTC")):
            _hold_running_sites(state, sites or (), change)
        raise
    named, change = known("site", sites or (), list(network.sites)), order.change(network.timezone)
    if isinstance(change, Release):
        _mention_calendar(change, network, named)
    if not broker:
        return _override_here(change, network, named, state_folder(state, network))
    access, chosen = BrokerAccess.resolve(broker), named or list(network.sites)
    answers = asyncio.run(override_sites(access, Topics(network.name), chosen, Clock(), change))
    for site in chosen:
        typer.echo(
            f"{site}: {_in_words(answers[site], network) if site in answers else 'no answer'}"
        )
    if change and len(answers) < len(chosen):
        typer.echo(
            "A site that is offline takes this in when it returns. If it is online, check that "
            "you are logged in as operator, and this machine's clock."
        )
    if unheeded := [site for site, answer in answers.items() if not _heeds(answer, change)]:
        typer.echo(
            "A hold that was set at a site ends only there: run this without --broker."
            if isinstance(change, Release)
            else f"{some(unheeded)} did not take it in. For a kind or a time, upgrade enaam there."
        )
    return len(answers) == len(chosen) and not (unheeded or _is_unsafe(change, answers))


def _mention_calendar(release: Release, network: Network, named: Sequence[str]) -> None:
    now_s = Clock().now()
    if sites := [
        site
        for site in named or network.sites
        if any(d.holds_at(now_s) and release.ends(d, now_s) for d in network.calendar.get(site, ()))
    ]:
        typer.echo(
            f"The scenario's calendar holds {some(sites)}, and no release ends that. Remove the "
            "entry, and restart the site."
        )


def _heeds(answer: Override, change: Change | None) -> bool:
    if isinstance(change, Booking):
        return any(_terms(each) == _terms(change) for each in answer.holds)
    return change is None or not any(change.ends(each, Clock().now()) for each in answer.holds)


def _terms(booking: Booking) -> tuple[str, float | None, float | None]:
    return booking.kind, booking.begins, booking.until


def _override_here(
    change: Change | None, network: Network, named: Sequence[str], folder: Path
) -> bool:
    # A hold in the wrong folder would seem to succeed, and have no effect.
    here = [site for site in network.sites if lock_path(folder, site, "site").is_file()]
    if not here or set(named) - set(here):
        whom = some(site for site in named if site not in here) or "no site"
        raise InputError(
            f"{folder}: {whom} has {'never ' if named else ''}run on this state folder. "
            "Give the --state of `enaam site`, or --broker to reach sites elsewhere."
        )
    answers = _set_holds(change, named or here, folder, network)
    if change and not named and len(here) < len(network.sites):
        typer.echo("These are the sites of this machine. Give --broker to reach the others.")
    return not _is_unsafe(change, answers)


def _hold_running_sites(state: Path | None, sites: Sequence[str], change: Change) -> None:
    """Hold the sites that run on this machine, known by their locks alone."""
    named = {wire_id(site) for site in sites}
    for folder in state_folders(state):
        if found := [site for site in running_sites(folder) if site in named or not named]:
            _set_holds(change, found, folder, None)


def _set_holds(
    change: Change | None, sites: Sequence[str], folder: Path, network: Network | None
) -> dict[str, Override]:
    """Change the holds in a state folder, and print and return those that there then are."""
    store = open_store(folder) if change else FileStore(folder)
    holds = {site: Hold(store, site) for site in sites}
    try:
        for hold in holds.values():
            if change:
                hold.set_here(change)
    except OSError as error:
        raise InputError(f"{folder}: cannot write ({error.strerror}). Free some space.") from None
    running = [site for site in holds if is_running(folder, site, "site")]
    if isinstance(change, Booking):
        wait_until_safe([holds[site] for site in running])
    answers = {site: hold.current() for site, hold in holds.items()}
    for site, answer in answers.items():
        idle = "" if site in running else "; its process is not running"
        typer.echo(f"{site}: {_in_words(answer, network)}{idle}")
    return answers


def _is_unsafe(change: Change | None, answers: Mapping[str, Override]) -> bool:
    """Whether a hold was asked for, and some device has not reached its safe state."""
    return isinstance(change, Booking) and any(answer.unsafe for answer in answers.values())


def _in_words(answer: Override, network: Network | None) -> str:
    """A site's holds: the operator's, and the next of this machine's calendar."""
    now_s, zone = Clock().now(), ZoneInfo(network.timezone if network else "UTC")
    dates = network.calendar.get(answer.site, ()) if network else ()
    coming = sorted((d for d in dates if not d.is_over(now_s)), key=lambda d: d.begins or 0.0)[:1]

    def describe(hold: Booking) -> str:
        words = ["held" if hold.holds_at(now_s) else "booked"] + [hold.kind] * (hold.kind != "safe")
        for word, time_s in (("from", hold.begins), ("until", hold.until)):
            if time_s and time_s > now_s:
                words.append(f"{word} {datetime.fromtimestamp(time_s, zone):%Y-%m-%d %H:%M %Z}")
        where = "at the site" if hold.at_site else "calendar" if hold in coming else ""
        reason = ": ".join(filter(None, (where, hold.reason)))
        return " ".join(words + [f"({reason!r})"] * bool(reason))

    holds = [hold for hold in (*answer.holds, *coming) if not hold.is_over(now_s)]
    parts = ["not held"] * (not any(hold.holds_at(now_s) for hold in holds))
    text = "; ".join(parts + [describe(hold) for hold in holds])
    return f"{text}, but NOT in its safe state: {answer.unsafe!r}" if answer.unsafe else text
