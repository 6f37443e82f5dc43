"""The files of a run: `steps.csv`, `network.csv` and `summary.json`."""

import itertools
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from enaam.lab.plant.hardware import LedgerRow
from enaam.model.errors import InputError
from enaam.scenario.files import write_atomically

FORMAT_VERSION = 1
STEPS, NETWORK, SUMMARY = "steps.csv", "network.csv", "summary.json"

_SUMS = ("consumed_wh", "grid_wh", "cost", "edge_served")
NETWORK_COLUMNS = ("time", "servable", *_SUMS, *(f"baseline_{name}" for name in _SUMS))


def check_free(folder: Path) -> None:
    """Raise `InputError` if the folder already has any file of a run."""
    if any((folder / name).exists() for name in (STEPS, NETWORK, SUMMARY)):
        raise InputError(f"{folder} already holds a run. Give another --out, or remove it.")


def fresh_folder(name: str) -> Path:
    """The first of runs/NAME-1, runs/NAME-2, ... that does not exist."""
    folders = (Path("runs", f"{name}-{number}") for number in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a run's file into an `InputError` that names it."""
    try:
        yield
    except ValidationError as error:
        place = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{path} is damaged at {place}. Restore it, or run again.") from None
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}). Restore it.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Restore it, or run again.") from None


def read_summary(folder: Path) -> dict[str, Any]:
    """A run's `summary.json`. Raises `InputError` if it is missing or of another version."""
    path = folder / SUMMARY
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        version = summary["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is missing or damaged. Give the folder of a run.") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}. Upgrade enaam to read it.")
    return summary


class Ledger:
    """The writer of a run's three files.

    Each step is written whole and flushed. No field needs quoting: ids are plain.
    """

    def __init__(self, folder: Path, timezone: str) -> None:
        check_free(folder)
        self.folder = folder
        self._zone = ZoneInfo(timezone)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._steps, self._network = (
                (folder / name).open("x", encoding="utf-8", newline="") for name in (STEPS, NETWORK)
            )
        except OSError as error:
            raise InputError(
                f"cannot write to {folder} ({error.strerror}). Give another --out."
            ) from None
        self._steps.write(",".join(("time", *LedgerRow._fields)) + "\n")
        self._network.write(",".join(NETWORK_COLUMNS) + "\n")

    def write_step(self, time_s: float, rows: list[LedgerRow], running_sums: list[float]) -> None:
        """Append a step: a row for each site, and the sums in the order of `NETWORK_COLUMNS`."""
        time = datetime.fromtimestamp(time_s, self._zone).isoformat()
        self._steps.write("".join(_line(time, row) for row in rows))
        self._network.write(",".join((time, *(f"{x:.4f}" for x in running_sums))) + "\n")
        self._steps.flush()
        self._network.flush()

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        """Replace `summary.json` atomically."""
        text = json.dumps({"format_version": FORMAT_VERSION, **summary}, indent=2)
        write_atomically(self.folder / SUMMARY, f"{text}\n".encode())

    def close(self) -> None:
        """Close the two CSV files."""
        self._steps.close()
        self._network.close()


def _line(time: str, row: LedgerRow) -> str:
    return (
        f"{time},{row.site},{row.radio},{row.host},{row.offered:.5f},{row.carried:.5f},{row.vms},"
        f"{row.edge_served:.5f},{row.consumed_wh:.3f},{row.solar_wh:.3f},{row.grid_wh:.3f},"
        f"{row.spilled_wh:.3f},{row.battery_wh:.3f},{row.layers},{row.generator_wh:.3f},"
        f"{row.fuel_l:.5f},{row.exported_wh:.3f}\n"
    )
