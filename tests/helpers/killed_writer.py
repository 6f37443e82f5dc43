"""Record 200 sites into a history, and die by SIGKILL in the middle of writing the fourth step."""

import os
import signal
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from helpers import recorded as say
from support import START_S

from enaam.web.history.writer import HistoryWriter


class Doomed(HistoryWriter):
    def _reading(self, network, role, telemetry):
        super()._reading(network, role, telemetry)
        if (telemetry.time, telemetry.site) == (START_S + 4 * 600, "s150"):
            os.kill(os.getpid(), signal.SIGKILL)


with Doomed(Path(sys.argv[1])) as writer:
    listener, sites = say.Listener(writer), [f"s{number}" for number in range(200)]
    listener.hear(say.layout(sites))
    for step in range(1, 5):
        listener.hear(*say.usual_step(step, sites))
        while writer._waiting:
            time.sleep(0.01)
