"""The history file: what is kept, what is read back, and its reports."""

import csv
import json
import re
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest
from brokers import mosquitto
from helpers import recorded as say
from helpers.recorded import Listener, recording
from hypothesis import given, settings
from hypothesis import strategies as st
from playwright.sync_api import expect
from support import ROOT, START_S
from typer.testing import CliRunner

from enaam.cli.main import app
from enaam.model.errors import InputError
from enaam.web.dashboard import views
from enaam.web.dashboard.alerts import Alerts
from enaam.web.history import reader, writer
from enaam.web.history.period import AMOUNTS, HistoryPeriod
from enaam.web.history.schema import reading

FORMULA = "=cmd|' /C calc'!A0 <img src=x onerror=alert(1)>"
# 1 June 2024 begins, in Rome, at step -12. The dashboard is away from 08:00 to 12:00 on the 2nd.
GAP = range(181, 204)


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    path = tmp_path_factory.mktemp("history") / "net.db"
    with recording(path) as first:
        first.hear(say.layout(names={"a": FORMULA}, service_target=0.9999))
        for step in range(1, GAP.start):
            if step != 60:
                first.hear(*say.usual_step(step))
                continue
            first.hear(*say.telemetry("a", step, bs={"radio": "asleep", "host": "b"}))
            first.hear(*say.telemetry("b", step, hypervisor={"fault": FORMULA}))
            first.hear(say.plan(step, a="b"), say.savings(step))
    with recording(path) as second:
        second.hear(say.layout("abc", step=GAP.stop, names={"a": FORMULA}, service_target=0.9999))
        for step in range(GAP.stop, 500):
            second.hear(*say.usual_step(step, "abc"))
    return path


def report(path, out, *options):
    done = CliRunner().invoke(app, ["report", str(path), "--out", str(out), *options])
    if done.exception:
        raise done.exception
    return {name: table(out / f"{name}.csv") for name in ("totals", "readings", "events")}


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_moment_of_the_past_has_its_sites_plans_and_totals(history):
    with reading(history) as db:
        then = reader.network_at(db, "net", START_S + 600 * 60)
        unseen = reader.network_at(db, "net", START_S + 600 * 195)
        day = reader.series(db, reader.network_at(db, "net", START_S + 600 * 210), "a", 86_400)
    assert {site.id: (site.state, site.host) for site in then.sites.values()} == {
        "a": ("asleep", "b"),
        "b": ("awake", None),
    }
    assert then.sites["a"].decision.host == "b"
    assert then.feed.faults[0].reason == FORMULA
    assert views.state(then)["answer"]["cards"][0]["value"] == "2.40"
    assert set(views.state(then)["answer"]["power_kw"]) == {0.24}
    assert {site.state for site in unseen.sites.values()} == {"stale"}
    steps = [(time_s - START_S) / 600 for time_s in day["bs"]["time_s"]]
    assert steps == [step for step in range(67, 211) if step not in GAP]
    assert day["bs"]["forecast"][steps.index(GAP.stop)] is None


def test_a_days_report_has_that_days_totals_even_across_a_gap(history, tmp_path):
    tables = report(history, tmp_path, "--from", "2024-06-02", "--to", "2024-06-02")
    (day,) = tables["totals"]
    assert (day["date"], day["basis"], day["steps"]) == ("2024-06-02", "estimate", "144.0")
    assert [float(day[key]) for key in ("consumed_kwh", "baseline_cost")] == [5.76, 1.44]
    times = [row["time"] for row in tables["readings"] if row["site"] == "a"]
    assert (times[0], len(times)) == ("2024-06-02T00:00:00+02:00", 144 - len(GAP))


def test_no_text_in_a_table_is_a_formula(history, tmp_path):
    tables = report(history, tmp_path)
    assert {row["fault"] for row in tables["readings"]} == {"", f"'{FORMULA}"}
    assert f"'{FORMULA}" in [row["reason"] for row in tables["events"]]


def test_the_report_is_a_runs_report_of_estimates_with_gaps(page, history, tmp_path):
    report(history, tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("h1")).to_contain_text("20.0% less energy than always-on")
    expect(page.locator("header .tag")).to_have_text("Estimate")
    expect(page.locator("#cards")).to_contain_text(f"{0.04 * 499:.2f}")
    for words in ("The history lacks", "24 steps that controllers counted", "99.99%"):
        expect(page.locator("#alerts")).to_contain_text(words)
    expect(page.locator("#sites")).to_contain_text(FORMULA)
    expect(page.locator("#power .trace").first.locator("path.js-line")).to_have_count(2)
    data = json.loads(page.locator("#data").text_content())
    assert set(data["power_kw"]) == {None, 0.24}
    assert data["solar_kw"].count(None) == len(GAP)
    assert "imulated" not in page.locator("body").inner_text()


def test_the_page_goes_back_in_time_behind_a_password(browser, history, tmp_path):
    (tmp_path / "password").write_text("pass word\n")
    with mosquitto() as broker:
        options = "--broker", broker.url, "--port", "0", "--password-file", tmp_path / "password"
        command = [sys.executable, "-m", "enaam", "dashboard", "--history", history, *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as dashboard:
            try:
                url = dashboard.stdout.readline().split()[-1]
                for password, status in ((None, 401), ("wrong", 401), ("pass word", 200)):
                    login = password and {"username": "any", "password": password}
                    page = browser.new_context(http_credentials=login).new_page()
                    for path in ("metrics", "api/state", "static/map.js"):
                        assert page.request.get(url + path).status == status
                    assert page.request.get(f"{url}healthz").status != 401
                browse(page, url)
            finally:
                dashboard.terminate()
    assert dashboard.returncode == 0


def browse(page, url):
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(f"{url}#site=a")
    expect(page.locator("#when")).to_contain_text("The history begins on 1 Jun 2024")
    expect(page.locator("#cards .worse")).to_have_text("0.10 points less")
    expect(page.locator("#battery path.js-line")).to_have_count(3)
    page.locator("#days").select_option("7")
    expect(page.locator("#battery path.js-line")).to_have_count(4)
    page.locator("#at").fill("2024-06-01T12:00")
    expect(page.locator("#site-facts")).to_contain_text("Its users are with B.")
    expect(page.locator("#feed")).to_contain_text("to sleep, users to B")
    expect(page.locator("#sites tr")).to_have_count(2)
    page.locator("#later").click()
    expect(page.locator("#clock")).to_contain_text("13:00")
    page.locator("#at").fill("2024-06-02T10:00")
    expect(page.locator("#when")).to_contain_text("Nothing was recorded at this time")
    page.locator("#now").click()
    expect(page.locator("#sites tr")).to_have_count(3)
    assert page.request.get(f"{url}api/state?at=soon").status == 400
    assert not errors


@settings(max_examples=12)
@given(st.sets(st.integers(2, 39), max_size=25), st.integers(1, 39), st.integers(5, 35))
def test_periods_add_up_to_what_was_counted_whatever_was_missed(tmp_path_factory, lost, cut, anew):
    path = tmp_path_factory.mktemp("sum") / "h.db"
    with recording(path) as listener:
        listener.hear(say.layout(), *say.usual_step(1))
        for step in sorted(set(range(2, 41)) - lost | {anew, anew + 1}):
            listener.hear(say.savings(step, steps=step if step <= anew else step - anew))
    with reading(path) as db:
        edges_s = START_S, START_S + 600 * cut, START_S + 600 * 40
        halves = [
            HistoryPeriod(db, "net", "UTC", 600, *edges_s[at : at + 2]).counted() for at in (0, 1)
        ]
    used = sum(each.amounts[:, AMOUNTS.index("consumed_kwh")].sum() for (each,) in halves)
    assert used == pytest.approx(0.04 * 40)


def test_a_restart_repeats_no_event_and_no_alert_and_still_ends_it(tmp_path):
    path, told = tmp_path / "h.db", []
    stuck = {"bs": {"radio": "asleep", "fault": "no answer"}}
    for step, fields in ((1, stuck), (2, stuck), (3, {})):
        with recording(path) as listener:
            with reading(path) as db:
                alerts = Alerts(
                    listener.monitor, told.extend, reader.restore(db, listener.monitor, None)
                )
            alerts.review(connected=True)
            listener.hear(say.layout(), *say.telemetry("a", step, **fields))
            alerts.review(connected=True)
    assert [(change.alert.kind, change.begins) for change in told] == [
        ("stuck-asleep", True),
        ("stuck-asleep", False),
    ]
    assert [event.text for event in listener.monitor.networks["net"].feed.faults] == [
        "Alert ends: stuck-asleep",
        "base station works again",
        "Alert begins: stuck-asleep",
        "base station has a device fault",
    ]


def test_a_second_report_within_a_step_changes_no_reading_and_has_its_own_time(tmp_path):
    with recording(tmp_path / "h.db") as listener:
        listener.hear(say.layout(), *say.usual_step(1))
        listener.now_s += 240
        listener.hear(*say.telemetry("a", 1, bs={"carried": None, "holds": ("hands-off",)}))
    with reading(tmp_path / "h.db") as db:
        assert {row[0] for row in db.execute("SELECT carried FROM readings")} == {0.25}
    (event,) = listener.monitor.networks["net"].feed.faults
    assert event.time_s == START_S + 600 + 240


def test_old_rows_go_but_not_for_one_wrong_clock(tmp_path):
    path, now = tmp_path / "h.db", int((time.time() - START_S) / 600)
    with recording(path) as listener:
        listener.hear(say.layout())
        for step in (now - 144 * 3, now - 144, now + 144 * 900):
            listener.hear(*say.usual_step(step), say.plan(step, a="b"))
    with recording(path, keep_days=2):
        pass
    with closing(sqlite3.connect(path)) as db:
        for name in ("readings", "totals", "events"):
            oldest_s = db.execute(f"SELECT min(time_s) FROM {name}").fetchone()[0]
            assert oldest_s == START_S + 600 * (now - 144), name


def test_what_cannot_be_written_waits_and_is_named(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(writer, "RETRY_S", 0.05)
    with writer.HistoryWriter(tmp_path / "h.db") as history:
        listener = Listener(history)
        history._db.execute("PRAGMA max_page_count = 1")  # SQLite then says that the disk is full.
        listener.hear(say.layout(), *(each for n in range(1, 200) for each in say.usual_step(n)))
        end_s = time.monotonic() + 60
        while not history.problem and time.monotonic() < end_s:
            time.sleep(0.01)
        assert "full" in history.problem
        history._db.execute("PRAGMA max_page_count = 100000")
    assert "cannot write the history" in caplog.text
    with reading(tmp_path / "h.db") as db:
        assert db.execute("SELECT count(*) FROM readings").fetchone()[0] == 2 * 199


def test_a_kill_during_a_write_loses_that_step_alone(tmp_path):
    path = tmp_path / "h.db"
    command = [sys.executable, ROOT / "tests/helpers/killed_writer.py", path]
    assert subprocess.run(command, timeout=120).returncode == -signal.SIGKILL
    with recording(path), reading(path) as db:
        assert db.execute("PRAGMA integrity_check").fetchone()[0] == "ok"
        counts = db.execute("SELECT count(*) FROM readings WHERE bs GROUP BY time_s").fetchall()
    assert [row[0] for row in counts[:3]] == [200] * 3
    assert sum(row[0] for row in counts) < 800


def test_a_file_that_is_no_history_or_in_use_is_refused_and_left_alone(history, tmp_path):
    (tmp_path / "notes.txt").write_text("my notes, which are no database at all")
    with closing(sqlite3.connect(tmp_path / "other.db")) as db:
        db.execute("CREATE TABLE mine (x)")
    with recording(tmp_path / "newer.db"), pytest.raises(InputError, match="another dashboard"):
        writer.HistoryWriter(tmp_path / "newer.db").__enter__()
    with closing(sqlite3.connect(tmp_path / "newer.db")) as db:
        db.execute("PRAGMA user_version = 2")
    for name, words in (
        ("notes.txt", "cannot be used"),
        ("other.db", "no history"),
        ("newer.db", "Upgrade"),
    ):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(InputError, match=words):
            writer.HistoryWriter(tmp_path / name).__enter__()
        assert (tmp_path / name).read_bytes() == before
    for options, words in (
        (["--from", "2025-01-01"], "It runs from 2024-06-01T02:10"),
        (["--from", "1/6/24"], "no date"),
        (["--from", "2024-06-03", "--to", "2024-06-02"], "--to must not be before"),
        (["--network", "other"], "one of"),
    ):
        with pytest.raises(InputError, match=re.escape(words)):
            report(history, tmp_path / "out", *options)
    with pytest.raises(InputError, match="does not exist"):
        report(tmp_path / "misspelt.db", tmp_path / "out")
    assert [path.name for path in tmp_path.glob("*-lock")] == ["newer.db-lock"]
