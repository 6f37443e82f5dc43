"""Load profiles by X-means, from a traffic file, a scenario or the demo."""

import math
from collections.abc import Callable
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from enaam.lab.studies.paper.day import MAX_PROFILES, SLOT_S, SLOTS, Profiles
from enaam.lab.studies.paper.xmeans import xmeans
from enaam.model.errors import InputError
from enaam.scenario.keys import MAX_DAYS, TrafficKeys
from enaam.scenario.loading.load import load_scenario
from enaam.scenario.notices import Findings, quote
from enaam.scenario.readers.traffic import read_traffic
from enaam.scenario.series import DAY_S, MAX_CELLS, Array, Series, clock_s

FEW_SITES = 8
LONGEST_ROW_S = 4 * 3600


def traffic_profiles(
    path: Path | None, timezone: str | None, seed: int, say: Callable[[str], None]
) -> Profiles:
    """The load profiles that X-means finds in a traffic file or a scenario, busiest first.

    With no `path`, it uses the demo. `timezone` is for a traffic file, since a scenario has its
    own.
    """
    label = quote(path.name) if path else "the demo"
    if path and path.suffix.lower() != ".toml":
        zone, generated = timezone or "UTC", False
        series = _read_file(path, zone, say)
    else:
        series, zone, generated = _read_scenario(path)
    slots, clocks_s = _in_slots(series, zone, label)
    curves, kind = _curves(slots, clocks_s, label)
    labels = xmeans(curves, MAX_PROFILES, seed)
    centres = [curves[labels == number].mean(axis=0) for number in range(labels.max() + 1)]
    if len(centres) == MAX_PROFILES:
        say(f"X-means stopped at its limit of {MAX_PROFILES} profiles.")
    origin = (
        f"X-means on {len(curves):,} {kind} in the {'generated ' * generated}traffic of {label}, "
        f"with hours in {zone}"
    )
    busiest_first = sorted(centres, key=lambda centre: -centre.mean())
    return Profiles(np.column_stack(busiest_first), origin, slots, generated)


def _read_file(path: Path, zone: str, say: Callable[[str], None]) -> Series:
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--timezone {quote(zone)} is not a time zone. Use a name such as Europe/Rome."
        ) from None
    findings = Findings()
    with findings.attempt():
        # Only shapes count, so the unit is of no concern.
        keys = TrafficKeys(file=[str(path)], unit="volume")
        series = read_traffic(Path(), keys, zone, None, findings).series
    try:
        findings.raise_problems()
    except InputError as error:
        hint = (
            " Settings go in a scenario, which `enaam init` writes. Profiles go after --profiles."
        )
        raise InputError(f"{error}{hint * path.is_file()}") from None
    for notice in findings.notices:
        say(notice)
    return series


def _read_scenario(path: Path | None) -> tuple[Series, str, bool]:
    scenario = load_scenario(path)
    network, history, run = scenario.network, scenario.history, scenario.run
    step_s, load = network.timing.step_s, np.vstack([history.load, run.load])
    series = Series(run.start_s - len(history) * step_s, step_s, tuple(network.sites), load)
    return series, network.timezone, scenario.generated_traffic


def _in_slots(series: Series, zone: str, label: str) -> tuple[Array, Array]:
    """The means of the latest year's slots, and what local clocks show as each begins."""
    if series.row_s > LONGEST_ROW_S:
        raise InputError(
            f"{label} has a row every {series.row_s / 3600:g} hours, which hides the shape of a "
            f"day. Export a row every {LONGEST_ROW_S // 3600} hours or less."
        )
    # Slots follow the local clock, which may be 45 minutes off UTC's.
    ahead_s = float(clock_s(np.array([series.end_s]), zone)[0]) - series.end_s
    first = math.ceil((series.start_s + ahead_s) / SLOT_S)
    end = math.floor((series.end_s + ahead_s) / SLOT_S)
    most = min(MAX_DAYS * SLOTS, MAX_CELLS // len(series.names))
    times_s = np.arange(max(first, end - most), end) * SLOT_S - ahead_s
    return series.means(times_s, SLOT_S), clock_s(times_s, zone)


def _curves(slots: Array, clocks_s: Array, label: str) -> tuple[Array, str]:
    """What X-means sorts, a row each and scaled by its own peak, and what to call it."""
    day, of_day_s = np.divmod(clocks_s, DAY_S)
    slot = (of_day_s // SLOT_S).astype(np.int64)
    curves, kind = _mean_days(slots, slot), "sites' mean days"
    if len(curves) < FEW_SITES:
        days = [_mean_days(slots[day == one], slot[day == one]) for one in np.unique(day)]
        if sum(map(len, days)) > len(curves):
            curves, kind = np.vstack(days), "single days"
    if not len(curves):
        raise InputError(
            f"{label} has no site with traffic and a value for every half hour of the day. "
            "Give at least 24 hours of traffic."
        )
    return curves / curves.max(axis=1, keepdims=True), kind


def _mean_days(slots: Array, slot: np.ndarray) -> Array:
    """The mean day of each site that has traffic, and a value in every slot."""
    sums, counts = np.zeros((2, SLOTS, slots.shape[1]))
    np.add.at(sums, slot, np.nan_to_num(slots))
    np.add.at(counts, slot, ~np.isnan(slots))
    whole = counts.all(axis=0) & sums.any(axis=0)
    return np.asarray((sums[:, whole] / counts[:, whole]).T)
