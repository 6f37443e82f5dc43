"""Run the live estimate beside a simulated plant, whose ledger knows the truth."""

import asyncio
import json
from contextlib import ExitStack
from random import Random
from unittest.mock import patch

from enaam.agents.drivers.base import Load, LoadDriver, Setting
from enaam.agents.live.modes import ShadowEnergy, ShadowRadio, ShadowServer
from enaam.agents.live.radio import RealRadio
from enaam.agents.site import Devices, build_agent
from enaam.broker.bus import MemoryBus
from enaam.controller.savings import Savings
from enaam.lab.simulate import Simulation
from enaam.lab.trial import Recorder
from enaam.runtime.actor import Environment
from enaam.runtime.clock import VirtualClock, run_virtual
from enaam.runtime.store import MemoryStore


class Counter(LoadDriver):
    """A radio's load counter, read off the plant."""

    def __init__(self, radio, env, site):
        super().__init__(
            None, Setting(env.network.sites[site], env.network, env.clock, None, False)
        )
        self.radio = radio

    async def read(self):
        since_s = self.clock.now() - self.setting.network.timing.step_s
        return Load((await self.radio.read()).carried, since_s)


def in_shadow(site, role, env, devices):
    """An agent as `enaam site` builds it in shadow mode: it cannot write to the plant."""

    async def state():
        return (await devices.radio.read()).state

    radio = RealRadio(ShadowRadio(state, env.clock), Counter(devices.radio, env, site), ())
    shadows = Devices(radio, ShadowEnergy(devices.energy.read), ShadowServer(devices.server.read))
    agent = build_agent(site, role, env, shadows, lambda: "shadow")
    if role == "bs":
        radio.guests = agent.station.host.guests
    return agent


class Relay(MemoryBus):
    """Passes on what real equipment could have said. `unmodelled_w` is added to each meter."""

    def __init__(self, mode, unmodelled_w):
        super().__init__()
        self.mode, self.unmodelled_w = mode, unmodelled_w

    def relay(self, delivery):
        message = json.loads(delivery.payload)
        if delivery.topic.endswith("/telemetry"):
            unknown = ["demand", "served"]
            if self.mode == "live" and (message.get("radio") == "asleep" or message.get("guests")):
                unknown.append("offered")
            if "consumed_w" in message:
                message["consumed_w"] += self.unmodelled_w
            message = {key: value for key, value in message.items() if key not in unknown}
        self.publish(delivery.topic, json.dumps(message).encode())


def estimate(trial, mode, lives=None, unmodelled_w=0.0):
    """The estimators, and the summary of the plant that they watched.

    `lives` has the cluster, first step, last step, store and whether it leads, for each of them.
    """
    network, steps = trial.scenario.network, len(trial.scenario.run)
    lives = lives or [(cluster, 0, steps, MemoryStore(), True) for cluster in network.clusters]
    setups, timing, found = trial.setups(), network.timing, {}
    bus, recorder = Relay(mode, unmodelled_w), Recorder(trial, None)

    async def live(clock, index, cluster, first, last, store, leads):
        await clock.sleep_until(timing.origin_s + (first - 0.4) * timing.step_s)
        env = Environment(network, bus, clock, store, Random(0))
        found[index] = Savings(setups[cluster], env, lambda: leads, lambda _: None)
        task = asyncio.create_task(found[index].run())
        await clock.sleep_until(timing.origin_s + (last + 0.6) * timing.step_s)
        task.cancel()

    async def main():
        clock = VirtualClock(timing.origin_s - timing.step_s)
        tasks = [asyncio.create_task(live(clock, i, *life)) for i, life in enumerate(lives)]
        await Simulation(recorder, setups, MemoryBus(bus.relay)).play(lambda _: None)
        await asyncio.gather(*tasks)

    with ExitStack() as stack:
        if mode == "shadow":
            stack.enter_context(patch("enaam.lab.actors.build_agent", in_shadow))
        run_virtual(main())
    return [found[index] for index in range(len(lives))], recorder.close("finished")
