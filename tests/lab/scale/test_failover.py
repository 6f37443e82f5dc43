import sys

import pytest
from helpers.outage import play


@pytest.mark.skipif(sys.platform != "linux", reason="it counts connections in /proc")
async def test_control_resumes_with_nobody_uncovered_when_the_nats_node_in_use_is_killed(tmp_path):
    outcome = await play(tmp_path, sites=6, step_wall_s=0.5, kills=1)
    (outage,) = outcome.outages
    assert outage.clients >= 2  # The sites' process and the controller's.
    assert outcome.uncovered == 0
    assert any(outcome.asleep[outage.lapsed_step :])
