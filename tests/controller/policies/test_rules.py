"""The baseline `rules`, through the agents."""

import numpy as np
import pytest
from pydantic import ValidationError
from support import network_of, row_of_sites, scenario_of

from enaam.lab.simulate import simulate
from enaam.lab.trial import Trial
from enaam.scenario.keys import Control


def played(sums, **control):
    """Two sites share each sum equally. Returns `z` for a step with a sleeper, and the rows."""
    load, steps = np.repeat(np.array(sums)[:, None] / 2, 2, axis=1), []
    scenario = scenario_of(network_of(row_of_sites(2), **control), load, steps=len(sums))
    simulate(Trial(scenario, "rules"), watch=lambda recorder: steps.append(recorder.rows))
    return "".join(".z"[any(row.radio == "asleep" for row in rows)] for rows in steps), steps


SUMS = [0.45, 0.39, 0.5, 0.54, 0.56, 0.45, 0.39, 0.39]


def test_a_site_sleeps_under_40_percent_and_wakes_over_55_a_step_later():
    assert played(SUMS)[0] == "..zzz..z"


def test_the_thresholds_are_settings():
    assert played(SUMS, sleep_below=0.48, wake_above=0.52)[0] == "zzzz..zz"


@pytest.mark.parametrize(("hours", "sleep"), [("0:20-00:40", "..zz.."), ("00:40-00:20", "zz..zz")])
def test_sites_sleep_only_within_the_window(hours, sleep):
    assert played([0.2] * 6, sleep_hours=hours)[0] == sleep


def test_vms_follow_the_load_and_batteries_stay_in_self_use():
    _, steps = played([0.2, 0.2, 0.3, 0.3])
    assert [max(row.vms.count for row in rows) for rows in steps] == [9, 9, 9, 13]
    assert sum(row.grid_wh for rows in steps for row in rows) == 0


@pytest.mark.parametrize(
    "keys", [{"sleep_below": 0.6}, {"sleep_hours": "night"}, {"sleep_hours": "01:00-01:00"}]
)
def test_settings_that_cannot_work_are_refused(keys):
    with pytest.raises(ValidationError):
        Control(**keys)
