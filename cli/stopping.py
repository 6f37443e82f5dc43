"""How commands answer Ctrl-C, SIGTERM and a closed terminal."""

import asyncio
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def _stop_signals() -> list[signal.Signals]:
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])]


def stop_event() -> asyncio.Event:
    """An event that a signal sets, for a service in the running loop."""
    stop = asyncio.Event()
    for number in _stop_signals():
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


class Stopper:
    """Signal handling for a command that writes results.

    At first a signal exits at once. After `defer` or `cancelling`, the command stops in good order.
    """

    def __init__(self) -> None:
        self._signal = 0
        self._on_signal: Callable[[], object] = self.exit_if_asked
        for number in _stop_signals():
            signal.signal(number, self._handle)

    @property
    def asked(self) -> bool:
        """Whether a signal to stop has arrived."""
        return bool(self._signal)

    def defer(self) -> None:
        """From now on a signal only sets `asked`."""
        self._on_signal = lambda: None

    async def cancelling(self, work: Coroutine[Any, Any, T]) -> T:
        """Await `work`, which a signal cancels."""
        task = asyncio.create_task(work)
        self._on_signal = lambda: task.done() or task.get_loop().call_soon_threadsafe(task.cancel)
        return await task

    def exit_if_asked(self) -> None:
        """If a signal has arrived, exit with 128 plus its number, as a shell expects."""
        if self._signal:
            sys.exit(128 + self._signal)

    def _handle(self, number: int, frame: object) -> None:
        # A second signal must not cut short the clean-up that the first began.
        if not self._signal:
            self._signal = number
            self._on_signal()
