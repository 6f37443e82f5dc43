"""What telemetry has taught a controller, kept across restarts in a ring of daily records."""

import io
import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from enaam.controller.forecast.series import DAY_S
from enaam.controller.situation import Cluster
from enaam.runtime.store import Store
from enaam.scenario.series import Array

log = logging.getLogger("enaam")

VERSION = 1
DAYS = 28
_TABLES = ("load", "solar_w", "estimated_load", "certainty", "grid_down")


class StepReadings(NamedTuple):
    """Each known site's load and solar power in one step, and each load's certainty.

    `grid_down` is 1 where the grid was down at the end of the step.
    """

    start_s: float
    load: Array
    solar_w: Array
    certainty: Array
    grid_down: Array | None = None


class History:
    """A cluster's readings of the last `DAYS` days, with one record in the store for each day."""

    def __init__(self, cluster: Cluster, store: Store) -> None:
        self._cluster = cluster
        self._store = store
        self._today: list[StepReadings] = []

    def recall(self, now_s: float) -> list[StepReadings]:
        """The saved steps before `now_s`, oldest first. A damaged record costs only its day."""
        rows: list[StepReadings] = []
        for day in range(DAYS):
            try:
                rows += self._read(self._store.load(self._name(day)))
            except Exception as error:  # A damaged zip raises almost anything.
                log.warning("%s is damaged and was left out (%s)", self._name(day), error)
        rows = sorted((row for row in rows if row.start_s < now_s), key=lambda row: row.start_s)
        self._today = [row for row in rows if row.start_s // DAY_S == rows[-1].start_s // DAY_S]
        return rows

    def add(self, row: StepReadings) -> None:
        """Add a step. The day before is saved when a new one begins."""
        if self._today and row.start_s // DAY_S != self._today[0].start_s // DAY_S:
            self.save()
            self._today = []
        self._today.append(row)

    def save(self) -> None:
        """Write today's record. A failure is logged, and control goes on."""
        if not self._today:
            return
        rows = (
            row if row.grid_down is not None else row._replace(grid_down=row.load * np.nan)
            for row in self._today
        )
        times_s, load, solar_w, certainty, grid_down = map(np.array, zip(*rows, strict=True))
        data = io.BytesIO()
        step_s, sites = self._cluster.network.timing.step_s, self._cluster.known
        np.savez(
            data,
            version=VERSION,
            step_s=step_s,
            sites=sites,
            times_s=times_s,
            load=np.where(certainty == 1, load, np.nan),
            estimated_load=load,
            certainty=certainty,
            solar_w=solar_w,
            grid_down=grid_down,
        )
        try:
            self._store.save(self._name(int(times_s[0] // DAY_S)), data.getvalue())
        except OSError as error:
            log.warning("cannot save the history of cluster %s (%s)", self._cluster.id, error)

    def _name(self, day: int) -> str:
        return f"{self._cluster.id}.history-{day % DAYS:02}.npz"

    def _read(self, data: bytes | None) -> Iterator[StepReadings]:
        if data is None:
            return
        with np.load(io.BytesIO(data), allow_pickle=False) as record:
            if record["version"] != VERSION:
                raise ValueError(f"format version {record['version']}")
            if strange := set(record.files) - {"version", "step_s", "sites", "times_s", *_TABLES}:
                raise ValueError(f"no such table as {min(strange)!r}")
            if record["step_s"] != self._cluster.network.timing.step_s:
                return
            # A site that the record lacks reads the added column of gaps.
            saved = {site: index for index, site in enumerate(record["sites"].tolist())}
            columns = [saved.get(site, -1) for site in self._cluster.known]
            tables = {
                name: np.pad(record[name], ((0, 0), (0, 1)), constant_values=np.nan)[:, columns]
                for name in _TABLES
                if name in record
            }
            # `load` has measurements alone, which is all that the first release saved.
            load = tables.get("estimated_load", tables["load"])
            certainty = np.nan_to_num(tables.get("certainty", np.isfinite(load).astype(float)))
            times_s = record["times_s"].tolist()
            grid_down = tables.get("grid_down", load * np.nan)
            yield from map(StepReadings, times_s, load, tables["solar_w"], certainty, grid_down)
