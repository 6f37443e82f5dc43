"""Sort what arrives from a broker into networks. All of it is untrusted."""

import re
import time
from collections import Counter
from collections.abc import Callable

from enaam.broker.bus import Delivery
from enaam.protocols.codec import Rejected, decode
from enaam.protocols.messages import (
    FaultNotice,
    Handoff,
    Layout,
    Plan,
    Progress,
    Status,
)
from enaam.protocols.roles import ROLES
from enaam.protocols.topics import ID_PATTERN, ROOT, Topics
from enaam.web.dashboard.journal import Journal, NoJournal
from enaam.web.dashboard.network import WatchedNetwork

MAX_NETWORKS = 32
MAX_SITES = 20_000

_TOPIC = re.compile(f"{ROOT}(/{ID_PATTERN}){{3,5}}")


def topic_filters(network: str | None) -> list[str]:
    """The dashboard's subscriptions, for one network or for all.

    They leave out commands and heartbeats, which are many and say nothing that a plan does not.
    """
    prefix = Topics(network or "+").prefix
    parts = ("layout", "plan", "savings", "status")
    return [
        *(f"{prefix}/cluster/+/{part}" for part in parts),
        f"{prefix}/run/+",
        f"{prefix}/site/#",
    ]


class Monitor:
    """Every network seen on a broker, and counts of the messages received and dropped.

    `now_s` gives wall seconds, by which silence is measured.
    """

    def __init__(
        self, now_s: Callable[[], float] = time.monotonic, journal: Journal | None = None
    ) -> None:
        self.now_s = now_s
        self.journal = journal or NoJournal()
        self.networks: dict[str, WatchedNetwork] = {}
        self.received = 0
        self.dropped: Counter[str] = Counter()

    def receive(self, delivery: Delivery) -> None:
        """Validate a message and apply it to its network, or count it as dropped."""
        self.received += 1
        try:
            if not _TOPIC.fullmatch(delivery.topic):
                raise Rejected("topic")
            name, *path = delivery.topic.split("/")[2:]
            network = self.networks.get(name) or self._new(name)
            try:
                self._route(network, path, delivery)
            finally:
                if network.sites or network.clusters or network.account:
                    self.networks[name] = network
        except Rejected as why:
            self.dropped[why.cause] += 1

    def sweep(self) -> None:
        """Update the state of every site, and forget the networks that have become empty."""
        for network in list(self.networks.values()):
            network.sweep(self.now_s())
            if not (network.sites or network.clusters or network.account):
                del self.networks[network.name]

    def adopt(self, network: WatchedNetwork) -> None:
        """Go on with a network that was read from a history."""
        self.networks[network.name] = self._attached(network)

    def _new(self, name: str) -> WatchedNetwork:
        if len(self.networks) >= MAX_NETWORKS:
            raise Rejected("over-limit", "too many networks")
        return self._attached(WatchedNetwork(name))

    def _attached(self, network: WatchedNetwork) -> WatchedNetwork:
        def has_room() -> bool:
            others = (each for each in self.networks.values() if each is not network)
            return len(network.sites) + sum(len(each.sites) for each in others) < MAX_SITES

        network.has_room, network.journal = has_room, self.journal
        return network

    def _route(self, network: WatchedNetwork, path: list[str], delivery: Delivery) -> None:
        payload, now_s = delivery.payload, self.now_s()
        match path:
            case ["cluster", cluster, "layout"] if not payload:
                network.remove_cluster(cluster)
            case _ if not payload:
                pass  # Somebody has cleared a retained message.
            case ["cluster", cluster, "layout"]:
                layout = decode(Layout, payload)
                _check(layout.cluster == cluster)
                network.on_layout(layout, now_s)
            case ["cluster", cluster, "savings"]:
                network.on_estimate(cluster, decode(Progress, payload), now_s)
            case ["cluster", cluster, "status"]:
                network.on_controller(cluster, decode(Status, payload))
            case ["run", "progress"]:
                network.on_progress(decode(Progress, payload), now_s)
            case ["site", site, role, "status"] if role in ROLES:
                network.on_status(site, role, decode(Status, payload), now_s)
            case ["site", _, "override"]:
                pass
            case _ if delivery.retained:
                raise Rejected("retained", "its age is unknown")
            case ["site", site, role, "telemetry"] if role in ROLES:
                telemetry = decode(ROLES[role].telemetry, payload)
                _check(telemetry.site == site)
                network.on_telemetry(role, telemetry, now_s)
            case ["site", sender, "handoff", _]:
                handoff = decode(Handoff, payload)
                _check(sender == (handoff.guest if handoff.from_guest else handoff.host))
                network.on_handoff(handoff)
            case ["cluster", cluster, "plan"]:
                plan = decode(Plan, payload)
                _check(plan.cluster == cluster)
                network.on_plan(plan, now_s)
            case ["run", "fault"]:
                network.on_fault(decode(FaultNotice, payload))


def _check(matches_topic: bool) -> None:
    """Reject a payload that does not speak for its topic's owner: access control is by topic."""
    if not matches_topic:
        raise Rejected("mismatch")
