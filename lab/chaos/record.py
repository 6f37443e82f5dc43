"""What happened in a run, seen from outside the agents. Every time is the true time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from enaam.lab.faults.file import Fault
from enaam.lab.plant.hardware import LedgerRow
from enaam.scenario.network import Network
from enaam.scenario.outages import Outage


class DeviceCall(NamedTuple):
    """An agent's call of one of the plant's methods."""

    time_s: float
    method: str
    arguments: tuple[Any, ...]


class Packet(NamedTuple):
    """A message that an actor sent or received."""

    time_s: float
    topic: str
    payload: bytes
    retained: bool = False


@dataclass
class Record:
    """All that the checker knows of a run: device calls, messages and ledger rows.

    `calls` is keyed by site. `commands` (arrived) and `sent` are keyed by name, as `bs:SITE`.
    `steps` has the ledger's rows, each with the moment at which the plant fixed them.
    """

    network: Network
    faults: Sequence[Fault]
    outages: Sequence[Outage] = ()
    steps: list[tuple[float, dict[str, LedgerRow]]] = field(default_factory=list)
    calls: defaultdict[str, list[DeviceCall]] = field(default_factory=lambda: defaultdict(list))
    commands: defaultdict[str, list[Packet]] = field(default_factory=lambda: defaultdict(list))
    sent: defaultdict[str, list[Packet]] = field(default_factory=lambda: defaultdict(list))

    @property
    def end_s(self) -> float:
        """When the plant fixed the last step, in seconds since 1970."""
        return self.steps[-1][0]
