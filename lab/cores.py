"""Run jobs side by side in child processes, and hear from each while it runs.

A job is a function of this package, named as `module:function`. Its first argument is a function
that sends a message to the parent, and `from_parent` gives it the parent's. Arguments, messages and
the result are pickled.
"""

import itertools
import os
import pickle
import select
import selectors
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from importlib import import_module
from typing import IO, Any, NamedTuple

from enaam.model.errors import InputError

# With less work than this, starting a process costs more than it gains.
WORTHWHILE_SITE_STEPS = 10_000
# How long to poll for a message before blocking. A core that has slept takes 0.2 ms to wake, and
# processes in lockstep swap thousands of messages a second.
_STAY_AWAKE_S = 0.005
_LENGTH_BYTES = 8
_MODULE = "enaam.lab.cores"

Send = Callable[[Any], None]


class Call(NamedTuple):
    """A function, as `module:function`, and its arguments after the first."""

    function: str
    arguments: tuple[Any, ...]

    def run(self, send: Send) -> Any:
        """Run it in this process."""
        return _find(self.function)(send, *self.arguments)


class Finished(NamedTuple):
    """A job's last message."""

    result: Any


def core_count(jobs: int | None = None) -> int:
    """How many processes to use: `jobs`, or one for each core within a container's limit."""
    # Imported here because a child has no use for it.
    from joblib import cpu_count

    return jobs or int(cpu_count())


class Child:
    """A job in a process of its own, which ends when it is closed, or when its parent has gone."""

    def __init__(self, job: Call) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,  # Ctrl-C is for the parent to handle.
            # Each process has one core, on which a library's threads would only contend.
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
        assert self._process.stdin
        assert self._process.stdout
        self.output: IO[bytes] = self._process.stdout
        self._input = self._process.stdin
        self.send(tuple(job))

    def close(self) -> None:
        """End the process."""
        self._process.kill()
        self._process.wait()
        self._input.close()
        self.output.close()

    def send(self, message: Any) -> None:
        """Send it a message. If it has ended, the next `receive` says why."""
        with suppress(BrokenPipeError):
            _write(self._input, message)

    def receive(self) -> Any:
        """Wait for its next message. What it raised is raised here."""
        try:
            message = _read(self.output)
        except EOFError:
            raise InputError(
                f"a worker process ended with code {self._process.wait()}, maybe for lack of "
                "memory. Try --jobs 1."
            ) from None
        if isinstance(message, Exception):
            raise message
        return message


def from_parent() -> Any:
    """In a child, wait for the parent's next message."""
    try:
        return _read(sys.stdin.buffer)
    except EOFError:
        raise BrokenPipeError from None


def run_all(jobs: Sequence[Call], cores: int, hear: Callable[[int, Any], None]) -> list[Any]:
    """The result of each job, from up to `cores` at once. With one, they run in this process.

    `hear` is given each message, with the index of its job.
    """
    if min(cores, len(jobs)) < 2:
        return [job.run(partial(hear, index)) for index, job in enumerate(jobs)]
    results: list[Any] = [None] * len(jobs)
    waiting = list(enumerate(jobs))[::-1]
    with ExitStack() as stack, selectors.DefaultSelector() as running:
        while waiting or running.get_map():
            while waiting and len(running.get_map()) < cores:
                index, job = waiting.pop()
                child = stack.enter_context(closing(Child(job)))
                running.register(child.output, selectors.EVENT_READ, (index, child))
            for key, _ in running.select():
                index, child = key.data
                if isinstance(message := child.receive(), Finished):
                    running.unregister(child.output)
                    child.close()
                    results[index] = message.result
                else:
                    hear(index, message)
    return results


def map_on_cores(
    function: str, calls: Sequence[tuple[Any, ...]], cores: int, progress: Callable[[float], None]
) -> list[Any]:
    """The result of a plain `module:function` for each tuple of arguments, dealt out in turn.

    `progress` is given the share that is done.
    """
    cores, done = min(cores, len(calls)), itertools.count(1)
    jobs = [Call(f"{_MODULE}:_call_each", (function, calls[n::cores])) for n in range(cores)]
    dealt = run_all(jobs, cores, lambda *_: progress(next(done) / len(calls)))
    return [dealt[index % cores][index // cores] for index in range(len(calls))]


def _call_each(send: Send, function: str, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    results = []
    for arguments in calls:
        results.append(_find(function)(*arguments))
        send(None)
    return results


def _find(function: str) -> Any:
    module, _, name = function.partition(":")
    return getattr(import_module(module), name)


def _write(stream: IO[bytes], message: Any) -> None:
    data = pickle.dumps(message)
    rest = memoryview(len(data).to_bytes(_LENGTH_BYTES) + data)
    while rest:
        rest = rest[stream.write(rest) :]


def _read(stream: IO[bytes]) -> Any:
    awake_until_s = time.perf_counter() + _STAY_AWAKE_S
    while not select.select([stream], [], [], 0)[0] and time.perf_counter() < awake_until_s:
        os.sched_yield()

    def exactly(size: int) -> bytearray:
        data = bytearray()
        while len(data) < size:
            if not (part := stream.read(size - len(data))):
                raise EOFError
            data += part
        return data

    return pickle.loads(exactly(int.from_bytes(exactly(_LENGTH_BYTES))))


def _serve() -> None:
    """The child's side. What the job prints goes to standard error."""
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)
    with suppress(BrokenPipeError):  # The parent has gone.
        try:
            result = Call(*from_parent()).run(partial(_write, answers))
        except (BrokenPipeError, InputError) as error:
            _write(answers, error)
        except Exception:
            _write(answers, RuntimeError(f"a worker process failed:\n{traceback.format_exc()}"))
        else:
            _write(answers, Finished(result))


if __name__ == "__main__":
    # From the module under its own name, so that the parent can unpickle its classes.
    import_module(_MODULE)._serve()
