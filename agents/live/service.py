"""A site's live process: its three agents, supervised, from the start to a safe stop."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from functools import partial
from random import Random
from typing import Any

from enaam.agents.base import DEVICE_TIMEOUT_S, Mode, SiteAgent
from enaam.agents.base_station import BaseStation
from enaam.agents.drivers.base import describe, running
from enaam.agents.live.equipment import EquippedSite
from enaam.agents.live.override import Hold, follow
from enaam.agents.site import build_agent
from enaam.broker.bus import Bus, Handler, MemoryBus, Unsubscribe
from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import MqttBus
from enaam.protocols.holds import kinds_at
from enaam.protocols.messages import Booking
from enaam.protocols.roles import ROLES, Role
from enaam.protocols.topics import Topics
from enaam.runtime.actor import Environment, offline
from enaam.runtime.audit import Trail
from enaam.runtime.clock import Clock
from enaam.runtime.connections import Connections
from enaam.runtime.store import FileStore
from enaam.runtime.supervisor import run_until, supervise

log = logging.getLogger("enaam")

# Long enough for a broker that is there, so that the first readings reach it.
CONNECT_S = 0.3


class _SiteBus:
    """The broker's bus or, without it, a local one, so that VMs still follow the load."""

    def __init__(self, remote: MqttBus, local: MemoryBus) -> None:
        self._remote = remote
        self._local = local

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        if not (self._remote.connected or retain):
            self._local.publish(topic, payload)
        self._remote.publish(topic, payload, retain=retain)

    def subscribe(self, topic_filter: str, handler: Handler) -> Unsubscribe:
        undo = [bus.subscribe(topic_filter, handler) for bus in (self._remote, self._local)]

        def unsubscribe() -> None:
            for each in undo:
                each()

        return unsubscribe


class _Site:
    """One site's three supervised agents, and the operator's hold on them."""

    def __init__(
        self, equipped: EquippedSite, buses: Mapping[Role, Bus], clock: Clock, store: FileStore
    ) -> None:
        self._equipped = equipped
        self._buses = buses
        self._clock = clock
        self._store = store
        self._topics = Topics(equipped.network.name)
        self._hold = Hold(store, equipped.site, clock)
        self._bookings: Sequence[Booking] = ()
        self._trail = Trail(equipped.site, clock, equipped.network.timezone)
        self._agents: dict[Role, SiteAgent[Any]] = {}

    async def run(self) -> None:
        self._on_hold(self._hold.current().holds)
        bus, clock = self._buses["bs"], self._clock
        async with asyncio.TaskGroup() as group:
            group.create_task(follow(self._hold, bus, self._topics, clock, self._on_hold))
            for role in ROLES:
                group.create_task(supervise(partial(self._build, role), clock, Random()))

    async def stop(self) -> bool:
        """Put each device in its safe state, and return whether all of them reached it.

        With no agent left to follow the load, the safe state of a server is every VM on.
        """
        devices, server = (
            self._equipped.devices,
            self._equipped.network.sites[self._equipped.site].server,
        )
        every_vm = server.share_evenly(server.max_vms, server.work_mb(1.0))
        undo: dict[Role, Callable[[], Awaitable[None]]] = {
            "bs": self._wake_and_release,
            "energy": self._release_power,
            "hypervisor": partial(devices.server.run, every_vm, True),
        }
        if self._is_hands_off():
            for role in ROLES:
                self._say_offline(role, "stopped, with its hands off the device")
            return True
        reached = await asyncio.gather(*(self._leave(*each) for each in undo.items()))
        return all(reached)

    async def _wake_and_release(self) -> None:
        await self._equipped.devices.radio.wake()
        if isinstance(agent := self._agents.get("bs"), BaseStation):
            agent.release_leases()

    async def _release_power(self) -> None:
        devices = self._equipped.devices
        undone = devices.generator.leave_alone(), devices.energy.self_use()
        for outcome in await asyncio.gather(*undone, return_exceptions=True):
            if outcome:
                raise outcome

    async def _leave(self, role: Role, make_safe: Callable[[], Awaitable[None]]) -> bool:
        safe, detail = True, "stopped in its safe state"
        try:
            async with asyncio.timeout(DEVICE_TIMEOUT_S):
                await make_safe()
        except Exception as error:
            safe = False
            detail = f"stopped, but the device did not reach its safe state: {describe(error)}"
            log.error("%s:%s: %s", role, self._equipped.site, detail)
        outcome = "not written: shadow mode" if self._equipped.shadow else "done"
        self._trail.note("make-safe", "its stop", outcome if safe else detail, device=role)
        self._say_offline(role, detail)
        return safe

    def _say_offline(self, role: Role, detail: str) -> None:
        topic = self._topics.status(self._equipped.site, role)
        self._buses[role].publish(topic, offline(self._clock, detail), retain=True)

    def _build(self, role: Role) -> SiteAgent[Any]:
        equipped = self._equipped
        env = Environment(equipped.network, self._buses[role], self._clock, self._store, Random())
        agent = self._agents[role] = build_agent(
            equipped.site, role, env, equipped.devices, self._mode
        )
        agent.booked = lambda: self._bookings
        agent.obstacle = equipped.obstacles.get(role, agent.obstacle)
        return agent

    def _mode(self) -> Mode:
        return "shadow" if self._equipped.shadow else None

    def _on_hold(self, bookings: Sequence[Booking]) -> None:
        for booking, outcome in self._unnoted_changes(bookings):
            times = {"from": booking.begins, "until": booking.until}
            cause = f"the operator: {booking.reason}".removesuffix(": ")
            self._trail.note("hold", cause, outcome, kind=booking.kind, **times)
        self._bookings = bookings
        for agent in self._agents.values():
            agent.bookings_changed()

    def _unnoted_changes(self, bookings: Sequence[Booking]) -> Iterator[tuple[Booking, str]]:
        """Each change but those that begin or end a kind of hold, which the base station notes."""
        now_s = self._clock.now()
        dates = self._equipped.network.calendar.get(self._equipped.site, ())
        lasting = kinds_at((*dates, *self._bookings), now_s) & kinds_at((*dates, *bookings), now_s)
        for gone in (each for each in self._bookings if each not in bookings):
            if not (gone.holds_at(now_s) or gone.is_over(now_s)):
                yield gone, "cancelled"
            elif gone.kind in lasting:
                yield gone, "ended"
        for new in (each for each in bookings if each not in self._bookings):
            if not new.holds_at(now_s):
                yield new, "booked"
            elif new.kind in lasting:
                yield new, "in force"

    def _is_hands_off(self) -> bool:
        """Whether a stop must write nothing: not while one of its own writes is still in force."""
        booked = (*self._equipped.network.calendar.get(self._equipped.site, ()), *self._bookings)
        return "hands-off" in kinds_at(booked, self._clock.now()) and not self._hold.unsafe()


async def run_sites(
    all_equipped: Sequence[EquippedSite],
    access: BrokerAccess,
    clock: Clock,
    store: FileStore,
    stop: asyncio.Event,
    shared: bool = False,
) -> bool:
    """Run the sites until `stop` is set. Returns whether each was then left in its safe state.

    Each agent has a connection, and so a last will, of its own, unless one is `shared`.
    """
    async with Connections(access, clock, shared) as connections:
        sites = []
        for equipped in all_equipped:
            local, buses = MemoryBus(), dict[Role, Bus]()
            for role in ROLES:
                topic = Topics(equipped.network.name).status(equipped.site, role)
                remote = await connections.bus_for(f"{role}-{equipped.site}", topic)
                buses[role] = _SiteBus(remote, local)
            sites.append(_Site(equipped, buses, clock, store))
        drivers = (driver for equipped in all_equipped for driver in equipped.drivers.values())
        await connections.enter_async_context(running(drivers))
        await asyncio.gather(
            *(bus.wait_ready(CONNECT_S) for bus in connections.buses), return_exceptions=True
        )
        try:
            await run_until(stop, [site.run() for site in sites])
        finally:
            safe = await asyncio.gather(*(site.stop() for site in sites))
    return all(safe)
