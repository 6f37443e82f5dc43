"""The operator's holds on a site, kept in the site's state folder.

They come from two places, and all count. A hold from the broker can be released from there or at
the site. One that was set at the site can only be released at the site, so that nobody can release
it remotely while a technician is at work.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, ValidationError

from enaam.agents.base import DEVICE_TIMEOUT_S
from enaam.agents.live.deadline import GUARDED, Deadline, Guarded
from enaam.broker.bus import Bus, Delivery
from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import MqttBus, check_reachable
from enaam.model.errors import InputError
from enaam.protocols.codec import Rejected, decode, encode
from enaam.protocols.holds import REFUSES_COMMANDS, kinds_at
from enaam.protocols.messages import MAX_BOOKINGS, Booking, HoldKind, Override
from enaam.protocols.topics import Topics
from enaam.runtime.clock import Clock
from enaam.runtime.store import FileStore

log = logging.getLogger("enaam")

# How often a site reads the file of its local hold.
LOOK_S = 0.5
# How long `enaam override` waits for sites to confirm a change, and for their retained status.
ANSWER_S = 5.0
RETAINED_S = 1.0
# Before a change, it listens this long for the holds that the sites have already.
EARLIER_S = 1.0
# How long it then waits for held devices to reach their safe state.
SAFE_S = DEVICE_TIMEOUT_S
DAMAGED = "the record of its hold cannot be read"


@dataclass(frozen=True)
class Release:
    """An order to end the holds in force: of one `kind` or all, and with `later` those to come."""

    kind: HoldKind | None = None
    later: bool = False

    def ends(self, booking: Booking, now_s: float) -> bool:
        """Whether it ends this hold."""
        return self.kind in (None, booking.kind) and (self.later or booking.holds_at(now_s))


Change = Booking | Release


def changed(site: str, bookings: Iterable[Booking], change: Change, now_s: float) -> list[Booking]:
    """A site's holds after a change. A hold replaces one of its kind with the same beginning."""
    kept = [each for each in bookings if not each.is_over(now_s)]
    if isinstance(change, Release):
        return [each for each in kept if not change.ends(each, now_s)]
    kept = [each for each in kept if (each.kind, each.begins) != (change.kind, change.begins)]
    if len(kept) >= MAX_BOOKINGS:
        raise InputError(
            f"{site} has {MAX_BOOKINGS} holds already. Release some, or list dates in the "
            "scenario's [[calendar]]."
        )
    return [*kept, change]


def _message(site: str, time_s: float, bookings: Sequence[Booking]) -> Override:
    """A site of the first release reads only `held`, so that stands for a hold without times."""
    plain = [each for each in bookings if each.kind == "safe" and not (each.begins or each.until)]
    reason = plain[0].reason if plain else ""
    return Override(time=time_s, site=site, held=bool(plain), reason=reason, bookings=(*bookings,))


class _LocalHold(BaseModel):
    """The content of the file of holds and releases at the site, with `held` as in `Override`.

    `lifts` is the time of the broker's message whose holds a release at the site has ended: those
    in `lifted`, or else all.
    """

    version: Literal[1] = 1
    held: bool = False
    reason: str = ""
    lifts: float | None = None
    bookings: list[Booking] | None = None
    lifted: list[Booking] | None = None

    @property
    def holds(self) -> list[Booking]:
        plain = [Booking(reason=self.reason[:300])] * self.held
        return plain if self.bookings is None else self.bookings


class Hold:
    """One site's holds, in two files. A damaged file counts as a `safe` hold.

    The site's process writes those from the broker, and `enaam override` the local ones.
    """

    def __init__(self, store: FileStore, site: str, clock: Clock | None = None) -> None:
        self._store = store
        self._site = site
        self._clock = clock or Clock()
        self._local_name = f"{site}.hold.json"
        self._remote_name = f"{site}.override.json"
        self._remote = self._load_remote()

    def current(self) -> Override:
        """The holds that are in force or to come, with the time of the broker's last message."""
        local, now_s = self._load_local(), self._clock.now()
        here = (each.model_copy(update={"at_site": True}) for each in local.holds)
        bookings = [each for each in (*here, *self._unlifted(local)) if not each.is_over(now_s)]
        first = next((each for each in bookings if each.holds_at(now_s)), None)
        reason = first.reason if first else ""
        if first and first.at_site:
            reason = f"at the site: {reason}".removesuffix(": ")
        kinds = kinds_at(bookings, now_s)
        held: list[Guarded] = ["radio"] if kinds & REFUSES_COMMANDS["bs"] else []
        return Override(
            time=self._remote.time,
            site=self._site,
            held=first is not None,
            reason=reason[:300],
            unsafe=self.unsafe(GUARDED if kinds & REFUSES_COMMANDS["energy"] else held),
            bookings=(*bookings[: 2 * MAX_BOOKINGS],),
        )

    def set_here(self, change: Change) -> None:
        """Add a hold at the site, or release holds from either place."""
        local, now_s = self._load_local(), self._clock.now()
        remote = self._unlifted(local)
        if isinstance(change, Release):
            remote = changed(self._site, remote, change, now_s)
        own = _message(self._site, now_s, changed(self._site, local.holds, change, now_s))
        lifted = [each for each in self._remote.holds if each not in remote]
        local = _LocalHold(
            held=own.held,
            reason=own.reason,
            bookings=[*own.holds],
            lifts=self._remote.time if lifted else None,
            lifted=lifted,
        )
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
        if message != known and (newer or (first_hand and set(message.holds) - set(known.holds))):
            self._remote = message
            try:
                self._store.save(self._remote_name, encode(message))
            except OSError as error:
                log.error("%s: the hold will not outlive a restart (%s)", self._site, error)

    def unsafe(self, devices: Iterable[Guarded] = GUARDED) -> str | None:
        """Those of the devices that have a deadline, which is removed only once they are safe."""
        pending = (
            GUARDED[device]
            for device in devices
            if Deadline(self._store, self._site, device).pending() is not None
        )
        return " and ".join(pending) or None

    def _unlifted(self, local: _LocalHold) -> list[Booking]:
        holds = self._remote.holds
        lifted = holds if local.lifted is None else local.lifted
        return [each for each in holds if local.lifts != self._remote.time or each not in lifted]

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
    hold: Hold, bus: Bus, topics: Topics, clock: Clock, tell: Callable[[Sequence[Booking]], None]
) -> None:
    """Track the hold's messages and local file until cancelled.

    At the start and at each change, it calls `tell` with the holds, and publishes them.
    """
    site, published = hold.current().site, None

    def refresh() -> None:
        nonlocal published
        if (current := hold.current()) != published:
            published = current
            tell(current.holds)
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
    change: Change | None,
) -> Mapping[str, Override]:
    """Hold or release sites over the broker, and return the answers that came in time.

    A hold also waits for their devices to be safe. With no `change`, it only reads their status.
    """
    await check_reachable(access)
    answers: dict[str, Override] = {}
    awaited, complete, safe = set(sites), asyncio.Event(), asyncio.Event()
    unsafe: set[str] = set()
    sent_s = round(clock.now(), 3)
    # By site, the newest word on its holds. On equal times its own wins: it may have lifted some.
    known: dict[str, tuple[tuple[float, bool], list[Booking]]] = {}

    def on_earlier(delivery: Delivery) -> None:
        with suppress(Rejected):
            told = decode(Override, delivery.payload)
            rank = told.time, delivery.topic == topics.override_status(told.site)
            if told.site in awaited and rank > known.get(told.site, ((-1.0, False), []))[0]:
                # A site of the first release says only in its reason where its hold was set.
                local = told.bookings is None and told.reason.startswith("at the site")
                known[told.site] = rank, [h for h in told.holds if not (h.at_site or local)]

    def on_answer(delivery: Delivery) -> None:
        with suppress(Rejected):
            answer = decode(Override, delivery.payload)
            fresh = change is None or answer.time == sent_s
            own = delivery.topic == topics.override_status(answer.site)
            if fresh and own and answer.site in awaited:
                answers[answer.site] = answer
                (unsafe.add if answer.unsafe else unsafe.discard)(answer.site)
                (safe.clear if unsafe else safe.set)()
                if len(answers) == len(awaited):
                    complete.set()

    async with MqttBus(access, "enaam-override") as bus:
        bus.subscribe(topics.override_status("+"), on_answer)
        for each in (topics.override_status("+"), topics.override("+", "+")) if change else ():
            bus.subscribe(each, on_earlier)
        with suppress(TimeoutError):
            await bus.wait_ready(ANSWER_S)
        if change:
            await asyncio.sleep(EARLIER_S + len(sites) / 2000)
            earlier = {site: known[site][1] if site in known else [] for site in sites}
            after = {site: changed(site, earlier[site], change, clock.now()) for site in sites}
            for site, bookings in after.items():
                message = encode(_message(site, sent_s, bookings))
                bus.publish(topics.override(site, "operator"), message, retain=True)
        with suppress(TimeoutError):
            async with asyncio.timeout(ANSWER_S if change else RETAINED_S):
                await complete.wait()
        if isinstance(change, Booking) and unsafe:
            with suppress(TimeoutError):
                async with asyncio.timeout(SAFE_S):
                    await safe.wait()
    return answers
