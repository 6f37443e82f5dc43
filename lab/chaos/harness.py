"""A simulation that records each agent's messages and each call to a device."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, replace
from random import Random
from typing import Any

from enaam.broker.bus import Bus, Delivery, Handler, Unsubscribe
from enaam.controller.setup import ControllerSetup
from enaam.lab.actors import ActorFactory
from enaam.lab.chaos.bad_commands import spoil
from enaam.lab.chaos.record import DeviceCall, Packet, Record
from enaam.lab.faults.file import ActorId
from enaam.lab.simulate import Simulation
from enaam.lab.trial import Recorder, Trial
from enaam.runtime.actor import Actor
from enaam.runtime.clock import VirtualClock, run_virtual


class Harness(Simulation):
    """A simulation that fills a `Record` for the checker, with slow devices and bad commands.

    A device takes up to `device_s` to act and again to answer, so faults strike in mid-call. A
    share `spoilt_share` of the commands that arrive come with a corrupted or replayed copy.
    `actors` has the latest instance of each actor.
    """

    def __init__(
        self,
        trial: Trial,
        setups: Mapping[str, ControllerSetup] | None = None,
        device_s: float = 0.0,
        spoilt_share: float = 0.0,
    ) -> None:
        super().__init__(Recorder(trial, None), setups or trial.setups())
        self.record = Record(trial.scenario.network, trial.faults, trial.scenario.run.outages)
        self.actors: dict[str, Actor] = {}
        self._device_s = device_s
        self._spoilt_share = spoilt_share
        self._random = Random(f"rig/{trial.seed}")
        self._listeners: dict[str, Handler] = {}

    def run(self) -> Record:
        """Play the trial in virtual time, and return its record."""
        run_virtual(self.play(self.note_step))
        return self.record

    def note_step(self, recorder: Recorder) -> None:
        """Add the ledger rows of the step just played to the record."""
        steps = self.record.steps
        steps.append((recorder.plant.latch_s(len(steps)), {row.site: row for row in recorder.rows}))

    def factory(self, clock: VirtualClock) -> ActorFactory:
        """A factory whose actors have their messages and device calls recorded."""
        plain, self.clock = super().factory(clock), clock

        async def call(method: str, site: str, *arguments: Any) -> Any:
            await self._device_delay()
            self.record.calls[site].append(DeviceCall(clock.now(), method, arguments))
            answer = await plain.call(method, site, *arguments)
            await self._device_delay()
            return answer

        return _TappedFactory(**{**vars(plain), "call": call}, harness=self)

    def deliver(self, name: str, delivery: Delivery) -> None:
        """Hand a command to an agent, if it is alive."""
        if handler := self._listeners.get(name):
            self.record.commands[name].append(Packet(self.clock.now(), *delivery))
            handler(delivery)

    def take_commands(self, bus: Bus, name: str, topic: str, handler: Handler) -> Unsubscribe:
        """Subscribe an agent to its commands, recording each and adding bad copies of some."""

        def arrive(delivery: Delivery) -> None:
            if self._listeners.get(name) is not handler:
                return
            if self._random.random() < self._spoilt_share:
                delay_s, copy = spoil(delivery, self.record.network.timing, self._random)
                if delay_s:
                    asyncio.get_running_loop().call_later(delay_s, self.deliver, name, copy)
                else:
                    self.deliver(name, copy)
            self.deliver(name, delivery)

        def stop() -> None:
            if self._listeners.get(name) is handler:
                del self._listeners[name]
            unsubscribe()

        self._listeners[name] = handler
        unsubscribe = bus.subscribe(topic, arrive)
        return stop

    async def _device_delay(self) -> None:
        if self._device_s:
            await asyncio.sleep(self._device_s * self._random.random())


@dataclass(frozen=True)
class _Tap:
    """A bus between an actor and its faulty link, which records what it sends and its commands."""

    harness: Harness
    name: str
    bus: Bus

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        self.harness.record.sent[self.name].append(
            Packet(self.harness.clock.now(), topic, payload, retain)
        )
        self.bus.publish(topic, payload, retain=retain)

    def subscribe(self, topic_filter: str, handler: Handler) -> Unsubscribe:
        if topic_filter.split("/")[3] == "control":
            return self.harness.take_commands(self.bus, self.name, topic_filter, handler)
        return self.bus.subscribe(topic_filter, handler)


@dataclass(frozen=True, kw_only=True)
class _TappedFactory(ActorFactory):
    """An actor factory that puts a `_Tap` on each actor's bus."""

    harness: Harness

    def build(self, part: ActorId) -> Actor:
        actor = self.harness.actors[str(part)] = super().build(part)
        actor.env = replace(actor.env, bus=_Tap(self.harness, str(part), actor.env.bus))
        return actor
