"""A network's sites, topology and timing: all that a site's agents need, and quick to import."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from enaam.model.site import Site
from enaam.model.timing import Timing
from enaam.model.topology import Neighbours
from enaam.protocols.messages import Booking
from enaam.scenario.keys import Control, Profile

Clusters = Mapping[str, tuple[str, ...]]
CLUSTERS_PER_TURN = 16


@dataclass(frozen=True)
class Network:
    """The fixed facts of a network: its sites, neighbours, clusters, timing and control settings.

    `sites` is keyed by id, and its order is that of the columns of every trace. `calendar` has
    the holds of each site that has any. `version` is the same on machines with the same scenario.
    `turns` is the `turn_of` of a larger network that this one is a part of.
    """

    name: str
    timezone: str
    timing: Timing
    sites: Mapping[str, Site]
    neighbours: Neighbours
    find_clusters: Callable[[], Clusters]
    profile: Profile = "physical"
    control: Control = field(default_factory=Control)
    guest_cost: float = 1.0
    calendar: Mapping[str, tuple[Booking, ...]] = field(default_factory=dict)
    version: str | None = None
    turns: Mapping[str, int] | None = None

    @cached_property
    def clusters(self) -> Clusters:
        """The site ids of each cluster, by cluster name.

        Computed on first use, because that loads scikit-learn and a site's agents never need it.
        """
        return self.find_clusters()

    @cached_property
    def column(self) -> dict[str, int]:
        """Each site's column in a trace, by site id."""
        return {site: index for index, site in enumerate(self.sites)}

    @cached_property
    def cluster_of(self) -> dict[str, str]:
        """The name of each site's cluster, by site id."""
        return {site: name for name, members in self.clusters.items() for site in members}

    @cached_property
    def turn_of(self) -> Mapping[str, int]:
        """A number for each cluster, which it shares with few enough others to learn together."""
        places = enumerate(self.clusters)
        return self.turns or {name: place // CLUSTERS_PER_TURN for place, name in places}

    @cached_property
    def weight(self) -> dict[str, float]:
        """Each radio's capacity over the first site's: what its load counts for in a total."""
        unit = next(iter(self.sites.values())).capacity_per_hour
        return {site.id: site.capacity_per_hour / unit for site in self.sites.values()}

    def separate_parts(self) -> list[set[str]]:
        """The ids of the sites in each part that no neighbour or cluster joins to another."""
        parts: list[set[str]] = []
        unseen = dict.fromkeys(self.clusters)
        while unseen:
            found, part = [unseen.popitem()[0]], set[str]()
            while found:
                members = self.clusters[found.pop()]
                part.update(members)
                near = {self.cluster_of[n] for site in members for n in self.neighbours[site]}
                found += [cluster for cluster in near if unseen.pop(cluster, True) is None]
            parts.append(part)
        return parts

    def only(self, sites: Collection[str]) -> "Network":
        """The network of some whole `separate_parts`. It can be pickled."""
        clusters = {name: members for name, members in self.clusters.items() if members[0] in sites}
        return replace(
            self,
            sites={name: site for name, site in self.sites.items() if name in sites},
            neighbours={site: near for site, near in self.neighbours.items() if site in sites},
            find_clusters=partial(dict, clusters),
            turns=self.turn_of,
        )

    def radio_share(self, host: str, site: str) -> float:
        """The share of the host's radio that one unit of a site's load takes, with `guest_cost`."""
        if site == host:
            return 1.0
        return self.guest_cost * self.sites[host].share_of(self.sites[site])

    def can_host(self, host: str, guest: str) -> bool:
        """Whether `host` is in range, and has a server if the guest's users need one."""
        return host in self.neighbours[guest] and (
            self.sites[host].server.present or not self.sites[guest].server.present
        )
