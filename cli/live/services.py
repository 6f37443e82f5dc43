"""Wire up the live commands that run until they are stopped."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import typer

from enaam.agents.live.equipment import EquippedSite, Simulate, equip
from enaam.agents.live.locks import exclusive
from enaam.agents.live.service import run_sites
from enaam.agents.live.watchdog import run_watchdog, watches_of
from enaam.agents.site import Devices
from enaam.broker.client.access import BrokerAccess
from enaam.cli.live.selection import chosen_sites, known, open_store, state_folder
from enaam.cli.stopping import stop_event
from enaam.model.errors import InputError
from enaam.runtime.audit import log_to_stderr
from enaam.runtime.clock import Clock
from enaam.runtime.install import needs_full_install
from enaam.scenario.equipment import Equipment, load_equipment
from enaam.scenario.loading.clusters import pin_clusters
from enaam.scenario.loading.network import load_network
from enaam.scenario.network import Network
from enaam.scenario.notices import count, some, without_repeats

if TYPE_CHECKING:
    from enaam.scenario.series import Traces
    from enaam.scenario.tariff import Tariff

Selection = Sequence[str] | None


class _ControllerContext(NamedTuple):
    """A controller's scenario, broker, clock and state folder: its own, or a joined run's."""

    scenario: Path | None
    access: BrokerAccess
    clock: Clock
    state: Path | None


def serve(
    service: Callable[[asyncio.Event], Awaitable[None]],
    on_failure: Callable[[], Awaitable[None]] | None = None,
) -> None:
    """Run until SIGTERM, Ctrl-C or a closed terminal sets the event, and the service returns.

    `on_failure` runs if the service cannot start, or crashes.
    """

    async def main() -> None:
        stop = stop_event()
        try:
            await service(stop)
        except Exception:
            if on_failure and not stop.is_set():
                await on_failure()
            raise

    log_to_stderr()
    asyncio.run(main())


async def site(
    scenario: Path | None,
    sites: Selection,
    clusters: Selection,
    broker: str | None,
    state: Path | None,
    stop: asyncio.Event,
) -> None:
    """Run `enaam site`: lock the chosen sites, build their devices and run their agents."""
    if not broker:
        raise InputError("give --broker URL, such as mqtt://127.0.0.1.")
    access, clock, network = BrokerAccess.resolve(broker), Clock(), load_network(scenario)
    equipment = load_equipment(scenario, network)
    chosen = chosen_sites(scenario, network, sites, clusters)
    store = open_store(state_folder(state, network))
    with ExitStack() as locks:
        for each in chosen:
            locks.enter_context(exclusive(store.folder, each, "site"))
        all_equipped = equip(chosen, network, equipment, clock, store, _simulator(scenario, clock))
        _print_modes(all_equipped, network, equipment)
        if not await run_sites(all_equipped, access, clock, store, stop, shared=bool(clusters)):
            raise typer.Exit(1)


async def controller(
    scenario: Path | None,
    clusters: Selection,
    broker: str | None,
    policy: str | None,
    state: Path | None,
    join: Path | None,
    stop: asyncio.Event,
) -> None:
    """Run `enaam controller`: fit a controller for each chosen cluster, and run them all."""
    from enaam.controller.policies.registry import DEFAULT
    from enaam.controller.service import run_controllers
    from enaam.controller.setup import prepare
    from enaam.scenario.feeds.live import Feeds, open_feeds
    from enaam.scenario.feeds.news import News

    context = await _controller_context(scenario, broker, state, join, stop)
    network, tariff, history = _load_history(context)
    chosen = known("cluster", clusters or list(network.clusters), list(network.clusters))
    if not join:
        pin_clusters(network, typer.echo)
    equipment = load_equipment(None if join else context.scenario, network)
    members = [network.sites[site] for cluster in chosen for site in network.clusters[cluster]]
    simulated = sum(bool(equipment[site.id].simulated(site)) for site in members)
    caveat = (
        f" Simulated devices at {simulated} of {count(len(members), 'site')}." if simulated else ""
    )
    store, setups = open_store(state_folder(context.state, network)), []
    say = without_repeats(typer.echo)
    feeds = Feeds(tariff, News.of(history), [])
    if context.scenario and not join:
        feeds = open_feeds(context.scenario, tariff, store.folder, context.clock.now())
    fit = partial(prepare, network, feeds.tariff, history, notify=say, news=feeds.news)
    for cluster in chosen:
        setups.append(fit(cluster, policy or DEFAULT))
        await asyncio.sleep(0.001)  # Lets a signal in.
        if stop.is_set():
            return
    typer.echo(f"Controlling {some(chosen)} with {setups[0].policy_name}. State: {store.folder}")
    await run_controllers(
        setups,
        context.access,
        context.clock,
        store,
        stop,
        lambda line: typer.echo(line + caveat),
        feeds.each,
    )


async def watchdog(
    scenario: Path | None,
    sites: Selection,
    clusters: Selection,
    state: Path | None,
    stop: asyncio.Event,
) -> None:
    """Run `enaam watchdog`: take the chosen sites' watchdog locks, and watch their devices."""
    network = load_network(scenario)
    chosen = chosen_sites(scenario, network, sites, clusters)
    store = open_store(state_folder(state, network))
    watches = watches_of(chosen, network, load_equipment(scenario, network), Clock(), store)
    with ExitStack() as locks:
        for each in chosen:
            locks.enter_context(exclusive(store.folder, each, "watchdog"))
        devices = count(len(watches), "real device")
        typer.echo(f"Watching {devices} of {some(chosen)}. State: {store.folder}")
        if not await run_watchdog(watches, stop):
            raise typer.Exit(1)


async def _controller_context(
    scenario: Path | None,
    broker: str | None,
    state: Path | None,
    join: Path | None,
    stop: asyncio.Event,
) -> _ControllerContext:
    if broker and not join:
        return _ControllerContext(scenario, BrokerAccess.resolve(broker), Clock(), state)
    if broker or not join:
        raise InputError("give either --broker URL, such as mqtt://127.0.0.1, or --join RUN_DIR.")
    from enaam.lab.run.join import join as join_run

    run = await join_run(join, stop.set)
    if scenario and not _same_file(scenario, run.scenario_path):
        raise InputError(f"{scenario} is not the scenario of the run in {join}. Leave it out.")
    access = BrokerAccess.resolve(run.broker_url)
    return _ControllerContext(run.scenario_path, access, run.clock, state or run.state_folder)


def _load_history(context: _ControllerContext) -> "tuple[Network, Tariff, Traces]":
    """If a feed's file has been damaged since an earlier start, its last good copy serves."""
    from enaam.scenario.feeds.copies import with_last_good
    from enaam.scenario.loading.load import load_history

    try:
        return load_history(context.scenario, typer.echo)
    except InputError:
        with suppress(InputError):
            state = state_folder(context.state, load_network(context.scenario))
            return load_history(context.scenario, typer.echo, partial(with_last_good, state))
        raise


def _same_file(one: Path, other: Path | None) -> bool:
    return other is not None and one.resolve() == other.resolve()


def _simulator(scenario: Path | None, clock: Clock) -> Simulate:
    def simulate(sites: Sequence[str]) -> Mapping[str, Devices]:
        try:
            with needs_full_install("that"):
                from enaam.lab.plant.standalone import simulated_devices

            return simulated_devices(scenario, sites, clock)
        except InputError as error:
            raise InputError(
                f"[equipment] names no driver for some devices of {some(sites)}, and they "
                f"cannot be simulated: {error}"
            ) from None

    return simulate


def _print_modes(
    all_equipped: Sequence[EquippedSite], network: Network, equipment: Mapping[str, Equipment]
) -> None:
    """Print one line for each group of sites with the same mode and drivers."""
    groups: dict[str, list[str]] = {}
    for equipped in all_equipped:
        own = equipment[equipped.site]
        drivers = ", ".join(f"{kind}: {choice.driver}" for kind, choice in own.drivers.items())
        mode = (
            "in shadow mode, which writes to no device" if equipped.shadow else "under LIVE control"
        )
        text = f"{mode} ({drivers})" if drivers else "on simulated devices"
        if drivers and (simulated := own.simulated(network.sites[equipped.site])):
            text += f"; simulated: {', '.join(simulated)}"
        groups.setdefault(text, []).append(equipped.site)
    for text, sites in groups.items():
        typer.echo(f"Running {some(sites)} {text}.")
