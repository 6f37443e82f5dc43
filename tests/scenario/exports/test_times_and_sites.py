"""Which time and which site a row of an export is for, and the advice when that is unclear."""

import re
import tomllib
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from enaam.model.errors import InputError
from enaam.scenario.loading.load import load_scenario
from enaam.scenario.starter.init import init_scenario

DAY = np.arange(24)


def busy(hour):
    return 100 + 7 * (hour % 24) + 20 * (hour % 2)


def volumes(project, **keys):
    return project.load(**keys).run.load.T * 4000


def advised(message):
    """The keys that a message offers as `table.key = value`, or as `table.key to "value"`."""
    found = re.findall(r'\w+\.(where|repeats) (?:=|to) ("[^"]*")', message)
    return tomllib.loads("\n".join(f"{key} = {value}" for key, value in found))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Cell ID,NodeB", "{cell},{site}"),
        ("Cell ID,Whatever", "{cell},{site}"),
        ("Object Name", '"{site}/Cell:Local Cell ID={cell}"'),
        ("DN", '"SubNetwork=N,MeContext={site},EUtranCellFDD={cell}"'),
        ("Cell Name", "{site}_L{cell}"),
        ("EUtranCellFDD", "{site}0{cell}"),
    ],
)
def test_the_site_list_settles_the_column_and_the_advice_adds_up_its_cells(project, header, row):
    project.write("sites.csv", "site,lat,lon\nHill,45,9\nOld Mill,45.002,9\n")
    cells = [(s, c) for s in ("Hill", "Old Mill", "Other") for c in (1, 2)]

    def rows(i, t):
        return "\n".join(f"{t},{row.format(site=s, cell=c)},{busy(i) * c}" for s, c in cells)

    project.table("traffic.csv", f"time,{header},Volume", rows)
    if header == "EUtranCellFDD":
        project.write("sites.csv", "site,lat,lon\nHill,45,9\n")
    keys = advised(project.refusal())
    assert keys == {"repeats": "sum"}
    assert np.allclose(volumes(project, traffic=keys), 3 * busy(DAY))
    files = {name: [project.folder / f"{name}.csv"] for name in ("traffic", "sites")}
    made = init_scenario(project.folder / "new", files, ["traffic.repeats=sum"])
    assert next(iter(load_scenario(made.path).network.sites)) == "Hill"


@pytest.mark.parametrize(("header", "sites"), [("eNodeB Name", ["Hill", "Dale"]), ("Zq", None)])
def test_with_no_list_a_cell_number_is_never_a_site(project, header, sites):
    def rows(i, t):
        return "\n".join(f"{t},{c},{s},{busy(i)}" for s in ("Hill", "Dale") for c in (1, 2))

    files = {"traffic": [project.table("t.csv", f"time,Cell ID,{header},Volume", rows)]}
    if not sites:
        with pytest.raises(InputError, match=r"traffic\.site_column to one of 'Zq'"):
            init_scenario(project.folder / "new", files, ["traffic.repeats=sum"])
        return
    made = init_scenario(project.folder / "new", files, ["traffic.repeats=sum"])
    assert list(load_scenario(made.path).network.sites) == sites


def test_with_no_list_files_of_measurements_are_named_for_their_sites(project):
    names = "Hill_2024-06.csv", "Dale_2024-06.csv"
    row = lambda i, t: f"{t},{busy(i)},1,1"  # noqa: E731
    files = {"traffic": [project.table(name, "time,down,up,users", row) for name in names]}
    with pytest.raises(InputError, match=r"Set traffic\.column"):
        init_scenario(project.folder / "new", files)
    made = load_scenario(init_scenario(project.folder / "new", files, ["traffic.column=down"]).path)
    assert list(made.network.sites) == ["Hill", "Dale"]
    assert np.corrcoef(made.run.load[::6, 1], busy(DAY))[0, 1] == pytest.approx(1)


@pytest.mark.parametrize("table", ["traffic", "prices"])
def test_rows_of_different_things_are_picked_and_never_merged(project, table):
    def rows(i, t):
        return "\n".join(f"{t},a,{kind},{busy(i) + n}" for n, kind in enumerate(("X 1", "Y")))

    project.table("two.csv", "time,site,Area,value", rows)
    keys = {"file": "two.csv", "unit": "volume" if table == "traffic" else "per_mwh"}
    message = project.refusal(sites={"only": ["a"]}, **{table: keys})
    assert advised(message) == {"where": "Area=X 1"}
    scenario = project.load(sites={"only": ["a"]}, **{table: keys | advised(message)})
    price = scenario.tariff.price_per_kwh.actual(scenario.run.start_s + 3600.0 * DAY)
    assert np.allclose(
        scenario.run.load[:, 0] * 4000 if table == "traffic" else 1000 * price, busy(DAY)
    )
    assert "one of 'X 1', 'Y'" in project.refusal(**{table: keys | {"where": "Area=Z"}})


def test_a_date_with_no_hour_is_not_told_to_merge_and_merging_is_doubted(project):
    project.table("traffic.csv", "date,a,b", lambda i, t: f"{t:%F},{busy(i)},1")
    assert "no time of day" in (message := project.refusal()) and "repeats" not in message
    assert "the same at every hour" in str(project.load(traffic={"repeats": "sum"}).notices)


@pytest.mark.parametrize(
    ("header", "time", "minutes"),
    [
        (
            "SettlementDate,SettlementPeriod",
            lambda t: f"{t:%F},{2 * t.hour + t.minute // 30 + 1}",
            30,
        ),
        (
            "Data,Ora,Periodo",
            lambda t: f"{t:%Y%m%d},{t.hour + 1},{4 * t.hour + t.minute // 15 + 1}",
            15,
        ),
        ("DATE_ID,HOUR_ID,MIN_ID", lambda t: f"{t:%F},{t.hour},{t.minute}", 15),
        ("A\u00f1o,Mes,D\u00eda,Hora,Minuto", lambda t: f"{t:%Y,%m,%d,%H,%M}", 30),
        ("YYYY,MM,DD,hh,mm", lambda t: f"{t:%Y,%m,%d,%H,%M}", 30),
        ("Year,Month,Day,Time", lambda t: f"{t:%Y,%m,%d,%R}", 30),
        ("Date,Heure", lambda t: f"{t:%d/%m/%Y,%Hh%M}", 30),
        ("Date,Time", lambda t: f"{t:%F,%H%M}", 15),
        ("Datum,bis,von", lambda t: f"{t:%d.%m.%Y},{t + timedelta(minutes=15):%R},{t:%R}", 15),
        ("time,month,day,hour", lambda t: f"{t:%F %R},{t.month},{t.weekday()},{t.hour}", 30),
        ("_start,_stop,_time", lambda t: f"2024-06-01T00:00Z,2024-07-01T00:00Z,{t:%FT%RZ}", 30),
        ("Time [GMT+05:30]", lambda t: f"{t + timedelta(hours=5.5):%F %R}", 30),
        ("time", lambda t: f"{t + timedelta(hours=3):%F %R} EAT", 30),
        ("Time zone: UTC-4\ntime", lambda t: f"{t - timedelta(hours=4):%F %R}", 30),
        ("All times are in Asia/Tokyo\ntime", lambda t: f"{t + timedelta(hours=9):%F %R}", 30),
    ],
)
def test_parts_of_an_hour_and_stated_zones(project, header, time, minutes):
    def rows(i, t):
        starts = (t + timedelta(minutes=m) for m in range(0, 60, minutes))
        return "\n".join(f"{time(at)},{busy(i) + at.minute},1" for at in starts)

    project.table("traffic.csv", f"{header},a,b", rows)
    expected = sum(busy(DAY) + m for m in range(0, 60, minutes))
    assert np.allclose(volumes(project)[0], expected)


@pytest.mark.parametrize("keys", [{}, {"timezone": "UTC"}])
def test_hours_that_a_market_numbers_follow_its_short_day(project, keys):
    days = {29: 24, 30: 23, 31: 24}
    rows = [f"2025-03-{day};{n};{n};1" for day, hours in days.items() for n in range(1, hours + 1)]
    project.write("traffic.csv", "\n".join(["Data;Ora;a;b", *rows]))
    found = volumes(project, timezone="Europe/Rome", start="2025-03-30", days=2, traffic=keys)
    assert np.allclose(found[0], [*range(1, 24), *range(1, 25)])


def test_the_zone_that_is_offered_for_a_clock_without_summer_time_is_its_own(project):
    first = datetime(2024, 3, 30, tzinfo=UTC)
    row = lambda i, t: f"{t + timedelta(hours=1):%F %R},{i},1"  # noqa: E731
    project.table("traffic.csv", "time,a,b", row, first=first)
    keys = {"timezone": "Europe/Rome", "start": first + timedelta(1)}
    zone = re.search(r'"(Etc/.*?)"', project.refusal(**keys))[1]
    assert np.allclose(volumes(project, **keys, traffic={"timezone": zone})[0, :23], 24 + DAY[:23])


def test_dotted_dates_that_only_run_on_with_the_month_first_are_a_question(project):
    first = datetime(2024, 6, 3, tzinfo=UTC)
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t:%m.%d.%Y %R},{i},1", first=first)
    assert "traffic.date_order" in project.refusal(start="2024-06-04")
    found = volumes(project, start="2024-06-04", traffic={"date_order": "month-first"})
    assert np.allclose(found[0], 24 + DAY)


@pytest.mark.parametrize("files", [["1.csv", "2.csv"], ["both.csv"]])
@pytest.mark.parametrize("header", ["time", "End time"])
def test_hourly_volumes_and_those_of_quarter_hours_go_together(project, files, header):
    def rows(minutes):
        def row(i, t):
            late = minutes * (header != "time")
            stamps = (t + timedelta(minutes=m + late) for m in range(0, 60, minutes))
            return "\n".join(f"{at},{busy(t.hour) * minutes / 60},{minutes}" for at in stamps)

        return row

    one = project.table("1.csv", f"{header},a,b", rows(60), 36)
    two = project.table("2.csv", f"{header},a,b", rows(15), 36, project.start + timedelta(0.5))
    project.write("both.csv", one.read_text() + two.read_text())
    assert np.allclose(volumes(project, traffic={"file": files}), [busy(DAY), [60] * 24])


@pytest.mark.parametrize("across", ["times", "clocks", "numbers"])
def test_times_may_run_across(project, across):
    days = [project.start + timedelta(day - 1) for day in range(3)]
    values = ",".join(map(str, busy(DAY)))
    if across == "times":
        header = ",".join(f"{day + timedelta(hours=h):%F %R}" for day in days for h in range(24))
        lines = [f"Site,{header},Total", *(f"{s},{values},{values},{values},9" for s in "ab")]
    else:
        header = ",".join(f"{h:02}:00" if across == "clocks" else f"H{h + 1}" for h in range(24))
        lines = [f"Site,Date,{header}", *(f"{s},{d:%F},{values}" for s in "ab" for d in days)]
    project.write("traffic.csv", "\n".join(lines))
    assert np.allclose(volumes(project), busy(DAY))


def test_a_header_of_several_rows_with_merged_cells(project):
    header = ",a,,b,\nTime,DL,UL,DL,UL\n,GB,GB,MB,MB"
    project.table("traffic.csv", header, lambda i, t: f"{t},{busy(i)},1,{1000 * busy(i)},2")
    assert "Set traffic.column" in project.refusal()
    assert np.allclose(volumes(project, traffic={"column": "DL"}), busy(DAY))


@pytest.mark.parametrize(
    ("form", "keys", "cell"),
    [("0.0%", {}, 0.25), ("0%", {"unit": "share"}, 0.25), ('0"%"', {}, 25)],
)
def test_cells_formatted_as_percent(project, form, keys, cell):
    book = openpyxl.Workbook()
    book.active.append(["time", "a (%)", "b (%)"])
    for hour in range(72):
        book.active.append([f"{project.start + timedelta(hours=hour - 24)}", cell, cell])
        for column in "BC":
            book.active[f"{column}{hour + 2}"].number_format = form
    book.save(project.folder / "book.xlsx")
    assert np.allclose(project.load(traffic={"file": "book.xlsx", **keys}).run.load, 0.25)


def test_units_in_cells_share_one_scale_and_an_unknown_unit_is_a_question(project):
    row = lambda i, t: f"{t},{'1.2 Gb/s' if i % 2 else '800 Mb/s'},500 kb/s"  # noqa: E731
    project.table("traffic.csv", "time,a,b", row)
    assert np.allclose(volumes(project)[:, :2], [[800, 1200], [0.5, 0.5]])
    project.table("traffic.csv", "time,site,DL (mE/TTI)", lambda i, t: f"{t},a,1\n{t},b,1")
    assert "'mE/TTI' is not understood. Set traffic.unit" in project.refusal()


def test_parquet_as_pandas_writes_it(project):
    times = pd.date_range("2024-06-13 02:00", periods=72, freq="h", tz="Europe/Rome")
    path = project.folder / "traffic.parquet"
    pd.DataFrame({"a": busy(np.arange(72)), "b": 0.5}, times).to_parquet(path)
    assert np.allclose(volumes(project, traffic={"file": path.name}), [busy(DAY), [0.5] * 24])
    path.write_bytes(path.read_bytes()[:300])
    assert "cannot be read as Parquet" in project.refusal(traffic={"file": path.name})


def test_a_counter_survives_a_restart_and_a_ramp_is_only_doubted(project):
    totals = 9000 + np.cumsum([0, *busy(np.arange(71))])
    totals[30:] -= totals[29]
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t},{totals[i]},{totals[i]}")
    assert np.allclose(volumes(project), busy(DAY))
    assert np.allclose(volumes(project, traffic={"counter": False}), totals[24:48])
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t},{5 * i},{5 * i}")
    assert "set traffic.counter = true" in str(project.load().notices)
    assert np.allclose(volumes(project, traffic={"counter": True}), 5)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "time,site,Value,Unit",
            lambda t, v: f"{t},a," + (f"{v / 1000},GB" if v > 200 else f"{v},MB"),
        ),
        ("time,Time zone,site,MB", lambda t, v: f"{t + timedelta(hours=3):%F %R},EAT,a,{v}"),
        (
            "time,TZ,site,MB",
            lambda t, v: (
                f"{t + timedelta(hours=t.day % 2):%F %R},{'CET' if t.day % 2 else 'UTC'},a,{v}"
            ),
        ),
        (
            "Times are Eastern Standard Time\ntime,site,MB",
            lambda t, v: f"{t - timedelta(hours=5):%F %R},a,{v}",
        ),
        ("host,clock,value", lambda t, v: f"a(700),{t.timestamp():.0f},{v}"),
        ("time,site,Cell,MB", lambda t, v: f"{t},a,1,{v / 2}\n{t},a,2,{v / 2}\n{t},a,Total,{v}"),
        ("time,site,Cell,MB", lambda t, v: f"{t},a,1,{v - 1}\n{t},a,2,1\n{t},a,2,1"),
        ("time,Cell,MB", lambda t, v: f"{t},a_L1,{v}\n{t},a_North_L1,50"),
        ("time,a_L1,a_L2,other", lambda t, v: f"{t},{v - 1},1,7"),
        (
            "Date,Hour,Interval,site,MB",
            lambda t, v: "\n".join(f"{t:%F},{t.hour + 1},{n},a,{v / 4}" for n in (1, 2, 3, 4)),
        ),
        (
            "Fecha,Periodo,site,MB",
            lambda t, v: "\n".join(f"{t:%F},H{t.hour + 1}Q{n},a,{v / 4}" for n in (1, 2, 3, 4)),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_adding_up_gives_the_sites_own_traffic_and_no_more(project, header, row):
    project.table("traffic.csv", header, lambda i, t: row(t, busy(i)))
    found = volumes(project, sites={"only": ["a"]}, traffic={"repeats": "sum"})
    assert np.allclose(found, busy(DAY))


def test_exports_that_overlap_are_not_added_up(project):
    row = lambda i, t: f"{t},{busy(t.hour)},1"  # noqa: E731
    project.table("1.csv", "time,a,b", row, 40)
    project.table("2.csv", "time,a,b", row, 48, project.start)
    found = volumes(project, traffic={"file": ["1.csv", "2.csv"], "repeats": "sum"})
    assert np.allclose(found[0], busy(DAY))


def test_a_day_of_hours_before_days_of_quarter_hours(project):
    days = {13: 24, 14: 24, 15: 96}
    rows = [
        f"2024-06-{day},{n + 1},{96 // most},{96 // most}"
        for day, most in days.items()
        for n in range(most)
    ]
    project.write("traffic.csv", "\n".join(["Date,Period,a,b", *rows]))
    assert np.allclose(volumes(project, days=2)[0], 4)


def test_a_counter_of_32_bits_overflows(project):
    totals = np.cumsum([0, *busy(np.arange(71))]) * 4_000_000 % 2**32
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t},{totals[i]},{totals[i]}")
    assert np.allclose(volumes(project), 4e6 * busy(DAY))


def test_with_no_list_a_total_is_no_site_and_files_of_cells_are_masts(project):
    wide = project.table("wide.csv", "time,Hill,Dale,Grand Total", lambda i, t: f"{t},1,2,3")
    row = lambda i, t: f"{t},1,{busy(i)}\n{t},2,5"  # noqa: E731
    own = [project.table(f"{name}.csv", "time,Cell ID,DL volume", row) for name in ("Hill", "Dale")]
    for folder, paths in (("one", [wide]), ("two", own)):
        made = init_scenario(project.folder / folder, {"traffic": paths}, ["traffic.repeats=sum"])
        assert list(load_scenario(made.path).network.sites) == ["Hill", "Dale"]


@pytest.mark.parametrize("listed", [range(1, 100), [90]])
def test_a_site_far_down_is_found_and_a_country_code_is_no_site(project, monkeypatch, listed):
    monkeypatch.setattr("enaam.scenario.readers.site_names._ROWS_SEARCHED", 1600)
    times_ms = [int(1000 * project.start.timestamp()) + 3_600_000 * hour for hour in range(24)]
    rows = (f"{s}\t{t}\t{c}\t\t\t\t\t0.5" for s in (1, 90) for t in times_ms for c in range(1, 81))
    project.write("traffic.csv", "\n".join(rows))
    project.write("sites.csv", "site,lat,lon\n" + "".join(f"{site},45,9\n" for site in listed))
    files = {name: [project.folder / f"{name}.csv"] for name in ("traffic", "sites")}
    made = load_scenario(init_scenario(project.folder / "new", files, ["timezone=UTC"]).path)
    assert list(made.network.sites) == [site for site in ("1", "90") if int(site) in listed]
