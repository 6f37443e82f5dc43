from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from enaam.scenario.loading.load import load_history

HOURS_S = 3600.0 * np.arange(72)


def sun(hour):
    return max(0, 6 - abs(hour % 24 - 12)) / 8


@pytest.mark.parametrize(
    ("header", "scale", "keys"),
    [
        ("output", 1, {}),
        ("PV (W)", 5000, {"peak_kw": 5}),
        ("Yield_kWh", 2.5, {"peak_kw": 5}),
        ("output", 2500, {"peak_kw": 5, "unit": "Wh"}),
    ],
)
def test_power_and_energy_give_the_same_watts(project, header, scale, keys):
    def row(i, t):
        return "\n".join(f"{t:%F %H}:{minute},{sun(i) * scale}" for minute in ("00", "30"))

    project.table("sun.csv", f"time,{header}", row)
    scenario = project.load(solar={"file": "sun.csv", **keys}, sites={"pv_kwp": 2})
    assert np.allclose(scenario.run.solar_w.T, [2000 * sun(hour) for hour in range(24)])


def test_a_column_named_for_a_site_is_its_own_output(project):
    project.table("sun.csv", "time,b (W),a (W)", lambda i, t: f"{t},-3,250")
    scenario = project.load(solar={"file": "sun.csv"}, sites={"pv_kwp": 2})
    assert np.allclose(scenario.run.solar_w, [250, 0])


def test_irradiance_alone_goes_through_the_panel_model(project):
    project.table("sun.csv", "time,GHI (W/m2)", lambda i, t: f"{t},{1000 * sun(i + 1)}")
    flat = project.load(solar={"file": "sun.csv", "tilt_deg": 0}).run.solar_w[:, 0]
    cell_c = 20 + 750 / (25 + 6.84)
    assert flat[11] == pytest.approx(750 * (1 - 0.0047 * (cell_c - 25)) * 0.86, rel=0.01)
    east = project.load(solar={"file": "sun.csv", "azimuth_deg": 90}).run.solar_w[:, 0]
    west = project.load(solar={"file": "sun.csv", "azimuth_deg": 270}).run.solar_w[:, 0]
    assert east[9] > west[9] and east[13] < west[13]


def test_sun_at_the_wrong_hours_gets_a_notice(project):
    project.table("sun.csv", "time,pv", lambda i, t: f"{t:%F %R},{sun(i - 1)}")
    assert "solar.timezone" in str(project.load(solar={"file": "sun.csv"}).notices)
    scenario = project.load(solar={"file": "sun.csv", "timezone": "Europe/Rome"})
    assert "solar.timezone" not in str(scenario.notices)


def test_a_run_unlike_its_history_gets_a_notice(project):
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t},{2000 if i < 24 else 1000},0")
    assert "-50% against the history" in str(project.load().notices)


def test_sun_of_another_year_is_mapped_with_a_notice(project):
    first = datetime(2019, 2, 27, tzinfo=UTC)
    project.table("sun.csv", "time,pv", lambda i, t: f"{t},{t.day / 100}", first=first)
    project.table("traffic.csv", "time,a,b", lambda i, t: f"{t},1,1", 120, first.replace(2024))
    scenario = project.load(start="2024-02-28", days=3, solar={"file": "sun.csv"})
    assert np.allclose(scenario.run.solar_w[::24, 0], [280, 280, 10])
    assert "the sun of 2019" in str(scenario.notices)
    message = project.refusal(start="2024-02-28", days=4, solar={"file": "sun.csv"})
    assert "sun.csv holds too little" in message


@pytest.mark.parametrize(
    ("header", "keys", "message"),
    [
        ("output", {}, "Set solar.unit"),
        ("PV (W)", {"tilt_deg": 10}, "have no effect"),
        ("GHI", {"peak_kw": 10}, "has no effect"),
    ],
)
def test_solar_keys_that_do_not_fit_are_refused(project, header, keys, message):
    project.table("sun.csv", f"time,{header}", lambda i, t: f"{t},300")
    assert message in project.refusal(solar={"file": "sun.csv", **keys})


@pytest.fixture
def tariff(project):
    """Both series count the hours from 13 June."""
    project.table("prices.csv", "time,Price (CHF/kWh)", lambda i, t: f"{t},{i}")
    project.table("carbon.csv", "time,gCO2/kWh", lambda i, t: f"{t},{i}")
    return project.load(prices={"file": "prices.csv"}, carbon={"file": "carbon.csv"}).tariff


def test_tomorrows_prices_are_known_from_13_00(project, tariff):
    first_s, price = project.start.timestamp() - 86_400, tariff.price_per_kwh
    today, tomorrow = list(range(24)), list(range(24, 48))
    assert list(price.known(first_s + 13 * 3600 - 1, first_s + HOURS_S)) == today * 3
    assert list(price.known(first_s + 13 * 3600, first_s + HOURS_S)) == today + tomorrow * 2
    assert list(price.actual(first_s + HOURS_S)) == list(range(72))
    assert price.lowest(first_s + HOURS_S[24:48]) == 24
    assert tariff.currency == "CHF"


def test_carbon_is_known_only_from_the_past(project, tariff):
    first_s, carbon = project.start.timestamp() - 86_400, tariff.carbon_g_per_kwh
    known = carbon.known(first_s + 30.5 * 3600, first_s + HOURS_S)
    assert list(known[:54]) == [*range(30), *range(6, 30)]
    assert carbon.known(first_s + 3 * 3600, first_s + HOURS_S).max() == 2
    assert len(set(carbon.known(first_s, first_s + HOURS_S))) == 1


def test_a_live_controller_gets_rates_outside_the_series(project, tariff):
    path = project.toml(traffic=None, start=None, prices={"file": "prices.csv"})
    price, later_s = load_history(path)[1].price_per_kwh, project.start.timestamp() + 400 * 86_400
    assert list(price.actual(later_s + HOURS_S[:24])) == list(range(48, 72))
    assert list(price.known(later_s, later_s + HOURS_S[:24])) == list(range(48, 72))
    assert list(price.actual(HOURS_S[:24])) == list(range(24))


def test_a_step_pays_the_mean_of_its_quarter_hours(project):
    def row(i, t):  # The market moves from hours to quarter hours on the second day.
        return "\n".join(
            f"{t + timedelta(minutes=m)},{10 + m}" for m in range(0, 60, 15 if i > 24 else 60)
        )

    project.table("prices.csv", "time,ct/kWh", row)
    price = project.load(prices={"file": "prices.csv", "add_per_kwh": 1}).tariff.price_per_kwh
    assert list(price.actual(project.start.timestamp() + HOURS_S[:2])) == pytest.approx(
        [1.1, 1.325]
    )


def test_prices_of_other_dates_are_used_only_when_asked(project):
    first = project.start + timedelta(363)
    project.table("prices.csv", "time,EUR/kWh", lambda i, t: f"{t},{i}", first=first)
    assert "prices.shift_days = -364" in project.refusal(prices={"file": "prices.csv"})
    scenario = project.load(prices={"file": "prices.csv", "shift_days": -364})
    assert scenario.tariff.price_per_kwh.actual(np.array([scenario.run.start_s])) == [24]
    assert "moved by -364 days" in str(scenario.notices)


def test_a_tariff_that_contradicts_the_price_file_is_refused(project, tariff):
    tariff = {"currency": "EUR", "price_per_kwh": 1}
    message = project.refusal(prices={"file": "prices.csv"}, tariff=tariff)
    assert "is in CHF" in message and "has no effect beside [prices]" in message
