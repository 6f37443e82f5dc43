"""One connection to one broker, from CONNECT until it breaks.

aiomqtt logs in, subscribes and keeps the link alive. Its path for messages costs a task, a future
and several system calls each, so PUBLISH packets go round it, many to a read or a write. That
needs private parts of aiomqtt 2 and paho 2, and this file alone touches them.
"""

import asyncio
import contextlib
import io
import socket
import ssl
from collections.abc import Callable, Sequence
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessageInfo
from paho.mqtt.subscribeoptions import SubscribeOptions

from enaam.broker.bus import Delivery
from enaam.broker.client.access import Address
from enaam.broker.client.packets import PUBLISH, Splitter, decode_publish, encode_publish

CONNECT_TIMEOUT_S = 5.0
SUBSCRIBE_TIMEOUT_S = 30.0
FLUSH_TIMEOUT_S = 5.0
MAX_UNSENT_BYTES = 64 * 2**20
CHUNK_BYTES = 64 * 2**10


class Link(aiomqtt.Client):
    """`receive` gets each message, or None for an oversized one. A link is used once."""

    def __init__(
        self, address: Address, v5: bool, receive: Callable[[Delivery | None], None], **login: Any
    ) -> None:
        super().__init__(
            address.host,
            address.port,
            protocol=aiomqtt.ProtocolVersion.V5 if v5 else aiomqtt.ProtocolVersion.V311,
            timeout=CONNECT_TIMEOUT_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **login,
        )
        self.v5 = v5
        self.broken = asyncio.Event()
        self._receive = receive
        self._splitter = Splitter()
        self._batch = bytearray()
        self._unsent_bytes = 0
        self._client.connect_timeout = CONNECT_TIMEOUT_S
        self._client.on_publish = None

    async def open(self) -> None:
        try:
            await self.__aenter__()
        except BaseException:
            self.abort()
            raise

    def send(self, topic: str, payload: bytes, retain: bool) -> bool:
        """Write at the end of this turn of the event loop. False if the queue is full."""
        if self._unsent_bytes + len(self._batch) > MAX_UNSENT_BYTES:
            return False
        if not self._batch:
            self._loop.call_soon(self._queue_batch)
        self._batch += encode_publish(topic, payload, retain, self.v5)
        if len(self._batch) >= CHUNK_BYTES:
            self._queue_batch()
        return True

    async def subscribe_to(self, filters: Sequence[str]) -> list[str]:
        """Returns the filters that the broker refused."""
        options: Any = SubscribeOptions(retainAsPublished=True) if self.v5 else 0
        codes: Any = await self.subscribe(
            [(each, options) for each in filters], timeout=SUBSCRIBE_TIMEOUT_S
        )
        return [each for each, code in zip(filters, codes, strict=False) if code.is_failure]

    async def close(self) -> None:
        """Send what is queued, then say goodbye, so that the broker drops the will."""
        try:
            if not self.broken.is_set():
                self._queue_batch()
                with contextlib.suppress(TimeoutError, aiomqtt.MqttError):
                    async with asyncio.timeout(FLUSH_TIMEOUT_S):
                        await self._say_goodbye()
        finally:
            self.abort()

    async def _say_goodbye(self) -> None:
        # Closing a socket with unread input resets it, and the broker may lose what it has not
        # read. So wait for the broker to close, which paho's own DISCONNECT would not do.
        self._client._packet_queue(0, b"\xe0\0", 0, 0)
        await self.broken.wait()

    def abort(self) -> None:
        self.broken.set()
        self._client._sock_close()
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError("it closed the connection"))
            self._connected.exception()  # Nobody may be waiting; this keeps asyncio quiet.

    def _queue_batch(self) -> None:
        if self._batch and not self.broken.is_set():
            self._unsent_bytes += len(self._batch)
            self._client._packet_queue(PUBLISH, bytes(self._batch), 0, 0, MQTTMessageInfo(0))
            self._write()
        self._batch.clear()

    def _write(self) -> None:
        self._client.loop_write()
        self._unsent_bytes = sum(packet["to_process"] for packet in self._client._out_packet)
        if self._unsent_bytes and (sock := self._client.socket()):
            self._loop.add_writer(sock.fileno(), self._write)

    def _read(self, sock: socket.socket) -> None:
        try:
            # Larger than a TLS record, so that nothing stays behind in OpenSSL's buffer.
            data = sock.recv(CHUNK_BYTES)
            for packet in self._splitter.feed(data):
                self._dispatch(packet)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return
        except (OSError, ValueError, LookupError) as error:
            data = b""
            if not self._connected.done():
                self._connected.set_exception(aiomqtt.MqttError(str(error)))
        if not data:
            self.abort()

    def _dispatch(self, packet: bytes | None) -> None:
        if packet is None:
            self._receive(None)
        elif delivery := decode_publish(packet, self.v5):
            self._receive(delivery)
        else:
            self._client._sock_recv = io.BytesIO(packet).read  # type: ignore[assignment]
            self._client.loop_read()

    def _watch(self, sock: socket.socket) -> None:
        if self.broken.is_set():
            self.abort()
        else:
            self._loop.add_reader(sock.fileno(), self._read, sock)
            self._misc_task = self._loop.create_task(self._misc_loop())

    # paho calls the next two from the thread that connects.

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        self._loop.call_soon_threadsafe(self._watch, sock)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        self._loop.call_soon_threadsafe(self._write)

    def _on_disconnect(self, *_: Any, **__: Any) -> None:
        # aiomqtt would wait out its timeout when the peer hangs up before CONNACK.
        self.abort()
