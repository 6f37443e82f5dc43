"""A clock that starts far ahead, and is then corrected."""

import pytest
from helpers.stage import fault, play, radio

AHEAD_S = [1500, 6 * 3600, 86_400, 11 * 86_400]


@pytest.mark.parametrize("ahead_s", AHEAD_S)
@pytest.mark.parametrize("target", ["site:s0", "site:s1", "controller:c1"])
def test_control_resumes_within_a_slot_of_the_correction_and_says_why(target, ahead_s, caplog):
    restarted = fault("kill", target, 12, 3)
    harness = play(restarted, fault("skew", target, 14, 31, seconds=ahead_s), judged=False)
    assert radio(harness, "s0")[8:] == "z" * 10
    assert "clock was set back by" in caplog.text


@pytest.mark.parametrize("ahead_s", AHEAD_S)
def test_control_resumes_when_every_clock_was_ahead_and_a_site_slept(ahead_s):
    targets = ("site:s0", "site:s1", "controller:c1")
    skews = [fault("skew", target, 0, 45, seconds=ahead_s) for target in targets]
    harness = play(*skews, judged=False)
    assert "z" in radio(harness, "s0")[:4]
    assert radio(harness, "s0")[8:] == "z" * 10
    assert len(harness.actors["bs:s1"].station.host.grants) == 1
    assert all(step["s0"].host for _, step in harness.record.steps)
