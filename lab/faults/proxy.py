"""A loopback TCP proxy that delays or cuts the link to a broker, for real network faults."""

import asyncio
import contextlib
import time
from typing import Self

CHUNK_BYTES = 32 * 2**10
MAX_HELD_CHUNKS = 1024
CONNECT_TIMEOUT_S = 5.0


class Proxy:
    """A TCP proxy that listens on `port`, and relays each connection to the given host and port.

    `delay_s` delays every byte in each direction, in order. A change also applies to what is
    already queued. With `MAX_HELD_CHUNKS` reads queued, the sender has to wait.
    """

    def __init__(self, host: str, port: int) -> None:
        self.port = 0
        self._target = (host, port)
        self._delay_s = 0.0
        self._delay_changed = asyncio.Event()
        self._is_cut = False
        self._relays: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self.cut()
        await asyncio.gather(*self._relays, return_exceptions=True)

    @property
    def delay_s(self) -> float:
        """The delay in each direction, in wall seconds."""
        return self._delay_s

    @delay_s.setter
    def delay_s(self, delay_s: float) -> None:
        self._delay_s = delay_s
        self._delay_changed.set()
        self._delay_changed = asyncio.Event()

    def cut(self) -> None:
        """Break every connection, lose what is queued, and hang up on new ones."""
        self._is_cut = True
        for relay in self._relays:
            relay.cancel()

    def heal(self) -> None:
        """Undo `cut`. The delay stays as it is."""
        self._is_cut = False

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._is_cut:
            writer.transport.abort()
            return
        relay = asyncio.create_task(self._relay(reader, writer))
        self._relays.add(relay)
        relay.add_done_callback(self._relays.discard)
        relay.add_done_callback(lambda _: writer.close())

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                far_reader, far_writer = await asyncio.open_connection(*self._target)
        except OSError:
            return
        with contextlib.closing(far_writer), contextlib.suppress(ExceptionGroup):
            async with asyncio.TaskGroup() as group:
                for source, sink in ((reader, far_writer), (far_reader, writer)):
                    queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(MAX_HELD_CHUNKS)
                    group.create_task(self._read_into(source, queue))
                    group.create_task(self._write_from(queue, sink))

    async def _read_into(
        self, source: asyncio.StreamReader, queue: asyncio.Queue[tuple[float, bytes]]
    ) -> None:
        with contextlib.suppress(OSError):
            while chunk := await source.read(CHUNK_BYTES):
                await queue.put((time.monotonic(), chunk))
        await queue.put((time.monotonic(), b""))

    async def _write_from(
        self, queue: asyncio.Queue[tuple[float, bytes]], sink: asyncio.StreamWriter
    ) -> None:
        while True:
            arrived_s, chunk = await queue.get()
            while (wait_s := arrived_s + self._delay_s - time.monotonic()) > 0:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(wait_s):
                        await self._delay_changed.wait()
            if not chunk:
                raise EOFError  # Ends the other three tasks of this connection too.
            sink.write(chunk)
            await sink.drain()
