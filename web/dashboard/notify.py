"""Send alerts to people, through Apprise. No message shows a URL, since most hold a secret."""

import asyncio
import logging
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import apprise

from enaam.model.backoff import Backoff
from enaam.model.errors import InputError
from enaam.web.dashboard.journal import Change, Dequeued, Journal, NoJournal, Queued

log = logging.getLogger("enaam")

MAX_WAITING = 10_000
MAX_LINES = 20
TRIES = 20
FIRST_RETRY_S, LAST_RETRY_S = 2.0, 600.0


class Receiver:
    """One `--notify` address. Changes that wait together go out as one message, in order."""

    def __init__(self, url: str, number: int) -> None:
        self.number = number
        self._journal: Journal = NoJournal()
        self._name = f"--notify number {number}"
        self._service = apprise.Apprise()
        if not self._service.add(url):
            raise InputError(
                f"{self._name} is no address that Apprise knows. Write it as in "
                "ntfys://HOST/TOPIC, mailtos://USER:PASSWORD@HOST or json://HOST:PORT/PATH."
            )
        self._waiting: deque[Change] = deque()
        self._has_work = asyncio.Event()
        self.lost = 0

    def resume(self, journal: Journal, unsent: Sequence[Change]) -> None:
        """Keep the queue in a history from now on, and start with what waits there."""
        self._journal = journal
        self._waiting.extend(unsent)
        self._has_work.set()

    def tell(self, changes: Sequence[Change]) -> None:
        """Queue these changes."""
        room = MAX_WAITING - len(self._waiting)
        self._waiting.extend(changes[:room])
        for change in changes[:room]:
            self._journal.add(change.network, Queued(self.number, change))
        self._lose(len(changes[room:]), "too many are waiting")
        self._has_work.set()

    async def run(self) -> None:
        """Send what is queued, until cancelled."""
        try:
            while await self._has_work.wait():
                self._has_work.clear()
                if not (changes := list(self._waiting)):
                    continue
                if not await self._deliver(changes):
                    self._lose(len(changes), f"{TRIES} tries failed")
                for _ in changes:
                    self._waiting.popleft()
                self._journal.add(changes[0].network, Dequeued(self.number, len(changes)))
        finally:
            if isinstance(self._journal, NoJournal):
                self._lose(len(self._waiting), "the dashboard has stopped")

    async def _deliver(self, changes: list[Change]) -> bool:
        backoff = Backoff(FIRST_RETRY_S, LAST_RETRY_S)
        for _ in range(TRIES):
            if await self._send(changes):
                return True
            log.warning("%s: could not be sent an alert", self._name)
            await asyncio.sleep(backoff.after())
        return False

    def _send(self, changes: list[Change]) -> asyncio.Future[bool]:
        """In a thread that an exit does not wait for."""
        loop = asyncio.get_running_loop()
        done: asyncio.Future[bool] = loop.create_future()
        begun = sum(change.begins for change in changes)
        networks = ", ".join(sorted({change.network for change in changes}))
        title = f"enaam {networks}: {begun} begun, {len(changes) - begun} ended"
        if len(changes) == 1:
            alert = changes[0].alert
            title = f"enaam {networks}: {alert.kind} {alert.subject}{'' if begun else ' has ended'}"
        lines = [str(change) for change in changes[:MAX_LINES]]
        if len(changes) > MAX_LINES:
            lines.append(f"And {len(changes) - MAX_LINES} more: see the dashboard.")
        kind = apprise.NotifyType.FAILURE if begun else apprise.NotifyType.SUCCESS

        def finish(sent: bool) -> None:
            if not done.cancelled():
                done.set_result(sent)

        def work() -> None:
            sent = False
            try:
                sent = bool(
                    self._service.notify("\n".join(lines), title, kind, apprise.NotifyFormat.TEXT)
                )
            finally:
                with suppress(RuntimeError):  # The loop has closed.
                    loop.call_soon_threadsafe(finish, sent)

        threading.Thread(target=work, name="notify", daemon=True).start()
        return done

    def _lose(self, alerts: int, why: str) -> None:
        if alerts:
            self.lost += alerts
            log.error("%s: %d changes of alerts were not sent, since %s", self._name, alerts, why)
