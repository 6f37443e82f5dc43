"""Copies of each feed's last good files, so that a damaged file stops no controller's restart.

A copy belongs to the keys that it was read with. After a change of those there is none, so a wrong
key is still an error at the start.
"""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from enaam.scenario.files import write_atomically
from enaam.scenario.keys import FEEDS, Settings


class LastGood:
    """The copy of the files that the scenario's table `name` names, in a state folder."""

    def __init__(self, state: Path, name: str, keys: Any) -> None:
        self._keys = keys
        digest = hashlib.sha256(keys.model_dump_json().encode()).hexdigest()[:8]
        self._folder = state.absolute() / "feeds" / f"{name}-files-{digest}"

    def keep(self, files: Sequence[tuple[Path, int, bytes]]) -> None:
        """Replace the copy with these files, each with its time of change. Raises `OSError`."""
        self._folder.mkdir(parents=True, exist_ok=True)
        stale = set(self._copies())
        for number, (path, changed_ns, content) in enumerate(files):
            copy = self._folder / f"{number:05}{path.suffix}"
            write_atomically(copy, content, durable=True)
            os.utime(copy, ns=(changed_ns, changed_ns))  # It may be a forecast's time of issue.
            stale.discard(copy)
        for copy in stale:
            copy.unlink(missing_ok=True)

    def keys(self) -> Any:
        """The table's keys, with the copy as their `file`. None if there is no copy."""
        if not (names := [str(path) for path in self._copies()]):
            return None
        file = names[0] if isinstance(self._keys.file, str) else names
        return self._keys.model_copy(update={"file": file})

    def _copies(self) -> list[Path]:
        return sorted(path for path in self._folder.glob("*") if path.suffix != ".new")


def with_last_good(state: Path, settings: Settings) -> Settings:
    """These settings, with each feed that has a copy read from that."""
    tables = {name: keys for name in FEEDS if (keys := getattr(settings, name))}
    copies = {name: LastGood(state, name, keys).keys() or keys for name, keys in tables.items()}
    return settings.model_copy(update=copies)
