"""The fault file: what goes wrong, with whom and when."""

import json
import math
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from enaam.model.errors import InputError
from enaam.protocols.roles import ROLES
from enaam.scenario.ids import wire_id
from enaam.scenario.network import Network

MAX_FILE_BYTES = 2**20
STANDBY_SUFFIX = "-standby"

FaultKind = Literal[
    "kill",
    "pause",
    "delay",
    "drop",
    "duplicate",
    "partition",
    "skew",
    "site-down",
    "grid-outage",
    "wake-fails",
    "start-fails",
    "low-reserve",
    "unreachable",
    "false-power",
    "false-charge",
    "disk-full",
    "no-watchdog",
]
TARGETS: dict[FaultKind, tuple[str, ...]] = {
    "site-down": ("site",),
    "grid-outage": ("site",),
    "wake-fails": ("bs",),
    "start-fails": ("energy",),
    "low-reserve": ("energy",),
    "unreachable": ("bs", "energy", "hypervisor", "site"),
    "false-power": ("energy",),
    "false-charge": ("energy",),
    "disk-full": ("bs", "energy", "hypervisor", "site", "controller"),
    "no-watchdog": ("site",),
}
"""The faults of equipment, each with the kinds of target that it takes. The others take any."""
OF_THE_PLANT: tuple[FaultKind, ...] = ("grid-outage", "wake-fails", "start-fails", "low-reserve")
"""The faults that no agent's process takes any part in."""
_OPTIONS: dict[str, tuple[FaultKind, ...]] = {
    "seconds": ("delay", "skew"),
    "share": ("delay", "drop", "duplicate"),
    "direction": ("delay", "drop", "duplicate", "partition"),
}


class ActorId(NamedTuple):
    """An agent, as `bs:SITE`, or a controller, as `controller:ID`."""

    role: str
    id: str

    def __str__(self) -> str:
        return f"{self.role}:{self.id}"


class Fault(BaseModel):
    """One `[[fault]]` of a fault file: what goes wrong, with which target and when.

    Times are scenario minutes from `start`. Without `for_minutes` it never ends. `seconds` is the
    size of a delay or a skew, and `share` that of the messages affected.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)

    kind: FaultKind
    target: str = Field(max_length=100)
    at_minutes: float = Field(ge=0, le=1e7)
    for_minutes: float | None = Field(None, gt=0, le=1e7)
    seconds: float = Field(0.0, ge=-1e6, le=1e6)
    share: float = Field(1.0, ge=0, le=1)
    direction: Literal["both", "in", "out"] = "both"

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for key, kinds in _OPTIONS.items():
            if key in self.model_fields_set and self.kind not in kinds:
                raise ValueError(f"{key} applies only to {', '.join(kinds)}: remove it")
        if self.kind in ("delay", "skew") and not self.seconds:
            raise ValueError(f"{self.kind} needs seconds: add it")
        if self.kind == "delay" and self.seconds < 0:
            raise ValueError("a delay cannot be negative: raise seconds")
        if (roles := TARGETS.get(self.kind)) and self.target.partition(":")[0] not in roles:
            forms = (f"{role}:{'CLUSTER' if role == 'controller' else 'SITE'}" for role in roles)
            raise ValueError(
                f"{self.kind} hits equipment: write the target as {' or '.join(forms)}"
            )
        if self.target == "broker" and (self.kind == "skew" or self.direction != "both"):
            raise ValueError("the broker has no clock and no direction: name an agent")
        return self

    def span_s(self, start_s: float) -> tuple[float, float]:
        """When it begins and ends, in a run that starts at `start_s`. The end may be infinite."""
        begin_s = start_s + 60 * self.at_minutes
        return begin_s, begin_s + 60 * (self.for_minutes or math.inf)

    def names(self, actor: ActorId) -> bool:
        """Whether the target covers this actor: by name, by its site or by a wildcard."""
        role, _, name = self.target.partition(":")
        whole_site = role == "site" and actor.role in ROLES
        return (role == actor.role or whole_site) and name in ("*", actor.id)

    def ends(self, actor: ActorId) -> bool:
        """Whether the actor is dead while this fault lasts. A site that is down has no agents."""
        return self.kind in ("kill", "site-down") and self.names(actor)


def parts_of(network: Network, standby: bool = False) -> list[ActorId]:
    """The ids of a network's actors: its controllers, then three agents for each site."""
    suffixes = ("", STANDBY_SUFFIX) if standby else ("",)
    controllers = [
        ActorId("controller", c + suffix) for c in network.clusters for suffix in suffixes
    ]
    return controllers + [ActorId(role, site) for site in network.sites for role in ROLES]


def active(faults: Iterable[Fault], start_s: float, time_s: float) -> list[Fault]:
    """The faults in force at `time_s`, in a run that starts at `start_s`."""
    spans = ((fault, *fault.span_s(start_s)) for fault in faults)
    return [fault for fault, begin_s, end_s in spans if begin_s <= time_s < end_s]


def change_times_s(faults: Iterable[Fault], start_s: float) -> list[float]:
    """Each time at which a fault begins or ends, in order."""
    return sorted({t for fault in faults for t in fault.span_s(start_s) if math.isfinite(t)})


def load_faults(path: Path, parts: Sequence[ActorId], minutes: float) -> tuple[Fault, ...]:
    """Read a fault file for a run of these actors and this length, or raise `InputError`."""
    faults = []
    controllers = {str(actor) for actor in parts if actor.role == "controller"}
    for number, table in enumerate(_tables(path), 1):
        place = f"{path}: fault {number}"
        try:
            fault = Fault.model_validate(table)
        except ValidationError as error:
            # A misspelt key is also a missing one, and the spelling is what to mend.
            first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
            why = first["msg"].removeprefix("Value error, ")
            if first["type"] == "extra_forbidden":
                why = f"no such key; use {', '.join(Fault.model_fields)}"
            raise InputError(": ".join([place, *map(str, first["loc"]), why])) from None
        role, _, name = (written := fault.target).partition(":")
        if name not in ("", "*"):
            fault = fault.model_copy(update={"target": f"{role}:{wire_id(name)}"})
        if fault.target != "broker" and not any(fault.names(actor) for actor in parts):
            if fault.target.removesuffix(STANDBY_SUFFIX) in controllers:
                raise InputError(f"{place}: this run has no {fault.target}. Add --standby.")
            raise InputError(
                f"{place}: nothing is called {written!r}. Write broker, or a name such as "
                f"{parts[0]}, {parts[-1]}, site:{parts[-1].id} or bs:*."
            )
        if fault.at_minutes >= minutes:
            raise InputError(f"{place}: the run ends at minute {minutes:g}. Lower at_minutes.")
        faults.append(fault)
    return tuple(faults)


def dump_faults(faults: Iterable[Fault]) -> str:
    """The text of a fault file with these faults."""
    tables = (fault.model_dump(exclude_defaults=True) for fault in faults)
    lines = ("".join(f"{k} = {json.dumps(v)}\n" for k, v in table.items()) for table in tables)
    return "version = 1\n" + "".join(f"\n[[fault]]\n{text}" for text in lines)


def _tables(path: Path) -> list[object]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
        if len(raw) > MAX_FILE_BYTES:
            raise InputError(f"{path}: a fault file holds at most {MAX_FILE_BYTES} bytes.")
        utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        document = tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig", errors="replace"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the path of a fault file.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: {error}. Correct the TOML there.") from None
    if document.pop("version", 1) != 1:
        raise InputError(f"{path}: this release reads fault files of version 1. Upgrade enaam.")
    tables = document.pop("fault", [])
    if document or not isinstance(tables, list):
        key = next(iter(document), "fault")
        raise InputError(f"{path}: unexpected {key!r}. Start each fault with the line [[fault]].")
    return tables
