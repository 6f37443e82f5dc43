"""Reach the plant from another process, as a driver reaches its equipment: not over the broker.

The socket lies in a folder that only its user can open, so the frames can be pickles. Calls made in
one turn of the event loop travel together. An agent has at most one call outstanding.
"""

import asyncio
import itertools
import pickle
from pathlib import Path
from typing import Any

from enaam.agents.devices import DeviceError
from enaam.runtime.clock import Clock

MAX_FRAME_BYTES = 64 * 2**20


async def _read(reader: asyncio.StreamReader) -> Any:
    size = int.from_bytes(await reader.readexactly(4))
    if size > MAX_FRAME_BYTES:
        raise ConnectionError("frame too large")
    return pickle.loads(await reader.readexactly(size))


def _write(writer: asyncio.StreamWriter, value: Any) -> None:
    frame = pickle.dumps(value)
    writer.write(len(frame).to_bytes(4) + frame)


async def serve(plant: object, clock: Clock, path: Path) -> asyncio.Server:
    """Answer calls to the plant on a Unix socket at `path`."""

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while True:
                calls, now_s = await _read(reader), clock.now()
                _write(writer, [(n, getattr(plant, m)(s, now_s, *a)) for n, m, s, a in calls])
                await writer.drain()
        except (asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            pass
        finally:
            writer.close()

    return await asyncio.start_unix_server(answer, path)


class RemotePlant:
    """A connection to a plant in another process."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._numbers = itertools.count()
        self._batch: list[tuple[int, str, str, tuple[Any, ...]]] = []
        self._waiting: dict[int, asyncio.Future[Any]] = {}
        self._listener = asyncio.create_task(self._listen(reader))

    @classmethod
    async def connect(cls, path: Path) -> "RemotePlant":
        """Connect to the plant's socket."""
        return cls(*await asyncio.open_unix_connection(path))

    async def call(self, method: str, site: str, *arguments: Any) -> Any:
        """Call a method of the plant. Raises `DeviceError` once the run has ended."""
        if self._listener.done():
            raise DeviceError("the run has ended")
        loop, number = asyncio.get_running_loop(), next(self._numbers)
        if not self._batch:
            loop.call_soon(self._flush)
        self._batch.append((number, method, site, arguments))
        answer = self._waiting[number] = loop.create_future()
        return await answer

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        if not self._writer.is_closing():
            _write(self._writer, batch)

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        try:
            while True:
                for number, result in await _read(reader):
                    if not (answer := self._waiting.pop(number)).done():
                        answer.set_result(result)
        except (asyncio.IncompleteReadError, ConnectionError):
            for answer in self._waiting.values():
                if not answer.done():
                    answer.set_exception(DeviceError("the run has ended"))
        finally:
            self._writer.close()
