"""Clusters that stay as they are when the site list changes.

Logins, topics and saved history go by a cluster's name, and K-means gives other clusters for one
site more or less. So a network that goes live pins its clusters in a file beside the scenario. A
site that the file lacks joins the cluster of the nearest one in it. The file is therefore written
only once, and all machines that have it agree.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.model.topology import distance_m
from enaam.protocols.messages import Id
from enaam.scenario.files import write_atomically
from enaam.scenario.keys import SitesKeys
from enaam.scenario.network import Clusters, Network
from enaam.scenario.readers.text import read_text

MAX_BYTES = 10_000_000
_KEYS = {"clusters", "sigma_m", "cluster_seed"}


class _Pinned(BaseModel):
    """The file: the keys that gave the clusters, and each site's cluster and position."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    version: Literal[1] = 1
    keys: dict[str, float | None]
    sites: dict[str, tuple[Id, float, float]] = Field(min_length=1)


@dataclass(frozen=True)
class ClusterFinder:
    """A network's `find_clusters`: those that are pinned beside `scenario`, or else `compute`."""

    scenario: Path
    keys: SitesKeys
    sites: Mapping[str, Site]
    compute: Callable[[], Clusters]

    @property
    def path(self) -> Path:
        """The file of pinned clusters."""
        return self.scenario.with_suffix(".clusters.json")

    def __call__(self) -> Clusters:
        if (pinned := self.pinned()) is None:
            return self.compute()
        places = [Site(site, lat, lon) for site, (_, lat, lon) in pinned.sites.items()]
        members: defaultdict[str, list[str]] = defaultdict(list)
        for site in sorted(self.sites):
            like = site if site in pinned.sites else _nearest(self.sites[site], places)
            members[pinned.sites[like][0]].append(site)
        return {name: tuple(members[name]) for name in sorted(members, key=lambda n: (len(n), n))}

    def pinned(self) -> _Pinned | None:
        """The file's content. None if there is none, or if it was made with other keys."""
        if not self.path.exists():
            return None
        try:
            pinned = _Pinned.model_validate_json(read_text(self.path, MAX_BYTES, None, None))
        except ValidationError:
            raise InputError(
                f"{self.path} is damaged, or from a later enaam. Copy it from another machine, or "
                "delete it to compute the clusters anew."
            ) from None
        return pinned if pinned.keys == self.keys.model_dump(include=_KEYS) else None


def _nearest(site: Site, places: list[Site]) -> str:
    return min((distance_m(site, place), place.id) for place in places)[1]


def pinned_in(network: Network) -> Path | None:
    """The file that the network's clusters come from, if they are pinned."""
    finder = network.find_clusters
    return finder.path if isinstance(finder, ClusterFinder) and finder.pinned() else None


def pin_clusters(network: Network, notify: Callable[[str], object]) -> bool:
    """Pin computed clusters, unless they are. Returns False if the file cannot be written."""
    finder = network.find_clusters
    if not isinstance(finder, ClusterFinder) or finder.pinned():
        return True
    sites = {s.id: (network.cluster_of[s.id], s.lat, s.lon) for s in network.sites.values()}
    pinned = _Pinned(keys=finder.keys.model_dump(include=_KEYS), sites=sites)
    try:
        write_atomically(finder.path, pinned.model_dump_json().encode() + b"\n", durable=True)
    except OSError as error:
        notify(
            f"Cannot write {finder.path} ({error.strerror}), so a change to the site list may move "
            "sites to other clusters. Run `enaam check --pin-clusters` as a user who may."
        )
        return False
    notify(f"Pinned the clusters in {finder.path}. Copy that file wherever the scenario goes.")
    return True
