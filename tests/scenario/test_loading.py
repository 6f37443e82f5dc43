import runpy
import subprocess
import sys
from datetime import UTC, date, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import shared

from enaam.model.errors import InputError
from enaam.scenario.loading.load import load_history, load_scenario
from enaam.scenario.loading.network import load_network
from enaam.scenario.series import Series


def test_milan_has_the_values_of_the_audit():
    path = shared("cases/milan/scenario.toml")
    case = runpy.run_path(str(shared("tools/audit.py")))["Case"](path)
    scenario = load_scenario(path)
    assert (len(scenario.history), len(scenario.run)) == (2880, 1440)
    assert len(scenario.network.clusters) == 4
    for traces in (scenario.history, scenario.run):
        times = traces.start_s + 600 * np.arange(len(traces))[::7]
        load = [[case.offered(site, t) for site in case.sites] for t in times]
        solar = [[case.solar_wh(site, t) * 6 for site in case.sites] for t in times]
        assert np.allclose(traces.load[::7], load) and np.allclose(traces.solar_w[::7], solar)
        prices = scenario.tariff.price_per_kwh.actual(times)
        assert list(prices) == [case.price(t) for t in times]


@given(
    st.lists(st.floats(0, 100), min_size=30, max_size=30),
    st.integers(1, 20),
    st.integers(1, 20),
    st.integers(0, 9),
)
def test_a_step_is_the_mean_of_its_minutes(values, row_minutes, step_minutes, minute):
    series = Series(6000.0, row_minutes * 60.0, ("a",), np.array(values)[:, None])
    mean = series.means(np.array([6000.0 + minute * 60]), step_minutes * 60.0)[0, 0]
    minutes = np.repeat(values, row_minutes)[minute : minute + step_minutes]
    assert mean == pytest.approx(minutes.mean())


@pytest.mark.parametrize(
    ("day", "hours", "night_hours"), [(date(2024, 3, 31), 23, 7), (date(2024, 10, 27), 25, 9)]
)
def test_a_day_with_a_clock_change_has_its_own_steps_and_tariff(project, day, hours, night_hours):
    first = datetime(2024, day.month, day.day - 2, tzinfo=UTC)
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t.isoformat()},1,1", 96, first)
    scenario = project.load(timezone="Europe/Rome", start=day.isoformat(), step_minutes=10)
    times = scenario.run.start_s + 600 * np.arange(len(scenario.run))
    assert len(times) == hours * 6
    expected = [0.15] * night_hours * 6 + [0.30] * 12 * 6 + [0.15] * 4 * 6
    assert list(scenario.tariff.price_per_kwh.actual(times)) == expected


def test_days_can_be_overridden_but_not_beyond_the_data(project):
    assert len(load_scenario(project.toml(), days=1.5).run) == 36
    with pytest.raises(InputError, match=r"traffic.csv holds too little.*Lower `days` to 2"):
        load_scenario(project.toml(), days=3)
    for days in (0, -1, 367, float("nan")):
        with pytest.raises(InputError, match="at most 366"):
            load_scenario(project.toml(), days=days)


def test_without_days_the_run_lasts_as_long_as_the_traffic(project):
    assert len(project.load(days=None).run) == 48


def test_without_a_start_every_process_finds_the_same_grid_and_no_future(project):
    path = project.toml(start=None, days=None)
    scenario, (network, _, history) = load_scenario(path, days=0.5), load_history(path)
    assert network.timing == scenario.network.timing
    assert np.array_equal(history.load, scenario.history.load) and len(history) == 48
    start_s = scenario.run.start_s
    assert load_network(path).timing.slot_start(start_s + 1) == start_s


def test_a_live_controller_needs_only_sites(project):
    path = project.toml(start=None, days=None, traffic=None, step_minutes=5)
    network, tariff, history = load_history(path)
    assert history.load.shape == history.solar_w.shape == (0, 2)
    assert network.timing.origin_s % network.timing.slot_s == 0
    assert network.timing.clock_error_s == network.control.clock_error_s == 15
    assert tariff.currency == "EUR"
    with pytest.raises(InputError, match=r"no \[traffic\]"):
        load_scenario(path)


def test_a_live_controller_may_start_after_its_history_ends(project):
    history = load_history(project.toml(start="2024-06-17T00:00:00Z"))[2]
    assert len(history) == 96 and np.isnan(history.load[72:]).all()


def test_a_site_loads_its_network_without_heavy_imports(project):
    code = (
        "import sys, pathlib; from enaam.scenario.loading.network import load_network;"
        "load_network(None); load_network(pathlib.Path(sys.argv[1]));"
        "import enaam.scenario.readers.pm;"
        "print({'numpy', 'pandas', 'pvlib', 'sklearn'} & set(sys.modules))"
    )
    path = project.toml(traffic={"file": "absent.csv"})
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr


def test_tables_of_other_parts_stay_out_of_the_settings(project):
    settings = project.load(equipment={"key": "/secret"}).settings
    assert "secret" not in str(settings)
    assert settings["radio"]["idle_w"] == 112 and settings["slot_minutes"] == 60


def test_the_paper_profile_is_the_papers_table(project):
    site = project.load(profile="paper", step_minutes=10, server={"vm_max_mb": 10}).network.sites[
        "a"
    ]
    assert (site.radio.idle_w, site.server.idle_w, site.server.vm_max_mb) == (10.6, 3, 10)
    assert (site.server.vm_w(0), site.server.vm_w(20), site.server.vm_switch_wh) == (4, 10, 0.025)
    assert (site.battery.capacity_wh, site.battery.efficiency) == (245_000, 1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"version": 2, "novel": 1}, "newer than the version 1"),
        ({"radio": {"idel_w": 1}}, "'radio.idel_w'. Did you mean 'idle_w'?"),
        ({"range_m": 1}, "under [sites]"),
        ({"sites": {"days": 1}}, "above the first table"),
        ({"control": {"etaa": 1}}, "Did you mean 'eta'?"),
        ({"timezone": "Europe/Roma"}, "Did you mean 'Europe/Rome'?"),
        ({"slot_minutes": 90}, "whole multiple"),
        ({"control": {"clock_error_s": 361}}, "a tenth of a step"),
        ({"radio": {"sleep_w": 200}}, "radio.sleep_w (200) is above radio.idle_w (112)"),
        ({"tariff": {"price_per_kwh": {"25:00": 1}}}, "not a time of day"),
        ({"timezone": "Europe/Rome", "start": "2024-10-27T02:30"}, "clock change"),
        ({"sites": {"clusters": 3}}, "exceeds the 2 sites"),
        ({"sites": {"file": "absent.csv"}}, "absent.csv does not exist"),
        ({"sites": {"file": "nul\0"}}, "does not exist"),
        ({"sites": None}, "sites.file is missing"),
        ({"days": True}, "days"),
    ],
)
def test_a_wrong_key_is_named_with_its_remedy(project, keys, message):
    assert message in project.refusal(**keys)


def test_all_problems_are_listed_at_once(project):
    project.write("sites.csv", "site,lat,lon\na,95,9\nb,45,9\n")
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t},{'oops' if i == 3 else 1},1")
    message = project.refusal(dayz=1, battery={"low": 2}, solar={"file": "sun.csv"})
    assert message.startswith("5 problems")
    for part in ("dayz", "battery.low", "line 2: lat", "line 5, column 'a'", "sun.csv"):
        assert part in message
