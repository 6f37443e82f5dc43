"""Trained weights on disk, named by a hash of all that went into them.

The cache only saves time, so nothing that goes wrong with it is an error.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from enaam.scenario.files import write_atomically
from enaam.scenario.series import Array

FORMAT = 1
MAX_FILES = 4096  # of about 2.5 kB each
_MAX_BYTES = 1 << 16


def key_of(recipe: str, data: Array) -> str:
    """The SHA-256 of a description of the training and of its data, in hexadecimal."""
    return hashlib.sha256(f"{recipe} {data.shape}".encode() + data.tobytes()).hexdigest()


def load(key: str) -> Array | None:
    """The weights stored under `key`, or None if they are absent, damaged or of another format."""
    with suppress(OSError, RuntimeError, ValueError, TypeError, KeyError, OverflowError):
        path = _folder() / f"{key}.json"
        with path.open("rb") as file:
            stored = json.loads(file.read(_MAX_BYTES))
        weights = np.array(stored["weights"], dtype=np.float64)
        if stored["format"] == FORMAT and stored["check"] == key_of(key, weights):
            with suppress(OSError):
                path.touch()  # The least recently used files are deleted first.
            return weights
    return None


def store(key: str, weights: Array) -> None:
    """Save weights under `key`, and delete the least recently used files beyond `MAX_FILES`."""
    stored = {"format": FORMAT, "check": key_of(key, weights), "weights": weights.tolist()}
    with suppress(OSError, RuntimeError):
        folder = _folder()
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / f"{key}.json", json.dumps(stored).encode())
        files = list(folder.iterdir())
        if len(files) > MAX_FILES:
            for path in sorted(files, key=lambda path: path.stat().st_mtime_ns)[:-MAX_FILES]:
                path.unlink()


def _folder() -> Path:
    # The XDG specification says to ignore a relative path.
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (home if home.is_absolute() else Path.home() / ".cache") / "enaam" / "models"
