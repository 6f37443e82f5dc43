"""Files as people save them."""

import gzip
import io
import random
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from enaam.model.errors import InputError
from enaam.scenario.readers import text as text_module

ROME = ZoneInfo("Europe/Rome")
CLEAN = np.array([[100.5 + i, 2 * i] for i in range(24, 48)]) / 4000
one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("export.csv", content)
    return buffer.getvalue()


@one_folder
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|."]),
    spelling=st.sampled_from(
        [
            *("%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d/%m/%y %H:%M:%S"),
            *("%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M", "%a %d %B %Y %H:%M GMT", "%Y%m%d%H%M"),
        ]
    ),
    title=st.sampled_from(["", "R\u00e9seau\n\n", "Exported{0}2024-07-01\nTime zone{0}UTC\n"]),
    footer=st.sampled_from(["", "\nTotal{0}1{0}2\n", "{0}{0}\nEnd of report\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    pack=st.sampled_from([bytes, gzip.compress, zipped]),
    is_long=st.booleans(),
    seed=st.integers(0, 3),
)
def test_any_way_of_saving_gives_the_same_loads(
    project, encoding, marks, spelling, title, footer, newline, pack, is_long, seed
):
    rows = []
    for i in range(72):
        time = (project.start + timedelta(hours=i - 24)).strftime(spelling)
        a, b = str(100.5 + i).replace(".", marks[1]), str(2 * i)
        rows += [[time, "a", a], [time, "b", b]] if is_long else [[time, a, b]]
    if seed:
        random.Random(seed).shuffle(rows)
    header = [" Date Time ", "SITE ID", "Volume (MB)"] if is_long else ["TIME ", " A", "b"]
    body = "".join(marks[0].join(row) + "\n" for row in [header, *rows])
    text = (title + body + footer).format(marks[0]).replace("\n", newline)
    project.write("traffic.csv", pack(text.encode(encoding)))
    assert np.allclose(project.load().run.load, CLEAN)


@one_folder
@given(st.lists(st.tuples(st.integers(0, 2500), st.binary(max_size=4)), min_size=1, max_size=4))
def test_a_damaged_file_loads_or_gets_a_message(project, damage):
    content = bytearray((project.folder / "traffic.csv").read_bytes())
    for place, new in damage:
        content[place : place + 2] = new
    project.write("damaged.csv", bytes(content))
    try:
        assert np.isfinite(project.load(traffic={"file": "damaged.csv"}).run.load).all()
    except InputError as error:
        assert "damaged.csv" in str(error)


@pytest.mark.parametrize(
    ("header", "time"),
    [
        ("ts", lambda t: f"{t.timestamp():.0f}"),
        ("when", lambda t: f"{t.timestamp() * 1000:.0f}"),
        ("time", lambda t: f"{t.timestamp() / 86400 + 25569:.6f}"),
        ("time", lambda t: (t + timedelta(seconds=t.hour % 3 - 1)).isoformat()),
        ("time (UTC+2)", lambda t: f"{t + timedelta(hours=2):%F %R}"),
        ("Date,Time", lambda t: f"{t:%F,%R}"),
        ("Date,Hour", lambda t: f"{t:%F},{t.hour + 1}"),
        ("End time", lambda t: f"{t + timedelta(hours=1):%F %R}"),
        ("End time,Start time", lambda t: f"{t + timedelta(hours=1):%F %R},{t:%F %R}"),
        ("Year,Month,Day,Hour", lambda t: f"{t:%Y,%m,%d,%H}"),
    ],
)
def test_other_ways_to_tell_the_time(project, header, time):
    project.table("traffic.csv", f"{header},a,b", lambda i, t: f"{time(t)},{100.5 + i},{2 * i}")
    assert np.allclose(project.load().run.load, CLEAN)


def test_a_workbook_gives_the_same_loads_and_a_stray_cell_is_refused(project):
    book = openpyxl.Workbook()
    for row in (["Traffic"], [], ["time", "a", "b"]):
        book.active.append(row)
    for i in range(72):
        book.active.append(
            [project.start.replace(tzinfo=None) + timedelta(hours=i - 24), 100.5 + i, 2 * i]
        )
    book.save(project.folder / "book.xlsx")
    assert np.allclose(project.load(traffic={"file": "book.xlsx"}).run.load, CLEAN)
    book.active["ZZ20000"] = "note"
    book.save(project.folder / "book.xlsx")
    assert "reaches ZZ20000" in project.refusal(traffic={"file": "book.xlsx"})


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("is_long", [False, True])
def test_local_times_cross_both_clock_changes(project, day, order, is_long):
    start = datetime.fromisoformat(day).replace(tzinfo=ROME).astimezone(UTC)
    times = [(start + timedelta(hours=i)).astimezone(ROME) for i in range(30)]
    row = "{0:%F %R},a,{1}\n{0:%F %R},b,{1}\n" if is_long else "{0:%F %R},{1},{1}\n"
    rows = [row.format(time, i) for i, time in enumerate(times)][::order]
    project.write("traffic.csv", "".join(["time,site,mb\n" if is_long else "time,a,b\n", *rows]))
    load = project.load(timezone="Europe/Rome", start=day).run.load * 4000
    assert np.allclose(load.T, np.arange(23 if "-03-" in day else 25))


def test_a_time_that_local_clocks_skip_names_the_key(project):
    first = datetime(2024, 3, 30, tzinfo=UTC)
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t:%F %R},1,1", first=first)
    message = project.refusal(timezone="Europe/Rome", start="2024-03-31")
    assert "line 28: '2024-03-31 02:00' does not exist" in message and "traffic.timezone" in message


def test_day_or_month_first_is_never_guessed(project):
    first = datetime(2024, 6, 3, tzinfo=UTC)
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t:%d/%m/%Y %R},{i},1", first=first)
    assert "traffic.date_order" in project.refusal(start="2024-06-04")
    scenario = project.load(start="2024-06-04", traffic={"date_order": "day-first"})
    assert scenario.run.load[0, 0] == 24 / 4000


def test_a_thousands_or_decimal_mark_is_never_guessed(project):
    project.table("traffic.csv", "time;a;b", lambda i, t: f"{t};1.200;7")
    assert "Set decimal" in project.refusal()
    assert project.load(traffic={"decimal": ","}).run.load[0, 0] == pytest.approx(0.3)


@pytest.mark.parametrize("in_one_file", [True, False])
@pytest.mark.parametrize(
    ("rule", "value"), [("sum", 50), ("mean", 25), ("max", 40), ("first", 40), ("last", 10)]
)
def test_a_repeat_with_another_value_needs_a_rule(project, in_one_file, rule, value):
    first = project.table("1.csv", "time,a,b", lambda i, t: f"{t},40,1").read_text()
    second = project.table("2.csv", "time,a,b", lambda i, t: f"{t},10,1").read_text()
    project.write("traffic.csv", first + second)
    files = {"file": "traffic.csv" if in_one_file else ["1.csv", "2.csv"]}
    assert "traffic.repeats" in project.refusal(traffic=files)
    load = project.load(traffic=files | {"repeats": rule}).run.load
    assert np.allclose(load[:, 0], value / 4000)


def test_an_exact_repeat_is_dropped(project):
    project.write("traffic.csv", (project.folder / "traffic.csv").read_text() * 2)
    scenario = project.load()
    assert np.allclose(scenario.run.load, CLEAN) and "72 repeated rows" in str(scenario.notices)


def test_files_may_split_the_days(project):
    header, *rows = (project.folder / "traffic.csv").read_text().splitlines(keepends=True)
    project.write("part [1].csv", "".join([header, *rows[30:]]))
    project.write("part [2].csv", "".join([header, *rows[:30]]))
    assert np.allclose(project.load(traffic={"file": "part [*"}).run.load, CLEAN)


def test_short_gaps_are_filled_from_the_past_and_long_ones_never(project):
    def without(*hours):
        project.table("traffic.csv", "time,a,b", lambda i, t: f"{t},{'' if i in hours else i},1")

    without(3, 4, 23)
    scenario = project.load()
    assert np.isnan(scenario.history.load[3:5, 0]).all()
    assert scenario.history.load[23, 0] == 22 / 4000
    assert "filled 1 missing" in str(scenario.notices) and "lacks 2 values" in str(scenario.notices)
    without(30, 31)
    assert "gap for 'a' at 2024-06-14T06:00:00+00:00" in project.refusal()


@pytest.mark.parametrize(
    ("header", "cell", "load"),
    [
        ("PRB usage (%)", "40", 0.4),
        ("x", "40%", 0.4),
        ("load", "0.4", 0.4),
        ("load", "40", 0.4),
        ("Downlink (Mbps)", "400", 0.1),
        ("download_bytes", "1500000000", 750_000),
    ],
)
def test_the_header_gives_the_unit(project, header, cell, load):
    def row(i, t):
        return "\n".join(f"{t:%F %H}:{m},{site},{cell}" for m in ("00", "30") for site in "ab")

    project.table("traffic.csv", f"time,site,{header}", row)
    assert np.allclose(project.load().run.load, load)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("2024-06-14 06:00,-1,1", "'a' has -1 at 2024-06-14T06:00"),
        ("2024-06-14 06:00,inf,1", "line 32 has an infinite"),
        ("2024-06-14 06:00,1,5,1,5", "line 32: it has more cells"),
        ("2024-06-14 06:25,1,1", "line 32: '2024-06-14 06:25' falls between"),
        ("2024-06-31 06:00,1,1", "line 32: '2024-06-31 06:00' is not a date"),
        (",1,1", "line 32: '' is not a time"),
    ],
)
def test_a_wrong_row_is_refused_with_its_place(project, line, message):
    project.table("traffic.csv", "time,a,b", lambda i, t: line if i == 30 else f"{t},1,1")
    assert message in project.refusal()


def test_sizes_are_limited(project):
    with project.write("huge.csv", "").open("wb") as file:
        file.truncate(text_module.MAX_FILE_BYTES + 1)
    assert "limit of 2,000 MB" in project.refusal(traffic={"file": "huge.csv"})
    packed = project.write("packed.gz", gzip.compress(b"a,b\n" * 500_000))
    with pytest.raises(InputError, match="limit of 1 MB"):
        text_module.read_text(packed, 1_000_000)
    project.write("cut.gz", packed.read_bytes()[:200])
    assert "cannot be unpacked" in project.refusal(traffic={"file": "cut.gz"})
    rows = [f"2024-06-14 00:0{m},1,1\n" for m in range(5)] + ["1902-01-01 00:00,1,1\n"]
    project.write("traffic.csv", "".join(["time,a,b\n", *rows]))
    assert "stray date" in project.refusal()
