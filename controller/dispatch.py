"""Turn decisions into as few commands as keep every site in line with them.

A command is sent when the decision changes, when less than a slot of the last one is left, or when
telemetry shows that the last one is not in force. That is all the retrying there is.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from enaam.controller.planner import Decisions
from enaam.controller.policies.base import Policy
from enaam.controller.readings import Readings
from enaam.controller.trial import before_safe_day_s
from enaam.protocols.messages import BsTelemetry, Command, EnergyTelemetry, Telemetry
from enaam.protocols.roles import ROLES, Role


class _Sent(NamedTuple):
    """The last command to an agent, and the decision in it."""

    body: dict[str, Any]
    command: Command


class Dispatcher:
    """Makes and numbers the commands of one epoch."""

    def __init__(self, policy: Policy, readings: Readings, epoch: int) -> None:
        self._policy = policy
        self._timing = policy.network.timing
        self._readings = readings
        self._sent: dict[tuple[str, Role], _Sent] = {}
        self._count = 0
        self.epoch = epoch

    def commands(self, decisions: Decisions, now_s: float) -> Iterator[tuple[Role, Command]]:
        """The commands that must go out now, each with the role that it is for."""
        timing = self._timing
        step_s = timing.step_start(now_s)
        for site, role, body in self._wanted(decisions):
            sent = self._sent.get((site, role))
            told = self._readings.fresh(site, role, step_s)
            if told and told.mode == "held":
                self._sent.pop((site, role), None)  # It would only refuse, and log that.
                continue
            if sent and sent.body == body and not self._stale(role, sent, step_s):
                continue
            self._count += 1
            hints: dict[str, Any] = {}
            if role == "bs":
                hints["scenario"] = self._policy.network.version
            if body.get("host"):
                hints["load"] = decisions.expected_load(site)
                hints["waits_for"] = decisions.making_room_for(site)
            until_s = step_s + timing.command_life_s - timing.clock_error_s
            if role == "hypervisor":  # No command will replace it on a trial's safe day.
                until_s = before_safe_day_s(self._policy.network, step_s, until_s)
            command = ROLES[role].command(
                time=round(now_s, 3),
                site=site,
                id=self._count,
                epoch=self.epoch,
                expires=step_s + 1.5 * timing.step_s,
                until=until_s,
                reflexes=self._policy.reflexes,
                **body,
                **hints,
            )
            self._sent[site, role] = _Sent(body, command)
            yield role, command

    def _wanted(self, decisions: Decisions) -> Iterator[tuple[str, Role, dict[str, Any]]]:
        """Hosts are woken first, and the handoffs, which take longest, come next."""
        members = self._policy.cluster.members
        for site in members:
            if site not in decisions.hosts:
                action = "save" if site in decisions.power_saving else "wake"
                shed = site in decisions.now.shedding or None
                yield (
                    site,
                    "bs",
                    {"action": action, "layers": decisions.layers.get(site), "shed": shed},
                )
        for site, host in decisions.hosts.items():
            yield site, "bs", {"action": "sleep", "host": host}
        for site, vms in decisions.vms.items():
            yield site, "hypervisor", {"vms": str(vms), "governed": not self._policy._managed}
        for site in members:
            floor_wh, generator = decisions.floors_wh.get(site, 0.0), decisions.generators.get(site)
            yield site, "energy", {"floor_wh": floor_wh, "generator": generator}

    def _stale(self, role: Role, sent: _Sent, step_s: float) -> bool:
        command = sent.command
        if command.until - step_s < self._timing.slot_s:
            return True
        telemetry = self._readings.fresh(command.site, role, step_s)
        if telemetry is None or telemetry.time <= command.time:
            return False
        obeyed = (telemetry.epoch, telemetry.command) == (self.epoch, command.id)
        return not obeyed or _astray(telemetry, sent.body)


def _astray(telemetry: Telemetry, body: Mapping[str, Any]) -> bool:
    """Whether a device has left the state that was ordered, so that only a new order returns it."""
    if isinstance(telemetry, BsTelemetry):
        layers = body.get("layers") or telemetry.layers
        return (telemetry.host, telemetry.layers) != (body.get("host"), layers)
    running = isinstance(telemetry, EnergyTelemetry) and telemetry.generator == "running"
    return running and body["generator"] == "stop"
