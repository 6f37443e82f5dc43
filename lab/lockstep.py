"""Simulate one trial on several cores, with the ledger of a single process, byte for byte.

Each process runs a share of the actors, and a copy of the whole plant. Whenever all its actors are
waiting, it swaps their messages and their orders to devices with the other processes. If there are
no messages, all jump to the earliest timer among them. The parent passes these on, plays a share
itself, and keeps the ledger.
"""

import pickle
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from enaam.controller.policies.registry import NAMES
from enaam.controller.setup import ControllerSetup
from enaam.lab.actors import cluster_of
from enaam.lab.cores import WORTHWHILE_SITE_STEPS, Call, Child, Send, core_count, from_parent
from enaam.lab.faults.file import ActorId
from enaam.lab.plant import wiring
from enaam.lab.plant.hardware import LedgerRow
from enaam.lab.simulate import Published, Simulation, Watcher, play
from enaam.lab.trial import Recorder, RunStatus, Trial
from enaam.runtime.clock import Clock
from enaam.scenario.notices import without_repeats

# Every process plays the whole plant and reads every message, so more would gain little.
MOST_PROCESSES = 8
# What a controller costs whatever its size, in members of its cluster.
SITES_WORTH_OF_A_CONTROLLER = 10

Swap = Callable[[bytes], list[bytes]]
"""Gives this process's news to the others, and returns theirs."""


def is_built_in(trial: Trial) -> bool:
    """Whether it runs none of a user's own classes, which may count on running in their process."""
    forecaster = trial.forecaster or trial.scenario.network.control.forecaster or ""
    return trial.policy in NAMES and isinstance(forecaster, str) and ":" not in forecaster


def share_out(trial: Trial, jobs: int | None = None) -> list[set[ActorId]]:
    """The actors for each process. One set if more would not pay.

    Sites and controllers work at different moments, so each kind is dealt out evenly by itself.
    The parent comes first and gets the least, since it also keeps the ledger.
    """
    network = trial.scenario.network
    count = min(
        core_count(jobs),
        MOST_PROCESSES,
        len(network.clusters),
        len(network.sites) * len(trial.scenario.run) // WORTHWHILE_SITE_STEPS,
    )
    if count < 2 or trial.faults or not is_built_in(trial):
        return [set(trial.parts())]
    work, of_cluster = [0] * count, {}
    for cluster, members in sorted(network.clusters.items(), key=lambda it: -len(it[1])):
        of_cluster[cluster] = least = min(reversed(range(count)), key=work.__getitem__)
        work[least] += len(members) + SITES_WORTH_OF_A_CONTROLLER
    # Beside their controllers where possible, which then need not parse their messages.
    sites = sorted(network.sites, key=lambda site: -of_cluster[network.cluster_of[site]])
    of_site = {site: count - 1 - place * count // len(sites) for place, site in enumerate(sites)}
    shares: list[set[ActorId]] = [set() for _ in range(count)]
    for actor in trial.parts():
        controls = actor.role == "controller"
        shares[of_cluster[cluster_of(actor, network)] if controls else of_site[actor.id]].add(actor)
    return shares


def simulate_shares(
    trial: Trial,
    shares: Sequence[Collection[ActorId]],
    out: Path | None,
    watch: Watcher = lambda recorder: None,
    notify: Callable[[str], None] = lambda line: None,
) -> dict[str, Any]:
    """As `simulate`, with a process for each of the `shares` of `share_out`."""
    say, network = without_repeats(notify), trial.scenario.network
    portable = replace(trial, scenario=replace(trial.scenario, network=network.only(network.sites)))
    with ExitStack() as stack:
        jobs = [Call(f"{__name__}:_play", (portable, share)) for share in shares[1:]]
        children = [stack.enter_context(closing(Child(job))) for job in jobs]
        setups = _setups(trial, shares[0], say)
        for child in children:
            while (line := child.receive()) is not None:
                say(line)
        recorder = Recorder(trial, out, command="simulate")
        status: RunStatus = "failed"
        try:
            ended = play(_Share(recorder, setups, shares[0], partial(_pass_on, children)), watch)
            for child in children if ended == "finished" else ():
                child.receive()  # It raises what an actor there raised in the last step.
            status = ended
        finally:
            summary = recorder.close(status)
    return summary


class _Share(Simulation):
    """Some of a trial's actors, in step with the processes that run the rest."""

    def __init__(
        self,
        recorder: Recorder,
        setups: Mapping[str, ControllerSetup],
        actors: Collection[ActorId],
        swap: Swap,
    ) -> None:
        super().__init__(recorder, setups, sealed=True)
        self.parts = [actor for actor in self.parts if actor in actors]
        self._swap = swap
        self._orders: list[tuple[str, tuple[Any, ...]]] = []

    def devices(self, clock: Clock) -> wiring.Call:
        plant, orders = self.recorder.plant, self._orders

        async def call(method: str, site: str, *arguments: Any) -> Any:
            if method.startswith("read_"):
                return getattr(plant, method)(site, clock.now(), *arguments)
            orders.append((method, order := (site, clock.now(), *arguments)))
            return getattr(plant, method)(*order)

        return call

    def gather(self, messages: list[Published], wait_s: float) -> tuple[list[Published], float]:
        own = pickle.dumps((messages, self._orders, wait_s))
        self._orders.clear()
        for theirs, orders, their_wait_s in map(pickle.loads, self._swap(own)):
            messages += theirs
            wait_s = min(wait_s, their_wait_s)
            for method, arguments in orders:
                getattr(self.recorder.plant, method)(*arguments)
        return messages, wait_s


class _Unrecorded(Recorder):
    """A child's recorder, which leaves the baseline and the totals to the parent."""

    def record(self, time_s: float, rows: list[LedgerRow]) -> None:
        pass


def _setups(
    trial: Trial, actors: Collection[ActorId], notify: Callable[[str], None]
) -> dict[str, ControllerSetup]:
    network = trial.scenario.network
    own = {cluster_of(actor, network) for actor in actors if actor.role == "controller"}
    return {setup.cluster.id: setup for setup in trial.fit(notify, own)}


def _pass_on(children: Sequence[Child], own: bytes) -> list[bytes]:
    """The parent's `Swap`."""
    theirs: list[bytes] = [child.receive() for child in children]
    for index, child in enumerate(children):
        child.send([own, *theirs[:index], *theirs[index + 1 :]])
    return theirs


def _play(send: Send, trial: Trial, actors: Collection[ActorId]) -> None:
    """The child's job. It sends the notices of the fit, then None, and then swaps."""

    def swap(own: bytes) -> list[bytes]:
        send(own)
        theirs: list[bytes] = from_parent()
        return theirs

    setups = _setups(trial, actors, send)
    send(None)
    play(_Share(_Unrecorded(trial, None), setups, actors, swap))
