"""Who is in range of whom, and how sites group into clusters."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product

from enaam.model.site import Site

EARTH_RADIUS_M = 6_371_000
SITES_PER_CLUSTER = 6
# K-means costs about the cube of the number of sites, since clusters and features grow with it.
MAX_SITES_AT_ONCE = 300

Neighbours = Mapping[str, tuple[str, ...]]


def distance_m(a: Site, b: Site) -> float:
    """Equirectangular distance, which is exact enough over a radio's range."""
    east = math.radians((a.lon - b.lon + 180) % 360 - 180)
    east *= math.cos(math.radians((a.lat + b.lat) / 2))
    return EARTH_RADIUS_M * math.hypot(math.radians(a.lat - b.lat), east)


def position_m(site: Site) -> tuple[float, float, float]:
    """Earth-centred coordinates, which have no seam at the date line."""
    lat, lon = math.radians(site.lat), math.radians(site.lon)
    across_m = EARTH_RADIUS_M * math.cos(lat)
    return across_m * math.cos(lon), across_m * math.sin(lon), EARTH_RADIUS_M * math.sin(lat)


def find_neighbours(sites: Sequence[Site], range_m: float) -> dict[str, tuple[str, ...]]:
    """The ids within range of each site, sorted. Only adjacent cubes of space are compared."""
    edge_m = max(range_m, 1.0) * 1.01
    cubes: defaultdict[tuple[int, ...], list[Site]] = defaultdict(list)
    for site in sites:
        cubes[tuple(math.floor(axis / edge_m) for axis in position_m(site))].append(site)
    found = {}
    for cube, inside in cubes.items():
        around = product(*((axis - 1, axis, axis + 1) for axis in cube))
        nearby = [other for key in around for other in cubes.get(key, ())]
        for site in inside:
            in_range = (o.id for o in nearby if o is not site and distance_m(site, o) <= range_m)
            found[site.id] = tuple(sorted(in_range))
    return {site.id: found[site.id] for site in sites}


def similarity(distance: float, sigma: float) -> float:
    """The Gaussian similarity of two neighbours, exp(-d^2 / 2 sigma^2)."""
    return math.exp(-(distance**2) / (2 * sigma**2))


def find_clusters(
    sites: Sequence[Site], neighbours: Neighbours, count: int, sigma_m: float, seed: int = 0
) -> dict[str, tuple[str, ...]]:
    """K-means on the rows of the sparse similarity matrix. Clusters are named c1, c2, ..."""
    sites = sorted(sites, key=lambda site: site.id)
    if count <= 1:
        labels = [0] * len(sites)
    elif count >= len(sites):
        labels = list(range(len(sites)))
    else:
        labels = _k_means(sites, neighbours, count, sigma_m, seed)
    members: defaultdict[int, list[str]] = defaultdict(list)
    for site, label in zip(sites, labels, strict=True):
        members[label].append(site.id)
    return {f"c{number}": tuple(ids) for number, ids in enumerate(members.values(), 1)}


def _k_means(
    sites: Sequence[Site], neighbours: Neighbours, count: int, sigma_m: float, seed: int
) -> list[int]:
    # Imported here because a site's agents use this module and must start fast.
    from scipy.sparse import csr_matrix
    from sklearn.cluster import KMeans

    index = {site.id: i for i, site in enumerate(sites)}
    pairs = [(index[s.id], index[o]) for s in sites for o in (s.id, *neighbours[s.id])]
    weights = [similarity(distance_m(sites[i], sites[j]), sigma_m) for i, j in pairs]
    matrix = csr_matrix((weights, tuple(zip(*pairs, strict=True))), shape=(len(sites),) * 2)
    return [int(k) for k in KMeans(count, n_init=10, random_state=seed).fit_predict(matrix)]


def default_count(sites: int) -> int:
    """How many clusters a network of this size gets, unless its scenario says."""
    return max(1, round(sites / SITES_PER_CLUSTER))


def cluster_sites(
    sites: Sequence[Site], neighbours: Neighbours, count: int, sigma_m: float, seed: int
) -> dict[str, tuple[str, ...]]:
    """The members of `count` clusters, named c1, c2, ..., for a network of any size."""
    groups = [tuple(sorted(site.id for site in sites))]
    if count > 1:
        # Imported here because a site's agents use this module and must start fast. The limit
        # reaches only libraries that are loaded. On matrices this small, threads only wait.
        import sklearn.cluster  # noqa: F401
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1):
            groups = _groups(sites, neighbours, count, sigma_m, seed)
    return {f"c{number}": group for number, group in enumerate(groups, 1)}


def _groups(
    sites: Sequence[Site], neighbours: Neighbours, count: int, sigma_m: float, seed: int
) -> list[tuple[str, ...]]:
    """A large network is first cut across its longest side, again and again."""
    if len(sites) <= MAX_SITES_AT_ONCE or count == 1:
        inside = {site.id for site in sites}
        near = {site: tuple(n for n in neighbours[site] if n in inside) for site in inside}
        return list(find_clusters(sites, near, count, sigma_m, seed).values())
    spans = [max(axis) - min(axis) for axis in zip(*map(position_m, sites), strict=True)]
    longest = spans.index(max(spans))
    ordered = sorted(sites, key=lambda site: (position_m(site)[longest], site.id))
    half = count // 2
    cut = len(sites) * half // count
    return [
        *_groups(ordered[:cut], neighbours, half, sigma_m, seed),
        *_groups(ordered[cut:], neighbours, count - half, sigma_m, seed),
    ]


def without_position(sites: Sequence[Site]) -> list[str]:
    """The ids of sites at 0,0, as which databases store a missing position.

    A network that was made up around that point has none.
    """
    zeros = [site for site in sites if (site.lat, site.lon) == (0, 0)]
    others = [site for site in sites if (site.lat, site.lon) != (0, 0)]
    if not zeros or not others or min(distance_m(zeros[0], site) for site in others) < 100_000:
        return []
    return [site.id for site in zeros]


def central_site(sites: Sequence[Site]) -> Site:
    """The site that stands for a network's place: its first, unless that lies far from the rest."""
    missing = set(without_position(sites))
    placed = [site for site in sites if site.id not in missing]
    middle = sorted(placed, key=lambda site: site.lon)[(len(placed) - 1) // 2]
    return placed[0] if distance_m(placed[0], middle) < 500_000 else middle
