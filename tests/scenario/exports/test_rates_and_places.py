"""Units and currencies of prices and carbon, and site lists."""

import zipfile
from datetime import timedelta

import numpy as np
import pytest

from enaam.scenario.loading.load import load_scenario
from enaam.scenario.readers.sites.positions import degrees
from enaam.scenario.starter.init import init_scenario


def rates(project, table, **keys):
    scenario = project.load(**{table: {"file": "rates.csv"}}, **keys)
    rate = scenario.tariff.price_per_kwh if table == "prices" else scenario.tariff.carbon_g_per_kwh
    return rate.actual(scenario.run.start_s + 3600.0 * np.arange(24)), scenario


@pytest.mark.parametrize(
    ("heading", "cell", "currency"),
    [
        ("Price ($/MWh)", "250", "$"),
        ("price_usd_per_kwh", "0.25", "USD"),
        ("Preis in Eurocent/kWh", "25", "EUR"),
        ("Prix (c\u20ac/kWh)", "25", "EUR"),
        ("Precio (c\u00e9ntimos/kWh)", "25", "EUR"),
        ("Pris (\u00f6re/kWh)", "25", "kr"),
        ("SE3 SEK price (\u00f6re/kWh)", "25", "SEK"),
        ("Unit rate (p/kWh)", "25", "GBP"),
        ("Tarif [Rp./kWh]", "25", "CHF"),
        ("Rate (paise/kWh)", "25", "INR"),
        ("Tariff (USc/kWh)", "25", "USD"),
        ("Cena (z\u0142/MWh)", "250", "PLN"),
        ("PLD (R$/MWh)", "250", "BRL"),
        ("KES/Wh", "0.00025", "KES"),
        ("Price per kWh", "\u00a30.25", "GBP"),
        ("Price per MWh,Currency", "250,NOK", "NOK"),
        ("Price", "25 ct/kWh", "EUR"),
        ("LBMP ($/MWHr)", "$250", "$"),
    ],
)
def test_a_price_in_any_unit_and_currency(project, heading, cell, currency):
    project.table("rates.csv", f"time,{heading}", lambda i, t: f"{t},{cell}")
    prices, scenario = rates(project, "prices")
    assert np.allclose(prices, 0.25) and scenario.tariff.currency == currency
    assert "unlikely" not in str(scenario.notices)


def test_a_sign_that_currencies_share_yields_to_the_stated_one(project):
    project.table("rates.csv", "time,$/MWh", lambda i, t: f"{t},80")
    assert rates(project, "prices", tariff={"currency": "NZD"})[1].tariff.currency == "NZD"


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("CO2 (lbs/MWh)", 881.849),
        ("co2_lb_per_kwh", 0.881849),
        ("Intensity (t CO2-e/MWh)", 0.4),
        ("Intensity (kgCO2eq/MWh)", 400),
        ("kg CO\u2082 per kWh", 0.4),
        ("CO2 (tonnes/GWh)", 400),
        ("intensity", 400),
        ("value,units", "881.849,lbs_co2_per_mwh"),
    ],
)
def test_carbon_in_any_unit(project, heading, cell):
    project.table("rates.csv", f"time,{heading}", lambda i, t: f"{t},{cell}")
    assert np.allclose(rates(project, "carbon")[0], 400)


@pytest.mark.parametrize(
    ("table", "heading", "cell", "words"),
    [
        ("prices", "Price (fils/kWh)", 20, "Set prices.unit"),
        ("prices", "Price (zq/kWh)", 20, "Set prices.unit"),
        ("prices", "Price (EUR/100 kWh)", 20, "Set prices.unit"),
        ("carbon", "CO2 (tons/MWh)", 0.4, "Set carbon.unit"),
        ("carbon", "CO2 (g/MJ)", 100, "Set carbon.unit"),
        ("carbon", "CO2 (kg/kWh)", 400, "which no grid emits"),
    ],
)
def test_an_unknown_or_impossible_unit_is_a_question(project, table, heading, cell, words):
    project.table("rates.csv", f"time,{heading}", lambda i, t: f"{t},{cell}")
    assert words in project.refusal(**{table: {"file": "rates.csv"}})


@pytest.mark.parametrize(
    ("table", "heading", "cell", "is_doubted"),
    [
        ("prices", "EUR/kWh", 25, True),
        ("prices", "EUR/MWh", 0.25, True),
        ("prices", "UGX/kWh", 750, False),
        ("carbon", "intensity", 0.4, True),
    ],
)
def test_rates_that_are_far_off_are_doubted(project, table, heading, cell, is_doubted):
    project.table("rates.csv", f"time,{heading}", lambda i, t: f"{t},{cell}")
    assert ("unlikely" in str(rates(project, table)[1].notices)) == is_doubted


@pytest.mark.parametrize(
    ("header", "row", "currency"),
    [
        (
            "Date,Hour,HOEP",
            lambda t, v: f"{t - timedelta(hours=5):%F},{(t.hour - 5) % 24 + 1},{v}",
            "CAD",
        ),
        ("Elspot prices in NOK/MWh\ntime,Oslo", lambda t, v: f"{t},{v}", "NOK"),
        (
            "REGION,SETTLEMENTDATE,DEMAND,RRP",
            lambda t, v: f"X,{t + timedelta(hours=11):%F %T},1,{v}",
            "AUD",
        ),
        (
            "MTU (UTC),Sequence,Price (EUR/MWh)",
            lambda t, v: f"{t},Sequence 2,1\n{t},Sequence 1,{v}",
            "EUR",
        ),
    ],
)
def test_markets_with_habits_of_their_own(project, header, row, currency):
    project.table("rates.csv", header, lambda i, t: row(t, 100 + t.hour))
    prices, scenario = rates(project, "prices")
    assert np.allclose(prices * 1000, 100 + np.arange(24)) and scenario.tariff.currency == currency


@pytest.mark.parametrize(
    "cell",
    [
        "-1,29",
        "1.29\u00b0 S",
        "1\u00b017'24.0\"S",
        "S 01\u00ba 17.4\u2032",
        "-1 17 24",
        "1:17:24 south",
        "1S17'24''",
        "011724S",
        "1d17m24sS",
    ],
)
def test_an_angle_in_any_spelling(cell):
    assert degrees(cell, "lat") == pytest.approx(-1.29)


@pytest.mark.parametrize("cell", ["36.8E", "1 75 0", "1.5 30", "-1.29N", "high", "1 2 3 4"])
def test_an_angle_that_is_no_latitude(cell):
    with pytest.raises(ValueError, match="not understood"):
        degrees(cell, "lat")


KML = """<?xml version="1.0" encoding="UTF-8"?><kml xmlns="http://earth.google.com/kml/2.1"><Folder>
<Placemark><name>a</name><ExtendedData><Data name="pv_kwp"><value>3</value></Data></ExtendedData>
<Point><coordinates> 9,45,30 </coordinates></Point></Placemark>
<Placemark><name>link</name><LineString><coordinates>9,45 9,46</coordinates></LineString>
</Placemark>
<Placemark><name>b</name><MultiGeometry><Point><coordinates>9,45.002</coordinates></Point>
</MultiGeometry></Placemark></Folder></kml>"""


@pytest.mark.parametrize("name", ["sites.kml", "sites.kmz", "sectors.csv"])
def test_sites_from_a_map_or_from_rows_for_sectors(project, name):
    project.write("sites.kml", KML)
    with zipfile.ZipFile(project.folder / "sites.kmz", "w") as archive:
        archive.writestr("files/icon.png", "")
        archive.writestr("doc.kml", KML)
    rows = ["a,a1,45N,9E,3", "a,a2,45.0001N,9E,3", "b,b1,45 0 7.2 N,9E,", "b,b2,45.002N,9.0002E,"]
    project.write(
        "sectors.csv", "\n".join(["Site ID,Cell Name,GPS_Lat,SiteLongitude,pv_kwp", *rows])
    )
    sites = project.load(sites={"file": name}).network.sites.values()
    assert [(s.name, round(s.lat, 9), s.lon, s.pv_kwp) for s in sites] == [
        ("a", 45, 9, 3),
        ("b", 45.002, 9, 1),
    ]


@pytest.mark.parametrize("comment", ["", "<!-- <kml> -->"])
def test_a_kml_with_a_doctype_is_refused(project, comment):
    project.write("sites.csv", KML.replace("<kml", f"{comment}<!DOCTYPE kml><kml"))
    assert "DOCTYPE" in project.refusal()


def test_a_missing_position_sets_no_zone_and_makes_no_neighbours(project):
    project.write("sites.csv", "site,lat,lon\na,0,0\nb,0.0,0.0\nc,-1.3,36.8\n")
    project.table("traffic.csv", "time,a,b,c", lambda i, t: f"{t},1,1,1")
    files = {name: [project.folder / f"{name}.csv"] for name in ("traffic", "sites")}
    draft = init_scenario(project.folder / "new", files)
    network = load_scenario(draft.path).network
    assert (network.timezone, network.neighbours["a"]) == ("Africa/Nairobi", ())
    assert "'a', 'b': 0,0" in str(draft.notices)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Latitude (\u00b0S),Longitude (\u00b0W)", "12.5,77.25"),
        ("Latitude,N/S,Longitude,E/W", "12.5,S,77.25,W"),
        ("LAT_DEG,LAT_MIN,LAT_SEC,LAT_DIR,LON_DEG,LON_MIN,LON_SEC,LON_DIR", "12,30,0,S,77,15,0,W"),
        ("Position (lon/lat)", '"-77.25, -12.5"'),
        ("lat,lon", "0,0\na,12S3000,77W1500"),
    ],
)
def test_a_position_in_other_columns(project, header, cells):
    project.write("sites.csv", f"site,{header}\na,{cells}\n")
    (site,) = project.load().network.sites.values()
    assert (site.lat, site.lon) == (-12.5, -77.25)


def test_init_doubts_angles_that_are_swapped(project):
    project.write("sites.csv", "site,lat,lon\na,36.8,-1.3\n")
    files = {name: [project.folder / f"{name}.csv"] for name in ("traffic", "sites")}
    draft = init_scenario(project.folder / "new", files, ["timezone=Africa/Nairobi"])
    assert "swapped" in str(draft.notices)
