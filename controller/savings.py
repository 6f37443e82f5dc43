"""The actor that keeps a cluster's estimate of its savings, and publishes it."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from enaam.broker.bus import Delivery
from enaam.controller.estimate import Estimate, Heard, orders_of
from enaam.controller.setup import ControllerSetup
from enaam.model.accounts import Account
from enaam.model.site import Orders
from enaam.protocols.codec import Rejected, decode
from enaam.protocols.messages import (
    Handoff,
    Plan,
    Progress,
    Telemetry,
)
from enaam.protocols.roles import ROLES
from enaam.runtime.actor import Actor, Environment
from enaam.scenario.notices import count, share_text

log = logging.getLogger("enaam")


class Savings(Actor):
    """Counts each step into a cluster's `estimate`, and saves it.

    A standby keeps count as well. Only the one that `leads` publishes, and tells `show`.
    """

    def __init__(
        self,
        setup: ControllerSetup,
        env: Environment,
        leads: Callable[[], bool],
        show: Callable[["Savings"], None],
    ) -> None:
        super().__init__(f"savings:{setup.cluster.id}", env)
        self._setup = setup
        self._leads = leads
        self._show = show
        self._record = f"{setup.cluster.id}.savings.json"
        self._topic = self.topics.savings(setup.cluster.id)
        self.inbox_limit = 256 + 32 * len(setup.cluster.members)
        self.estimate = self._recall()
        self._end_s = self.timing.step_start(self.clock.now()) + self.timing.step_s
        self._heard: defaultdict[str, dict[type[Telemetry], Any]] = defaultdict(dict)
        self._leased: dict[str, float] = {}
        self._orders: dict[str, Orders] = {}
        self._next_plan: Plan | None = None
        self._leader: Progress | None = None

    @property
    def progress(self) -> Progress:
        return self.estimate.progress(self._setup.policy_name, self._setup.tariff.currency)

    async def start(self) -> None:
        for site in self._setup.cluster.members:
            for role, facts in ROLES.items():
                self.listen(self.topics.telemetry(site, role), facts.telemetry, self._on_telemetry)
            self.listen(self.topics.handoff(site, "+"), Handoff, self._on_handoff)
        self.listen(self.topics.plan(self._setup.cluster.id), Plan, self._on_plan)
        self._subscriptions.append(self.env.bus.subscribe(self._topic, self._on_progress))

    def due_s(self, now_s: float) -> float:
        """In mid-step, when the last step's telemetry has long arrived."""
        return self._end_s + self.timing.step_s / 2

    async def on_time(self, now_s: float) -> None:
        counted = self._count()
        self._heard.clear()
        self._end_s = self.timing.step_start(now_s) + self.timing.step_s
        if self._next_plan:
            self._follow(self._next_plan)
        if not counted:
            return
        try:
            record = self.estimate.model_dump_json().encode()
            await self.clock.offload(lambda: self.env.store.save(self._record, record))
        except OSError as error:
            self.warn("save", f"cannot save the estimate ({error})")
        if self._leads():
            self.send(self._topic, self.progress, retain=True)
            self._show(self)

    def _count(self) -> bool:
        if self._leader and self._end_s - 1.5 * self.timing.step_s < self._leader.time:
            self.estimate.catch_up(self._leader)
        if abs(self._end_s - self.estimate.time_s) < 1:
            return False  # Counted already, by the leader.
        heard = {
            site: Heard(*(parts[facts.telemetry] for facts in ROLES.values()))
            for site, parts in self._heard.items()
            if len(parts) == len(ROLES)
        }
        for site, each in heard.items():
            if each.energy.command is not None:
                heard[site] = each._replace(orders=self._orders.get(site, Orders()))
        return self.estimate.add(self.network, self._setup.tariff, self._end_s, heard, self._leased)

    def _recall(self) -> Estimate:
        data = self.env.store.load(self._record)
        try:
            return Estimate.model_validate_json(data or b"{}")
        except ValidationError:
            self.env.store.save(f"{self._record}.damaged", data or b"")
            log.warning("%s is damaged. It was set aside, and the count starts anew", self._record)
            return Estimate()

    async def _on_telemetry(self, topic: str, telemetry: Telemetry) -> None:
        role = topic.split("/")[-2]
        if topic == self.topics.telemetry(telemetry.site, role) and (
            abs(telemetry.time - self._end_s) < 1
        ):
            self._heard[telemetry.site].setdefault(type(telemetry), telemetry)

    async def _on_handoff(self, topic: str, message: Handoff) -> None:
        if message.load is not None and message.guest in self.network.sites:
            self._leased[message.guest] = message.load

    async def _on_plan(self, topic: str, plan: Plan) -> None:
        if plan.time > self._end_s - 1:
            self._next_plan = plan  # The step before it is not counted yet.
        else:
            self._follow(plan)

    def _follow(self, plan: Plan) -> None:
        self._orders = {site: orders_of(p.floor_wh, p.generator) for site, p in plan.sites.items()}
        self._next_plan = None

    def _on_progress(self, delivery: Delivery) -> None:
        if not self._leads():
            with suppress(Rejected):
                self._leader = decode(Progress, delivery.payload)


def in_words(clusters: Sequence[Savings]) -> str:
    """One line for all of them, with the baseline and the share served."""
    estimates, first = [each.estimate for each in clusters], clusters[0].progress
    ours = sum((estimate.managed for estimate in estimates), Account())
    base = sum((estimate.baseline for estimate in estimates), Account())
    hours = max(estimate.steps for estimate in estimates) * clusters[0].timing.step_h
    saved = 1 - ours.consumed_kwh / base.consumed_kwh if base.consumed_kwh else 0.0
    sites = clusters[0].network.sites.values()
    work = "edge work" if any(site.server.present for site in sites) else "traffic"
    line = (
        f"Estimate over {hours:.1f} h, {first.policy} against always-on: "
        f"consumed {ours.consumed_kwh:.2f} against {base.consumed_kwh:.2f} kWh "
        f"({saved:.1%} saved), grid {ours.grid_kwh:.2f} against {base.grid_kwh:.2f} kWh, "
        f"cost {ours.cost:.2f} against {base.cost:.2f} {first.currency}, "
        + f"fuel {ours.fuel_l:.1f} against {base.fuel_l:.1f} l, " * bool(ours.fuel_l or base.fuel_l)
        + f"{work} served {share_text(ours.edge_served)} against {share_text(base.edge_served)}."
    )
    modes = [site.shadow for estimate in estimates for site in estimate.batteries.values()]
    if any(modes):
        line += f" Shadow mode at {sum(modes)} of {count(len(modes), 'site')}: "
        line += "they only report what they would have saved."
    return line
