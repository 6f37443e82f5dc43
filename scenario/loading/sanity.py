"""Plausibility checks: notices for a scenario that loads, but whose result would mislead."""

import numpy as np

from enaam.scenario.loading.sources import Sources
from enaam.scenario.network import Network
from enaam.scenario.series import DAY_S, Traces

# A panel that faces east or west peaks about an hour from noon, so only more is suspect.
_MOST_H_FROM_NOON = 1.5


def sanity_notices(network: Network, history: Traces, run: Traces, sources: Sources) -> list[str]:
    """Notices on implausible loads, a run unlike its history, and a solar peak far from noon."""
    found = []
    if sources.traffic and sources.traffic.unit in ("volume", "rate"):
        if (over := float((run.load > 1).mean())) > 0.05:
            found.append(f"{over:.0%} of loads overfill a radio. Check traffic.capacity_per_hour.")
        elif (peak := float(run.load.max())) < 0.05:
            found.append(f"No load is above {peak:.2%}. Check traffic.capacity_per_hour.")
    if abs(change := _traffic_change(network, history, run)) > 0.3:
        found.append(f"Traffic in the run is {change:+.0%} against the history before it.")
    if abs(late_h := _hours_after_noon(network, history, run)) > _MOST_H_FROM_NOON:
        found.append(
            f"Solar power peaks {abs(late_h):.1f} hours from the sites' noon. "
            "Check solar.timezone and the sites' positions."
        )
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


def _hours_after_noon(network: Network, history: Traces, run: Traces) -> float:
    """Hours from solar noon to the circular mean of solar output.

    Zero for less than a day of data, or for output with no clear daily peak.
    """
    step_s, lon = network.timing.step_s, next(iter(network.sites.values())).lon
    power_w = np.nan_to_num(np.concatenate([t.solar_w.sum(axis=1) for t in (history, run)]))
    middles_s = history.start_s + (np.arange(len(power_w)) + 0.5) * step_s
    centre = power_w @ np.exp(2j * np.pi * (middles_s / DAY_S + lon / 360 - 0.5))
    has_a_peak = len(power_w) * step_s >= DAY_S and abs(centre) > 0.3 * power_w.sum()
    return float(np.angle(centre)) * 12 / np.pi if has_a_peak else 0.0
