"""Assign a trial's actors to worker processes, and start, kill or pause each as the faults say."""

import asyncio
import os
import signal
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from enaam.lab.faults.file import OF_THE_PLANT, ActorId, Fault
from enaam.lab.run.pace import PacedClock
from enaam.lab.run.worker import CRASHED, READY
from enaam.model.backoff import Backoff
from enaam.scenario.network import Network

MAX_CONTROLLER_PROCESSES = 8
START_TIMEOUT_S = 300.0
STOP_TIMEOUT_S = 3.0

# Each process has one job, and the libraries' idle threads would only steal time from the others.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# With a heap for each thread, glibc could not reuse for a plan what the event loop has freed.
_ONE_HEAP = {"MALLOC_ARENA_MAX": "1"}


def place(
    parts: Sequence[ActorId], faults: Sequence[Fault], network: Network
) -> list[tuple[ActorId, ...]]:
    """The actors of each process. They share one only if the same faults name them.

    Controllers never share a process with site agents.
    """
    controllers = [actor for actor in parts if actor.role == "controller"]
    few = len(controllers) <= MAX_CONTROLLER_PROCESSES
    lanes = len(controllers) if few else min(os.cpu_count() or 1, MAX_CONTROLLER_PROCESSES)
    lane = {actor: index * lanes // len(controllers) for index, actor in enumerate(controllers)}
    # Sites report in this order: by cluster, and for each process of controllers in turn.
    turn = {actor.id: (n * lanes % len(controllers), n) for n, actor in enumerate(controllers)}
    agents = [actor for actor in parts if actor.role != "controller"]
    agents.sort(key=lambda actor: turn[network.cluster_of[actor.id]])
    groups: defaultdict[object, list[ActorId]] = defaultdict(list)
    of_processes = [fault for fault in faults if fault.kind not in OF_THE_PLANT]
    for actor in controllers + agents:
        named = tuple(fault.names(actor) for fault in of_processes)
        groups[lane.get(actor), named].append(actor)
    return [tuple(group) for group in groups.values()]


class Process:
    """A worker process that is restarted when it dies.

    Its successor loads at once, and then waits until the faults let it run. `ready` is set once it
    has first loaded. `crashes` counts the crashes of actors inside it.
    """

    def __init__(
        self, parts: tuple[ActorId, ...], job: Path, log: Path, notify: Callable[[str], None]
    ) -> None:
        self.parts = parts
        self.ready = asyncio.Event()
        self.crashes = 0
        self._job = job
        self._log = log
        self._notify = notify
        self._child: asyncio.subprocess.Process | None = None
        self._wanted = asyncio.Event()
        self._clock_line = b""
        self._playing = self._paused = self._killed = False

    def __str__(self) -> str:
        more = f" and {len(self.parts) - 1} more" if len(self.parts) > 1 else ""
        return f"{self.parts[0]}{more}"

    @property
    def pid(self) -> int | None:
        """The process's id, or None while it is dead or waiting to start."""
        return self._child.pid if self._child and self._playing else None

    def direct(self, clock: PacedClock, dead: bool, paused: bool) -> None:
        """Start, kill, pause or resume the process. It starts with `clock` as that is now."""
        self._clock_line = " ".join(map(str, clock.arguments())).encode() + b"\n"
        if dead and self._playing:
            self._killed = True
            self._signal(signal.SIGKILL)
        elif paused != self._paused and self._playing:
            self._signal(signal.SIGSTOP if paused else signal.SIGCONT)
        self._paused = paused
        if dead or (paused and not self._playing):
            self._wanted.clear()
        else:
            self._wanted.set()

    async def keep_alive(self, changed: Callable[[], None]) -> None:
        """Run and restart the worker until cancelled, and call `changed` when `pid` changes.

        Raises `ChildProcessError` if it dies before it has ever been ready.
        """
        backoff = Backoff(first_s=0.2, longest_s=10.0)
        try:
            while True:
                started_s = time.monotonic()
                code = await self._run_once(changed)
                if not self.ready.is_set():
                    raise ChildProcessError(f"{self} did not start: see {self._log}")
                if not self._killed:
                    self._notify(f"{self} died (exit code {code}) and will restart.")
                    await asyncio.sleep(backoff.after(time.monotonic() - started_s))
        finally:
            await self._stop()

    async def _run_once(self, changed: Callable[[], None]) -> int:
        self._killed = False
        with self._log.open("ab") as log:
            child = self._child = await asyncio.create_subprocess_exec(
                *(
                    sys.executable,
                    "-P",
                    "-c",
                    "from enaam.lab.run.worker import main; main()",
                    self._job,
                ),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=log,
                env=_ONE_THREAD | _ONE_HEAP | os.environ,
                # A group of its own, so that a terminal's Ctrl-C reaches the runner alone.
                process_group=0,
            )
        assert child.stdin and child.stdout
        async with asyncio.timeout(START_TIMEOUT_S):
            while (line := await child.stdout.readline()) and not line.endswith(READY):
                pass
        if line:
            self.ready.set()
            await self._wanted.wait()
            self._playing = True
            child.stdin.write(self._clock_line)
            changed()
        async for line in child.stdout:
            self.crashes += line == CRASHED
        code = await child.wait()
        self._playing = False
        changed()
        return code

    async def _stop(self) -> None:
        child = self._child
        if child is None or child.stdin is None:
            return
        self._signal(signal.SIGCONT if self._playing else signal.SIGKILL)
        child.stdin.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(STOP_TIMEOUT_S):
                await child.wait()
        self._signal(signal.SIGKILL)
        await child.wait()

    def _signal(self, number: signal.Signals) -> None:
        if self._child and self._child.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self._child.pid, number)
