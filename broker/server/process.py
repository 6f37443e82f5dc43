"""A server in a child process, with a private folder. Neither outlives this process."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

START_TIMEOUT_S = 30.0

# A shell script that reads the server's latest pid from a pipe. The pipe closes when this process
# ends, even by SIGKILL, and the script then kills the server. Unlike Linux's parent-death signal,
# it also removes the folder, and does not fire when only the starting thread ends.
_CLEANER = """
trap '' HUP INT TERM
while read -r line; do pid=$line; done
if [ -n "$pid" ]; then kill -s KILL "$pid"; sleep 0.2; fi
rm -rf -- "$1"
"""


class StartError(Exception):
    """The server exited or timed out while starting. The text is the last line of its log."""


class ServerProcess:
    """A server's child process and temporary `folder`, with a shell script that cleans up both.

    The server and the cleaner have sessions of their own, so a terminal's Ctrl-C does not reach
    them.
    """

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="enaam-broker-"))
        self._log = self.folder / "server.log"
        self._server: subprocess.Popen[bytes] | None = None
        self._cleaner = subprocess.Popen(
            ["/bin/sh", "-c", _CLEANER, "enaam-cleaner", self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    @property
    def pid(self) -> int | None:
        """The server's process id, or None while it is not running."""
        if self._server and self._server.poll() is not None:
            self.kill()
        return self._server.pid if self._server else None

    def log(self) -> str:
        """All that the server has printed since it was last started."""
        return self._log.read_text(errors="replace")

    def spawn(self, command: Sequence[str | Path]) -> None:
        """Start the server, after killing any earlier one. Does not wait until it is ready."""
        self.kill()
        with self._log.open("wb") as log:
            self._server = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        self._started_s = time.monotonic()
        self._tell_cleaner(str(self._server.pid))

    def has_logged(self, text: str) -> bool:
        """Whether the server has printed `text` yet. Poll this after `spawn`.

        Raises `StartError` if the server has exited, or kills it and raises after
        `START_TIMEOUT_S`.
        """
        if self.pid is None or time.monotonic() - self._started_s > START_TIMEOUT_S:
            self.kill()
            raise StartError(self.log().strip().rpartition("\n")[2])
        return text in self.log()

    def kill(self) -> None:
        """End the server with SIGKILL, if there is one, and wait for it."""
        if server := self._server:
            self._server = None
            server.kill()
            self._tell_cleaner("")
            server.wait()

    def close(self) -> None:
        """Kill the server, end the cleaner and remove the folder."""
        self.kill()
        self._cleaner.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _tell_cleaner(self, pid: str) -> None:
        if self._cleaner.stdin and self._cleaner.poll() is None:
            self._cleaner.stdin.write(f"{pid}\n".encode())
