"""Reading masts: outages, tariff periods, site columns, and `enaam init`."""

import math
from datetime import UTC, datetime

import numpy as np
import pytest
from typer.testing import CliRunner

from enaam.cli.main import app
from enaam.scenario.loading.load import load_scenario
from enaam.scenario.outages import Outage
from enaam.scenario.synthetic.masts import layer_keys, masts_scenario


def at(day, hour):
    return datetime(2024, 6, day, hour, tzinfo=UTC).timestamp()


def outages(project, text, **keys):
    project.write("outages.csv", text)
    return project.load(outages={"file": "outages.csv", **keys})


@pytest.mark.parametrize(
    "text",
    [
        "start,end\n2024-06-14T22:00Z,2024-06-15T01:00Z\n",
        "\ufeffOutage start;Restored\r\n14.06.2024 22:00;15.06.2024 01:00\r\n",
        "Schedule for area 7\n\nDate,From,To\n2024-06-14,22:00,01:00\n",
        "id,start date,start time,end date,end time\n7,6/14/2024,10:00 PM,6/15/2024,1:00 AM\n",
        "start,end,site\n2024-06-15 01:00+03:00,2024-06-15 04:00+03:00,all\n",
    ],
)
def test_an_outage_is_read_however_it_is_laid_out(project, text):
    assert outages(project, text).run.outages == (Outage(at(14, 22), at(15, 1)),)


def test_a_controller_is_given_only_the_past_and_what_is_announced(project):
    rows = [
        "start,end,site,announced",
        "2024-06-13 22:00,2024-06-14 03:00,a,",
        "2024-06-14 10:00,2024-06-14 11:00,,",
        "2024-06-14 18:00,2024-06-14 20:00,b,2024-06-14 06:00",
        "2024-06-14 21:00,2024-06-14 22:00,elsewhere,yes",
    ]
    scenario = outages(project, "\n".join(rows))
    assert scenario.history.outages == (
        Outage(at(13, 22), at(14, 0), "a", math.inf),
        Outage(at(14, 18), at(14, 20), "b", at(14, 6)),
    )
    assert len(scenario.run.outages) == 3
    assert any("'elsewhere' were left out" in notice for notice in scenario.notices)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("when,minutes\n2024-06-14 10:00,30\n", "Add a header such as start,end"),
        ("start,end\n2024-06-14 10:00,30\n", "line 2, column end"),
        ("start,end\n2024-06-14 10:00,2024-06-14 09:00\n", "ends before it starts"),
        ("start,end\n2024-06-14 10:00,\n", "it is empty"),
    ],
)
def test_a_wrong_outage_file_is_refused_with_its_place(project, text, words):
    project.write("outages.csv", text)
    assert words in project.refusal(outages={"file": "outages.csv"})


def test_prices_go_by_the_first_period_that_fits_the_local_day(project):
    periods = [
        {"days": "sat-sun", "price_per_kwh": 0.1},
        {"months": "nov-jun", "price_per_kwh": {"00:00": 0.2, "07:00": 0.4}},
    ]
    tariff = project.load(
        timezone="Asia/Tokyo", tariff={"price_per_kwh": 0.3, "periods": periods}
    ).tariff
    times_s = np.array([at(13, 21), at(14, 14), at(14, 15), at(14, 14) + 21 * 86_400])
    assert tariff.price_per_kwh.actual(times_s).tolist() == [0.2, 0.4, 0.1, 0.3]


def test_columns_choose_layers_and_size_generators(project):
    header = "site,lat,lon,Layers,Generator (kVA),Grid limit (kW)"
    project.write("sites.csv", f"{header}\na,45,9,L9+L21,10,4\nb,46,9,1,,\n")
    a, b = project.load(radio={"layers": layer_keys(["L9", "L18", "L21"])}).network.sites.values()
    assert [layer.name for layer in a.radio.layers] == ["L9", "L21"]
    assert (a.radio.capacity(1), a.generator.rated_w, a.grid_max_w) == pytest.approx(
        (1 / 3, 8000, 4000)
    )
    assert (b.radio.layer_count, b.generator.present, b.grid_max_w) == (1, False, None)


def test_the_starter_of_masts_is_the_demo_and_states_its_wear(tmp_path):
    result = CliRunner().invoke(app, ["init", str(tmp_path), "--masts"])
    assert "battery.wear_per_kwh = 0.06: " in result.output
    started, demo = load_scenario(tmp_path / "scenario.toml"), masts_scenario()
    assert started.network.sites == demo.network.sites
    assert started.history.outages[:5] == demo.history.outages[:5]


@pytest.mark.parametrize(
    ("cells", "names"), [(("L9 L18", "L9"), ["L9", "L18"]), (("2", "1"), ["layer1", "layer2"])]
)
def test_init_knows_masts_by_their_site_list(project, cells, names):
    rows = f"a,0.3,32.6,{cells[0]},8,no\nb,0.4,32.6,{cells[1]},,yes\n"
    sites = project.write("sites.csv", f"site,lat,lon,Layers,Generator (kW),Mains\n{rows}")
    cuts = project.write("cuts.csv", "start,end\n2024-06-14 10:00,2024-06-14 11:00\n")
    files = "--sites", sites, "--traffic", project.folder / "traffic.csv", "--outages", cuts
    result = CliRunner().invoke(app, ["init", str(project.folder / "new"), *map(str, files)])
    assert "generator.price_per_l" in result.output, result.output or result.exception
    scenario = load_scenario(project.folder / "new/scenario.toml")
    a, b = scenario.network.sites.values()
    assert [layer.name for layer in a.radio.layers] == names
    assert (a.generator.rated_w, a.grid, b.radio.layer_count) == (8000, False, 1)
    assert len(scenario.run.outages) == 1
