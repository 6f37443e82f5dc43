"""A solar forecast from outside, through the agents."""

from random import Random

from helpers.plans import daylight, played, write_hourly

TARIFF = (
    '[tariff]\nprice_per_kwh = { "00:00" = 0.10, "06:00" = 0.40 }\n'
    "[battery]\ncapacity_wh = 4800\ninitial = 0.3\n"
)
FORECAST = '[solar_forecast]\nfile = "forecast.csv"\nlead_hours = {}\n'


def with_forecast(folder, sun, forecast, days, lead_hours=30):
    folder.mkdir()
    if forecast:
        write_hourly(folder / "forecast.csv", "kW/kWp", forecast, days)
    keys = TARIFF + FORECAST.format(lead_hours) * bool(forecast)
    return played(folder, keys, sun=sun, days=days)


def clearing(hour):
    return daylight(hour) * (1 if hour >= 0 else 0.1)


def snow(hour):
    return daylight(hour) * (hour < 0)


def test_told_of_sun_after_a_dull_fortnight_it_buys_little_at_night(tmp_path):
    unwarned, warned = (
        with_forecast(tmp_path / name, clearing, forecast, days=1)
        for name, forecast in (("unwarned", None), ("warned", clearing))
    )
    assert warned[0]["grid_kwh"] < 0.4 * unwarned[0]["grid_kwh"]
    assert warned[0]["cost"] < warned[1]["cost"] < unwarned[0]["cost"]


def test_told_of_snow_it_fills_at_night_but_not_before_it_is_told(tmp_path):
    unwarned, late, warned = (
        with_forecast(tmp_path / name, snow, forecast, 1, lead_hours)[2]["battery_wh"][11].mean()
        for name, forecast, lead_hours in (("a", None, 1), ("b", snow, 0.5), ("c", snow, 30))
    )
    assert warned > 3000
    assert max(unwarned, late) < 2200


def test_a_fair_forecast_pays_and_one_that_is_noise_costs_under_one_percent(tmp_path):
    def sun(hour):
        return 0.5 * daylight(hour) * Random(f"sun/{hour // 24}").uniform(0.2, 1)

    forecasts = {
        "none": None,
        "fair": lambda hour: sun(hour) * Random(f"error/{hour // 24}").lognormvariate(0, 0.2),
        "noise": lambda hour: 0.7 * Random(f"noise/{hour}").random(),
        "other days": lambda hour: daylight(hour) * Random(f"noise/{hour // 24}").random(),
    }
    alone, fair, *misled = (
        with_forecast(tmp_path / name, sun, forecast, days=6)[0]["unrounded"]["cost"]
        for name, forecast in forecasts.items()
    )
    assert fair < 0.98 * alone
    assert max(misled) < 1.01 * alone
