"""Grid outages: those that happened, and those that are announced."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Outage(NamedTuple):
    """A span without the grid, at one site or, with None, at all.

    A policy may know of it from `announced_s` on. Otherwise it learns of it when it begins.
    """

    start_s: float
    end_s: float
    site: str | None = None
    announced_s: float = math.inf

    @property
    def is_announced(self) -> bool:
        """Whether it is ever known ahead of its end."""
        return self.announced_s < self.end_s

    def hits(self, site: str) -> bool:
        """Whether this site loses its grid."""
        return self.site in (None, site)


def knowable(outages: Iterable[Outage], start_s: float) -> tuple[Outage, ...]:
    """What a controller may be given: announcements, and the rest only up to `start_s`."""
    return tuple(
        outage if outage.is_announced else outage._replace(end_s=min(outage.end_s, start_s))
        for outage in outages
        if outage.is_announced or outage.start_s < start_s
    )
