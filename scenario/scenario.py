"""Everything that a run needs, validated."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from enaam.scenario.network import Network
from enaam.scenario.series import Traces
from enaam.scenario.tariff import Tariff


@dataclass(frozen=True)
class Scenario:
    """`history` ends where `run` begins. It may be empty or have gaps; `run` has none.

    Only the plant and a clairvoyant yardstick may read `run`. `settings` holds every key with
    its default filled in, as JSON values. `notices` says what was assumed, filled or generated.
    """

    network: Network
    tariff: Tariff
    history: Traces
    run: Traces
    settings: Mapping[str, Any] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    generated_traffic: bool = False
