"""What `simulate` and `run` have in common: the set-up of a trial, and its recording."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

from enaam.controller.forecast.base import Forecaster
from enaam.controller.policies.base import Policy
from enaam.controller.policies.registry import DEFAULT, policy_name
from enaam.controller.setup import ControllerSetup, prepare
from enaam.lab.faults.file import ActorId, Fault, load_faults, parts_of
from enaam.lab.ledger import Ledger
from enaam.lab.plant.hardware import LedgerRow, Plant
from enaam.lab.totals import LedgerTotals
from enaam.model.accounts import GRID
from enaam.protocols.messages import Progress, Totals
from enaam.scenario.notices import without_repeats
from enaam.scenario.scenario import Scenario

RunStatus = Literal["running", "finished", "stopped", "failed"]


@dataclass(frozen=True)
class Trial:
    """What to play: a scenario under a policy, with a seed and faults.

    With `standby`, each cluster has a second controller. `forecaster` replaces the policy's own.
    """

    scenario: Scenario
    policy: str | type[Policy] = DEFAULT
    seed: int = 0
    faults: tuple[Fault, ...] = ()
    standby: bool = False
    forecaster: str | type[Forecaster] | None = None

    @property
    def start_s(self) -> float:
        """When the first step begins, in seconds since 1970."""
        return self.scenario.network.timing.origin_s

    @property
    def end_s(self) -> float:
        """When the last step ends, in seconds since 1970."""
        return self.start_s + len(self.scenario.run) * self.scenario.network.timing.step_s

    def parts(self) -> list[ActorId]:
        """The ids of all its controllers and agents."""
        return parts_of(self.scenario.network, self.standby)

    def with_faults(self, path: Path) -> "Trial":
        """A copy with the faults of a fault file."""
        minutes = (self.end_s - self.start_s) / 60
        return replace(self, faults=load_faults(path, self.parts(), minutes))

    def setups(
        self, notify: Callable[[str], None] = lambda line: None
    ) -> dict[str, ControllerSetup]:
        """All that `fit` yields, by cluster id."""
        return {setup.cluster.id: setup for setup in self.fit(notify)}

    def fit(
        self, notify: Callable[[str], None], only: Collection[str] | None = None
    ) -> Iterator[ControllerSetup]:
        """Yield the controller setup of each cluster, or of `only` these, fitted on the history."""
        say = without_repeats(notify)
        known = self.scenario.network, self.scenario.tariff, self.scenario.history
        for cluster in self.scenario.network.clusters:
            if only is None or cluster in only:
                yield prepare(*known, cluster, self.policy, self.forecaster, self.seed, say)


class Recorder:
    """A trial's plant, an unmanaged twin as its baseline, and the totals of both.

    With `out`, it writes the ledger there. `rows` are those of the latest step, which began at
    `time_s`. `settings` go into the summary under `run`.
    """

    def __init__(self, trial: Trial, out: Path | None, **settings: Any) -> None:
        scenario = trial.scenario
        self.trial = trial
        self._settings = settings
        self.plant = Plant(scenario, trial.faults, self.record)
        self.totals, self.baseline = LedgerTotals(scenario), LedgerTotals(scenario)
        self._twin = Plant(scenario, trial.faults, lambda _, rows: self.baseline.add(rows))
        self.time_s = trial.start_s
        self.rows: list[LedgerRow] = []
        self._ledger = Ledger(out, scenario.network.timezone) if out else None
        if self._ledger:
            self._ledger.write_summary(self.summary("running"))

    def progress(self) -> Progress:
        """The totals so far, as the message that the dashboard reads."""
        return Progress(
            time=self.time_s,
            basis="simulated",
            policy=policy_name(self.trial.policy)[:300],
            currency=self.trial.scenario.tariff.currency,
            steps=self.totals.steps,
            totals=Totals.of(self.totals.account, uptime=self.totals.uptime),
            baseline=Totals.of(self.baseline.account, uptime=self.baseline.uptime),
        )

    def close(self, status: RunStatus) -> dict[str, Any]:
        """Close the ledger, write the final summary and return it."""
        summary = self.summary(status)
        if self._ledger:
            self._ledger.close()
            self._ledger.write_summary(summary)
        return summary

    def summary(self, status: RunStatus) -> dict[str, Any]:
        """The content of `summary.json` so far. docs/ledger.md describes each key."""
        trial, scenario = self.trial, self.trial.scenario
        network = scenario.network
        late = self.plant.late_changes / max(self.plant.changes, 1)
        return {
            "enaam_version": metadata.version("enaam"),
            "status": status,
            "simulated": True,
            "generated_traffic": scenario.generated_traffic,
            "name": network.name,
            "policy": policy_name(trial.policy),
            "seed": trial.seed,
            "trial_seed": network.control.trial_seed,
            "currency": scenario.tariff.currency,
            "timezone": network.timezone,
            "step_s": network.timing.step_s,
            "totals": self.totals.summary(),
            "baseline": {"policy": "always-on", **self.baseline.summary()},
            "run": {"standby": trial.standby, "late_share": round(late, 3), **self._settings},
            "faults": [fault.model_dump(exclude_defaults=True) for fault in trial.faults],
            "notices": list(scenario.notices),
            "settings": dict(scenario.settings),
            "sites": {
                site.id: {
                    "name": site.name or site.id,
                    "lat": site.lat,
                    "lon": site.lon,
                    "cluster": network.cluster_of[site.id],
                    "battery_wh": site.battery.capacity_wh,
                    "layers": site.radio.layer_count,
                    "generator_w": site.generator.rated_w,
                    "server": site.server.present,
                    "grid": site.grid,
                }
                for site in network.sites.values()
            },
        }

    def record(self, time_s: float, rows: list[LedgerRow]) -> None:
        """Take in the next step, which began at `time_s`, and play the baseline's."""
        self._twin.advance(self._twin.latch_s(self.totals.steps))
        self.totals.add(rows)
        self.time_s, self.rows = time_s, rows
        if self._ledger:
            sums = [self.totals.account.servable]
            for side in (self.totals.account, self.baseline.account):
                sums += [side.consumed_wh, side.supplied_wh(GRID), side.cost, side.served]
            self._ledger.write_step(time_s, rows, sums)
