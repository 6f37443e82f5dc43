"""What controllers are told from outside, apart from prices."""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from enaam.scenario.outages import Outage
from enaam.scenario.series import Array, Issue, Traces

# A step is looked up in this many of the newest solar forecasts at most.
# A file that gives each row a time of issue of its own has as many forecasts as rows.
_NEWEST_ISSUES = 400


@dataclass
class News:
    """Announced outages and solar forecasts, each with the time from which it may be known.

    All controllers of a process share one, whose fields a live feed replaces. `solar` is in order
    of issue, or None if the scenario has no such feed. `stale` has each feed that has run out.
    """

    outages: tuple[Outage, ...] = ()
    solar: tuple[Issue, ...] | None = None
    stale: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, history: Traces) -> Self:
        """All that a scenario's files announce."""
        return cls(tuple(o for o in history.outages if o.is_announced), history.solar_forecasts)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def kw_per_kwp(self, now_s: float, steps: int, step_s: float) -> Array:
        """The solar output of each step from `now_s` on, by the newest forecast. NaN with none."""
        times_s, found = now_s + step_s * np.arange(steps), np.full(steps, np.nan)
        issues = self.solar or ()
        seen = bisect_right(issues, now_s, key=lambda issue: issue.issued_s)
        for issue in reversed(issues[max(seen - _NEWEST_ISSUES, 0) : seen]):
            if (end_s := min(issue.series.end_s, now_s + issue.lead_s)) <= now_s:
                continue
            wanted = np.isnan(found) & (times_s >= issue.series.start_s) & (times_s < end_s)
            if wanted.any():
                found[wanted] = issue.series.means(times_s[wanted], step_s)[:, 0]
        return found
