"""Power drawn by a base station's radio."""

from dataclasses import dataclass
from typing import Literal

RadioState = Literal["awake", "asleep", "down"]

FULL_LOAD = 0.98
"""From this reading on a radio counts as full, since a real counter seldom reaches 100%."""


@dataclass(frozen=True, slots=True)
class Radio:
    """The linear power model of Auer et al. (2011). Defaults are its micro cell."""

    idle_w: float = 112.0
    full_w: float = 144.8
    sleep_w: float = 78.0

    def awake_w(self, carried: float) -> float:
        """Power at a load between 0 and 1."""
        return self.idle_w + (self.full_w - self.idle_w) * carried

    def saving_w(self, carried: float) -> float:
        """Power in the paper's power-saving mode, in which a lone radio still serves."""
        return self.awake_w(carried) - self.idle_w + self.sleep_w
