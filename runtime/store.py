"""Small named records that outlive a process."""

import os
from pathlib import Path
from typing import Protocol


class Store(Protocol):
    def load(self, name: str) -> bytes | None: ...

    def save(self, name: str, data: bytes) -> None:
        """Replace the record whole. After a crash it holds the old data or the new."""


class MemoryStore:
    """For agents that are tasks: it outlives them as a folder outlives a process."""

    def __init__(self) -> None:
        self.records: dict[str, bytes] = {}

    def load(self, name: str) -> bytes | None:
        return self.records.get(name)

    def save(self, name: str, data: bytes) -> None:
        self.records[name] = data


class FileStore:
    """One file for each record. A `durable` store also survives a power cut."""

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
        # As text, since making `Path`s would take longer than a write to memory.
        path = f"{self.folder}/{name}"
        draft = f"{path}.{os.getpid()}.new"
        with open(draft, "wb") as file:  # noqa: PTH123
            file.write(data)
            if self._durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(draft, path)  # noqa: PTH105
        if self._durable:
            folder = os.open(self.folder, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
