"""The page's answers that come from the history. Each blocks, and so runs in a thread."""

from pathlib import Path
from typing import Any

from enaam.web.dashboard.network import WatchedNetwork
from enaam.web.history import reader
from enaam.web.history.schema import reading


class Past:
    """Reads a history file. The last moment that was asked for is kept, since a page polls."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._kept: tuple[tuple[str, float], WatchedNetwork | None] | None = None

    def network(self, name: str, time_s: float) -> WatchedNetwork | None:
        """The network as it was."""
        kept = self._kept
        if kept is None or kept[0] != (name, time_s):
            with reading(self._path) as db:
                kept = self._kept = (name, time_s), reader.network_at(db, name, time_s)
        return kept[1]

    def span_and_series(
        self, network: WatchedNetwork, site: str | None, span_s: float
    ) -> tuple[float | None, dict[str, Any]]:
        """When the network's history begins, and a site's readings over a span."""
        with reading(self._path) as db:
            about = reader.about(db, network.name)
            found = reader.series(db, network, site, span_s) if site else {}
            return about["first_s"] if about else None, found
