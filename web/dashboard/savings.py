"""A network's totals: those of a run, or the sum of its clusters' estimates."""

from collections.abc import Sequence
from typing import NamedTuple

from enaam.model.accounts import Account
from enaam.protocols.messages import Progress, Totals

TREND_STEPS = 288


class NetworkResult(NamedTuple):
    """A network's totals beside its baseline's. `basis` is `simulated` or `estimate`.

    There is no currency, and so no cost, when the clusters pay in different ones.
    `uptimes` are the policy's and the baseline's, which only a run knows.
    """

    basis: str
    policy: str
    currency: str | None
    totals: Account
    baseline: Account
    uptimes: tuple[float | None, float | None]


class ProgressLog:
    """The latest totals from each source, and the power of each recent step."""

    def __init__(self, basis: str) -> None:
        self.basis = basis
        self.parts: dict[str, Progress] = {}
        self.power_kw: dict[float, tuple[float, float]] = {}
        self.heard_s = 0.0

    def starts_over(self, source: str, progress: Progress) -> bool:
        """Whether this message differs from the source's last without advancing on it."""
        before = self.parts.get(source, progress)
        advanced = progress.steps > before.steps and progress.time > before.time
        return progress != before and not advanced

    def add(self, source: str, progress: Progress, step_s: float, now_s: float) -> None:
        """Keep a source's new totals, and add its mean power since its last ones to `power_kw`."""
        before = self.parts.get(source)
        if before:
            ours = progress.totals.consumed_kwh - before.totals.consumed_kwh
            base = progress.baseline.consumed_kwh - before.baseline.consumed_kwh
            self.add_power(progress.time, (progress.steps - before.steps) * step_s, ours, base)
        if progress != before:
            self.parts[source], self.heard_s = progress, now_s

    def add_power(self, time_s: float, span_s: float, ours_kwh: float, base_kwh: float) -> None:
        """Add one source's mean power over the span that ends at `time_s`, if it has a length."""
        if span_s > 0:
            ours, base = self.power_kw.get(time_s, (0.0, 0.0))
            self.power_kw[time_s] = ours + 3600 * ours_kwh / span_s, base + 3600 * base_kwh / span_s
            if len(self.power_kw) > TREND_STEPS:
                del self.power_kw[next(iter(self.power_kw))]

    def result(self) -> NetworkResult:
        """The sum of every source's latest totals."""
        parts = list(self.parts.values())
        currencies = {part.currency for part in parts}
        # Controllers of the first release do not say how much work they had. Their always-on
        # energy then stands for it.
        stand_ins = [part.baseline.consumed_kwh + 1e-9 for part in parts]
        return NetworkResult(
            self.basis,
            " and ".join(sorted({part.policy for part in parts})[:3]),
            currencies.pop() if len(currencies) == 1 else None,
            _sum([part.totals for part in parts], stand_ins),
            _sum([part.baseline for part in parts], stand_ins),
            (parts[0].totals.uptime, parts[0].baseline.uptime),
        )


def _sum(parts: Sequence[Totals], stand_ins: Sequence[float]) -> Account:
    stated = [part.servable for part in parts if part.servable is not None]
    work = stated if len(stated) == len(parts) else stand_ins
    return sum(map(Totals.account, parts, work), Account())
