"""`Scenario`, the result of loading: everything that a run needs, validated."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from enaam.scenario.network import Network
from enaam.scenario.series import Traces
from enaam.scenario.tariff import Tariff


@dataclass(frozen=True)
class Scenario:
    """A network with its tariff and its traces of load and solar power.

    `history` ends where `run` begins. It may be empty or have gaps; `run` has no gaps. The values
    of `run` are the future, so a controller never sees them. `settings` has every key with its
    default filled in, as JSON values. `notices` says what was assumed, filled or generated.
    """

    network: Network
    tariff: Tariff
    history: Traces
    run: Traces
    settings: Mapping[str, Any] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    generated_traffic: bool = False
