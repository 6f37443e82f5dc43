import csv
import json
import re
import shutil
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect
from support import enaam
from typer.testing import CliRunner

from enaam.cli.main import app
from enaam.cli.web import offer_report
from enaam.model.errors import InputError
from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.synthetic.write import write_scenario
from enaam.web.report import run_files
from enaam.web.report import write as report
from enaam.web.report.write import write_report

NAME = "</script><script>alert(1)</script>"
MARKUP = '<a href="x">%{y}</a><!--'


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    scenario = write_scenario(generated_scenario(4, 0.5, 2), folder)
    for table in folder.glob("*.csv"):
        table.write_text(table.read_text().replace("s2", NAME))
    faults = folder / "faults.toml"
    faults.write_text('[[fault]]\nkind = "site-down"\ntarget = "site:s1"\nat_minutes = 600\n')
    options = "--policy", "deta-r", "--forecaster", "last", "--faults", faults
    done = enaam("simulate", scenario, *options, "--out", folder / "run")
    assert done.stdout.endswith(f"Report: {folder / 'run/report.html'}\n"), done.stderr
    return folder / "run"


@pytest.fixture
def run(simulated, tmp_path):
    return shutil.copytree(simulated, tmp_path / "run", ignore=shutil.ignore_patterns("*.html"))


def summary_of(run):
    return json.loads((run / "summary.json").read_text())


def amend(run, **keys):
    (run / "summary.json").write_text(json.dumps(summary_of(run) | keys))


def keep_lines(path, count, more=""):
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:count]) + more)


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text())[1])


def test_the_report_opens_alone_with_the_answer_and_keeps_text_as_text(page, run, tmp_path):
    amend(run, policy=MARKUP, currency=MARKUP, notices=[MARKUP])
    totals, baseline = summary_of(run)["totals"], summary_of(run)["baseline"]
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(write_report(run).rename(tmp_path / "alone.html").as_uri())
    saved = 1 - totals["unrounded"]["consumed_kwh"] / baseline["unrounded"]["consumed_kwh"]
    headline = page.locator("h1")
    expect(headline).to_contain_text(f"{MARKUP} used {saved:.1%} less energy than always-on")
    expect(headline).to_contain_text(f"served {totals['edge_served']:.2%}")
    expect(page.locator("header .tag")).to_have_text(["Simulated", "Generated traffic"])
    expect(page.locator("#faults")).to_contain_text("site-down")
    expect(page.locator("#alerts")).to_contain_text(f"In {totals['uncovered_site_steps']} site-")
    expect(page.locator("figure:has(.scatterlayer path)")).to_have_count(6)
    page.locator("#power .plot").hover()
    expect(page.locator("#power .hoverlayer")).to_contain_text(MARKUP)
    assert page.locator("a").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    page.get_by_role("button", name="Steps unserved").click()
    expect(page.locator("#sites th").first).to_have_text("s1")
    page.get_by_label("Find a site").fill("alert")
    expect(page.locator("#sites th")).to_have_text([NAME])


@pytest.mark.parametrize(("points", "span_steps"), [(1000, 1), (13, 6), (2, 36)])
def test_charts_and_sites_agree_with_the_ledger(run, monkeypatch, points, span_steps):
    monkeypatch.setattr(run_files, "MAX_POINTS", points)
    monkeypatch.setattr(run_files, "CHUNK_ROWS", 37)
    data = data_of(write_report(run))
    with (run / "steps.csv").open() as file:
        rows = list(csv.DictReader(file))
    spans = [rows[at : at + 4 * span_steps] for at in range(0, len(rows), 4 * span_steps)]
    for key, column in (("power_kw", "consumed_wh"), ("solar_kw", "solar_wh")):
        means = [sum(float(row[column]) for row in span) * 0.006 / span_steps for span in spans]
        assert data[key] == pytest.approx(means, abs=0.001)
    assert datetime.fromtimestamp(data["time_s"][0], UTC).isoformat()[:19] == rows[0]["time"][:19]
    for index, site in enumerate(summary_of(run)["sites"]):
        own = [row for row in rows if row["site"] == site]
        grid_kwh = sum(float(row["grid_wh"]) for row in own) / 1000
        asleep = sum(row["radio"] == "asleep" for row in own) / len(own)
        assert data["sites"]["grid_kwh"][index] == pytest.approx(grid_kwh, abs=0.006)
        assert data["sites"]["asleep"][index] == pytest.approx(asleep, abs=0.001)


@pytest.mark.parametrize("ids", ["4159 4556 5161 12", "007 7 1e3 1000", "NA nan True null"])
def test_ids_that_look_like_numbers_or_gaps_stay_text(run, ids):
    expected, sites = data_of(write_report(run))["sites"], summary_of(run)["sites"]
    text = (run / "steps.csv").read_text()
    for old, new in zip(sites, ids.split(), strict=True):
        text = text.replace(f",{old}", f",{new}")
    (run / "steps.csv").write_text(text)
    amend(run, sites=dict(zip(ids.split(), sites.values(), strict=True)))
    assert data_of(write_report(run))["sites"] == expected


def test_percentages_come_from_unrounded_totals_where_a_run_has_them(run):
    totals, baseline = summary_of(run)["totals"], summary_of(run)["baseline"]
    totals.update(cost=0.07, unrounded={"cost": 0.0676})
    baseline.update(cost=0.09, unrounded={"cost": 0.094})
    amend(run, totals=totals, baseline=baseline)
    assert "cost 28.1% less" in write_report(run).read_text()
    for side in (totals, baseline):
        del side["unrounded"], side["down_site_steps"]
    amend(run, totals=totals, baseline=baseline)
    assert "cost 22.2% less" in write_report(run).read_text()


def test_outages_are_shown_beside_those_of_the_baseline(run):
    down = (run / "steps.csv").read_text().count(",down,")
    assert summary_of(run)["totals"]["down_site_steps"] == down > 0
    amend(run, baseline=summary_of(run)["baseline"] | {"uncovered_site_steps": 120})
    text = write_report(run).read_text()
    assert f"In {down} site-steps under deta-r" in text
    assert f"was down. Under always-on: {down}." in text
    assert "users. Under always-on: 120." in text


def test_a_killed_run_is_reported_up_to_its_last_whole_step(run):
    nothing = {"steps": 0, "consumed_kwh": 0, "grid_kwh": 0, "cost": 0, "edge_served": 1}
    amend(run, status="running", totals=nothing, baseline=nothing)
    keep_lines(run / "network.csv", 1 + 10, "2024-09-17T01:40:00-04:00,1")
    keep_lines(run / "steps.csv", 1 + 4 * 11, "2024-09-17T01:50:00-04:00,s1,aw")
    with (run / "steps.csv").open() as file:
        used_kwh = sum(float(row["consumed_wh"]) for row in list(csv.DictReader(file))[:40]) / 1000
    text = write_report(run).read_text()
    assert "killed, or is still going. This is the ledger after 10 steps" in text
    assert f'<span class="value">{used_kwh:.2f} ' in text
    assert "Traffic carried" not in text


@pytest.mark.parametrize("lines", [0, 1])
def test_a_run_with_no_steps_claims_no_saving(run, lines):
    for name in ("network.csv", "steps.csv"):
        keep_lines(run / name, lines)
    text = write_report(run).read_text()
    assert "ended before its first step" in text
    assert 'class="card"' not in text


def test_a_year_adds_little_to_the_file(run):
    short = write_report(run).stat().st_size
    amend(run, sites={"s1": summary_of(run)["sites"]["s1"]})
    start = datetime(2023, 1, 1, tzinfo=UTC)
    times = [(start + timedelta(minutes=10 * step)).isoformat() for step in range(365 * 144)]
    sums = (f"{time}{f',{100 * step}' * 9}\n" for step, time in enumerate(times, start=1))
    rows = (f"{time},s1,awake,s1,1,1,1@4,1,100,0,100,0,0\n" for time in times)
    keep_lines(run / "network.csv", 1, "".join(sums))
    keep_lines(run / "steps.csv", 1, "".join(rows))
    path = write_report(run)
    assert data_of(path)["power_kw"] == [0.6] * 365
    assert path.stat().st_size < short + 50_000


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("summary.json", lambda path: path.unlink()),
        ("summary.json", lambda path: amend(path.parent, totals=[])),
        ("summary.json", lambda path: amend(path.parent, format_version=99)),
        ("network.csv", lambda path: path.unlink()),
        ("network.csv", lambda path: keep_lines(path, 3, "what\n")),
        ("network.csv", lambda path: path.write_bytes(b"\xff\xfe\n\n")),
        ("steps.csv", lambda path: path.unlink()),
        ("steps.csv", lambda path: keep_lines(path, 9)),
        ("steps.csv", lambda path: path.write_text(path.read_text().replace(",s3,", ",s9,"))),
        ("report.html", lambda path: path.mkdir()),
    ],
)
def test_a_damaged_folder_gets_a_message_that_names_the_file(run, name, damage):
    damage(run / name)
    with pytest.raises(InputError, match=re.escape(str(run / name))):
        write_report(run)
    assert not list(run.glob(".*"))


def test_a_large_run_ends_with_the_command_in_place_of_the_report(run, monkeypatch, capsys):
    monkeypatch.setattr(report, "QUICK_BYTES", 1000)
    offer_report(run)
    assert capsys.readouterr().out == f"For a report: enaam report {run}\n"
    assert not (run / "report.html").exists()
    assert CliRunner().invoke(app, ["report", str(run)]).output == f"Report: {run}/report.html\n"
    assert "always-on" in (run / "report.html").read_text()


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    scenario = generated_scenario(3, 0.125, 2, control={"forecaster": "last"})
    options = [f"--policy={policy}" for policy in ("always-on", "deta-r", "enaam")]
    done = enaam("compare", write_scenario(scenario, folder), *options, "--out", folder / "out")
    assert f"Report: {folder / 'out/report.html'}" in done.stdout, done.stderr
    return folder / "out"


@pytest.fixture
def comparison(compared, tmp_path):
    """Gives the report, after `change` has had its way with comparison.json."""
    folder = shutil.copytree(compared, tmp_path / "comparison")

    def report_after(change):
        content = json.loads((folder / "comparison.json").read_text())
        change(content)
        (folder / "comparison.json").write_text(json.dumps(content))
        return write_report(folder)

    return report_after


def test_a_comparison_shows_every_policy_with_its_share_served(page, comparison, compared):
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(comparison(lambda content: content["runs"][1].update(policy=MARKUP)).as_uri())
    names = ["always-on", "rules", MARKUP, "enaam", "clairvoyant (yardstick)"]
    expect(page.locator("#policies tbody th")).to_have_text(names)
    totals = summary_of(compared / "enaam")["totals"]
    row = page.locator("#policies tbody tr").nth(3)
    expect(row).to_contain_text(f"{totals['consumed_kwh']:.2f}")
    expect(row).to_contain_text(f"{totals['edge_served']:.2%}")
    expect(page.locator("#cost .scatterlayer .trace")).to_have_count(5)
    expect(page.locator("main")).to_contain_text("Against rules, enaam cost")
    expect(page.locator("main")).to_contain_text("knows the whole run in advance")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize(
    ("cheap_serves", "dear_serves", "winner"),
    [(1.0, 1.0, "deta-r"), (0.9, 0.999, "enaam"), (0.8, 0.9, "enaam")],
)
def test_neither_dropping_work_nor_knowing_the_future_wins_the_headline(
    comparison, cheap_serves, dear_serves, winner
):
    def change(content):
        content["runs"][1]["totals"].update(unrounded={"cost": 1}, edge_served=cheap_serves)
        content["runs"][2]["totals"].update(unrounded={"cost": 2}, edge_served=dear_serves)
        content["yardstick"]["totals"].update(unrounded={"cost": 0}, edge_served=1)

    assert f'"headline">{winner} used' in comparison(change).read_text()


def test_a_comparison_that_was_cut_short_says_so(comparison):
    def change(content):
        content.update(status="running", yardstick=None, runs=content["runs"][:1])

    assert "cut short" in comparison(change).read_text()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda content: content["runs"][0].update(folder="../other"), "runs.0.folder"),
        (lambda content: content.update(format_version=2), "Upgrade"),
    ],
)
def test_a_damaged_comparison_gets_a_message(comparison, change, words):
    with pytest.raises(InputError, match=words):
        comparison(change)


@pytest.mark.parametrize("command", [["simulate"], ["compare", "--policy", "enaam-plus"]])
def test_masts_are_reported_in_fuel_uptime_and_traffic(page, tmp_path, command):
    done = enaam(*command, "--masts", "--out", tmp_path)
    assert "Fuel" in done.stdout, done.stderr
    totals = summary_of(tmp_path if len(command) == 1 else tmp_path / "enaam-plus")["totals"]
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("h1")).to_contain_text(f"{totals['edge_served']:.2%} of the traffic")
    expect(page.locator(".card", has_text="Uptime")).to_contain_text("100")
    expect(page.locator("#figures")).to_contain_text(f"{totals['unrounded']['fuel_l']:.2f}")
    expect(page.locator("figure:has(.scatterlayer path)")).to_have_count(
        8 if len(command) == 1 else 4
    )
    assert not re.search("VM|dge work", done.stdout + page.locator("body").inner_text())
