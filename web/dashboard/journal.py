"""What the dashboard hands on to be kept: the entries of a history."""

from typing import Literal, NamedTuple, Protocol

from enaam.protocols.messages import Layout, Plan, Progress, Telemetry
from enaam.protocols.roles import Role

EventKind = Literal["decision", "fault", "alert"]


class FeedEvent(NamedTuple):
    """One line of the page's event feed, at a scenario time. `site` is None if it is about none."""

    time_s: float
    site: str | None
    text: str
    reason: str = ""


class Reading(NamedTuple):
    """An agent's telemetry."""

    role: Role
    telemetry: Telemetry


class Summed(NamedTuple):
    """The totals of a cluster or, with None, of a run."""

    cluster: str | None
    progress: Progress


class Gone(NamedTuple):
    """A cluster whose layout was cleared."""

    cluster: str
    time_s: float


class Noted(NamedTuple):
    """An event of the feed."""

    kind: EventKind
    event: FeedEvent


class Alert(NamedTuple):
    """An alert on a site or a cluster, or with no `text` its end."""

    kind: str
    subject: str
    text: str | None
    since_s: float = 0.0


class Change(NamedTuple):
    """An alert that has begun or ended in a network."""

    network: str
    alert: Alert
    begins: bool

    def __str__(self) -> str:
        return f"{'ALERT' if self.begins else 'Ended'} [{self.alert.kind}] {self.alert.text}"


class Queued(NamedTuple):
    """A change that waits to be sent to the `--notify` address with this number."""

    receiver: int
    change: Change


class Dequeued(NamedTuple):
    """That so many of a receiver's oldest changes wait no longer."""

    receiver: int
    changes: int


Entry = Reading | Plan | Layout | Summed | Gone | Noted | Alert | Queued | Dequeued


class Journal(Protocol):
    """Takes the entries of each network."""

    def add(self, network: str, entry: Entry) -> None:
        """Take one. It must not block."""


class NoJournal:
    """The journal of a dashboard without a history."""

    def add(self, network: str, entry: Entry) -> None:
        """Keep nothing."""
