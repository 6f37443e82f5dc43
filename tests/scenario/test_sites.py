import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from enaam.model.battery import NO_BATTERY
from enaam.model.errors import InputError
from enaam.model.radio import Radio
from enaam.model.server import NO_SERVER
from enaam.model.topology import cluster_sites, find_neighbours
from enaam.protocols.topics import ID_PATTERN
from enaam.scenario.ids import clean_name, wire_id
from enaam.scenario.loading.check import check_scenario
from enaam.scenario.loading.network import load_network
from enaam.scenario.synthetic.demo import grid_sites


def network(project, text, **keys):
    project.write("sites.csv", text)
    return load_network(project.toml(**keys))


@given(st.text(min_size=1), st.text(min_size=1))
def test_ids_are_safe_and_distinct(one, other):
    assert re.fullmatch(ID_PATTERN, wire_id(one)) and not wire_id(one).startswith("-")
    assert (wire_id(one) == wire_id(other)) == (clean_name(one) == clean_name(other))


def test_names_stay_text_and_find_their_traffic(project):
    names = ["Z\u00fcrich / Nord", "Zurich Nord", "<script>", "-rf", "007", "NA", "Station"]
    project.write("sites.csv", "site,lat,lon\n" + "".join(f"{name},45,9\n" for name in names))
    header = ",".join(["time", *reversed(names)]).replace("\u00fc", "u\u0308")
    project.table("traffic.csv", header, lambda i, t: f"{t},7,6,5,4,3,2,1")
    scenario = project.load(traffic={"capacity_per_hour": 1})
    assert [site.name for site in scenario.network.sites.values()] == names
    assert list(scenario.run.load[0]) == [1, 2, 3, 4, 5, 6, 7]
    assert list(scenario.network.sites)[4:] == ["007", "NA", "Station"]
    # Ids name topics and accounts, so they must never change.
    assert next(iter(scenario.network.sites)) == "Zurich_Nord-18a04be0"


def test_columns_set_one_site_apart(project):
    project.write(
        "sites.csv",
        "site,lat,lon,Radio Preset,radio_sleep_w,server_max_vms,battery_capacity_wh,pv_kwp,grid,"
        "never_sleeps,capacity_per_hour\na,45,9,Macro,400,0,0,0,no,yes,50\nb,45,9,,,,,,,,\n",
    )
    scenario = project.load(radio={"preset": "pico"}, sites={"pv_kwp": 2})
    a, b = scenario.network.sites.values()
    assert (a.radio, a.server, a.battery) == (Radio(780, 1344, 400), NO_SERVER, NO_BATTERY)
    assert (a.pv_kwp, a.grid, a.never_sleeps) == (0, False, True)
    assert (b.radio, b.pv_kwp, b.grid, b.never_sleeps) == (Radio(13.6, 14.6, 8.6), 2, True, False)
    assert b.server.present and b.battery.present
    assert list(scenario.run.load[0]) == pytest.approx([124.5 / 50, 48 / 4000])


def test_listed_neighbours_replace_the_range_and_hold_both_ways(project):
    text = "site,lat,lon,neighbours\na,45,9,far;b\nb,45,9,\nc,45,9,\nd,45,9,none\nfar,46,9,\n"
    expected = {"a": ("b", "far"), "b": ("a", "c"), "c": ("b",), "d": (), "far": ("a",)}
    assert network(project, text).neighbours == expected


def test_a_cluster_column_gives_the_clusters(project):
    text = "site,lat,lon,cluster\na,45,9,north\nb,45,9,south\nc,46,9,north\n"
    assert network(project, text).clusters == {"north": ("a", "c"), "south": ("b",)}
    with pytest.raises(InputError, match="has no effect"):
        network(project, text, sites={"clusters": 2})


def test_a_large_network_has_each_site_in_one_of_the_clusters_asked_for():
    sites = grid_sites(700)
    clusters = cluster_sites(sites, find_neighbours(sites, 350), 7, 350, 0)
    assert len(clusters) == 7
    assert sorted(s for members in clusters.values() for s in members) == [s.id for s in sites]


def test_geojson_has_longitude_first(project):
    square = [[[9, 45], [11, 45], [11, 47], [9, 47], [9, 45]]]
    features = [
        {"properties": {"name": "a", "pv_kwp": 3, "neighbours": ["7"]}, "geometry": point}
        for point in [{"type": "Point", "coordinates": [9.5, 45.5, 120]}]
    ] + [{"properties": {"name": 7}, "geometry": {"type": "Polygon", "coordinates": square}}]
    found = network(project, json.dumps({"type": "FeatureCollection", "features": features}))
    places = [(s.id, s.lat, s.lon, s.pv_kwp) for s in found.sites.values()]
    assert places == [("a", 45.5, 9.5, 3), ("7", 46, 10, 1)]
    assert found.neighbours["7"] == ("a",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,lat,lon\na,45,9\na,46,9\n", "line 3: site 'a' is also at"),
        ("site,lat,lon\na,45,\n", "line 2: 'a' has no position"),
        ("site,lat,lon\na,45,5,9,1\n", "more cells than the header"),
        ("site,north,east\na,45,9\n", "latitude and longitude"),
        ("site,lat,lon,neighbours\na,45,9,bb\nb,45,9,\n", "Did you mean 'b'?"),
        ("site,lat,lon,neighbours\na,45,9,b\nb,45,9,none\n", "List both ways"),
        ("site,lat,lon,cluster\na,45,9,x\nb,45,9,\n", "'b' has no cluster"),
        ("site,lat,lon,battery_low\na,45,9,0.9\n", "line 2: battery.low (0.9) is above"),
        ('{"features": [{"geometry": null}]}', "feature 1 is not a Point"),
        ("site,lat,lon\n" + "".join(f"s{i},1,1\n" for i in range(20_001)), "limit of 20,000"),
    ],
    ids=lambda text: text[:40],
)
def test_a_wrong_site_list_is_refused_with_the_place(project, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        network(project, text)


def test_a_misspelt_column_gets_a_notice(project):
    project.write("sites.csv", "site,lat,lon,never_sleep\na,45,9,yes\nb,45,9,no\n")
    assert any("Did you mean 'never_sleeps'?" in notice for notice in project.load().notices)


def test_natural_headings_are_read_in_their_units(project):
    text = "Site;lat;lon;Battery (kWh);PV (kWp);Radio;Grid connection\na;45;9;10;2,5;Macro;no\n"
    a = network(project, text).sites["a"]
    assert (a.battery.capacity_wh, a.pv_kwp, a.radio.idle_w, a.grid) == (10_000, 2.5, 780, False)
    text = "Site,lat,lon,Battery capacity [Wh],Solar (Wp),Radio full kW\na,45,9,900,500,0.25\n"
    a = network(project, text).sites["a"]
    assert (a.battery.capacity_wh, a.pv_kwp, a.radio.full_w) == (900, 0.5, 250)


def test_one_notice_names_every_unused_column(project):
    rows = "".join(f"{name},45,9,10,LTE,me,\n" for name in "ab")
    project.write("sites.csv", f"site,lat,lon,Battery,Radio,Owner,\n{rows}")
    scenario = project.load()
    (notice,) = [notice for notice in scenario.notices if "not used" in notice]
    assert "'Battery', 'Radio', 'Owner' are not used" in notice and "Battery (kWh)" in notice
    assert scenario.network.sites["a"].battery.capacity_wh == 2400


def test_the_standard_columns_of_opencellid_draw_no_notice(project):
    project.write("sites.csv", "LTE,262,2,801,86355,0,13.2,52.5,902,1,1,1282569574,1300155341,0\n")
    findings = check_scenario(project.toml(traffic=None))
    assert not findings.problems and "not used" not in str(findings.notices)
    assert "Clusters: 1, of 1 site" in findings.facts


def test_a_name_that_sites_share_is_shown_with_the_id(project):
    text = "id,name,lat,lon\n1,Hill,45,9\n2,Hill,45,9\n3,,45,9\n"
    assert [s.name for s in network(project, text).sites.values()] == ["Hill (1)", "Hill (2)", "3"]
