"""Small scenarios on disk, with generated hourly traffic and sun, for what the plans should do."""

import csv
import math
from datetime import UTC, datetime, timedelta

import numpy as np

from enaam.lab.simulate import simulate
from enaam.lab.trial import Trial
from enaam.scenario.loading.load import load_scenario

MONDAY = datetime(2025, 5, 12, tzinfo=UTC)
HISTORY_DAYS = 14
SITES = ("a", "b", "c")


def daylight(hour):
    """The kW per kWp of a clear day, over the hour that begins `hour` after the start."""
    return 0.7 * max(math.sin((hour % 24 + 0.5 - 6) * math.pi / 12), 0.0)


def usual_load(hour):
    return 0.25 - 0.12 * math.cos((hour - 3) * math.pi / 12)


def write_hourly(path, heading, value, days, start=MONDAY):
    """A table with a row for each hour of the history and the run, and a day more."""
    hours = range(-24 * HISTORY_DAYS, 24 * (days + 1))
    rows = (f"{start + timedelta(hours=h):%Y-%m-%dT%H:%MZ},{value(h)}\n" for h in hours)
    path.write_text(f"time,{heading}\n{''.join(rows)}")


def write_case(folder, keys, sun=None, load=usual_load, days=2, start=MONDAY):
    """Three neighbours with half-hourly steps. `sun` and `load` take the hours from the start."""
    folder.mkdir(exist_ok=True)
    places = (f"{site},{51 + index / 1000},0\n" for index, site in enumerate(SITES))
    (folder / "sites.csv").write_text("site,lat,lon\n" + "".join(places))

    def volumes(hour):
        return ",".join(f"{4000 * size * load(hour):.0f}" for size in (0.9, 1, 1.1))

    write_hourly(folder / "traffic.csv", ",".join(SITES), volumes, days, start)
    text = f"start = {start:%Y-%m-%d}\ndays = {days}\nstep_minutes = 30\n"
    text += '[sites]\nfile = "sites.csv"\n[traffic]\nfile = "traffic.csv"\n'
    if sun:
        write_hourly(folder / "solar.csv", "kw_per_kwp", lambda h: f"{sun(h):.4f}", days, start)
        text += '[solar]\nfile = "solar.csv"\nunit = "kW/kWp"\n'
    (folder / "scenario.toml").write_text(text + keys)
    return folder / "scenario.toml"


def played(folder, keys, policy="enaam-plus", **case):
    """The totals of the policy and of the baseline, and the ledger's columns by step and site."""
    path = write_case(folder, keys, **case)
    summary = simulate(Trial(load_scenario(path), policy), folder / "out")
    with (folder / "out/steps.csv").open() as file:
        rows = list(csv.DictReader(file))
    ledger = {name: np.array([r[name] for r in rows]).reshape(-1, len(SITES)) for name in rows[0]}
    texts = "time", "site", "radio", "host", "vms"
    ledger = {
        name: cells if name in texts else cells.astype(float) for name, cells in ledger.items()
    }
    return summary["totals"], summary["baseline"], ledger
