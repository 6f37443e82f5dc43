"""Solar files of loggers and weather services, and what the sun rules out."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pvlib
import pytest

from enaam.model.site import Site
from enaam.scenario.keys import SolarKeys
from enaam.scenario.notices import Findings
from enaam.scenario.readers.sun.solar import read_solar

DAY = np.arange(24)


def sun(hour):
    """Watts of a 1 kWp panel, or W/m2, in an hour of UTC at the project's sites."""
    return np.maximum(0, 6.5 - abs(hour % 24 - 11)) * 120


def watts(project, **keys):
    return project.load(solar={"file": "sun.csv", **keys}).run.solar_w[:, 0]


def stamp(time, hours):
    return time + timedelta(hours=hours)


OPEN_METEO = """latitude,longitude,utc_offset_seconds,timezone
45,9,{},X

time,shortwave_radiation (W/m\u00b2)"""
NASA = """-BEGIN HEADER-
Dates: in {}
Location: Latitude  45.0   Longitude 9.0
ALLSKY_SFC_SW_DWN  All sky ({})
-END HEADER-
YEAR,MO,DY,HR,ALLSKY_SFC_SW_DWN"""
ANYWHERE = """0,Place,NA,1,45,9,100,Data Version: 3.7{} / Averaging Method: End of Period
ObservationTime(LST),Global Horizontal Irradiance (GHI) W/m2"""
CAMS = """# Latitude (positive North, ISO 19115): 45
# Longitude (positive East, ISO 19115): 9
# Time reference: Universal time (UT)
# Summarization (integration) period: 0 year 0 month 0 day 1 h 0 min 0 s
# Observation period;TOA;GHI"""


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (OPEN_METEO.format(0), lambda t, v: f"{stamp(t, 1):%FT%R},{v}"),
        (OPEN_METEO.format(7200), lambda t, v: f"{stamp(t, 3):%FT%R},{v}"),
        (NASA.format("LST", "Wh/m^2"), lambda t, v: f"{stamp(t, 1):%Y,%m,%d,%H},{v or -999}"),
        (NASA.format("UTC", "MJ/hr"), lambda t, v: f"{t:%Y,%m,%d,%H},{v * 0.0036}"),
        (
            ANYWHERE.format(" / LatLon Resolution: 0.01"),
            lambda t, v: f"{stamp(t, 2):%m/%d/%Y %R},{v}",
        ),
        (ANYWHERE.format(""), lambda t, v: f"{stamp(t, 2):%m/%d/%Y %R},{v}"),
        (CAMS, lambda t, v: f"{t:%FT%T.0}/{stamp(t, 1):%FT%T.0};1300;{v}"),
        ("time,Solar radiation (kW/m2),T2M", lambda t, v: f"{t},{v / 1000},20"),
        ("time,Globalstrahlung [J/cm\u00b2]", lambda t, v: f"{t},{v * 0.36}"),
        ("time,GHI,Temperature (\u00b0F)", lambda t, v: f"{t},{v},68"),
    ],
    ids=lambda value: value[:45] if isinstance(value, str) else "",
)
def test_weather_services_give_what_a_plain_table_does(project, header, row):
    project.table("sun.csv", "time,GHI", lambda i, t: f"{t},{sun(i)}")
    expected = watts(project)
    project.table("sun.csv", header, lambda i, t: row(t, sun(i)))
    found = project.load(timezone="Asia/Tokyo", solar={"file": "sun.csv"}).run.solar_w[:, 0]
    assert np.allclose(found, expected) and expected.max() > 500


@pytest.mark.parametrize("service", ["Open-Meteo", "NASA POWER"])
def test_their_json_does_too(project, service):
    project.table("sun.csv", "time,GHI", lambda i, t: f"{t},{sun(i)}")
    expected, times = watts(project), [stamp(project.start, h - 24) for h in range(72)]
    values = sun(np.arange(72)).tolist()
    hourly = {"time": [f"{stamp(t, 2):%FT%R}" for t in times], "shortwave_radiation": values}
    document = {"latitude": 45, "longitude": 9, "utc_offset_seconds": 3600, "hourly": hourly}
    document["hourly_units"] = {"time": "iso8601"}
    if service == "NASA POWER":
        name, hours = "ALLSKY_SFC_SW_DWN", [f"{t:%Y%m%d%H}" for t in times]
        document = {
            "geometry": {"coordinates": [9, 45, 100]},
            "header": {"time_standard": "UTC"},
            "parameters": {name: {"units": "Wh/m^2"}},
            "properties": {"parameter": {name: dict(zip(hours, values, strict=True))}},
        }
    project.write("sun.csv", json.dumps(document))
    assert np.allclose(watts(project), expected)


def test_tmy2_follows_its_irradiance():
    path, findings = Path(pvlib.__file__).parent / "data/12839.tm2", Findings()
    keys, sites = SolarKeys(file=str(path), tilt_deg=0), [Site("a", 25.8, -80.27, "a")]
    solar = read_solar(Path(), keys, "America/New_York", sites, {}, findings)
    assert solar.typical and not findings.problems and "noon" not in str(findings.notices)
    assert solar.series.start_s == datetime(2001, 1, 1, 5, tzinfo=UTC).timestamp()
    ghi = pvlib.iotools.read_tmy2(path)[0]["GHI"]
    assert np.corrcoef(solar.series.values[:, 0], ghi)[0, 1] > 0.99


def test_a_typical_year_with_the_day_first(project):
    def row(i, t):
        return f"{t:%d/%m}/{2005 + t.month} {t:%R},{sun(i) / 1000 * t.month / 12}"

    project.table("sun.csv", "time,pv", row, 8760, datetime(2001, 1, 1, tzinfo=UTC))
    assert np.allclose(watts(project), sun(DAY) / 2)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,Power (kW),Total yield (kWh)", lambda i: f"{sun(i) / 1000},{5000 + i}"),
        ("time,PV voltage (V),PV power (W),PV today (Wh)", lambda i: f"300,{sun(i)},5"),
        ("time,Charger,Charger\nUTC,Voltage,PV power\n,V,W", lambda i: f"52,{sun(i)}"),
        (
            "time,PV to battery,PV to consumers,Grid to battery\n,kWh,kWh,kWh",
            lambda i: f"{sun(i) / 2000},{sun(i) / 2000},1",
        ),
        ("time,PV power (W)", lambda i: -sun(i)),
        (",Total yield,Power\n,Counter,Analog\ntime,kWh,kW", lambda i: f"{i},{sun(i) / 1000}"),
        ("time,value,unit", lambda i: f"{sun(i) / 1e6},MW"),
        ("time,E-Total (Wh)", lambda i: (10**6 + sun(np.arange(i)).sum()) * (2 < i % 24 < 21)),
    ],
    ids=lambda value: value[:45] if isinstance(value, str) else "",
)
def test_the_output_is_found_among_a_loggers_columns(project, header, row):
    project.table("sun.csv", header, lambda i, t: f"{t},{row(i)}")
    assert np.allclose(watts(project, peak_kw=1), sun(DAY))


def test_energy_for_each_kwp_is_for_its_row(project):
    row = lambda i, t: "\n".join(f"{t:%F %H}:{m},{sun(i) / 2000}" for m in ("00", "30"))  # noqa: E731
    project.table("sun.csv", "time,Specific yield (kWh/kWp)", row)
    assert np.allclose(watts(project), sun(DAY))


def test_a_file_for_each_site(project):
    for site, share in (("a", 1), ("b", 0.5)):
        project.table(f"pv_{site}.csv", "time,Power (W)", lambda i, t, s=share: f"{t},{s * sun(i)}")
    assert np.allclose(project.load(solar={"file": "pv_*"}).run.solar_w.T, [sun(DAY), sun(DAY) / 2])


def test_home_assistant_holds_each_state_and_mixes_no_sensors(project):
    def rows(i, t):
        changed = f"sensor.pv,{sun(i)},{t - timedelta(seconds=0.4):%FT%T.%fZ}"
        other = f"sensor.fridge,90,{stamp(t, 0.37):%FT%T.%fZ}"
        lost = f"sensor.pv,unavailable,{stamp(t, 0.2):%FT%TZ}\n"
        lost += f"sensor.pv,{sun(i)},{stamp(t, 0.4):%FT%TZ}"
        return "\n".join(
            [changed] * int(not i or sun(i) != sun(i - 1)) + [other] + [lost] * (i == 36)
        )

    project.table("sun.csv", "entity_id,state,last_changed", rows)
    assert "solar.unit" in project.refusal(solar={"file": "sun.csv"})
    message = project.refusal(solar={"file": "sun.csv", "unit": "W"})
    assert 'solar.where = "entity_id=sensor.pv"' in message
    found = watts(project, unit="W", peak_kw=1, where="entity_id=sensor.pv")
    assert np.allclose(found, sun(DAY), atol=0.1)


def test_an_uneven_counter_and_rows_only_for_changes(project):
    def row(i, t):
        early_h = (i * 7 % 5) / 12
        return f"{stamp(t, -early_h)},{sun(np.arange(i)).sum() - early_h * sun(i - 1)}"

    project.table("sun.csv", "time,PV energy (Wh)", row)
    assert watts(project, peak_kw=1).sum() == pytest.approx(sun(DAY).sum(), rel=0.01)
    levels = {0: 0, 8: 400, 9: 500, 10: 600, 15: 0}
    project.table(
        "sun.csv", "time,PV (W)", lambda i, t: t.hour in levels and f"{t},{levels[t.hour]}"
    )
    assert "solar.changes_only = true" in project.refusal(solar={"file": "sun.csv"})
    assert watts(project, peak_kw=1, changes_only=True).sum() == pytest.approx(3900)


def test_a_second_table_is_left_out(project):
    path = project.table("sun.csv", "time,PV (W)", lambda i, t: f"{t},{sun(i)}")
    path.write_text(path.read_text() + "\ntime,Sunshine (s)\n2024-06-14,30000\n")
    assert np.allclose(watts(project, peak_kw=1), sun(DAY))


def test_a_missing_day_is_not_taken_for_a_night(project):
    project.table("sun.csv", "time,PV (W)", lambda i, t: sun(i) and t.day != 14 and f"{t},{sun(i)}")
    assert "has a gap" in project.refusal(solar={"file": "sun.csv"})


@pytest.mark.parametrize(
    ("header", "value", "keys", "words"),
    [
        ("PV (W)", lambda i: sun(i + 7), {}, "at night. It peaks 6.9 hours before"),
        ("PV (W)", lambda i: 52 + sun(i) / 500, {}, "at night. Is it the right column?"),
        ("PV (W)", lambda i: 9000 + sun(np.arange(i)).sum(), {}, "only rises"),
        ("PV (kW)", sun, {"peak_kw": 5}, "156 kW per kWp, which no panel does"),
        ("GHI (kW/m2)", lambda i: sun(i) / 200, {}, "which no panel does"),
    ],
)
def test_what_cannot_be_is_an_error_unless_it_is_trusted(project, header, value, keys, words):
    project.table("sun.csv", f"time,{header}", lambda i, t: f"{t},{value(i)}")
    keys = {"file": "sun.csv", **keys}
    assert words in project.refusal(solar=keys)
    assert words in str(project.load(solar=keys | {"trust": True}).notices)


def test_a_tiny_yield_is_doubted_and_a_strange_unit_is_a_question(project):
    project.table("sun.csv", "time,PV (W)", lambda i, t: f"{t},{sun(i) / 1000}")
    assert "never gives over" in str(project.load(solar={"file": "sun.csv", "peak_kw": 1}).notices)
    project.table("sun.csv", "time,PV (A)", lambda i, t: f"{t},{sun(i) / 1000}")
    assert "no unit that is understood" in project.refusal(solar={"file": "sun.csv"})


def test_the_midnight_sun_is_no_error(project):
    project.write("sites.csv", "site,lat,lon\na,78.2,15.6\nb,78.2,15.6\n")
    project.table("sun.csv", "time,pv", lambda i, t: f"{t},{0.1 + sun(i) / 2000}")
    assert watts(project).min() == pytest.approx(100)
