import gzip
from datetime import timedelta

import numpy as np
import pytest

from enaam.model.errors import InputError
from enaam.scenario.readers.pm import PmReading, read_pm


def pm_file(end, cells, node="a", root="measCollecFile"):
    """`cells` maps a name to its value and its suspect flag."""
    values = "".join(
        f'<measValue measObjLdn="{cell}"><r p="1">9</r><r p="2">{value}</r>'
        f"<suspect>{suspect}</suspect></measValue>"
        for cell, (value, suspect) in cells.items()
    )
    element = "managedElement" if root == "measCollecFile" else "measEntity"
    return (
        f'<?xml version="1.0"?><{root}><measData><{element} localDn="ManagedElement={node}"/>'
        f'<measInfo><granPeriod duration="PT1H" endTime="{end}"/><measType p="1">Other</measType>'
        f'<measType p="2">RRU.PrbTotDl</measType>{values}</measInfo></measData></{root}>'
    )


END = "1970-01-01T04:00:00+02:00"


@pytest.mark.parametrize("root", ["measCollecFile", "measDataFile"])
def test_both_dialects_give_each_cells_load_and_flag(project, root):
    cells = {"c1": (40, "false"), "c2": (7.5, "true"), "c3": ("NIL", "false")}
    path = project.write("a.xml.gz", gzip.compress(pm_file(END, cells, root=root).encode()))
    assert read_pm(path).readings == (
        PmReading("ManagedElement=a", "c1", 7200, 3600, 40, False),
        PmReading("ManagedElement=a", "c2", 7200, 3600, 7.5, True),
    )


def test_counters_may_come_as_lists(project):
    text = (
        f'<measCollecFile><measInfo><granPeriod duration="PT900S" endTime="{END}"/>'
        '<measTypes>A RRU.PrbTotDl B</measTypes><measValue measObjLdn="c">'
        "<measResults>1 2 3</measResults></measValue></measInfo></measCollecFile>"
    )
    assert read_pm(project.write("a.xml", text)).readings == (
        PmReading("", "c", 7200, 900, 2, False),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE x [<!ENTITY a "aaaa">]><measDataFile>&a;</measDataFile>', "DOCTYPE"),
        ("<measDataFile>" + "<a>" * 100, "nested"),
        ("<html/>", "root element"),
        (pm_file(END, {"c": (1, "false")})[:-30], "not complete"),
        (pm_file(END, {"c": ("nan", "false")}), "RRU.PrbTotDl is 'nan'"),
        (pm_file(END, {"c": (1, "false")}).replace("PT1H", "PT0S"), "granPeriod"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_file_is_refused(project, text, message):
    with pytest.raises(InputError, match=message):
        read_pm(project.write("a.xml", text))


def test_a_folder_of_files_is_traffic_with_a_mean_for_each_node(project):
    (project.folder / "pm").mkdir()
    for hour in range(24):
        end = (project.start + timedelta(hours=hour + 1)).isoformat()
        cells = {"c1": (hour, "false"), "c2": (hour + 10, "false"), "c3": (99, "true")}
        project.write(f"pm/a{hour}.xml", pm_file(end, cells))
        project.write(f"pm/x{hour}.xml", pm_file(end, {"b": (50, "false"), "c": (0, "0")}, "x"))
    scenario = project.load(traffic={"file": "pm"})
    assert np.allclose(scenario.run.load, [[(hour + 5) / 100, 0.5] for hour in range(24)])
    assert "24 suspect" in str(scenario.notices)
    assert "has no effect" in project.refusal(traffic={"file": "pm", "stamps": "end"})
