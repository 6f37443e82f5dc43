"""What the dashboard remembers of one cluster's controller."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from enaam.protocols.messages import Progress

_SAMPLE_EVERY_S, _SAMPLES = 3600, 7 * 24


class _Work(NamedTuple):
    """The work that could have been served by a time, and that was, under each side."""

    time_s: float
    servable: float
    served: float
    baseline_servable: float
    baseline_served: float


class WatchedCluster:
    """When it became known and last planned, in wall time, and what its messages have said.

    `stale` has the feeds that have run out, and `version` is that of its scenario.
    """

    def __init__(self, now_s: float) -> None:
        self.known_s = now_s
        self.planned_s = -math.inf
        self.stale: Mapping[str, str] = {}
        self.version: str | None = None
        self._samples: deque[_Work] = deque(maxlen=_SAMPLES)
        self._latest: _Work | None = None

    def count(self, progress: Progress) -> None:
        """Take in its totals. A count that has begun anew begins the week anew."""
        ours, base = progress.totals, progress.baseline
        if ours.servable is None or base.servable is None:
            return
        sides = ours.servable, ours.servable * ours.edge_served
        work = _Work(progress.time, *sides, base.servable, base.servable * base.edge_served)
        if self._latest and (
            work.time_s < self._latest.time_s or work.servable < self._latest.servable
        ):
            self._samples.clear()
        if not self._samples or work.time_s - self._samples[-1].time_s >= _SAMPLE_EVERY_S:
            self._samples.append(work)
        self._latest = work

    def recent_work(self) -> tuple[float, float, float] | None:
        """A span of up to a week, and the shares that policy and baseline served in it."""
        if self._latest is None:
            return None
        since = _Work(*(a - b for a, b in zip(self._latest, self._samples[0], strict=True)))
        if min(since.servable, since.baseline_servable) <= 0:
            return None
        baseline = since.baseline_served / since.baseline_servable
        return since.time_s, since.served / since.servable, baseline
