"""Let a controller that was started by hand take part in a running `enaam run`."""

import asyncio
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from enaam.lab.run.pace import PacedClock
from enaam.model.errors import InputError
from enaam.runtime.clock import Clock

RUNNING = "running.json"
"""The file in a run's folder, while it runs, with how to join it, and the id of each process."""
CONTROLLER_STATE = "controllers"
"""The controllers' state folder, in the run's private one: history grows to 0.2 MB a site."""


@dataclass(frozen=True)
class Joined:
    """What a controller needs to take part in a run."""

    clock: Clock
    broker_url: str
    scenario_path: Path | None
    state_folder: Path


class _RunMonitor(asyncio.Protocol):
    """A silent connection to the plant, which closes however the run ends."""

    def __init__(self, on_end: Callable[[], None]) -> None:
        self._on_end = on_end

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_end()


async def join(run_dir: Path, on_end: Callable[[], None]) -> Joined:
    """Join the run in `run_dir`, and call `on_end` when it ends.

    Raises `InputError` if none runs.
    """
    loop = asyncio.get_running_loop()
    try:
        facts = json.loads((run_dir / RUNNING).read_bytes())
        private = Path(facts["private"])
        await loop.create_unix_connection(lambda: _RunMonitor(on_end), str(private / "plant"))
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"no run is going on in {run_dir}. Give the folder that `enaam run` printed."
        ) from None
    scenario = Path(facts["scenario"]) if facts["scenario"] else None
    return Joined(
        PacedClock(*facts["clock"]), facts["broker"], scenario, private / CONTROLLER_STATE
    )
