"""The paper's day of 48 slots, and the profiles that are drawn on it."""

from dataclasses import dataclass

import numpy as np

from enaam.scenario.series import Array

SLOT_S = 1800.0
SLOTS = 48
MAX_PROFILES = 10
_MINUTES = 1440


@dataclass(frozen=True)
class Profiles:
    """The daily shapes of load or of solar power.

    `day` has a row for each slot from midnight and a column for each profile, from 0 to 1.

    `raw` has, by slot, the series that they were drawn from, if any. `origin` says where from.
    """

    day: Array
    origin: str
    raw: Array | None = None
    generated: bool = False

    @property
    def count(self) -> int:
        """The number of profiles."""
        return int(self.day.shape[1])


def on_slots(rows: Array, days: int = 1) -> Array:
    """Evenly spaced rows over whole days, as slots. Hourly rows are joined by straight lines."""
    if len(rows) >= SLOTS * days:
        minutes = np.repeat(rows, _MINUTES * days // len(rows), axis=0)
        return np.asarray(minutes.reshape(SLOTS * days, -1, rows.shape[1]).mean(axis=1))
    wanted, given = ((np.arange(count) + 0.5) / count for count in (SLOTS * days, len(rows)))
    return np.column_stack([np.interp(wanted, given, column, period=1) for column in rows.T])
