"""A cluster's controller: it listens, forecasts, plans, negotiates and commands.

A standby does all the listening and learning, and so can take the lead at any moment.
"""

import math
from collections.abc import Awaitable, Callable

from enaam.controller.dispatch import Dispatcher
from enaam.controller.learner import Learner
from enaam.controller.planner import Decisions, amend, decide
from enaam.controller.policies.base import Policy
from enaam.controller.readings import MAX_AGE_STEPS, Readings
from enaam.controller.setup import ControllerSetup
from enaam.controller.situation import SiteView, Situation
from enaam.controller.trial import Resting, trial_day
from enaam.controller.versions import Versions
from enaam.protocols.codec import Rejected
from enaam.protocols.election import Election
from enaam.protocols.messages import (
    BsTelemetry,
    Handoff,
    Heartbeat,
    Layout,
    Plan,
    SiteLayout,
    SitePlan,
    Telemetry,
)
from enaam.protocols.roles import ROLES, Role
from enaam.runtime.actor import Actor, Environment
from enaam.runtime.audit import Trail


class Controller(Actor):
    """The actor that controls one cluster, in a round each step.

    A round starts when the step's telemetry is in. The leader then plans and sends commands, and
    amends the plan when it overhears a refusal. It plans and learns by `Clock.compute`.
    """

    def __init__(self, setup: ControllerSetup, env: Environment) -> None:
        super().__init__(f"controller:{setup.cluster.id}", env)
        self.cluster = setup.cluster
        self.inbox_limit = 256 + 32 * len(self.cluster.known)
        self._id = f"{env.random.getrandbits(40):010x}"
        self._policy = setup.policy(self.cluster)
        self._learner = Learner(setup, env.store)
        # Keeping the setup's own forecasters would double the memory of a process of controllers.
        self._tariff, self._policy_name = setup.tariff, setup.policy_name
        self._news = setup.news
        self._readings = Readings(self.cluster)
        self._versions = Versions(self.cluster)
        now_s, tiebreak = max(self.clock.now(), env.begin_s), env.random.randrange(1000)
        self.election = Election(self._id, self.timing, now_s, 4 * self.patience_s, tiebreak)
        self._dispatcher: Dispatcher | None = None
        self._decisions: Decisions | None = None
        self._round_s = self.timing.step_start(now_s) + self.timing.step_s
        self._awaited = self._readings.awaited(self._round_s)
        self._wait_s = max(3 * self.patience_s, self.timing.clock_error_s + self.patience_s)
        self._review_s = self._save_s = math.inf
        self._recalled: set[tuple[str, str]] = set()

    async def start(self) -> None:
        for site in self.cluster.known:
            for role, facts in ROLES.items():
                topic = self.topics.telemetry(site, role)
                self.listen(topic, facts.telemetry, self._recorder(site, role))
            self.listen(self.topics.handoff(site, "+"), Handoff, self._on_handoff)
        self.listen(self.topics.heartbeat(self.cluster.id, "+"), Heartbeat, self._on_heartbeat)
        await self.clock.offload(lambda: self._learner.recall(self.clock.now()))

    def due_s(self, now_s: float) -> float:
        election = self.election
        hears_sites = election.leading or self._hears_sites(now_s)
        return min(self._round_due_s(), self._review_s, self._save_s, election.due_s(hears_sites))

    async def on_time(self, now_s: float) -> None:
        if now_s >= self._save_s:
            self._save_s = math.inf
            await self.clock.offload(self._learner.history.save)
            return
        step_s = self.timing.step_start(now_s)
        round_due = now_s >= self._round_due_s()
        if round_due:
            self._round_s = step_s + self.timing.step_s
            self._awaited = self._readings.awaited(self._round_s)
            self._learner.pending.append(self._readings.of_step(step_s))
            orders = self._decisions.orders() if self._decisions else {}
            self._readings.follow_shadow_batteries(step_s, orders, self._tariff)
            for guest, host in self._decisions.hosts.items() if self._decisions else ():
                took_place = self._readings.host_of(guest) == host
                self._versions.handoff_ended(guest, host, took_place, now_s)
        if heartbeat := self.election.advance(now_s, self._hears_sites(now_s)):
            self.send(self.topics.heartbeat(self.cluster.id, self._id), heartbeat)
        epoch = self.election.epoch
        if not self.election.leading:
            self._dispatcher = self._decisions = None
        elif self._dispatcher is None or self._dispatcher.epoch != epoch:
            self._dispatcher = Dispatcher(self._policy, self._readings, epoch)
            self._decisions = None
            self.announce()
            # The rest of this step's telemetry may be on its way, unless a round waits for it.
            self._review_s = now_s + self.patience_s if now_s < self._round_s else math.inf
        if round_due or now_s >= self._review_s:
            self._review_s = math.inf
            await self._lead(step_s)
        if self._learner.pending:
            await self.clock.compute(self._learner.learn)
        if round_due and self.timing.slot_start(step_s) == step_s and not self.env.sealed:
            # Where controllers take turns, the others may still have to plan.
            self._save_s = step_s + self.timing.settling_s if self.clock.turns else now_s

    def save(self) -> None:
        """Before a planned stop: history is otherwise saved once a slot."""
        self._learner.history.save()

    def _round_due_s(self) -> float:
        """A round starts when the last telemetry is in, or has had its time."""
        return self._round_s + self._wait_s if self._awaited else self._round_s

    def _hears_sites(self, now_s: float) -> bool:
        age_s = now_s - self._readings.newest_s
        return age_s < (MAX_AGE_STEPS + 0.5) * self.timing.step_s

    def _decide(self, now: Situation) -> Decisions:
        self._learner.learn()
        now.estimate = self._learner.estimator.at(now.time_s)
        now.outages = self._learner.outages
        now.see(now.sites)
        return decide(self._policy_for(now), now)

    def _policy_for(self, now: Situation) -> Policy:
        is_safe = trial_day(self.network, now.time_s) == "safe"
        return Resting(self.cluster) if is_safe else self._policy

    async def _lead(self, step_s: float) -> None:
        if self._dispatcher is None:
            return
        views = self._views(step_s)
        if self._decisions is None or self._outdated(self._decisions.now, step_s, views):
            tariff, random = self._tariff, self.env.random
            now = Situation(
                self.cluster, step_s, views, random, tariff, self._learner.load, self._learner.solar
            )
            now.refused, self._recalled = self._recalled | self._versions.barred(step_s), set()
            await self._adopt(lambda: self._decide(now))
        else:
            self._command()
        self.report(self.topics.cluster_status(self.cluster.id), self._detail())

    def _views(self, step_s: float) -> dict[str, SiteView]:
        return self._versions.marked(self._readings.views(step_s), step_s)

    def _outdated(self, planned: Situation, step_s: float, views: dict[str, SiteView]) -> bool:
        if self.timing.slot_start(planned.time_s) != self.timing.slot_start(step_s):
            return True
        if self._policy.every_step and planned.time_s != step_s:
            return True
        if trial_day(self.network, planned.time_s) != trial_day(self.network, step_s):
            return True
        return any(
            (bool(view.trouble), view.failing)
            != (bool(planned.sites[site].trouble), planned.sites[site].failing)
            for site, view in views.items()
        )

    async def _adopt(self, make: Callable[[], Decisions]) -> None:
        if self.env.sealed:
            self._decisions = make()
            return self._command()

        def work() -> tuple[Decisions, dict[str, SitePlan]]:
            decisions = make()
            return decisions, decisions.describe()

        decisions, sites = await self.clock.compute(work)
        self._note_changes(sites)
        self._decisions = decisions
        self._command()
        plan = Plan(
            time=decisions.now.time_s,
            cluster=self.cluster.id,
            epoch=self.election.epoch,
            policy=self._policy_name[:300],
            sites=sites,
            stale=dict(self._news.stale) or None,
            trial=trial_day(self.network, decisions.now.time_s),
        )
        return self.send(self.topics.plan(self.cluster.id), plan)

    def _note_changes(self, sites: dict[str, SitePlan]) -> None:
        """Note in the audit trail each new handoff or order to a generator, with its reason."""
        before = self._decisions
        hosts, orders = (before.hosts, before.generators) if before else ({}, {})
        for site, plan in sites.items():
            changes = []
            if plan.host != hosts.get(site):
                changes.append(f"sleep on {plan.host}" if plan.host else "wake")
            if plan.generator and plan.generator != orders.get(site):
                changes.append(f"{plan.generator} the generator")
            if changes:
                trail = Trail(site, self.clock, self.network.timezone)
                trail.note("plan", plan.reason, f"told to {' and '.join(changes)}")

    def _command(self) -> None:
        if self._dispatcher and self._decisions:
            for role, command in self._dispatcher.commands(self._decisions, self.clock.now()):
                self.send(self.topics.control(command.site, role), command)

    def _recorder(self, site: str, role: Role) -> Callable[[str, Telemetry], Awaitable[None]]:
        member = site in self.cluster.members

        async def record(topic: str, telemetry: Telemetry) -> None:
            if telemetry.site != site:
                raise Rejected("unknown-site", "the payload does not match the topic")
            if type(telemetry) is BsTelemetry and not (
                self.network.sites.keys() >= {telemetry.host or site, *telemetry.guests}
            ):
                raise Rejected("unknown-site", "its host or a guest is not in the network")
            now_s, awaited = self.clock.now(), telemetry.time > self._round_s - 1
            back = not (awaited or self._readings.fresh(site, role, self.timing.step_start(now_s)))
            if not self._readings.record(role, telemetry):
                return
            self._versions.hear(telemetry)
            if member:
                self.election.site_obeys(telemetry.epoch, now_s)
            if awaited:
                self._awaited.discard((site, role))
            elif back:
                # The next round waits for it again, or its reading would not be learnt.
                self._awaited = self._readings.awaited(self._round_s)
                if self.election.leading:
                    self._review_s = min(self._review_s, now_s + self.patience_s)

        return record

    async def _on_handoff(self, topic: str, message: Handoff) -> None:
        guest, host, now_s = message.guest, message.host, self.clock.now()
        ends = (guest, host) if message.from_guest else (host, guest)
        if topic != self.topics.handoff(*ends) or ends[1] not in self.network.sites:
            raise Rejected("unknown-site", "the payload does not match the topic or the network")
        if now_s - message.time > self.timing.step_s:
            raise Rejected("expired")
        changed = self._readings.overhear(message)
        before, members = self._decisions, self.cluster.members
        if before is None or not self.election.leading:
            return
        refused = message.turns_away and before.hosts.get(guest) == host
        if refused:
            self._versions.handoff_ended(guest, host, False, now_s)
        if self._policy.every_step and now_s >= self._round_s - self.timing.clock_error_s:
            # This belongs to the plan that is about to be made, not to that of the last step.
            if refused:
                self._recalled.add((guest, host))
        elif refused or (changed and host in members and guest not in members):
            before.now.see(self._views(self.timing.step_start(now_s)))
            why, policy = message.reason or message.kind, self._policy_for(before.now)
            await self._adopt(lambda: amend(policy, before, guest if refused else None, why))

    async def _on_heartbeat(self, topic: str, heartbeat: Heartbeat) -> None:
        self.election.heard(heartbeat, self.clock.now())

    def _detail(self) -> str:
        return f"controller {self._id} leads with {self._policy_name}"[:300]

    def announce(self) -> None:
        """Publish the retained layout and status."""
        sites = [self.network.sites[site] for site in self.cluster.members]
        layout = Layout(
            time=self.timing.step_start(self.clock.now()),
            cluster=self.cluster.id,
            timezone=self.network.timezone,
            step_s=self.timing.step_s,
            slot_s=self.timing.slot_s,
            speed=self.clock.speed,
            service_target=self.network.control.service_target,
            scenario=self.network.version,
            sites={
                site.id: SiteLayout(
                    name=(site.name or site.id)[:300],
                    lat=site.lat,
                    lon=site.lon,
                    battery_wh=site.battery.capacity_wh,
                    reserve_wh=site.battery.reserve_wh,
                    layers=len(site.radio.layers) if site.radio.layer_count > 1 else None,
                    server=site.server.present,
                    grid=site.grid,
                    generator=site.generator.present,
                )
                for site in sites
            },
        )
        self.send(self.topics.layout(self.cluster.id), layout, retain=True)
        self.report(self.topics.cluster_status(self.cluster.id), self._detail(), again=True)
