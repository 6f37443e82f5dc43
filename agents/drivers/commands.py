"""A radio that sleeps and wakes through the operator's own programs.

The four words are values of `energySavingState` and `energySavingControl` in 3GPP TS 28.541.
"""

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
from enaam.agents.drivers.base import RadioDriver, Setting, Timeout
from enaam.model.radio import RadioState
from enaam.protocols.messages import iso
from enaam.scenario.keys import Keys
from enaam.scenario.notices import quote

ASLEEP, AWAKE = "isEnergySaving", "isNotEnergySaving"
TO_SLEEP, TO_WAKE = "toBeEnergySaving", "toBeNotEnergySaving"
MAX_OUTPUT_BYTES = 1 << 20
FIRST_LOOK_S, LAST_LOOK_S = 0.05, 1.0

Arguments = Annotated[list[str], Field(min_length=1)]


class CommandOptions(Keys):
    """The options of the `commands` driver. Each command is a program and its arguments."""

    state: Arguments
    sleep: Arguments | None = None
    wake: Arguments | None = None
    wake_timer: bool = False
    timeout_s: Timeout = 20.0


class CommandRadio(RadioDriver[CommandOptions]):
    """The `commands` driver: it runs a program to change the radio, then polls its state."""

    Options = CommandOptions

    def __init__(self, options: CommandOptions, setting: Setting) -> None:
        super().__init__(options, setting)
        if setting.live and not (options.sleep and options.wake):
            raise ValueError("a live site needs both sleep and wake. Add them.")
        if options.wake_timer and not _uses(options.sleep, "until", "seconds"):
            raise ValueError("with wake_timer, sleep must set the timer. Pass it {until}.")
        if _uses([*options.state, *(options.wake or ())], "host", "until", "seconds"):
            raise ValueError("only sleep is given {host}, {until} and {seconds}. Remove them.")
        self.has_timer = options.wake_timer
        self.undo_s = options.timeout_s
        self._host: str | None = None

    async def read(self) -> RadioState:
        """The radio's state. With only some cells asleep it counts as asleep, and so is woken."""
        async with self._timeout("report its state"):
            return "asleep" if ASLEEP in await self._states() else "awake"

    async def sleep(self, host: str, until_s: float) -> None:
        """Run `sleep` and wait for its effect. Without a timer, a renewal only reads the state."""
        async with self._timeout("go to sleep"):
            if not self.has_timer and host == self._host and await self._states() == {ASLEEP}:
                return
            self._host = None
            # A timer of zero often means none at all.
            seconds = max(int(self.clock.wall_s_until(until_s)), 1)
            words = {"host": host, "until": iso(int(until_s)), "seconds": str(seconds)}
            await self._run(self.options.sleep, control=TO_SLEEP, **words)
            await self._wait_for_state(ASLEEP)
            self._host = host

    async def wake(self) -> None:
        # No look at the state first: if that command is what hangs, waking must still be tried.
        self._host = None
        async with self._timeout("wake"):
            try:
                await self._run(self.options.wake, control=TO_WAKE)
            except DeviceError:
                if await self._states() != {AWAKE}:  # Some radios refuse to wake twice.
                    raise
            await self._wait_for_state(AWAKE)

    async def check(self) -> list[str]:
        """A remark for each of `sleep` and `wake` that is not set, or cannot be run."""
        remarks = []
        for name, command in (("sleep", self.options.sleep), ("wake", self.options.wake)):
            if command is None:
                remarks.append(f"no {name} command is set")
            elif not shutil.which(self._program(command[0])):
                remarks.append(f"{name}: {quote(command[0])} is no program that this user can run")
        return remarks

    @contextlib.asynccontextmanager
    async def _timeout(self, action: str) -> AsyncIterator[None]:
        timeout_s = self.options.timeout_s
        try:
            async with asyncio.timeout(timeout_s):
                yield
        except TimeoutError:
            raise DeviceError(f"the radio did not {action} in {timeout_s:g} s") from None

    async def _wait_for_state(self, state: str) -> None:
        wait_s = FIRST_LOOK_S
        while await self._states() != {state}:
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, LAST_LOOK_S)

    async def _states(self) -> set[str]:
        output = await self._run(self.options.state)
        if states := set(re.findall(rf"\b(?:{ASLEEP}|{AWAKE})\b", output)):
            return states
        raise DeviceError(f"the state command printed {quote(output)}, not {ASLEEP} or {AWAKE}")

    async def _run(self, command: Sequence[str] | None, **words: str) -> str:
        if command is None:
            raise DeviceError("the radio has no sleep or wake command")
        program, *arguments = (_fill(argument, words) for argument in command)
        return await run_program([self._program(program), *arguments], self.setting.folder)

    def _program(self, name: str) -> str:
        return str(self.setting.folder / name) if "/" in name else name


def _uses(command: Sequence[str] | None, *names: str) -> bool:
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
