"""A radio's load from the 3GPP performance files that arrive in a folder."""

import os
import time
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import Field

from enaam.agents.devices import DeviceError
from enaam.agents.drivers.base import MAX_SHARE, Load, LoadDriver, Setting, Worker
from enaam.model.errors import InputError
from enaam.scenario.keys import Keys, Positive
from enaam.scenario.notices import quote, some
from enaam.scenario.readers.pm import LOAD_COUNTER, PmReading, read_pm

MAX_FILES_PER_READ = 200
MAX_CELLS = 10_000
TIMEOUT_S = 45.0
SUFFIXES = (".xml", ".xml.gz")


class PmOptions(Keys):
    """The options of the `pm-files` driver. `full_load` is the counter's value for a full radio."""

    folder: str
    cells: Annotated[list[str], Field(min_length=1)] | None = None
    counter: str = LOAD_COUNTER
    full_load: Positive = 100.0
    max_age_s: Positive = 2700.0


class PmFiles(LoadDriver[PmOptions]):
    """The `pm-files` driver: the load is the busiest cell's, each at its newest valid record.

    It changes nothing in the folder.
    """

    Options = PmOptions

    def __init__(self, options: PmOptions, setting: Setting) -> None:
        super().__init__(options, setting)
        self.max_age_s = options.max_age_s
        self._folder = setting.folder / options.folder
        self._worker = Worker(str(self._folder), TIMEOUT_S)
        self._seen: dict[str, tuple[float, int]] = {}
        self._newest: dict[str, PmReading] = {}
        self._problem = ""

    async def read(self) -> Load:
        return await self._worker.call(self._read)

    def _read(self) -> Load:
        for path in self._new_files():
            self._take(path)
        now_s, age_s = self.clock.now(), self.max_age_s
        self._newest = {c: r for c, r in self._newest.items() if abs(now_s - r.end_s) <= age_s}
        silent = [cell for cell in self.options.cells or () if cell not in self._newest]
        # The cell of a layer that sleeps may report nothing.
        if (silent and self.site.radio.layer_count == 1) or not self._newest:
            whose = f" for {some(silent, 2)}" if silent else ""
            raise DeviceError(
                f"no {self.options.counter}{whose} from the last {self.max_age_s:g} s "
                f"in {self._folder}{self._problem}"
            )
        readings = self._newest.values()
        share = max(reading.value for reading in readings) / self.options.full_load
        return Load(share, min(reading.end_s - reading.period_s for reading in readings))

    def _new_files(self) -> list[Path]:
        """The files that changed since the last read, oldest first so that a correction wins."""
        recent, oldest_s = {}, time.time() - self.max_age_s
        try:
            with os.scandir(self._folder) as entries:
                for entry in entries:
                    if entry.name.lower().endswith(SUFFIXES) and not entry.name.startswith("."):
                        stamp = _stamp(entry)
                        if stamp[0] >= oldest_s:
                            recent[entry.name] = stamp
        except OSError as error:
            raise DeviceError(f"cannot list {self._folder}: {error.strerror}") from None
        new = [name for name, stamp in recent.items() if self._seen.get(name) != stamp]
        new.sort(key=lambda name: (recent[name], name))
        for name in new[:-MAX_FILES_PER_READ]:
            del recent[name]  # Left for the next read.
        self._seen = recent
        return [self._folder / name for name in new[-MAX_FILES_PER_READ:]]

    def _take(self, path: Path) -> None:
        options = self.options
        try:
            found = read_pm(path, options.counter, ZoneInfo(self.setting.network.timezone))
        except InputError as error:
            self._problem = f"; {str(error).replace(str(path), path.name)}"
            return
        if options.counter not in found.counters:
            self._problem = f"; {quote(path.name)} has only {some(found.counters, 2)}"
        for reading in found.readings:
            cell = self._cell(reading)
            if cell is None:
                continue
            if flaw := self._flaw(reading):
                self._problem = f"; the record in {quote(path.name)} {flaw}"
            elif reading.end_s >= self._newest.get(cell, reading).end_s:
                self._newest[cell], self._problem = reading, ""

    def _cell(self, reading: PmReading) -> str | None:
        """The key of a reading's cell, or None to ignore it.

        A listed cell is the end of a distinguished name, such as `NRCellDU=1`.
        """
        name = f",{reading.element},{reading.cell}"
        if self.options.cells:
            return next((cell for cell in self.options.cells if name.endswith(f",{cell}")), None)
        return name if name in self._newest or len(self._newest) < MAX_CELLS else None

    def _flaw(self, reading: PmReading) -> str | None:
        if reading.suspect:
            return "is marked suspect"
        if reading.end_s > self.clock.now() + self.setting.network.timing.clock_error_s:
            return "ends in the future"
        if not 0 <= reading.value <= MAX_SHARE * self.options.full_load:
            return f"is {reading.value:g}"
        return None


def _stamp(entry: os.DirEntry[str]) -> tuple[float, int]:
    try:
        stat = entry.stat()
    except OSError:  # The collector has just moved it.
        return 0.0, 0
    return stat.st_mtime, stat.st_size
