"""Small named records that outlive a process."""

from pathlib import Path
from typing import Protocol

from enaam.scenario.files import write_atomically


class Store(Protocol):
    """Storage for an actor's saved state, as records of bytes by name."""

    def load(self, name: str) -> bytes | None:
        """The record's data, or None if it was never saved."""

    def save(self, name: str, data: bytes) -> None:
        """Replace the record whole. After a crash it has the old data or the new."""


class MemoryStore(Store):
    """A store in memory, for simulations, where actors are tasks of one process."""

    def __init__(self) -> None:
        self.records: dict[str, bytes] = {}

    def load(self, name: str) -> bytes | None:
        return self.records.get(name)

    def save(self, name: str, data: bytes) -> None:
        self.records[name] = data


class FileStore(Store):
    """A store with one file for each record. A `durable` one also survives a power cut."""

    def __init__(self, folder: Path, durable: bool = True) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self._durable = durable

    def load(self, name: str) -> bytes | None:
        try:
            return (self.folder / name).read_bytes()
        except FileNotFoundError:
            return None

    def save(self, name: str, data: bytes) -> None:
        write_atomically(self.folder / name, data, durable=self._durable)
