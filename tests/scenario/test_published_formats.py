"""Each third-party file, against a reading by pandas, pvlib or a plain search of its text."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from support import shared

from enaam.model.site import Site
from enaam.scenario.keys import CarbonKeys, PriceKeys, SolarKeys, TrafficKeys
from enaam.scenario.loading.network import load_network
from enaam.scenario.notices import Findings
from enaam.scenario.readers.pm import read_pm
from enaam.scenario.readers.rates import read_rates
from enaam.scenario.readers.sun.solar import read_solar
from enaam.scenario.readers.traffic import read_traffic

CUT_SHORT = {
    "json": "pvgis_hourly_Timeseries_45.000_8.000_SA2_10kWp_CIS_5_2a_2013_2014.json",
    "csv": "pvgis_hourly_Timeseries_45.000_8.000_SA_30deg_0deg_2016_2016.csv",
}


def file(name):
    return str(shared(f"formats/{name}"))


def utc_s(text):
    return pd.Timestamp(text).timestamp()


def traffic(names):
    keys = TrafficKeys(file=[file(f"traffic/{name}") for name in names])
    return read_traffic(Path(), keys, "Europe/Rome", None, Findings()).series


@cache
def solar(path, zone="Europe/Rome", lat=45.0, lon=8.0):
    sites = [Site("a", lat, lon, "a")]
    return read_solar(Path(), SolarKeys(file=path), zone, sites, {}, Findings()).series


def modelled(weather, times, lat, lon):
    """The same chain as the product's, by other functions of pvlib."""
    sun = pvlib.solarposition.get_solarposition(times, lat, lon)
    parts = [weather[name].to_numpy() for name in ("dni", "ghi", "dhi")]
    extra = pvlib.irradiance.get_extra_radiation(times).to_numpy()
    angles = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()
    on_panel = pvlib.irradiance.get_total_irradiance(
        35, 180, *angles, *parts, dni_extra=extra, model="haydavies"
    )["poa_global"]
    cell_c = weather["temp_air"] + on_panel / (25 + 6.84 * weather["wind_speed"])
    return (on_panel / 1000 * (1 - 0.0047 * (cell_c - 25)) * 0.86).to_numpy()


@pytest.mark.parametrize("name", ["sms-call-internet-mi-2013-11-01.txt", "chunk_sample.txt"])
def test_raw_milan_is_summed_over_countries(name):
    table = pd.read_csv(file(f"traffic/{name}"), sep="\t", names=range(8))
    expected = table.groupby([1, 0])[7].sum().unstack()
    series = traffic([name])
    assert series.names == tuple(map(str, expected.columns))
    assert (series.start_s, series.row_s) == (expected.index[0] / 1000, 600)
    assert np.allclose(series.values, expected)


def test_three_squares_make_one_series():
    names = [f"ts_full_square_{square}.csv" for square in (4159, 4556, 5161)]
    series = traffic(names)
    assert series.start_s == utc_s("2013-11-01 00:00+01:00")
    assert np.allclose(series.values.T, [pd.read_csv(file(f"traffic/{n}")).internet for n in names])


def test_performance_files_give_what_their_text_shows():
    path = Path(file("traffic/pm_28532.xml"))
    found = re.findall(r'p="1">RRU.PrbTotDl<.*?<r p="1">(.*?)<', path.read_text(), re.S)
    readings = read_pm(path).readings
    assert [reading.value for reading in readings] == [*map(float, found)] and len(found) == 2
    assert (readings[0].end_s, readings[0].period_s) == (utc_s("2024-12-11 09:34:23Z"), 60)
    older = read_pm(Path(file("traffic/pm_32435.xml")), "pmCounterNumber0").readings
    assert [reading.cell.rpartition("=")[2] for reading in older] == ["32", "31", "2", "1"]


@pytest.mark.parametrize(
    ("name", "site", "message"),
    [
        ("headered_GridID_sample.csv", "1009", "too many gaps|gap for|too little"),
        ("pm_28532.xml", "GNB-1", "2 minutes of RRU.PrbTotDl, which is too little"),
        ("pm_32435.xml", "nodedntest", "no counter RRU.PrbTotDl, so it holds too little"),
    ],
)
def test_traffic_that_holds_too_little_says_so(project, name, site, message):
    path = file(f"traffic/{name}")
    sites = set(pd.read_csv(path).dropna().GridID) if name.endswith("csv") else [site]
    project.write("sites.csv", "site,lat,lon\n" + "".join(f"{s},45,9\n" for s in sites))
    assert re.search(message, project.refusal(start=None, days=None, traffic={"file": path}))


@pytest.mark.parametrize("kind", CUT_SHORT)
def test_pvgis_files_that_are_cut_short_are_read_and_say_so(project, kind):
    path = file(f"solar/{CUT_SHORT[kind]}")
    assert "holds too little" in project.refusal(solar={"file": path})
    table, _ = pvlib.iotools.read_pvgis_hourly(path)
    if kind == "json":
        assert np.allclose(solar(path).values[:, 0], table["P"] / 10_000)
    else:
        on_panel = table.filter(like="poa_").sum(axis=1)
        assert np.allclose(solar(path).values[:, 0], on_panel / 1000 * 0.86 * 1.09, rtol=0.02)


def test_pvgis_hourly_power():
    path = file("solar/Timeseries_45.752_4.949_SA2_1kWp_crystSi_14_37deg_-2deg_2018_2020.csv")
    table, _ = pvlib.iotools.read_pvgis_hourly(path)
    assert solar(path).start_s == utc_s("2018-01-01 00:00Z")
    assert np.allclose(solar(path).values[:, 0], table["P"] / 1000)


@pytest.mark.parametrize("kind", ["csv", "json", "epw"])
def test_a_typical_year_is_the_same_in_each_format(kind):
    table, _ = pvlib.iotools.read_pvgis_tmy(file("solar/tmy_45.000_8.000_2005_2023.csv"))
    times = pd.date_range("2001-01-01", periods=8760, freq="h", tz="UTC")
    series = solar(file(f"solar/tmy_45.000_8.000_2005_2023.{kind}"))
    assert series.start_s == times[0].timestamp()
    expected = modelled(table, times + pd.Timedelta(hours=0.1761), 45, 8)
    assert np.abs(series.values[:, 0] - expected).mean() < 2e-4


def test_nsrdb_is_in_standard_time():
    path = file("solar/test_read_psm4.csv")
    table, _ = pvlib.iotools.read_nsrdb_psm4(path)
    series = solar(path, "America/Denver", 40.5, -108.5)
    assert (series.start_s, series.row_s) == (table.index[0].timestamp(), 1800)
    assert np.abs(series.values[:, 0] - modelled(table, table.index, 40.53, -108.54)).mean() < 2e-4


def test_pvwatts_adds_up_to_its_totals_row_and_follows_the_sites_sun():
    path = file("solar/pvwatts_8760_rackmount.csv")
    series = solar(path, "America/Denver", 39.7, -105.0)
    watts = pd.read_csv(path, skiprows=17)["AC System Output (W)"]
    assert np.allclose(series.values[:, 0], watts[:-1] / 4000)
    assert series.values.sum() * 4000 == pytest.approx(watts.iloc[-1])
    assert series.start_s == utc_s("2001-01-01 00:00-07:00")
    assert solar(path).start_s == utc_s("2001-01-01 00:00+01:00")


def test_the_meter_stamps_the_ends_of_rows_in_local_time():
    path = file("solar/aargau_meter_2019.csv")
    series, kw = solar(path, "Europe/Zurich"), pd.read_csv(path)["Generation_kW"]
    assert (series.start_s, series.row_s) == (utc_s("2018-12-31 23:45+01:00"), 900)
    assert np.allclose(series.values[:, 0], kw / kw.max())


def test_day_ahead_prices_end_where_the_dashes_begin():
    path = file("prices/DE_day_ahead_2024.csv")
    rates = read_rates(Path(), "prices", PriceKeys(file=path), "UTC", Findings())
    expected = pd.read_csv(path, na_values="-", index_col=False).iloc[:, 1].dropna() / 1000
    assert np.allclose(rates.series.values[:, 0], expected) and expected.min() < 0
    assert rates.series.start_s == utc_s("2024-01-01 00:00+01:00")
    assert (rates.series.end_s, rates.currency) == (utc_s("2024-10-04 00:00+02:00"), "EUR")


def test_carbon_is_the_life_cycle_column():
    path = file("prices/carbon_DE-LU_2024.csv")
    series = read_rates(Path(), "carbon", CarbonKeys(file=path), "Europe/Berlin", Findings()).series
    assert series.start_s == utc_s("2024-01-01 00:00Z")
    assert np.allclose(series.values, pd.read_csv(path).filter(like="(LCA)"))


@pytest.mark.parametrize(
    ("name", "lon", "key"),
    [
        ("cell_towers.csv.gz", "lon", "cell"),
        ("aggregated_bs_data-LTE.csv", "lng", "aggregated_bs_id"),
    ],
)
def test_opencellid_positions(project, name, lon, key):
    path = file(f"sites/{name}")
    sites = load_network(project.toml(sites={"file": path, "range_m": 1})).sites.values()
    expected = pd.read_csv(path).drop_duplicates(["lat", lon, key])[["lat", lon]]
    assert np.allclose([(site.lat, site.lon) for site in sites], expected, rtol=0, atol=1e-9)
