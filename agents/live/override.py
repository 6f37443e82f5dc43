"""The operator's hold on a site, kept in the site's state folder.

There are two, and either one holds the site. A hold from the broker can be released from there or
at the site. One that was set at the site can only be released at the site, so that nobody can
release it remotely while a technician is at work.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Literal

from pydantic import BaseModel, ValidationError

from enaam.agents.base import DEVICE_TIMEOUT_S
from enaam.agents.live.deadline import GUARDED, Deadline
from enaam.broker.bus import Bus, Delivery
from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import MqttBus, check_reachable
from enaam.protocols.codec import Rejected, decode, encode
from enaam.protocols.messages import Override
from enaam.protocols.topics import Topics
from enaam.runtime.clock import Clock
from enaam.runtime.store import FileStore

log = logging.getLogger("enaam")

# How often a site reads the file of its local hold.
LOOK_S = 0.5
# How long `enaam override` waits for sites to confirm a change, and for their retained status.
ANSWER_S = 5.0
RETAINED_S = 1.0
# How long it then waits for held devices to reach their safe state.
SAFE_S = DEVICE_TIMEOUT_S
DAMAGED = "the record of its hold cannot be read"


class _LocalHold(BaseModel):
    """The content of the file for a hold or a release at the site.

    `lifts` is the time of the hold from the broker that a release at the site has ended.
    """

    version: Literal[1] = 1
    held: bool = False
    reason: str = ""
    lifts: float | None = None


class Hold:
    """One site's two holds, each kept in a file. A damaged file counts as a hold.

    The site's process writes the one from the broker, and `enaam override` the local one.
    """

    def __init__(self, store: FileStore, site: str) -> None:
        self._store = store
        self._site = site
        self._local_name = f"{site}.hold.json"
        self._remote_name = f"{site}.override.json"
        self._remote = self._load_remote()

    def current(self) -> Override:
        """The hold in force, from either source, with the time of the broker's last message."""
        local, remote = self._load_local(), self._remote
        from_broker = remote.held and local.lifts != remote.time
        reason = remote.reason if from_broker else ""
        if local.held:
            reason = f"at the site: {local.reason}" if local.reason else "at the site"
        held = local.held or from_broker
        unsafe = self._unsafe() if held else None
        return Override(
            time=remote.time, site=self._site, held=held, reason=reason[:300], unsafe=unsafe
        )

    def set_here(self, held: bool, reason: str = "") -> None:
        """Set or release the local hold. Either one ends the broker's present hold."""
        local = _LocalHold(held=held, reason=reason, lifts=self._remote.time)
        self._store.save(self._local_name, local.model_dump_json().encode())
        # Written by root, it must still be readable by the service.
        (self._store.folder / self._local_name).chmod(0o644)

    def take_in(self, message: Override, now_s: float, first_hand: bool) -> None:
        """Apply and save a hold or a release from the broker.

        An old message must not undo a newer one, but a hold always counts if it is `first_hand`:
        from the operator's own topic, and not a controller's copy.
        """
        known = self._remote
        newer = message.time > known.time or (first_hand and known.time > now_s)
        if message != known and (newer or (first_hand and message.held)):
            self._remote = message
            try:
                self._store.save(self._remote_name, encode(message))
            except OSError as error:
                log.error("%s: the hold will not outlive a restart (%s)", self._site, error)

    def _unsafe(self) -> str | None:
        """The devices that have a deadline, which is removed only once they are safe."""
        pending = (
            name
            for device, name in GUARDED.items()
            if Deadline(self._store, self._site, device).pending() is not None
        )
        return " and ".join(pending) or None

    def _load_local(self) -> _LocalHold:
        try:
            data = self._store.load(self._local_name)
            return _LocalHold() if data is None else _LocalHold.model_validate_json(data)
        except (ValidationError, OSError):
            return _LocalHold(held=True, reason=DAMAGED)

    def _load_remote(self) -> Override:
        try:
            if (data := self._store.load(self._remote_name)) is not None:
                return decode(Override, data)
        except (Rejected, OSError):
            return Override(time=1.0, site=self._site, held=True, reason=DAMAGED)
        return Override(time=0.0, site=self._site, held=False)


def wait_until_safe(holds: Sequence[Hold]) -> None:
    """Block until the devices of these sites are in their safe state, for `SAFE_S` at most."""
    end_s = time.monotonic() + SAFE_S
    while time.monotonic() < end_s and any(hold.current().unsafe for hold in holds):
        time.sleep(LOOK_S / 5)


async def follow(
    hold: Hold, bus: Bus, topics: Topics, clock: Clock, changed: Callable[[bool], None]
) -> None:
    """Track the hold's messages and local file until cancelled.

    At the start and at each change, it calls `changed` and publishes the hold in force.
    """
    site, published = hold.current().site, None

    def refresh() -> None:
        nonlocal published
        if (current := hold.current()) != published:
            published = current
            changed(current.held)
            bus.publish(topics.override_status(site), encode(current), retain=True)

    def on_message(delivery: Delivery) -> None:
        try:
            message = decode(Override, delivery.payload)
        except Rejected as why:
            return log.warning("%s: dropped a hold (%s)", site, why)
        if message.site == site:
            hold.take_in(message, clock.now(), delivery.topic == topics.override(site, "operator"))
        return refresh()

    unsubscribe = bus.subscribe(topics.override(site, "+"), on_message)
    try:
        while True:
            refresh()
            await asyncio.sleep(LOOK_S)
    finally:
        unsubscribe()


async def override_sites(
    access: BrokerAccess,
    topics: Topics,
    sites: Sequence[str],
    clock: Clock,
    held: bool | None,
    reason: str = "",
) -> Mapping[str, Override]:
    """Hold or release sites over the broker, and return the answers that came in time.

    A hold also waits for their devices to be safe. With `held` None, it only reads their status.
    """
    await check_reachable(access)
    answers: dict[str, Override] = {}
    awaited, complete, safe = set(sites), asyncio.Event(), asyncio.Event()
    unsafe: set[str] = set()
    sent_s = round(clock.now(), 3)

    def on_answer(delivery: Delivery) -> None:
        with suppress(Rejected):
            answer = decode(Override, delivery.payload)
            fresh = held is None or answer.time == sent_s
            own = delivery.topic == topics.override_status(answer.site)
            if fresh and own and answer.site in awaited:
                answers[answer.site] = answer
                (unsafe.add if answer.unsafe else unsafe.discard)(answer.site)
                (safe.clear if unsafe else safe.set)()
                if len(answers) == len(awaited):
                    complete.set()

    async with MqttBus(access, "enaam-override") as bus:
        bus.subscribe(topics.override_status("+"), on_answer)
        with suppress(TimeoutError):
            await bus.wait_ready(ANSWER_S)
        if held is not None:
            for site in sites:
                message = Override(time=sent_s, site=site, held=held, reason=reason)
                bus.publish(topics.override(site, "operator"), encode(message), retain=True)
        with suppress(TimeoutError):
            async with asyncio.timeout(RETAINED_S if held is None else ANSWER_S):
                await complete.wait()
        if held and unsafe:
            with suppress(TimeoutError):
                async with asyncio.timeout(SAFE_S):
                    await safe.wait()
    return answers
