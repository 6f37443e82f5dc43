"""The whole command on fewer cases, as it runs where torch is missing."""

import csv
import json
from contextlib import contextmanager
from importlib.util import find_spec
from unittest.mock import Mock

import pytest
from support import tool
from typer.testing import CliRunner

from enaam.cli.main import app
from enaam.lab.studies.paper import compare, experiments
from enaam.lab.studies.paper.own import read_profiles
from enaam.lab.studies.paper.sun import solar_profiles
from enaam.model.errors import InputError

FEWER = {"SITES": 2, "ETAS": (0.0,), "SIZES": (1, 2), "MIDDLE_SIZE": 2, "RANDOM_COPIES": 1}


def find_all_but_torch(name, package=None):
    return None if name == "torch" else find_spec(name, package)


@contextmanager
def fewer(**more):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (FEWER | {"MAX_WORKERS": 1} | more).items():
            patch.setattr(experiments, name, value)
        patch.setattr(compare, "MIDDLE_SIZE", FEWER["MIDDLE_SIZE"])
        patch.setattr("importlib.util.find_spec", find_all_but_torch)
        patch.setattr("enaam.cli.stopping.signal", Mock())  # Ctrl-C stays pytest's.
        yield


def paper(*args):
    with fewer():
        return CliRunner().invoke(app, ["paper", *map(str, args)], catch_exceptions=False)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    own = folder / "<img src=x onerror=alert(1)>.csv"
    own.write_text("".join(f"{0.1 + hour / 40}\n" for hour in range(24)))
    return paper("--profiles", own, "--out", folder / "out"), folder / "out"


def test_it_prints_published_beside_measured_with_the_share_served(done):
    result, out = done
    row = rows(out / "savings.csv")[0]
    assert (row["policy"], row["vm_floor"], row["vm_max_mb"]) == ("enaam", "true", "5.0")
    line = next(x for x in result.stdout.splitlines() if x.startswith("ENAAM, 5 MB"))
    published, *printed = (float(cell.rstrip("%")) / 100 for cell in line.split()[3:])
    saved = [float(row[key]) for key in ("against_peak", "against_always_on", "served")]
    assert published == 0.57
    assert printed == pytest.approx(saved, abs=6e-4)
    assert "Simulating: 100%" in result.stderr
    assert json.loads((out / "paper.json").read_text())["simulated"]


def test_the_hours_add_up_to_the_day(done):
    hours = [float(row["against_peak"]) for row in rows(done[1] / "hourly.csv")[:24]]
    assert hours[1] > hours[22]
    day = float(rows(done[1] / "savings.csv")[0]["against_peak"])
    assert sum(hours) / 24 == pytest.approx(day, abs=1e-4)


def test_without_torch_it_says_so_in_one_line_and_claims_no_lstm_figure(done):
    result, out = done
    assert sum("torch" in line for line in result.output.splitlines()) == 1
    assert {row["forecaster"] for row in rows(out / "forecasts.csv")} == {"last"}
    lstm = [row["measured"] for row in rows(out / "comparison.csv") if "LSTM" in row["result"]]
    assert lstm == ["not run"] * 2


def test_a_seed_gives_the_same_numbers_in_worker_processes(done):
    load = read_profiles(next(done[1].parent.glob("*.csv")))
    with fewer(MAX_WORKERS=2, VARIANTS=(experiments.DETA_R,), VM_MAX_MB=(10.0,)):
        study = experiments.run_study(load, solar_profiles(), 0, print, print)
    again = [round(outcome.day.against_peak, 5) for outcome in study.outcomes.values()]
    assert again == [float(row["against_peak"]) for row in rows(done[1] / "savings.csv")[-5:]]


def test_a_result_is_never_overwritten(done):
    before = (done[1] / "savings.csv").read_bytes()
    with pytest.raises(InputError, match="is not empty"):
        paper("--out", done[1])
    assert (done[1] / "savings.csv").read_bytes() == before


def test_with_no_arguments_it_takes_the_demo_and_calls_it_generated(tmp_path, monkeypatch):
    def stop(*args):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(experiments, "run_study", stop)
    assert "generated traffic of the demo" in paper().stderr
    assert not list(tmp_path.glob("runs/*"))


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["a.csv", "--profiles", "b.csv"], "not both"),
        (["a.toml", "--timezone", "UTC"], "only for a traffic file"),
        (["--profiles", "absent.csv"], "does not exist"),
        (["absent.csv"], "absent.csv"),
    ],
)
def test_bad_arguments_are_refused_and_leave_no_folder(args, words, tmp_path):
    with pytest.raises(InputError, match=words):
        paper(*args, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_page_draws_every_figure_offline_and_keeps_a_files_name_as_text(done):
    playwright = pytest.importorskip("playwright.sync_api")
    url, requests, errors = (done[1] / "paper.html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=tool("chromium"))
        page = browser.new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(url, timeout=120_000)
        page.wait_for_selector("#figure-7 .point", state="attached", timeout=120_000)
        assert page.locator(".scatterlayer .trace").count() == 1 + 3 + 5 * 18
        assert "<img src=x" in page.inner_text("ul")
        browser.close()
    assert (requests, errors) == ([url], [])
