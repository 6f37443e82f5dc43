"""Which of a site's processes run on this machine. The kernel frees a dead one's lock."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from enaam.model.errors import InputError

Holder = Literal["site", "watchdog"]
# `is_running` takes the lock for a moment, which must not pass for a second process.
TRIES, RETRY_S = 10, 0.02


def lock_path(folder: Path, site: str, holder: Holder) -> Path:
    """The lock file of a site's process, or of its watchdog, in the state folder."""
    return folder / f"{site}.{holder}.lock"


@contextmanager
def exclusive(folder: Path, site: str, holder: Holder) -> Iterator[None]:
    """Take the lock for the duration of the context. Raises `InputError` if another has it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(lock_path(folder, site, holder), os.O_RDWR | os.O_CREAT, 0o644)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot keep state here ({error.strerror}). Give another --state."
        ) from None
    try:
        for _ in range(TRIES):
            if _take(descriptor, fcntl.LOCK_EX):
                break
            time.sleep(RETRY_S)
        else:
            raise InputError(f"{folder}: `enaam {holder}` already runs for {site}. Stop it first.")
        yield
    finally:
        os.close(descriptor)


def is_running(folder: Path, site: str, holder: Holder) -> bool:
    """Whether a process has this lock now."""
    try:
        with lock_path(folder, site, holder).open("rb") as file:
            return not _take(file.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False


def running_sites(folder: Path) -> list[str]:
    """The sites whose process runs on this state folder."""
    suffix = lock_path(folder, "", "site").name
    sites = (path.name.removesuffix(suffix) for path in sorted(folder.glob(f"*{suffix}")))
    return [site for site in sites if is_running(folder, site, "site")]


def _take(descriptor: int, how: int) -> bool:
    try:
        fcntl.flock(descriptor, how | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
