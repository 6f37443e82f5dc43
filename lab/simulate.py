"""Play a trial in virtual time. The same seed gives the same ledger.

Messages travel in waves. Each is held until every actor is waiting, and all are then delivered in
the order of their senders. So the outcome does not depend on which actor happened to run first, and
`lockstep` can spread the actors over processes.
"""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from enaam.agents.base import commission
from enaam.broker.bus import MAX_CACHED_TOPICS, Handler, MemoryBus, Unsubscribe
from enaam.controller.setup import ControllerSetup
from enaam.lab.actors import ActorFactory
from enaam.lab.faults.file import ActorId, active, change_times_s
from enaam.lab.faults.impair import pausable
from enaam.lab.plant.wiring import Call, direct
from enaam.lab.trial import Recorder, RunStatus, Trial
from enaam.runtime.actor import ClockSetBack
from enaam.runtime.clock import Clock, VirtualClock, run_virtual
from enaam.runtime.process import collecting_seldom
from enaam.runtime.store import MemoryStore

Watcher = Callable[[Recorder], bool | None]
"""Called after each step. It returns True to stop the run there."""
Published = tuple[str, bytes, bool]
"""A message's topic, its payload, and whether it is to be retained."""


def simulate(
    trial: Trial,
    out: Path | None = None,
    setups: Mapping[str, ControllerSetup] | None = None,
    watch: Watcher = lambda recorder: None,
) -> dict[str, Any]:
    """Play a trial, and return its summary. An exception in any agent or policy ends the run."""
    setups = setups or trial.setups()
    recorder = Recorder(trial, out, command="simulate")
    status: RunStatus = "failed"
    try:
        status = play(Simulation(recorder, setups, sealed=True), watch)
    finally:
        summary = recorder.close(status)
    return summary


def play(simulation: "Simulation", watch: Watcher = lambda recorder: None) -> RunStatus:
    """Play a simulation on an event loop of its own."""
    with collecting_seldom():
        return run_virtual(simulation.play(watch))


class _Outbox:
    """The actors' side of a bus. What they publish waits in `held` for the next wave."""

    def __init__(self, bus: MemoryBus) -> None:
        self._bus = bus
        self.held: list[Published] = []

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        self.held.append((topic, payload, retain))

    def subscribe(self, topic_filter: str, handler: Handler) -> Unsubscribe:
        return self._bus.subscribe(topic_filter, handler)


@lru_cache(maxsize=MAX_CACHED_TOPICS)
def _sender(topic: str) -> str:
    """The start of a topic, as far as its site or cluster. Only one process writes under it."""
    return "/".join(topic.split("/")[:5])


class Simulation:
    """A trial's actors as tasks of one event loop, on an in-memory bus and store.

    Set `sealed` if nothing but the actors looks at those two, and the devices are the plant's own.
    """

    def __init__(
        self,
        recorder: Recorder,
        setups: Mapping[str, ControllerSetup],
        bus: MemoryBus | None = None,
        sealed: bool = False,
    ) -> None:
        self.recorder = recorder
        self.trial = recorder.trial
        self.setups = setups
        self.bus = bus or MemoryBus()
        self.parts = self.trial.parts()
        self._outbox = _Outbox(self.bus)
        self._sealed = sealed and not self.trial.faults
        self.store = MemoryStore()
        self._tasks: dict[ActorId, asyncio.Task[None]] = {}
        self._running: dict[ActorId, asyncio.Event] = {}
        self._crash: BaseException | None = None

    def factory(self, clock: VirtualClock) -> ActorFactory:
        """The factory of this simulation's actors."""
        trial = self.trial
        return ActorFactory(
            trial.scenario.network,
            self.setups,
            trial.faults,
            trial.seed,
            self._outbox,
            clock,
            self.store,
            self.devices(clock),
            self._sealed,
        )

    def devices(self, clock: Clock) -> Call:
        """How the actors' devices reach the plant."""
        return direct(self.recorder.plant, clock)

    def gather(self, messages: list[Published], wait_s: float) -> tuple[list[Published], float]:
        """A wave's messages and the wait for the next timer, given those of this process."""
        return messages, wait_s

    async def play(self, watch: Watcher) -> RunStatus:
        """Play every step, or until `watch` stops the run. Needs the loop of `run_virtual`."""
        trial, plant = self.trial, self.recorder.plant
        network = trial.scenario.network
        clock = VirtualClock(trial.start_s - network.timing.step_s)
        for site in network.sites:
            commission(self.store, site)
        injector = self._spawn(self._follow_faults(self.factory(clock)))
        try:
            with clock.when_idle(self._deliver):
                for step in range(len(trial.scenario.run)):
                    await clock.sleep_until(plant.latch_s(step))
                    if self._crash:
                        raise self._crash
                    plant.advance(clock.now())
                    if watch(self.recorder):
                        return "stopped"
        finally:
            injector.cancel()
            for actor in list(self._tasks):
                self._kill(actor)
        return "finished"

    def _deliver(self, wait_s: float) -> float:
        """Deliver a wave. Time moves on only if there is none."""
        held, self._outbox.held = self._outbox.held, []
        wave, wait_s = self.gather(held, wait_s)
        wave.sort(key=lambda message: _sender(message[0]))
        for topic, payload, retain in wave:
            self.bus.publish(topic, payload, retain=retain)
        return 0.0 if wave else wait_s

    async def _follow_faults(self, factory: ActorFactory) -> None:
        """Start, kill, pause and resume each actor as the faults come and go."""
        trial, parts = self.trial, self.parts
        for actor in parts:
            if any(fault.kind == "pause" and fault.names(actor) for fault in trial.faults):
                self._running[actor] = asyncio.Event()
        for time_s in [factory.clock.now(), *change_times_s(trial.faults, trial.start_s)]:
            # Just ahead of the agents' own timers, so that a fault at a step's start hits it.
            await factory.clock.sleep_until(time_s - 1e-4)
            faults = active(trial.faults, trial.start_s, time_s)
            for actor in parts:
                if any(fault.ends(actor) for fault in faults):
                    self._kill(actor)
                    continue
                if actor in self._running:
                    paused = any(f.kind == "pause" and f.names(actor) for f in faults)
                    (self._running[actor].clear if paused else self._running[actor].set)()
                if actor not in self._tasks:
                    self._tasks[actor] = self._spawn(self._run_actor(factory, actor, time_s))

    async def _run_actor(self, factory: ActorFactory, actor: ActorId, begin_s: float) -> None:
        # Any sooner, and its first reading would find the hardware still down.
        await factory.clock.sleep_until(begin_s)
        while True:
            with suppress(ClockSetBack):
                work = factory.build(actor).run()
                await (pausable(work, self._running[actor]) if actor in self._running else work)

    def _kill(self, actor: ActorId) -> None:
        if task := self._tasks.pop(actor, None):
            task.cancel()
            if actor in self._running:
                self._running[actor].set()
                self._running[actor] = asyncio.Event()

    def _spawn(self, work: Any) -> "asyncio.Task[None]":
        def note_crash(task: "asyncio.Task[None]") -> None:
            if not task.cancelled():
                self._crash = self._crash or task.exception()

        task = asyncio.create_task(work)
        task.add_done_callback(note_crash)
        return task
