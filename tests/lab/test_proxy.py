import asyncio
import time

import pytest

from enaam.lab.faults import proxy as proxy_module
from enaam.lab.faults.proxy import Proxy


@pytest.fixture
async def proxy():
    async def echo(reader, writer):
        try:
            while chunk := await reader.read(2**16):
                writer.write(chunk)
        finally:
            writer.close()

    async with (
        await asyncio.start_server(echo, "127.0.0.1", 0) as server,
        Proxy(*server.sockets[0].getsockname()) as running,
    ):
        yield running


@pytest.fixture
async def stream(proxy):
    reader, writer = await asyncio.open_connection("127.0.0.1", proxy.port)
    yield reader, writer
    writer.transport.abort()


async def test_a_delay_applies_in_each_direction(proxy, stream):
    reader, writer = stream
    proxy.delay_s, start_s = 0.1, time.monotonic()
    writer.write(b"x")
    assert await reader.read(1) == b"x"
    assert time.monotonic() - start_s >= 0.2


async def test_ending_a_delay_releases_what_was_held_in_order(proxy, stream):
    reader, writer = stream
    proxy.delay_s = 3600
    writer.write(b"first ")
    await asyncio.sleep(0.05)
    proxy.delay_s = 0
    writer.write(b"second")
    assert await asyncio.wait_for(reader.readexactly(12), 20) == b"first second"


async def test_a_full_buffer_makes_the_sender_wait(proxy, monkeypatch):
    monkeypatch.setattr(proxy_module, "MAX_HELD_CHUNKS", 2)
    proxy.delay_s = 3600
    _, writer = await asyncio.open_connection("127.0.0.1", proxy.port)
    writer.write(bytes(24 * 2**20))
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(writer.drain(), 0.5)
    writer.transport.abort()
