"""The dashboard of `enaam run`: a process of low priority that ends when its input does."""

import asyncio
import logging
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from enaam.broker.client.access import Address, BrokerAccess

DEFAULT_PORT = 8050
NICENESS = 10


def listen(host: str, port: int) -> socket.socket:
    """A listening TCP socket, IPv4 or IPv6. Port 0 picks a free one."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family)


def url_of(listener: socket.socket) -> str:
    """The HTTP address of a listening socket."""
    return f"http://{Address(*listener.getsockname()[:2])}/"


@contextmanager
def companion(
    broker_url: str, network: str, generated: bool, port: int | None, say: Callable[[str], None]
) -> Iterator[None]:
    """Run the dashboard in a child process inside the context. Its failure never stops the run."""
    child = None
    try:
        with _listen_anywhere(port, say) as listener:
            child = _spawn(listener, broker_url, network, "generated" if generated else "measured")
            say(f"Dashboard: {url_of(listener)}")
    except OSError as error:
        say(f"No dashboard: {error.strerror}.")
    try:
        yield
    finally:
        if child:
            child.kill()
            child.communicate()


def _listen_anywhere(port: int | None, say: Callable[[str], None]) -> socket.socket:
    try:
        return listen("127.0.0.1", DEFAULT_PORT if port is None else port)
    except OSError:
        if port is not None:
            say(f"Port {port} is not free, so the dashboard takes another.")
        return listen("127.0.0.1", 0)


def _spawn(listener: socket.socket, *arguments: str) -> subprocess.Popen[bytes]:
    code = "from enaam.web.dashboard.companion import main; main()"
    child = subprocess.Popen(
        [sys.executable, "-P", "-c", code, str(listener.fileno()), *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        pass_fds=[listener.fileno()],
        # A group of its own, so that a terminal's Ctrl-C reaches the runner alone.
        process_group=0,
    )
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, child.pid, os.nice(0) + NICENESS)
    return child


def main() -> None:
    """Run the child process, on the socket, broker and network that its arguments name."""
    threading.Thread(target=_exit_on_eof, daemon=True).start()
    # The page says when the broker is lost. The run's terminal need not.
    logging.basicConfig(level=logging.ERROR, format="dashboard: %(message)s")
    from enaam.web.dashboard.app import Options
    from enaam.web.dashboard.server import serve

    descriptor, broker_url, network, traffic = sys.argv[1:]
    listener = socket.socket(fileno=int(descriptor))
    access = BrokerAccess.resolve(broker_url)
    asyncio.run(serve(listener, access, network, Options(generated=traffic == "generated")))


def _exit_on_eof() -> None:
    """Exit once standard input closes, as it does even if the runner is killed."""
    os.read(0, 1)
    os._exit(0)
