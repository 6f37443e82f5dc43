"""A random mix of faults."""

import math
from collections.abc import Sequence
from random import Random
from typing import Any, get_args

from enaam.lab.chaos.networks import FAULT_STEPS
from enaam.lab.faults.file import TARGETS, ActorId, Fault, FaultKind
from enaam.model.timing import Timing

_RISKIEST: tuple[FaultKind, ...] = ("kill", "kill", "partition", "delay", "pause", "site-down")
_KINDS: tuple[FaultKind, ...] = get_args(FaultKind) + 2 * _RISKIEST
# How far off a clock is that started with no time source, in steps.
_WRONG_CLOCK_STEPS = (-144, -24, -3, 3, 24, 144)


def random_faults(seed: int, timing: Timing, actor_ids: Sequence[ActorId]) -> tuple[Fault, ...]:
    """The faults of a seed, in order of time. All end within `FAULT_STEPS` steps."""
    return _Mixer(Random(f"faults/{seed}"), timing, actor_ids).mix()


class _Mixer:
    """A generator of random faults, biased to the moments and targets that are riskiest."""

    def __init__(self, random: Random, timing: Timing, actor_ids: Sequence[ActorId]) -> None:
        self._random = random
        self._timing = timing
        self._controllers = [actor.id for actor in actor_ids if actor.role == "controller"]
        self._sites = [actor.id for actor in actor_ids if actor.role == "bs"]
        self._end_s = FAULT_STEPS * timing.step_s
        # Every clock stays in one band, as wide as the allowed error, around the true time.
        ahead_s = timing.clock_error_s * random.choice((0, 0.5, 1))
        self._offsets_s = [s for s in (ahead_s, ahead_s - timing.clock_error_s) if s]
        self._unskewed = [str(actor) for actor in actor_ids if actor.role in ("bs", "controller")]
        self._unskewed += [f"{role}:*" for role in ("energy", "hypervisor")]

    def mix(self) -> tuple[Fault, ...]:
        """Draw the faults of one run, in order of time."""
        random, faults = self._random, []
        # Too many faults at once keep everybody awake, so some seeds stick to one theme.
        themed, each = random.random() < 0.25, self._timing.steps_per_slot
        for _ in range(0 if themed else random.randint(2, 8)):
            faults += self._fault(random.choice(_KINDS), self._moment_s(0, FAULT_STEPS - 1))
        for step in range(each, FAULT_STEPS - 1, max(each, 2)):
            if themed or random.random() < 0.1:
                faults += self._restart_before_plan(step * self._timing.step_s)
        for _ in range(random.choice((0, 0, len(self._unskewed)))):
            faults += self._fault("skew", self._moment_s(0, 2), self._moment_s(6, FAULT_STEPS))
        if random.random() < 0.15:
            faults += self._start_with_wrong_clock(self._moment_s(0, FAULT_STEPS - 3))
        # The last fault ends when the generated load is quiet, so recovery is put to the test.
        last_s = self._moment_s(FAULT_STEPS - 1, FAULT_STEPS)
        kind = random.choice([kind for kind in _KINDS if kind != "skew"])
        faults += self._fault(kind, self._moment_s(3, FAULT_STEPS - 2), last_s)
        return tuple(sorted(faults, key=lambda fault: fault.at_minutes))

    def _restart_before_plan(self, plan_s: float) -> list[Fault]:
        """Kill every base station's agent, and restart most of them just before a new plan.

        The rest stay dead, so a restarted host can learn of their leases only from its saved state.
        """
        random, step_s = self._random, self._timing.step_s
        death_s = plan_s - step_s * random.uniform(0.25, 0.45)
        faults = self._fault("kill", death_s, death_s + random.uniform(1, 20), "bs:*")
        for site in random.sample(self._sites, min(math.ceil(len(self._sites) / 4), 8)):
            faults += self._fault("kill", death_s, plan_s + step_s / 5, f"bs:{site}")
        return faults

    def _start_with_wrong_clock(self, death_s: float) -> list[Fault]:
        """Restart a site or a controller with a clock that is far off, and correct it later."""
        random, step_s = self._random, self._timing.step_s
        machines = [f"site:{site}" for site in self._sites]
        target = random.choice(machines + [f"controller:{name}" for name in self._controllers])
        faults = self._fault("kill", death_s, death_s + step_s / 5, target)
        begin_s = death_s + step_s / 10
        length_s = min(step_s * random.uniform(0.2, 8), self._end_s - begin_s)
        wrong = Fault(
            kind="skew",
            target=target,
            at_minutes=round(begin_s / 60, 4),
            for_minutes=round(length_s / 60, 4),
            seconds=step_s * random.choice(_WRONG_CLOCK_STEPS),
        )
        return [*faults, wrong]

    def _fault(
        self, kind: FaultKind, begin_s: float, end_s: float | None = None, target: str | None = None
    ) -> list[Fault]:
        random, step_s = self._random, self._timing.step_s
        keys: dict[str, Any] = {"kind": kind, "target": target or self._target(kind)}
        if kind == "skew":
            if not (self._unskewed and self._offsets_s):
                return []
            # Each clock is skewed once at most, because two skews would add up.
            keys["target"] = self._unskewed.pop(random.randrange(len(self._unskewed)))
            keys["seconds"] = random.choice(self._offsets_s) * random.choice((1, 1, 0.3))
        if kind == "delay":
            longest_s = step_s * random.choice((0.02, 0.2, 1, 3, 8))
            keys["seconds"] = round(random.uniform(0.1, 1) * longest_s, 2)
        if kind in ("delay", "drop", "duplicate"):
            keys["share"] = random.choice((0.1, 0.3, 0.5, 0.8, 1.0))
        if kind in ("delay", "drop", "duplicate", "partition") and keys["target"] != "broker":
            keys["direction"] = random.choice(("both", "in", "out"))
        if end_s is None:
            end_s = begin_s + step_s * random.choice((0.01, 0.3, 2, 5, 12)) * random.uniform(0.3, 1)
        minutes = round((min(end_s, self._end_s) - begin_s) / 60, 4)
        return [Fault(at_minutes=round(begin_s / 60, 4), for_minutes=minutes, **keys)]

    def _target(self, kind: FaultKind) -> str:
        random = self._random
        site = "*" if random.random() < 0.15 else random.choice(self._sites)
        controller = f"controller:{random.choice(['*', *self._controllers])}"
        if kind in TARGETS:
            role = random.choice(TARGETS[kind])
            return controller if role == "controller" else f"{role}:{site}"
        roles = ("bs", "bs", "bs", "site", "energy", "hypervisor")
        return random.choice(["broker", *[controller] * 3, *(f"{role}:{site}" for role in roles)])

    def _moment_s(self, first_step: int, end_step: int) -> float:
        """A random time in these steps: mostly of a command, handoff, renewal or lease's end."""
        random, step_s, error_s = self._random, self._timing.step_s, self._timing.clock_error_s
        offsets_s = (
            0.0,
            random.uniform(0, 4),
            random.uniform(0, step_s / 10),
            step_s / 2 + random.uniform(-1, 2),
            step_s - error_s * random.random(),
            random.uniform(0, step_s),
        )
        return random.randrange(first_step, end_step) * step_s + random.choice(offsets_s)
