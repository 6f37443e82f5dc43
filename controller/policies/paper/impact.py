"""Put sites to sleep one at a time, in order of network impact (Dlamini et al., 2019)."""

from collections.abc import Callable, Iterable, Mapping, Sequence

LoadRatio = Callable[[str, str], float]


def _equal_radios(host: str, guest: str) -> float:
    return 1.0


class Packing:
    """Which sites sleep on which, and the load that each awake site then carries.

    `candidates` lists the possible hosts of each site, and `share(host, guest)` converts a load.
    """

    def __init__(
        self,
        load: Mapping[str, float],
        candidates: Mapping[str, Sequence[str]],
        share: LoadRatio = _equal_radios,
    ) -> None:
        self._own = load
        self._candidates = candidates
        self._share = share
        self.carried = dict(load)
        self.hosts: dict[str, str] = {}

    def impact(self, site: str) -> float:
        """The highest load that an awake neighbour would reach if it took all that `site` has."""
        return max(
            self.carried[other] + self.carried[site] * self._share(other, site)
            for other in self._candidates[site]
            if other not in self.hosts
        )

    def moves(self, site: str) -> dict[str, str] | None:
        """New hosts for `site` and each of its guests, or None if one of them finds no room.

        Heaviest first, each goes to the awake site in its own range that ends up least loaded.
        """
        leaving = [site, *(guest for guest, host in self.hosts.items() if host == site)]
        carried: dict[str, float] = {}
        moves = {}
        for guest in sorted(leaving, key=lambda guest: (-self._own[guest], guest)):
            options = [
                (carried.get(host, self.carried[host]) + self._moved(guest, host), host)
                for host in self._candidates[guest]
                if host != site and host not in self.hosts
            ]
            if not options or min(options)[0] > 1:
                return None
            load, host = min(options)
            carried[host], moves[guest] = load, host
        return moves

    def feasible(self, sites: Iterable[str]) -> list[str]:
        """Those of `sites` that are awake and could sleep."""
        return [site for site in sites if site not in self.hosts and self.moves(site)]

    def sleep(self, site: str) -> None:
        """Put a site to sleep, and move its users and its guests as `moves` says."""
        for guest, host in (self.moves(site) or {}).items():
            self.hosts[guest] = host
            self.carried[host] += self._moved(guest, host)
            self.carried[guest] = 0.0

    def _moved(self, guest: str, host: str) -> float:
        return self._own[guest] * self._share(host, guest)


def sleep_by_impact(packing: Packing, sleepers: Sequence[str]) -> dict[str, float]:
    """Repeat until no site can sleep. Returns each sleeper's impact, in order. Ties go by id."""
    impacts = {}
    while feasible := packing.feasible(sleepers):
        impact, site = min((packing.impact(site), site) for site in feasible)
        packing.sleep(site)
        impacts[site] = impact
    return impacts
