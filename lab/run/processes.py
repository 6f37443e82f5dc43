"""Share a trial's parts out among processes, and keep each as the faults say it should be."""

import asyncio
import os
import signal
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from enaam.lab.faults.file import ActorId, Fault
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
    """Parts share a process only if the same faults name them. Controllers never join sites."""
    controllers = [part for part in parts if part.role == "controller"]
    few = len(controllers) <= MAX_CONTROLLER_PROCESSES
    lanes = len(controllers) if few else min(os.cpu_count() or 1, MAX_CONTROLLER_PROCESSES)
    lane = {part: index * lanes // len(controllers) for index, part in enumerate(controllers)}
    # Sites report in this order: by cluster, and for each process of controllers in turn.
    turn = {part.id: (n * lanes % len(controllers), n) for n, part in enumerate(controllers)}
    agents = [part for part in parts if part.role != "controller"]
    agents.sort(key=lambda part: turn[network.cluster_of[part.id]])
    groups: defaultdict[object, list[ActorId]] = defaultdict(list)
    for part in controllers + agents:
        named = tuple(fault.kind != "grid-outage" and fault.names(part) for fault in faults)
        groups[lane.get(part), named].append(part)
    return [tuple(group) for group in groups.values()]


class Process:
    """A worker that is kept alive. After a death its successor loads at once, and then waits."""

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
        return self._child.pid if self._child and self._playing else None

    def direct(self, clock: PacedClock, dead: bool, paused: bool) -> None:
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
        backoff = Backoff(first_s=0.2, longest_s=10.0)
        try:
            while True:
                born_s = time.monotonic()
                code = await self._live(changed)
                if not self.ready.is_set():
                    raise ChildProcessError(f"{self} did not start: see {self._log}")
                if not self._killed:
                    self._notify(f"{self} died (exit code {code}) and will restart.")
                    await asyncio.sleep(backoff.after(time.monotonic() - born_s))
        finally:
            await self._stop()

    async def _live(self, changed: Callable[[], None]) -> int:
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
