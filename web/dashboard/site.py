"""What the dashboard remembers of one site. `now_s` is wall time, and `time_s` the scenario's."""

import math
from array import array
from bisect import bisect_left
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from enaam.protocols.messages import (
    BsTelemetry,
    EnergyTelemetry,
    HypervisorTelemetry,
    SiteLayout,
    Telemetry,
)
from enaam.protocols.roles import ROLES, Role

HISTORY_STEPS = 144
MAX_FORECAST_SLOTS = 48

SiteState = Literal["awake", "asleep", "stale", "down", "waiting"]
STATES: tuple[SiteState, ...] = ("awake", "asleep", "stale", "down", "waiting")
MARKS = ("fault", "outage", "held", "shadow")
T = TypeVar("T", bound=Telemetry)


class Decision(NamedTuple):
    """What a controller's plan says for one site. `host` is None if the site is to be awake."""

    time_s: float
    host: str | None
    vms: str | None
    floor_wh: float | None
    load_forecast: tuple[float, ...]
    reason: str
    layers: int | None = None
    generator: str | None = None


class Stream(Generic[T]):
    """One agent's latest telemetry, and its recent readings, packed to keep a site small."""

    __slots__ = ("_times_s", "_values", "first_heard_s", "heard_s", "late", "latest", "offline")

    def __init__(self) -> None:
        self.latest: T | None = None
        self.late: T | None = None
        self.heard_s = -math.inf
        self.first_heard_s = -math.inf
        """When it first reported on the step of `latest`."""
        self.offline = False
        self._times_s = array("d")
        self._values = array("f")

    def admits(self, telemetry: T, now_s: float, step_wall_s: float) -> bool:
        """Whether to record this telemetry. If not, it is kept as `late`.

        An older message is out of order while newer ones keep coming, and else shows a new clock.
        """
        older = self.latest is not None and telemetry.time < self.latest.time
        straggler = older and now_s - self.heard_s < 1.5 * step_wall_s
        self.late = telemetry if straggler else None
        return not straggler

    def record(self, telemetry: T, values: tuple[float | None, ...], now_s: float) -> None:
        """Keep this telemetry as the latest, and its `values` in place of any from then on."""
        if self.latest is None or self.latest.time != telemetry.time:
            self.first_heard_s = now_s
        self.latest, self.heard_s, self.offline = telemetry, now_s, False
        kept, width = bisect_left(self._times_s, telemetry.time), len(values)
        del self._times_s[kept:], self._values[kept * width :]
        if kept >= HISTORY_STEPS:
            del self._times_s[0], self._values[:width]
        self._times_s.append(telemetry.time)
        self._values.extend([math.nan if value is None else value for value in values])

    def set_last(self, value: float) -> None:
        """Replace the last of the latest step's values, with one that arrived after the others."""
        self._values[-1] = value

    def forget(self) -> None:
        """Drop all telemetry and readings."""
        self.latest, self.late, self.heard_s = None, None, -math.inf
        del self._times_s[:], self._values[:]

    def silent(self, since_s: float) -> bool:
        """Whether the agent is offline, or was last heard before the wall time `since_s`."""
        return self.offline or (self.latest is not None and self.heard_s < since_s)

    def history(self, *names: str) -> dict[str, list[float | None]]:
        """The recent readings as columns: `time_s`, and one of `names` for each value recorded."""
        values = [None if math.isnan(value) else round(value, 4) for value in self._values]
        columns = {name: values[index :: len(names)] for index, name in enumerate(names)}
        return {"time_s": list(self._times_s), **columns}


class WatchedSite:
    """One site: its place, the telemetry of its three agents and its latest decision."""

    def __init__(self, site_id: str, now_s: float) -> None:
        self.id = site_id
        self.known_s = now_s
        self.cluster: str | None = None
        self.layout: SiteLayout | None = None
        self.state: SiteState = "waiting"
        self.bs: Stream[BsTelemetry] = Stream()
        self.energy: Stream[EnergyTelemetry] = Stream()
        self.hypervisor: Stream[HypervisorTelemetry] = Stream()
        self.streams: dict[Role, Stream[Any]] = {role: getattr(self, role) for role in ROLES}
        self.decision: Decision | None = None
        self._earlier: Decision | None = None

    @property
    def name(self) -> str:
        """The name in the layout, or else the id."""
        return self.layout.name if self.layout and self.layout.name else self.id

    @property
    def host(self) -> str | None:
        """The id of the site that serves its users, or None unless it is asleep."""
        return self.bs.latest.host if self.bs.latest and self.state == "asleep" else None

    @property
    def has_grid(self) -> bool:
        """Whether it has a connection, so that being without the grid is an outage."""
        return self.layout is None or self.layout.grid

    @property
    def heard_s(self) -> float:
        """The wall time of its last telemetry, or of when it became known if that is later."""
        return max(self.known_s, *(stream.heard_s for stream in self.streams.values()))

    def decide(self, decision: Decision | None) -> None:
        """Keep a new decision, and the one before it for `forecast_for`. None clears both."""
        if decision is None or (self.decision and self.decision.time_s != decision.time_s):
            self._earlier = self.decision if decision else None
        self.decision = decision

    def note_estimate(self, time_s: float, load: float | None) -> None:
        """Keep the controller's estimate of the site's own load, if that was not measured."""
        latest = self.bs.latest
        if load is not None and latest and latest.time == time_s and latest.offered is None:
            self.bs.set_last(load)

    def forecast_for(self, end_s: float, slot_s: float) -> float | None:
        """The load forecast that was made before the step that ends at `end_s`."""
        for decision in (self.decision, self._earlier):
            if decision and decision.load_forecast and 0 < end_s - decision.time_s <= slot_s:
                return decision.load_forecast[0]
        return None

    def judge(self, since_s: float) -> SiteState:
        """The site's state, which is stale once any agent has been silent since `since_s`."""
        bs = self.bs.latest
        radio = bs.radio if bs else None
        if bs and radio == "asleep" and bs.fault and bs.host is None:
            radio = "down"  # It has no lease, and does not wake.
        if radio == "down" and not self.bs.silent(since_s):
            return "down"
        if any(stream.silent(since_s) for stream in self.streams.values()):
            return "stale"
        return radio or ("stale" if self.known_s < since_s else "waiting")

    def silent_agents(self, since_s: float) -> list[str]:
        """The titles of its silent agents, or the base station's if none counts as silent."""
        silent = [ROLES[role].title for role, each in self.streams.items() if each.silent(since_s)]
        return silent or [ROLES["bs"].title]

    def marks(self) -> list[str]:
        """Each of `MARKS` that applies."""
        found = set()
        for stream in (self.bs, self.energy, self.hypervisor):
            if latest := stream.latest:
                found.update([latest.mode, "fault" if latest.fault else None])
                found.update(["held"] if latest.holds else [])
        if self.has_grid and self.energy.latest and self.energy.latest.autonomy_s is not None:
            found.add("outage")
        return [mark for mark in MARKS if mark in found]


def is_running(generator: str | None) -> bool | None:
    """Whether a generator in this state runs, or None if there is none or it cannot be read."""
    return None if generator in (None, "unknown") else generator == "running"


def count_vms(vms: str | None) -> int | None:
    """The number of VMs in a text such as `12@8 1@4`."""
    return None if vms is None else sum(int(part.partition("@")[0]) for part in vms.split())
