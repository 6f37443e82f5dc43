"""Rules at a border, which neighbouring controllers keep without a message between them.

In each pair of steps a cluster has one turn. It sends new guests across a border only in its turn,
and only to a cluster whose turn it is not, which meanwhile keeps its hosts at that border awake.
The order is drawn afresh for each pair of steps, so any two neighbours soon differ.
"""

from hashlib import blake2s

from enaam.controller.situation import Cluster, Situation

# A visitor takes room that the host's own cluster may want, and is charged this share of what
# sleep saves. At a host that might otherwise sleep, it also pays a share of that site's energy.
ROOM_TOLL, AWAKE_TOLL = 0.15, 0.45


def has_turn(cluster: str, step: int) -> bool:
    """Whether a cluster may send new guests across its borders in this step."""
    drawn = blake2s(f"{cluster}/{step // 2}".encode(), digest_size=1).digest()[0]
    return (drawn + step) % 2 == 0


class Border:
    """One cluster's side of its borders: whom it may ask now, and at what charge."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._theirs: dict[str, set[str]] = {}
        self._facing: dict[str, set[str]] = {}
        network, members = cluster.network, set(cluster.members)
        for site in cluster.border:
            owner = network.cluster_of[site]
            self._theirs.setdefault(owner, set()).add(site)
            self._facing.setdefault(owner, set()).update(members & set(network.neighbours[site]))

    def turn(self, time_s: float) -> tuple[set[str], set[str]]:
        """The sites beyond the border that we may ask now, and the members that others may."""
        step = self._cluster.network.timing.step_index(time_s)
        ours = has_turn(self._cluster.id, step)
        sides = self._theirs if ours else self._facing
        sites = {s for owner, side in sides.items() if has_turn(owner, step) != ours for s in side}
        return (sites, set()) if ours else (set(), sites)

    def tolls(self, now: Situation, weights: list[float]) -> list[float]:
        """What one of our guests is charged at each known site, given its energy's weight."""
        network = self._cluster.network
        tolls = [0.0] * len(self._cluster.members)
        for site, weight in zip(self._cluster.border, weights[len(tolls) :], strict=True):
            radio, owner = network.sites[site].radio, network.cluster_of[site]
            busy = any(network.cluster_of.get(guest) == owner for guest in now.sites[site].guests)
            busy |= network.sites[site].never_sleeps
            share = ROOM_TOLL + (0.0 if busy else AWAKE_TOLL * weight)
            tolls.append(share * abs(radio.idle_w - radio.sleep_w))
        return tolls
