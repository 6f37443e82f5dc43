"""What a position tells `enaam init`: a time zone, a zone's city, and the range between sites."""

import math
import re
from collections.abc import Sequence
from importlib.resources import files

import numpy as np

from enaam.model.site import Site
from enaam.model.topology import position_m
from enaam.scenario.readers.sites.positions import degrees

MAX_RANGE_M = 2000


def city_of(zone: str) -> Site | None:
    """The principal city of a time zone, from the tz database's own table, if it has one."""
    table = (files("tzdata") / "zoneinfo" / "zone.tab").read_text(encoding="utf-8")
    rows = re.findall(r"^[A-Z,]+\t([+-]\d\d)(\d\d)\d*([+-]\d{3})(\d\d)\d*\t(\S+)", table, re.M)
    for *angles, name in rows:
        if name == zone:
            lat, lon = " ".join(angles[:2]), " ".join(angles[2:])
            return Site(name, degrees(lat, "lat"), degrees(lon, "lon"))
    return None


def zone_at(site: Site) -> str:
    """The name of the time zone in which a site lies, by the borders of OpenStreetMap."""
    from tzfpy import get_tz

    return get_tz(site.lon, site.lat) or "UTC"


def range_m(sites: Sequence[Site]) -> int | None:
    """A guess at the radios' range: 1.5 times the median distance to the nearest other site.

    On a square grid that reaches the eight sites around. It is at most `MAX_RANGE_M`, and None with
    fewer than two distinct positions.
    """
    from scipy.spatial import KDTree

    points = np.unique([position_m(site) for site in sites], axis=0)
    if len(points) < 2:
        return None
    nearest_m = KDTree(points).query(points, k=2)[0][:, 1]
    return min(math.ceil(1.5 * np.median(nearest_m) / 10) * 10, MAX_RANGE_M)
