"""When a device must be back in its safe state: written by a site, read by its watchdog.

The site writes one file and the watchdog another, so neither process ever waits for the other.
"""

from collections.abc import Callable
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from enaam.agents.devices import DeviceError
from enaam.agents.live.locks import is_running
from enaam.runtime.store import FileStore

Guarded = Literal["radio", "energy", "generator"]
GUARDED: dict[Guarded, str] = {"radio": "radio", "energy": "battery", "generator": "generator"}
"""The devices that have deadlines, each with what it is called in messages."""
NO_WATCHDOG = "it has no timer of its own, and `enaam watchdog` is not running"


class _Record(BaseModel):
    """The content of a deadline's file: seconds since 1970, or None for no deadline."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    version: Literal[1] = 1
    until_s: float | None


class Deadline:
    """The time by which one device must be back in its safe state, kept in the state folder.

    The site calls `set` and `clear`, which write one file. The watchdog calls `met`, which writes
    the other. `prepare` saves whatever else must be on disk before a deadline is.
    """

    def __init__(
        self,
        store: FileStore,
        site: str,
        device: Guarded,
        prepare: Callable[[], None] | None = None,
    ) -> None:
        self._prepare = prepare
        self._unsaved = False
        self._store = store
        self._site = site
        self._due = f"{site}.{device}.due.json"
        self._met = f"{site}.{device}.met.json"

    def set(self, until_s: float, needs_watchdog: bool) -> None:
        """Record the deadline. Call it before the device leaves its safe state.

        Raises `DeviceError` if it cannot be saved, or if a watchdog is needed and none is running.
        """
        if why := self._unwatched(needs_watchdog) or self._save_due(until_s):
            raise DeviceError(why)

    def clear(self) -> None:
        """Remove the deadline. Call it once the device is back in its safe state.

        One that cannot be removed only makes the watchdog repeat what was just done.
        """
        if self._load(self._due) is not None:
            self._save_due(None)

    def obstacle(self, needs_watchdog: bool) -> str | None:
        """Why `set` would fail. It writes only after a failed write, to spare the disk."""
        if why := self._unwatched(needs_watchdog):
            return why
        return self._save_due(self._load(self._due)) if self._unsaved else None

    def pending(self) -> float | None:
        """The deadline in seconds since 1970, or None if there is none or it has been met."""
        until_s = self._load(self._due)
        return None if until_s is None or until_s == self._load(self._met) else until_s

    def met(self, until_s: float) -> None:
        """Record that the watchdog has made the device safe for the deadline `until_s`."""
        self._save(self._met, until_s)

    def _unwatched(self, needs_watchdog: bool) -> str | None:
        if needs_watchdog and not is_running(self._store.folder, self._site, "watchdog"):
            return NO_WATCHDOG
        return None

    def _save_due(self, until_s: float | None) -> str | None:
        """Returns what went wrong, if anything."""
        try:
            if self._prepare:
                self._prepare()
                self._prepare = None
            self._save(self._due, until_s)
        except OSError as error:
            self._unsaved = True
            return f"cannot save its deadline: {error.strerror}"
        self._unsaved = False
        return None

    def _save(self, name: str, until_s: float | None) -> None:
        self._store.save(name, _Record(until_s=until_s).model_dump_json().encode())

    def _load(self, name: str) -> float | None:
        """The time in one of the two files. A deadline that cannot be read counts as passed."""
        try:
            data = self._store.load(name)
            return None if data is None else _Record.model_validate_json(data).until_s
        except (ValidationError, OSError):
            return 0.0 if name == self._due else None
