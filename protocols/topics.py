"""Topic names. Each topic has one writer, so that broker ACLs stay simple."""

from dataclasses import dataclass
from typing import Literal

ID_PATTERN = r"[A-Za-z0-9_-]{1,64}"
ROOT = "enaam/v1"


@dataclass(frozen=True, slots=True)
class Topics:
    """The topics of one network. Pass `+` for a part to get a filter."""

    network: str

    @property
    def prefix(self) -> str:
        """What all the network's topics start with."""
        return f"{ROOT}/{self.network}"

    def telemetry(self, site: str, role: str) -> str:
        """An agent's readings, each step."""
        return f"{self.prefix}/site/{site}/{role}/telemetry"

    def status(self, site: str, role: str) -> str:
        """Whether an agent is online. Retained."""
        return f"{self.prefix}/site/{site}/{role}/status"

    def handoff(self, sender: str, receiver: str) -> str:
        """What one base station says to another about a lease."""
        return f"{self.prefix}/site/{sender}/handoff/{receiver}"

    def control(self, site: str, role: str) -> str:
        """Commands to an agent."""
        return f"{self.prefix}/control/{site}/{role}"

    def plan(self, cluster: str) -> str:
        """A controller's forecasts and decisions."""
        return f"{self.prefix}/cluster/{cluster}/plan"

    def cluster_status(self, cluster: str) -> str:
        """Whether a cluster's controller is online. Retained."""
        return f"{self.prefix}/cluster/{cluster}/status"

    def savings(self, cluster: str) -> str:
        """A cluster's live estimate. Retained."""
        return f"{self.prefix}/cluster/{cluster}/savings"

    def override(self, site: str, writer: Literal["operator", "controller", "+"]) -> str:
        """The operator's hold, and the copy that the site's controller keeps of it."""
        return f"{self.prefix}/override/{site}/{writer}"

    def override_status(self, site: str) -> str:
        """Whether a site is held, as the site itself says. Retained."""
        return f"{self.prefix}/site/{site}/override"

    def layout(self, cluster: str) -> str:
        """A cluster's sites and their positions. Retained."""
        return f"{self.prefix}/cluster/{cluster}/layout"

    def heartbeat(self, cluster: str, controller: str) -> str:
        """A controller's sign of life, for its standbys."""
        return f"{self.prefix}/cluster/{cluster}/heartbeat/{controller}"

    def run(self, part: str) -> str:
        """What `enaam run` says of itself: `progress` and `fault`."""
        return f"{self.prefix}/run/{part}"
