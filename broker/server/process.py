"""A server in a child process, with a private folder. Neither outlives this process."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

START_TIMEOUT_S = 30.0

# Its input ends when this process does, even by SIGKILL. Unlike Linux's parent-death signal,
# this also removes the folder, and does not fire when only the starting thread ends.
_JANITOR = """
trap '' HUP INT TERM
while read -r line; do pid=$line; done
if [ -n "$pid" ]; then kill -s KILL "$pid"; sleep 0.2; fi
rm -rf -- "$1"
"""


class StartError(Exception):
    """The text is the last line of the server's log."""


class ServerProcess:
    """Both children have sessions of their own, so a terminal's Ctrl-C does not reach them."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="enaam-broker-"))
        self._log = self.folder / "server.log"
        self._server: subprocess.Popen[bytes] | None = None
        self._janitor = subprocess.Popen(
            ["/bin/sh", "-c", _JANITOR, "enaam-janitor", self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    @property
    def pid(self) -> int | None:
        """None unless the server runs."""
        if self._server and self._server.poll() is not None:
            self.kill()
        return self._server.pid if self._server else None

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def spawn(self, command: Sequence[str | Path]) -> None:
        self.kill()
        with self._log.open("wb") as log:
            self._server = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        self._started_s = time.monotonic()
        self._tell_janitor(str(self._server.pid))

    def has_logged(self, text: str) -> bool:
        """Poll this after `spawn`. Raises StartError once it can no longer come true."""
        if self.pid is None or time.monotonic() - self._started_s > START_TIMEOUT_S:
            self.kill()
            raise StartError(self.log().strip().rpartition("\n")[2])
        return text in self.log()

    def kill(self) -> None:
        if server := self._server:
            self._server = None
            server.kill()
            self._tell_janitor("")
            server.wait()

    def close(self) -> None:
        self.kill()
        self._janitor.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _tell_janitor(self, pid: str) -> None:
        if self._janitor.stdin and self._janitor.poll() is None:
            self._janitor.stdin.write(f"{pid}\n".encode())
