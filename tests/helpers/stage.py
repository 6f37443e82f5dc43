"""Small set pieces in virtual time: s0 sleeps on s1 unless something stops it."""

import asyncio
import json

from support import START_S, network_of, row_of_sites, scenario_of

from enaam.controller.policies.base import Policy
from enaam.lab.chaos.checker import judge
from enaam.lab.chaos.harness import Harness
from enaam.lab.faults.file import Fault
from enaam.lab.trial import Trial
from enaam.protocols.topics import Topics
from enaam.runtime.clock import run_virtual

TOPICS = Topics("test")


class Pair(Policy):
    forecaster = "last"

    def handoffs(self, now):
        return {"s0": "s1"}


class PairWithReflexes(Pair):
    reflexes = True


def fault(kind, target, at_minutes, for_minutes=None, **options):
    return Fault(
        kind=kind, target=target, at_minutes=at_minutes, for_minutes=for_minutes, **options
    )


def play(*faults, policy=Pair, load=0.1, steps=18, sites=None, standby=False, cues=(), **options):
    """`cues` are (minute, function of the rig). A run that breaks a promise fails the test.

    With `judged=False` it does not, for faults beyond what the promises assume.
    """
    judged = options.pop("judged", True)
    network = network_of(sites or row_of_sites(2))
    scenario = scenario_of(network, load, steps, history_steps=3)
    trial = Trial(scenario, policy, faults=faults, standby=standby)
    harness = Harness(trial, **options)

    async def prompt():
        await asyncio.sleep(0)
        for minute, action in cues:
            await harness.clock.sleep_until(START_S + 60 * minute)
            action(harness)

    async def main():
        await asyncio.gather(harness.play(harness.note_step), prompt())

    run_virtual(main())
    violations, _ = judge(harness.record)
    assert not (judged and violations), "\n".join(map(str, violations))
    return harness


def rows(harness, site):
    return [step[site] for _, step in harness.record.steps]


def radio(harness, site):
    """A letter a step: A for awake, z for asleep, - for down."""
    return "".join(
        {"awake": "A", "asleep": "z", "down": "-"}[row.radio] for row in rows(harness, site)
    )


def said(harness, name, part):
    """The minute and the body of each message that `name` sent on a topic holding `part`."""
    return [
        ((packet.time_s - START_S) / 60, json.loads(packet.payload))
        for packet in harness.record.sent[name]
        if part in packet.topic
    ]


def leaders(harness):
    return {
        name
        for name, actor in harness.actors.items()
        if name.startswith("controller:") and actor.election.leading
    }
