"""What users made with the release opens whole, and today's files still hold what those did."""

import csv
import json
import os
import runpy
import tomllib
from importlib.util import find_spec
from unittest.mock import Mock

import pytest
import support
from compat.releases import FROZEN, PROGRAMS, frozen, lacking, seconds, thawed
from compat.surface import data_of, rows_of, series_of, shape_of
from typer.testing import CliRunner

import enaam
from enaam.cli.main import app
from enaam.lab.studies.paper import compare, experiments

SCENARIO = FROZEN / "scenario/scenario.toml"
SITES = ("s01", "s02", "s03")
RUNS = ["run", "comparison/always-on", "comparison/enaam", "comparison/clairvoyant"]


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def has_the_columns_of(old, new):
    return list(rows(new)[0])[: len(rows(old)[0])] == list(rows(old)[0])


def find_all_but_torch(name, package=None):
    return None if name == "torch" else find_spec(name, package)


@pytest.fixture
def command(monkeypatch):
    """The command in this process, which has loaded the libraries already."""

    def run(*words):
        done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
        assert done.exit_code == 0, done.output

    monkeypatch.setattr("signal.signal", Mock())  # Ctrl-C stays pytest's.
    return run


def test_a_scenario_from_init_keeps_its_settings_sites_and_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noting = runpy.run_path(str(PROGRAMS / "fixed.py"))["Noting"]
    scenario = enaam.load_scenario(SCENARIO)
    assert any("generated" in notice for notice in scenario.notices)
    result = enaam.simulate(scenario, enaam.Policy, forecaster=noting)

    written = tomllib.loads(SCENARIO.read_text())
    written["start"] = written["start"].isoformat()
    written["tariff"]["carbon_g_per_kwh"] = {"00:00": 300}
    for table in ("traffic", "solar"):
        written[table]["file"] = [written[table]["file"]]
    assert lacking(written, result.summary["settings"]) == []
    assert lacking(frozen("run/summary.json")["sites"], result.summary["sites"]) == []

    traffic, sun = (rows(SCENARIO.with_name(name)) for name in ("traffic.csv", "solar.csv"))
    expected = {
        "load": [[float(row[site]) * 6 / 4000 for site in SITES] for row in traffic],
        "solar": [[float(row["sun"]) * peak_w for peak_w in (500, 1000, 1500)] for row in sun],
    }
    for quantity, table in expected.items():
        lines = (tmp_path / f"{quantity}.journal").read_text().splitlines()
        given = {each["time_s"]: each["values"] for each in map(json.loads, lines)}
        # Two days and nine hours of history, and all but the last step of the run.
        for row, values in zip(traffic[: 342 + 17], table, strict=False):
            seen = given[seconds(row["time"])]
            error = {"load": 1e-4, "solar": 0.06}[quantity]
            assert [seen[site] for site in SITES] == pytest.approx(values, abs=error), row["time"]


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """The frozen run's scenario and faults, played today."""
    out = tmp_path_factory.mktemp("replayed")
    faults = ("--faults", FROZEN / "faults.toml", "--standby")
    done = support.enaam("simulate", SCENARIO, *faults, "--out", out)
    assert done.returncode == 0, done.stderr
    return out


def test_a_fault_file_of_every_kind_is_read_whole_and_takes_effect(replayed):
    result, written = enaam.read_run(replayed), tomllib.loads((FROZEN / "faults.toml").read_text())
    assert lacking(written["fault"], result.summary["faults"]) == []
    down = result.steps.query("radio == 'down'")
    assert [f"{row.site} {row.time:%H:%M}" for row in down.itertuples()] == [
        "s03 11:00",
        "s03 11:10",
    ]


@pytest.mark.parametrize("name", ["steps.csv", "network.csv"])
def test_a_new_ledger_begins_with_the_columns_of_the_release(replayed, name):
    assert has_the_columns_of(FROZEN / "run" / name, replayed / name)
    old, new = rows(FROZEN / "run" / name), rows(replayed / name)
    assert [row["time"] for row in new] == [row["time"] for row in old]


def test_a_new_summary_has_every_key_of_the_release(replayed):
    old = frozen("comparison/enaam/summary.json") | {"faults": frozen("run/summary.json")["faults"]}
    new = json.loads((replayed / "summary.json").read_text())
    assert new["format_version"] == 1
    assert lacking(shape_of(old), shape_of(new)) == []


@pytest.mark.parametrize("name", RUNS)
def test_a_run_is_read_back_value_for_value(name):
    result, summary = enaam.read_run(FROZEN / name), frozen(f"{name}/summary.json")
    assert lacking(summary, result.summary) == []
    assert list(result.totals.index) == ["always-on", summary["policy"]]
    for row, side in enumerate(("baseline", "totals")):
        for key in summary["totals"].keys() - {"unrounded"}:
            assert result.totals.iloc[row][key] == summary[side][key], key

    written = rows(FROZEN / name / "steps.csv")
    assert list(result.steps.columns)[: len(written[0])] == list(written[0])
    for column in written[0]:
        texts, values = [row[column] for row in written], list(result.steps[column])
        if column == "time":
            assert [each.isoformat() for each in values] == texts
        elif column in ("site", "radio", "host", "vms"):
            assert values == texts
        else:
            assert values == pytest.approx(list(map(float, texts))), column


@pytest.mark.parametrize("name", ["run", "comparison"])
def test_a_report_shows_the_figures_and_curves_that_the_release_showed(name, tmp_path, command):
    folder, old = thawed(name, tmp_path), frozen("reports.json")[name]
    command("report", folder)
    html = (folder / "report.html").read_text()
    shown, drawn = rows_of(html), series_of(json.loads(data_of(html)))
    assert [row for row in old["rows"] if row not in shown] == []
    assert [series for series in old["series"] if series not in drawn] == []


def test_a_new_comparison_has_every_key_and_folder_of_the_release(tmp_path, command):
    policies = ("--policy", "always-on", "--policy", "enaam-plus")
    command("compare", SCENARIO, *policies, "--out", tmp_path)
    old = frozen("comparison/comparison.json")
    new = json.loads((tmp_path / "comparison.json").read_text())
    assert lacking(shape_of(old), shape_of(new)) == []
    assert new["format_version"] == 1
    for folder in ("always-on", "enaam-plus", "clairvoyant"):
        assert enaam.read_run(tmp_path / folder).summary["policy"] == folder


def test_the_paper_reads_its_old_profiles_and_writes_every_key_and_column(
    tmp_path, command, monkeypatch
):
    fewer = {"SITES": 2, "ETAS": (0.0,), "SIZES": (1, 2), "MIDDLE_SIZE": 2, "RANDOM_COPIES": 1}
    for name, value in (fewer | {"MAX_WORKERS": 1}).items():
        monkeypatch.setattr(experiments, name, value)
    monkeypatch.setattr(compare, "MIDDLE_SIZE", 2)
    monkeypatch.setattr("importlib.util.find_spec", find_all_but_torch)
    old = FROZEN / "paper"
    command("paper", "--profiles", old / "load_profiles.csv", "--out", tmp_path)
    new = json.loads((tmp_path / "paper.json").read_text())
    assert lacking(shape_of(frozen("paper/paper.json")), shape_of(new)) == []
    assert lacking(rows(old / "load_profiles.csv"), rows(tmp_path / "load_profiles.csv")) == []
    for path in old.glob("*.csv"):
        assert has_the_columns_of(path, tmp_path / path.name), path.name


def test_cached_lstm_weights_are_used_and_not_trained_again(tmp_path, monkeypatch):
    if not find_spec("torch"):
        pytest.skip("torch is not installed")
    cache = thawed("cache", tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    before = {path: path.stat().st_ino for path in cache.rglob("*.json")}
    assert len(before) == 2
    for path in before:
        os.utime(path, (0, 0))
    enaam.simulate(enaam.load_scenario(SCENARIO, days=0.05), "enaam", forecaster="lstm")
    # Reading a file marks it as recently used. Training would replace it, or add another.
    assert {path: path.stat().st_ino for path in cache.rglob("*.json")} == before
    assert all(path.stat().st_mtime > 0 for path in before)
