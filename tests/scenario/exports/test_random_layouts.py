"""One known series, written in random layouts, reads back the same."""

import csv
import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

ROME = ZoneInfo("Europe/Rome")
HOURS = 96
# Both of the year's clock changes, and days without one.
FIRST_DAYS = [datetime(2025, *day, tzinfo=ROME) for day in ((3, 28), (10, 24), (6, 12))]
CLOCKS = {
    "Time": lambda t, n: [f"{t:%F %R}"],
    "Start time": lambda t, n: [f"{t:%d.%m.%Y %R}"],
    "PERIOD_START": lambda t, n: [f"{t:%m.%d.%Y %T}"],
    "HourUTC": lambda t, n: [f"{t.astimezone(UTC):%F %R}"],
    "Time (Asia/Tokyo)": lambda t, n: [f"{t.astimezone(ZoneInfo('Asia/Tokyo')):%F %R}"],
    "Result time": lambda t, n: [f"{t:%F %R}" + " DST" * bool(t.dst())],
    "EndTime": lambda t, n: [(t.astimezone(UTC) + timedelta(hours=1)).isoformat()],
    "Data,Ora": lambda t, n: [f"{t:%d/%m/%Y}", n + 1],
    "Datum,Stunde,Minute": lambda t, n: [f"{t:%d.%m.%Y}", t.hour, 0],
    "DATE_ID,HOUR_ID": lambda t, n: [f"{t:%Y%m%d}", t.hour],
    "Fecha,Xq": lambda t, n: [f"{t:%F}", n + 1],
    "Date,Hours": lambda t, n: [f"{t:%F}", f"{t.hour:02} - {t.hour + 1:02}"],
    "Jahr,Monat,Tag,Stunde": lambda t, n: [t.year, t.month, t.day, t.hour],
    "YEAR,DOY,HR": lambda t, n: [t.year, f"{t:%j}", t.hour],
    "timestamp,hour": lambda t, n: [f"{t:%F %T}", t.hour],
}
one_folder = settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
layouts = {
    "first": st.sampled_from(FIRST_DAYS),
    "clock": st.sampled_from(sorted(CLOCKS)),
    "container": st.sampled_from([",", ";", "\t", "xlsx", "parquet"]),
    "place": st.sampled_from(["heading", "row", "cell"]),
}


def times(first, clock):
    """The cells that tell each hour, which some count from the day's first."""
    for hour in range(HOURS):
        time = (first.astimezone(UTC) + timedelta(hours=hour)).astimezone(ROME)
        midnight = time.replace(hour=0, fold=0)
        yield CLOCKS[clock](time, round((time.timestamp() - midnight.timestamp()) / 3600))


def with_unit(header, rows, values, unit, place):
    """A table whose last `values` columns have their unit in the heading, a row or each cell."""
    names = header[-values:]
    if place == "heading":
        return [header[:-values] + [f"{name} [{unit}]" for name in names], *rows]
    if place == "row":
        return [header, [""] * (len(header) - values) + [unit] * values, *rows]
    return [header, *(row[:-values] + [f"{v} {unit}" for v in row[-values:]] for row in rows)]


def save(path, rows, container):
    if container == "parquet":
        pd.DataFrame([map(str, row) for row in rows[1:]], columns=rows[0]).to_parquet(path)
    elif container == "xlsx":
        book = openpyxl.Workbook()
        for row in [["Report"], *rows]:
            book.active.append(row)
        book.save(path)
    else:
        csv.writer(text := io.StringIO(), delimiter=container).writerows(rows)
        path.write_text(text.getvalue())


def load(project, first, **keys):
    start = first + timedelta(1)
    hours = slice(24, round(((start + timedelta(2)).timestamp() - first.timestamp()) / 3600))
    return project.load(timezone="Europe/Rome", start=start, days=2, **keys), hours


@one_folder
@given(**layouts, sites=st.sampled_from(["wide", "long", "objects", "files"]), counts=st.booleans())
def test_traffic(project, first, clock, container, place, sites, counts):
    volume = np.random.default_rng(1).integers(100, 900, (HOURS, 2))
    written = volume
    if counts:  # A counter is read at its stamp, which for one clock is the hour's end.
        written = 10**6 + volume.cumsum(axis=0) - volume * (clock != "EndTime")
    rows, header = [*zip(times(first, clock), written.tolist(), strict=True)], clock.split(",")
    if sites == "wide":
        tables = {"t": ([*header, "a", "b"], [t + v for t, v in rows], 2)}
    elif sites == "files":
        own = {n: [[*t, v[at]] for t, v in rows] for at, n in enumerate(("kpi_a", "kpi_b"))}
        tables = {name: ([*header, "DL volume"], each, 1) for name, each in own.items()}
    else:
        name = "{}" if sites == "long" else "SubNetwork=1,ManagedElement={},Cell=2"
        long = [[*t, 1, name.format(s), v[at]] for t, v in rows for at, s in enumerate("ab")]
        tables = {"t": ([*header, "Cell ID", "Source", "DL volume"], long, 1)}
    for name, table in tables.items():
        save(project.folder / name, with_unit(*table, "MB", place), container)
    scenario, hours = load(project, first, traffic={"file": [*tables], "capacity_per_hour": 1})
    assert np.allclose(scenario.run.load, volume[hours])


@one_folder
@given(
    **layouts,
    unit=st.sampled_from([("W", 1), ("kW", 1e3), ("MW", 1e6), ("Wh", 1), ("kWh", 1e3)]),
    habit=st.sampled_from(["plain", "no nights", "blank nights", "lifetime", "daily"]),
)
def test_sun(project, first, clock, container, place, unit, habit):
    utc_h = (first.astimezone(UTC).hour + np.arange(HOURS)) % 24
    clouds = np.random.default_rng(2).uniform(0.5, 1, HOURS)
    watts = (np.maximum(np.cos((utc_h - 11) / 14 * np.pi) - 0.3, 0) * 2000 * clouds).round()
    written = watts
    if "h" in unit[0] and habit in ("lifetime", "daily"):
        written = watts.cumsum() - watts * (clock != "EndTime")
        at_night = np.maximum.accumulate(np.where(utc_h == 0, written, 0))
        written = written + 5e6 if habit == "lifetime" else written - at_night
    rows = [[*t, v / unit[1]] for t, v in zip(times(first, clock), written, strict=True)]
    # A day's hours cannot be counted through a clock change if some are left out.
    if habit == "no nights" and clock not in ("Data,Ora", "Fecha,Xq"):
        rows = [row for row in rows if row[-1]]
    table = with_unit([*clock.split(","), "PV"], rows, 1, unit[0], place)
    if habit == "blank nights":
        table = [[*row[:-1], "" if row[-1] in (0, f"0.0 {unit[0]}") else row[-1]] for row in table]
    save(project.folder / "sun", table, container)
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t},1,1", HOURS, first.astimezone(UTC))
    scenario, hours = load(project, first, solar={"file": "sun", "peak_kw": 2})
    assert np.allclose(scenario.run.solar_w[:, 0], watts[hours] / 2, atol=1e-3)


@one_folder
@given(**layouts, unit=st.sampled_from([("EUR/MWh", 1e3), ("ct/kWh", 100), ("EUR/kWh", 1)]))
def test_prices(project, first, clock, container, place, unit):
    price = np.random.default_rng(3).integers(-20, 400, HOURS) / 1000
    rows = [[*t, round(v * unit[1], 6)] for t, v in zip(times(first, clock), price, strict=True)]
    table = with_unit([*clock.split(","), "Price"], rows, 1, unit[0], place)
    save(project.folder / "prices", table, container)
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t},1,1", HOURS, first.astimezone(UTC))
    scenario, hours = load(project, first, prices={"file": "prices"})
    times_s = first.timestamp() + 3600 * np.arange(HOURS)
    assert np.allclose(scenario.tariff.price_per_kwh.actual(times_s[hours]), price[hours])
