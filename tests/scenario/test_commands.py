from datetime import UTC, datetime

import numpy as np
import pytest
from support import enaam, shared
from typer.testing import CliRunner

from enaam.cli.main import app
from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.scenario.loading.check import check_scenario
from enaam.scenario.loading.load import load_scenario
from enaam.scenario.starter.geography import zone_at
from enaam.scenario.starter.init import init_scenario


def own_files(project):
    return {name: [project.folder / f"{name}.csv"] for name in ("traffic", "sites")}


def test_three_downloads_simulate_without_editing(project):
    project.write("sites.csv", "id;lat;lon\n4159;45,46;9,19\n4556;45,462;9,19\n5161;45,464;9,19\n")
    traffic = shared("formats/traffic") / "ts_full_square_*.csv"
    solar = shared("formats/solar/tmy_45.000_8.000_2005_2023.csv")
    options = ("--traffic", traffic, "--sites", "sites.csv", "--solar", solar)
    done = enaam("init", "my net", *options, cwd=project.folder)
    assert "Next: enaam simulate 'my net/scenario.toml'" in done.stdout, done.stderr
    path = project.folder / "my net/scenario.toml"
    assert 'file = "../sites.csv"' in path.read_text()
    scenario = load_scenario(path)
    assert len(scenario.run) == 7 * 144 and len(scenario.history) >= 14 * 144
    assert scenario.run.start_s < datetime(2013, 12, 16, tzinfo=UTC).timestamp()
    assert 0.6 < scenario.run.load.max() < 1.1 and scenario.run.solar_w.max() > 300
    assert scenario.network.neighbours["4556"] == ("4159", "5161")
    done = enaam(
        "simulate", path, "--policy", "always-on", "--days", 1, "--out", path.parent / "run"
    )
    assert done.returncode == 0, done.stderr
    assert "sun of a typical year" in (path.parent / "run/summary.json").read_text()


def test_the_starter_loads_and_is_never_overwritten(tmp_path):
    path = init_scenario(tmp_path, {}).path
    assert np.allclose(load_scenario(path).run.load, load_scenario(None).run.load)
    assert load_scenario(path).generated_traffic
    path.unlink()
    (tmp_path / "sites.csv").write_text("mine")
    with pytest.raises(InputError, match=r"sites\.csv exists"):
        init_scenario(tmp_path, {})
    assert (tmp_path / "sites.csv").read_text() == "mine" and not path.exists()


def test_the_commented_keys_of_a_new_scenario_are_valid(project):
    path = init_scenario(project.folder, own_files(project), ["sites.clusters=1"]).path
    lines = path.read_text().splitlines()
    examples = [line for line in lines if line.startswith("# ") and line.split()[2:3] == ["="]]
    examples = [line for line in examples if not line.startswith("# file")]
    path.write_text("\n".join(line[2:] if line in examples else line for line in lines))
    assert len(examples) > 5 and not check_scenario(path).problems


def test_init_writes_nothing_until_a_key_settles_the_file(project):
    first = datetime(2024, 6, 3, tzinfo=UTC)
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t:%d/%m/%Y %R},1,1", first=first)
    with pytest.raises(InputError, match=r"(?s)traffic\.date_order.*--set"):
        init_scenario(project.folder / "new", own_files(project))
    assert not (project.folder / "new").exists()
    keys = ["traffic.date_order=day-first", "sites.range_m=12", "timezone=UTC"]
    scenario = load_scenario(init_scenario(project.folder / "new", own_files(project), keys).path)
    assert scenario.settings["start"] == "2024-06-05T00:00:00+00:00"
    assert scenario.network.neighbours["a"] == ()


def test_init_takes_a_start_that_is_only_a_date(project):
    path = init_scenario(
        project.folder, own_files(project), ["timezone=UTC", "start=2024-06-14"]
    ).path
    assert load_scenario(path).settings["start"] == "2024-06-14T00:00:00+00:00"


@pytest.mark.parametrize("key", ["sites=3", "traffic=percent", "solar=3"])
def test_init_refuses_one_value_for_a_whole_table(tmp_path, key):
    with pytest.raises(InputError, match="write it as in"):
        init_scenario(tmp_path, {}, [key])


def test_one_of_a_thing_is_said_in_the_singular(project):
    project.write("sites.csv", "site,lat,lon\na,45,9\n")
    project.table("traffic.csv", "time,a", lambda i, t: f"{t},1" if i != 5 else None)
    path = project.toml(days=1 / 24, sites={"clusters": 1})
    said = str(vars(check_scenario(path)))
    said += CliRunner().invoke(app, ["forecast", str(path), "--forecaster", "last"]).output
    for part in ("History: 1 day'", "1 step of", "1 missing value,", "network: 1 site,"):
        assert part in said
    assert "exceeds the 1 site." in project.refusal(sites={"clusters": 2})


def test_init_keeps_the_sites_that_both_files_have(project):
    project.write("sites.csv", "site,lat,lon\nA,-1.3,36.8\nother,-1.3,36.9\n")
    draft = init_scenario(project.folder, own_files(project))
    network = load_scenario(draft.path).network
    assert (list(network.sites), network.timezone) == (["A"], "Africa/Nairobi")


def test_init_without_a_site_list_says_that_positions_are_made_up(project):
    project.table("traffic.csv", 'time,=1+1,"x, y"', lambda i, t: f"{t},1,1")
    draft = init_scenario(project.folder / "new", {"traffic": [project.folder / "traffic.csv"]})
    assert "MADE-UP" in draft.path.read_text()
    assert "\n=" not in (project.folder / "new/sites.csv").read_text()
    assert [s.name for s in load_scenario(draft.path).network.sites.values()] == ["=1+1", "x, y"]


def test_check_says_what_it_understood(project):
    project.write("sites.csv", "site,lat,lon\na,45,9\nb,46,9\n")
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t:%F %R},1,1" if i != 5 else None)
    done = enaam("check", project.toml(timezone="Europe/Rome"))
    assert done.returncode == 0, done.stderr
    for part in (
        "times from 'time', read as Europe/Rome, each the start of 60 minutes",
        "the volume of each row, 2024-06-13T00:00:00+02:00 to 2024-06-16T00:00:00+02:00",
        "filled 2 missing values",
        "Clusters: 1",
        "without a neighbour, which cannot sleep: 'a', 'b'",
        "Check traffic.capacity_per_hour",
    ):
        assert part in done.stdout


def test_check_exits_with_2_and_lists_every_problem(project):
    done = enaam("check", project.toml(dayz=1, solar={"file": "sun.csv"}, equipment={"radoi": {}}))
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "3 problems" in done.stderr and "Did you mean 'days'?" in done.stderr


def test_init_takes_the_column_that_matches_the_traffic_as_the_id(project):
    project.write("sites.csv", "Site name;Square ID;lat;lon\nDuomo;b;45;9\nOld town;a;45;9\n")
    project.table("sun.csv", "time,a (kW),b (kW)", lambda i, t: f"{t},1,2")
    files = own_files(project) | {"solar": [project.folder / "sun.csv"]}
    scenario = load_scenario(init_scenario(project.folder, files).path)
    names = {site.id: site.name for site in scenario.network.sites.values()}
    assert names == {"b": "Duomo", "a": "Old town"}
    assert scenario.run.load[0, 0] < scenario.run.load[0, 1]
    assert list(scenario.run.solar_w[0]) == [2000, 1000]
    assert "not used" not in str(scenario.notices)


@pytest.mark.parametrize(
    ("words", "folder"),
    [
        ("--traffic a.csv b.csv", "."),
        ("--traffic a.csv b.csv new", "new"),
        ("--traffic a.csv b.csv old", "old"),
        ("new --traffic a.csv b.csv --sites sites.csv", "new"),
    ],
)
def test_init_takes_the_files_of_an_unquoted_pattern(project, monkeypatch, words, folder):
    monkeypatch.chdir(project.folder)
    (project.folder / "old").mkdir()
    if "sites.csv" not in words:
        (project.folder / "sites.csv").unlink()
    for name in "ab":
        project.table(f"{name}.csv", f"time,{name}", lambda i, t: f"{t},1")
    assert CliRunner().invoke(app, ["init", *words.split()]).exit_code == 0
    scenario = load_scenario(project.folder / folder / "scenario.toml")
    assert list(scenario.network.sites) == ["a", "b"]


def test_a_mistyped_traffic_file_does_not_become_the_folder(project, monkeypatch):
    monkeypatch.chdir(project.folder)
    done = CliRunner().invoke(app, ["init", "--traffic", "traffic.csv", "typo.csv"])
    assert "typo.csv" in str(done.exception) and not (project.folder / "typo.csv").exists()


def test_help_shows_no_python_types():
    assert "list[" not in CliRunner().invoke(app, ["init", "--help"]).output


def test_the_zone_is_that_of_the_border_and_not_of_the_nearest_city():
    places = {
        "Europe/Rome": (45.46, 9.19),
        "Europe/Madrid": (42.24, -8.72),
        "Asia/Kolkata": (28.61, 77.21),
        "Africa/Nairobi": (-0.09, 34.77),
    }
    assert [zone_at(Site("", *place)) for place in places.values()] == list(places)


@pytest.mark.parametrize(("night", "is_doubted"), [(100, False), (40, True)])
def test_a_night_is_compared_with_other_nights(project, night, is_doubted):
    def row(i, t):
        volume = 2000 if t.hour >= 6 else 100 if i < 24 else night
        return f"{t},{volume},{volume}"

    project.table("traffic.csv", "time,a,b", row)
    notices = str(project.load(days=0.25).notices)
    assert ("against the history" in notices) == ("-60%" in notices) == is_doubted


@pytest.mark.parametrize(("capacity_wh", "is_doubted"), [(10, True), (0, False), (2400, False)])
def test_a_battery_given_in_kwh_gets_a_notice(project, capacity_wh, is_doubted):
    notices = project.load(battery={"capacity_wh": capacity_wh}).notices
    assert ("Wh, not kWh" in str(notices)) == is_doubted


@pytest.mark.parametrize(
    ("heading", "table", "right"),
    [
        ("Day-ahead Price [EUR/MWh]", "solar", "prices"),
        ("Day-ahead Price [EUR/MWh]", "carbon", "prices"),
        ("Carbon Intensity gCO\u2082eq/kWh (LCA)", "prices", "carbon"),
    ],
)
def test_a_file_of_another_kind_is_told_where_it_belongs(project, heading, table, right):
    project.table("series.csv", f"time,{heading}", lambda i, t: f"{t},80")
    assert f"Give it as --{right}" in project.refusal(**{table: {"file": "series.csv"}})
    findings = check_scenario(project.toml(**{right: {"file": "series.csv"}}))
    assert not findings.problems and "mwh" not in str(findings.facts)
