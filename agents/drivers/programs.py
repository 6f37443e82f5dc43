"""Run an operator's own programs for a driver: with no shell, in time, and without a disk."""

import asyncio
import contextlib
import os
import re
import shutil
import signal
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Annotated

from pydantic import Field

from enaam.agents.devices import DeviceError
from enaam.agents.drivers.base import Setting
from enaam.protocols.messages import iso
from enaam.scenario.notices import quote

MAX_OUTPUT_BYTES = 1 << 20

Arguments = Annotated[list[str], Field(min_length=1)]


class Programs:
    """The `commands` of one device, by name."""

    def __init__(
        self,
        device: str,
        commands: Mapping[str, Sequence[str] | None],
        setting: Setting,
        timeout_s: float,
    ) -> None:
        self._device = device
        self._commands = commands
        self._setting = setting
        self._timeout_s = timeout_s

    @contextlib.asynccontextmanager
    async def in_time(self, action: str) -> AsyncIterator[None]:
        """Raise `DeviceError`, naming `action`, if what is inside takes too long."""
        try:
            async with asyncio.timeout(self._timeout_s):
                yield
        except TimeoutError:
            late = f"the {self._device} did not {action} in {self._timeout_s:g} s"
            raise DeviceError(late) from None

    async def run(self, name: str, **words: str) -> str:
        """Run a command with `words` in the place of their `{names}`, and return its output."""
        if (command := self._commands[name]) is None:
            raise DeviceError(f"the {self._device} has no {name} command")
        program, *arguments = (_fill(argument, words) for argument in command)
        return await run_program([self._path(program), *arguments], self._setting.folder)

    def timer(self, until_s: float) -> dict[str, str]:
        """The words `until` and `seconds`, for a command that sets a timer."""
        # A timer of zero often means none at all.
        seconds = max(int(self._setting.clock.wall_s_until(until_s)), 1)
        return {"until": iso(int(until_s)), "seconds": str(seconds)}

    def check(self, needed: Sequence[str], optional: Sequence[str] = ()) -> list[str]:
        """A remark for each of these commands that cannot be run, or is needed and not set."""
        remarks = []
        for name in (*needed, *optional):
            if (command := self._commands[name]) is None:
                remarks += [f"no {name} command is set"] * (name in needed)
            elif not shutil.which(self._path(command[0])):
                remarks.append(f"{name}: {quote(command[0])} is no program that this user can run")
        return remarks

    def _path(self, program: str) -> str:
        return str(self._setting.folder / program) if "/" in program else program


def uses(command: Sequence[str] | None, *names: str) -> bool:
    """Whether any argument of a command has one of these `{names}`."""
    return any(f"{{{name}}}" in argument for argument in command or () for name in names)


def _fill(argument: str, words: Mapping[str, str]) -> str:
    """The argument with each known `{name}` replaced. Other braces stay, so that it can be JSON."""
    return re.sub(r"\{(\w+)\}", lambda match: words.get(match[1], match[0]), argument)


async def run_program(command: Sequence[str], folder: Path) -> str:
    """Run a program in `folder`, and return its output. Raises `DeviceError` if it fails.

    When cancelled, it kills the program's whole process group.
    """
    name = Path(command[0]).name
    environ = {key: value for key, value in os.environ.items() if not key.startswith("ENAAM_MQTT")}
    # Files and not pipes, which a helper that stays behind, such as ssh's master, would keep open.
    with _memory_file() as out, _memory_file() as err:
        try:
            process = await asyncio.create_subprocess_exec(
                *command,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                cwd=folder,
                env=environ,
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            raise DeviceError(f"cannot run {name}: {error}") from None
        ended = asyncio.ensure_future(process.wait())
        try:
            while not (await asyncio.wait([ended], timeout=0.05))[0]:
                if out.tell() + err.tell() > MAX_OUTPUT_BYTES:
                    raise DeviceError(f"{name} printed more than {MAX_OUTPUT_BYTES} bytes")
        finally:
            if not ended.done():
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
                await asyncio.wait([ended], timeout=1)
        if process.returncode:
            raise DeviceError(f"{name} exited with {process.returncode}: {quote(_text(err))}")
        return _text(out)


def _memory_file() -> IO[bytes]:
    """A file on no disk, so that a radio can be woken when every disk is full or read-only."""
    return os.fdopen(os.memfd_create("enaam-output"), "w+b")


def _text(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read(MAX_OUTPUT_BYTES).decode(errors="replace").strip()
