"""Play a trial in one process and in virtual time. The same seed gives the same ledger."""

import asyncio
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from enaam.agents.base import commission
from enaam.broker.bus import MemoryBus
from enaam.controller.setup import Kit
from enaam.lab.actors import Cast
from enaam.lab.faults.file import Part, active, change_times_s
from enaam.lab.faults.impair import pausable
from enaam.lab.plant.wiring import direct
from enaam.lab.trial import Books, Status, Trial
from enaam.runtime.clock import VirtualClock, run_virtual
from enaam.runtime.store import MemoryStore

Watcher = Callable[[Books], bool | None]
"""Called after each step. It returns True to stop the run there."""


def simulate(
    trial: Trial,
    out: Path | None = None,
    kits: Mapping[str, Kit] | None = None,
    watch: Watcher = lambda books: None,
) -> dict[str, Any]:
    """Returns the run's summary. An exception in any agent or policy ends the run."""
    kits = kits or trial.kits()
    books = Books(trial, out, command="simulate")
    status: Status = "failed"
    try:
        status = run_virtual(Simulation(books, kits).play(watch))
    finally:
        summary = books.close(status)
    return summary


class Simulation:
    def __init__(self, books: Books, kits: Mapping[str, Kit], bus: MemoryBus | None = None) -> None:
        self.books = books
        self.trial = books.trial
        self.kits = kits
        self.bus = bus or MemoryBus()
        self.store = MemoryStore()
        self._tasks: dict[Part, asyncio.Task[None]] = {}
        self._running: dict[Part, asyncio.Event] = {}
        self._crash: BaseException | None = None

    def cast(self, clock: VirtualClock) -> Cast:
        trial, call = self.trial, direct(self.books.plant, clock)
        network = trial.scenario.network
        return Cast(network, self.kits, trial.faults, trial.seed, self.bus, clock, self.store, call)

    async def play(self, watch: Watcher) -> Status:
        trial, plant = self.trial, self.books.plant
        network = trial.scenario.network
        clock = VirtualClock(trial.start_s - network.timing.step_s)
        for site in network.sites:
            commission(self.store, site)
        director = self._spawn(self._direct(self.cast(clock)))
        try:
            for step in range(len(trial.scenario.run)):
                await clock.sleep_until(plant.latch_s(step))
                if self._crash:
                    raise self._crash
                plant.advance(clock.now())
                if watch(self.books):
                    return "stopped"
        finally:
            director.cancel()
            for part in list(self._tasks):
                self._kill(part)
        return "finished"

    async def _direct(self, cast: Cast) -> None:
        """Start, kill, pause and resume each part as the faults come and go."""
        trial, parts = self.trial, self.trial.parts()
        for part in parts:
            if any(fault.kind == "pause" and fault.names(part) for fault in trial.faults):
                self._running[part] = asyncio.Event()
        for time_s in [cast.clock.now(), *change_times_s(trial.faults, trial.start_s)]:
            # Just ahead of the agents' own timers, so that a fault at a step's start hits it.
            await cast.clock.sleep_until(time_s - 1e-4)
            faults = active(trial.faults, trial.start_s, time_s)
            for part in parts:
                if any(fault.ends(part) for fault in faults):
                    self._kill(part)
                    continue
                if part in self._running:
                    paused = any(f.kind == "pause" and f.names(part) for f in faults)
                    (self._running[part].clear if paused else self._running[part].set)()
                if part not in self._tasks:
                    self._tasks[part] = self._spawn(self._live(cast, part, time_s))

    async def _live(self, cast: Cast, part: Part, born_s: float) -> None:
        # Any sooner, and its first reading would find the hardware still down.
        await cast.clock.sleep_until(born_s)
        work = cast.build(part).run()
        await (pausable(work, self._running[part]) if part in self._running else work)

    def _kill(self, part: Part) -> None:
        if task := self._tasks.pop(part, None):
            task.cancel()
            if part in self._running:
                self._running[part].set()
                self._running[part] = asyncio.Event()

    def _spawn(self, work: Any) -> "asyncio.Task[None]":
        def note_crash(task: "asyncio.Task[None]") -> None:
            if not task.cancelled():
                self._crash = self._crash or task.exception()

        task = asyncio.create_task(work)
        task.add_done_callback(note_crash)
        return task
