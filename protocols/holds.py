"""What a site's holds mean at a moment. They come from the calendar and from the operator.

| Kind | Radio | Server | Battery and generator |
|---|---|---|---|
| `safe` | Awake, with no guests | VMs follow the load | Left to themselves |
| `awake` | The same | Every VM on | As planned |
| `charge` | As planned | As planned | The battery fills from the grid |
| `hands-off` | Each device is made safe once, with every VM on, and is then only read |
"""

import math
from collections.abc import Iterable, Mapping

from enaam.protocols.messages import Booking, HoldKind
from enaam.protocols.roles import Role

REFUSES_COMMANDS: Mapping[Role, frozenset[HoldKind]] = {
    "bs": frozenset({"safe", "awake", "hands-off"}),
    "hypervisor": frozenset({"safe", "awake", "hands-off"}),
    "energy": frozenset({"safe", "hands-off"}),
}
"""The kinds of hold under which each agent obeys no controller."""


def kinds_at(bookings: Iterable[Booking], now_s: float) -> frozenset[HoldKind]:
    """The kinds of hold that are in force."""
    return frozenset(booking.kind for booking in bookings if booking.holds_at(now_s))


def end_s(bookings: Iterable[Booking], kind: HoldKind, now_s: float) -> float | None:
    """When the holds of this kind that are in force end. None without any, or without an end."""
    ends_s = [b.until or math.inf for b in bookings if b.kind == kind and b.holds_at(now_s)]
    return max(ends_s) if ends_s and math.inf not in ends_s else None


def next_change_s(bookings: Iterable[Booking], now_s: float) -> float:
    """When the next hold begins or ends, or infinity."""
    edges_s = (edge_s for each in bookings for edge_s in (each.begins, each.until) if edge_s)
    return min((edge_s for edge_s in edges_s if edge_s > now_s), default=math.inf)
