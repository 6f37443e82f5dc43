"""Plausibility checks: notices for a scenario that loads, but whose result would mislead."""

import numpy as np

from enaam.scenario.loading.sources import Sources
from enaam.scenario.network import Network
from enaam.scenario.series import DAY_S, Traces


def sanity_notices(network: Network, history: Traces, run: Traces, sources: Sources) -> list[str]:
    """Notices on implausible loads, and on a run unlike its history. Each reader checks its own."""
    found = []
    if sources.traffic and sources.traffic.unit in ("volume", "rate"):
        if (over := float((run.load > 1).mean())) > 0.05:
            found.append(f"{over:.0%} of loads overfill a radio. Check traffic.capacity_per_hour.")
        elif (peak := float(run.load.max())) < 0.05:
            found.append(f"No load is above {peak:.2%}. Check traffic.capacity_per_hour.")
    if abs(change := _traffic_change(network, history, run)) > 0.3:
        found.append(f"Traffic in the run is {change:+.0%} against the history before it.")
    return found


def _traffic_change(network: Network, history: Traces, run: Traces) -> float:
    """The run's traffic relative to the history's: 0.1 is 10% more. Zero if that is unknown.

    It compares the same times of day, since a run may be one night.
    """
    if len(history) < len(run):
        return 0.0
    step_s = network.timing.step_s
    of_day = (np.arange(-len(history), len(run)) * step_s % DAY_S // step_s).astype(np.int64)
    past, played, size = of_day[: len(history)], of_day[len(history) :], int(of_day.max()) + 1
    sums = np.bincount(past, np.nansum(history.load, axis=1), size)[played]
    counts = np.bincount(past, np.isfinite(history.load).sum(axis=1), size)[played]
    known = counts > 0
    expected = float((sums[known] / counts[known]).sum())
    return float(run.load.mean(axis=1)[known].sum()) / expected - 1 if expected else 0.0
