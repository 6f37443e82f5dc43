"""Providers' replies, real and made up, as series."""

import json
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import shared

from enaam.model.errors import InputError
from enaam.model.site import Site
from enaam.scenario.feeds.news import News
from enaam.scenario.feeds.solar import read_solar_forecasts
from enaam.scenario.keys import PriceKeys, SolarForecastKeys
from enaam.scenario.notices import Findings
from enaam.scenario.readers.rates import read_rates

HOURS = np.arange(24) * 3600.0


def at(text):
    return datetime.fromisoformat(text).timestamp()


def prices(path):
    return read_rates(path.parent, "prices", PriceKeys(file=path.name), "UTC", Findings())


def forecasts(path, **keys):
    keys = SolarForecastKeys(file=path.name, **keys)
    return read_solar_forecasts(path.parent, keys, "UTC", Site("a", 50, 10), Findings())


def auction(points, curve="A03", sequence=1):
    cells = "".join(
        f"<Point><position>{n}</position><price.amount>{p}</price.amount></Point>"
        for n, p in points.items()
    )
    rank = "classificationSequence_AttributeInstanceComponent.position"
    return (
        "<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><price_Measure_Unit.name>MWH"
        f"</price_Measure_Unit.name><{rank}>{sequence}</{rank}><curveType>{curve}</curveType><Period>"
        "<timeInterval><start>2025-01-01T00:00Z</start><end>2025-01-01T04:00Z</end></timeInterval>"
        f"<resolution>PT60M</resolution>{cells}</Period></TimeSeries>"
    )


@pytest.mark.parametrize(
    ("name", "hours", "expected"),
    [
        ("energy_charts.json", 48, {"2024-12-09T23:00Z": 92.85, "2024-12-11T22:45Z": 135.96}),
        ("entsoe_BE_60M.xml", 24, {"2024-10-07T22:00Z": 64.98}),
        (
            "entsoe_BE_60M_15M_mix.xml",
            72,
            {"2024-10-06T12:30Z": -0.01, "2024-10-06T21:45Z": 52.33, "2024-10-08T21:45Z": 50},
        ),
    ],
)
def test_real_price_replies(name, hours, expected):
    rates = prices(shared(f"formats/feeds/{name}"))
    assert (rates.currency, rates.series.end_s - rates.series.start_s) == ("EUR", 3600 * hours)
    assert not np.isnan(rates.series.values).any()
    found = rates.series.means(np.array([*map(at, expected)]), 900)[:, 0]
    assert (1000 * found).tolist() == pytest.approx([*expected.values()])


def test_the_coupled_auction_wins_and_a_left_out_position_repeats_to_the_end(tmp_path):
    both = auction({1: 10, 3: 30}) + auction({1: 99}, sequence=2)
    (tmp_path / "p").write_text(f"<Publication_MarketDocument>{both}</Publication_MarketDocument>")
    assert prices(tmp_path / "p").series.values[:, 0].tolist() == [0.01, 0.01, 0.03, 0.03]


def test_forecast_solar_keeps_each_days_energy_and_its_time_of_issue():
    (issue,) = forecasts(shared("formats/feeds/forecast_solar.json"), peak_kw=2)
    days = issue.series.means(at("2024-04-26T00:00+02:00") + np.array([0, 86_400]), 86_400)
    assert (2 * 24 * days[:, 0]).tolist() == pytest.approx([6.660, 5.338], abs=0.01)
    assert issue.issued_s == at("2024-04-26T16:56:01Z")
    with pytest.raises(InputError, match="peak_kw"):
        forecasts(shared("formats/feeds/forecast_solar.json"), peak_kw=0.5)


def test_open_meteo_stamps_the_end_of_each_hour():
    path = shared("formats/feeds/open_meteo.json")
    (issue,) = forecasts(path, tilt_deg=0)
    day = issue.series.means(at("2026-03-02T00:00+01:00") + HOURS, 3600)[:, 0]
    stated = np.array(json.loads(path.read_text())["hourly"]["shortwave_radiation"][1:25])
    assert np.corrcoef(day, stated)[0, 1] > 0.999
    assert 0.8 < 1000 * day.sum() / stated.sum() < 0.95


def test_a_refusal_is_quoted():
    with pytest.raises(InputError, match="Rate limit for API calls reached"):
        forecasts(shared("formats/feeds/forecast_solar_429.json"))


def test_a_forecast_is_seen_from_its_issue_and_the_newest_wins(tmp_path):
    rows = [
        f"2025-06-01 {issued}:00;2025-06-02 {hour}:00;{value}"
        for issued, value, hours in (("06", "0,2", (10, 11, 12)), ("18", "0,5", (10, 11)))
        for hour in hours
    ]
    (tmp_path / "f.csv").write_text("\n".join(["Issued;Time;Output (kW/kWp)", *rows]))
    news = News(solar=forecasts(tmp_path / "f.csv"))
    seen = [
        news.kw_per_kwp(at(f"2025-06-01T{h:02}:00Z"), 48, 3600)[34 - h : 37 - h]
        for h in (5, 17, 18)
    ]
    assert np.isnan(seen[0]).all()
    assert [each.tolist() for each in seen[1:]] == [[0.2, 0.2, 0.2], [0.5, 0.5, 0.2]]


def test_each_row_may_have_a_time_of_issue_of_its_own(tmp_path):
    rows = [f"2025-06-01 {h:02}:00,2025-06-02 {h:02}:00,{h / 100}" for h in range(24)]
    (tmp_path / "f.csv").write_text("\n".join(["issued,time,kW/kWp", *rows]))
    seen = News(solar=forecasts(tmp_path / "f.csv")).kw_per_kwp(at("2025-06-01T12:00Z"), 36, 3600)
    assert seen[12:25].tolist() == pytest.approx([h / 100 for h in range(13)])
    assert np.isnan(seen[25:]).all()


JSON = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=3) | st.just("2025-01-01T00:00"),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["time", "info", "type", "shortwave_radiation"]), inner)
    ),
    max_leaves=6,
)


@given(
    st.dictionaries(
        st.sampled_from(
            ["unix_seconds", "price", "unit", "hourly", "hourly_units", "result", "message"]
        ),
        JSON,
    )
)
def test_any_other_json_gets_a_message(tmp_path_factory, reply):
    (path := tmp_path_factory.getbasetemp() / "reply.json").write_text(json.dumps(reply))
    for read in (prices, forecasts):
        with pytest.raises(InputError):
            read(path)
