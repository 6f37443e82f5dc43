import re

import pytest
from support import network_of, row_of_sites, scenario_of

from enaam.cli import studies
from enaam.cli.display import Display
from enaam.lab.api import Result
from enaam.lab.simulate import simulate
from enaam.lab.trial import Trial
from enaam.model.battery import NO_BATTERY


def played(**hardware):
    trial = Trial(scenario_of(network_of(row_of_sites(2, **hardware)), 0.2, steps=3), "always-on")
    return trial, simulate(trial)


@pytest.fixture
def closing(capsys, tmp_path):
    """Gives what a run ends with, and what a comparison of it does."""

    def texts(trial, summary):
        Display(trial).finish(summary, tmp_path)
        table = studies._comparison_table(summary | {"runs": [summary], "yardstick": None})
        return capsys.readouterr().out, "\n".join(table)

    return texts


@pytest.mark.parametrize(
    ("cost", "before", "change", "saving"),
    [
        (0.0676, 0.094, "-28.1%", " 28.1%"),
        (-1.0, 2.0, "-3.00 EUR", " 3.00 EUR"),
        (-1.0, -2.0, "+1.00 EUR", "-1.00 EUR"),
    ],
)
def test_a_change_is_exact_and_in_money_unless_both_are_positive(
    closing, cost, before, change, saving
):
    trial, summary = played()
    for side, value in (("totals", cost), ("baseline", before)):
        summary[side]["cost"], summary[side]["unrounded"]["cost"] = round(value, 2), value
    run, comparison = closing(trial, summary)
    assert change in run and saving in comparison
    assert "Site-steps down" not in run and "Down" not in comparison


def test_unrounded_totals_round_to_the_others_and_stay_out_of_the_table():
    _, summary = played()
    totals = summary["totals"]
    assert summary["baseline"] == {"policy": "always-on"} | totals
    assert totals["unrounded"]["consumed_kwh"] != totals["consumed_kwh"]
    assert all(totals[key] == (x and round(x, 2)) for key, x in totals["unrounded"].items())
    assert set(Result(summary, None).totals) == set(totals) - {"unrounded"}


def test_outages_are_shown_for_both_sides(closing):
    trial, summary = played(grid=False, battery=NO_BATTERY)
    summary["baseline"]["uncovered_site_steps"] = 120
    run, comparison = closing(trial, summary)
    assert re.search(r"Site-steps down +6 +6", run) and re.search(r"unserved +120 +6", run)
    assert re.search(r"Down +Unserved\n.* 6 +6$", comparison)


@pytest.mark.parametrize(("late_share", "warns"), [(0.099, False), (0.1, True)])
def test_late_changes_get_a_warning_from_a_tenth(closing, late_share, warns):
    trial, summary = played()
    summary["run"].update(command="run", late_share=late_share)
    assert ("came too late" in closing(trial, summary)[0]) == warns
