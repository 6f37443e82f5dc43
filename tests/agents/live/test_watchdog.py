"""The watchdog's time limit, in virtual time."""

import asyncio
from types import SimpleNamespace

import pytest
from support import START_S, network_of, row_of_sites

from enaam.agents.drivers.base import RadioDriver, Setting
from enaam.agents.live.deadline import Deadline
from enaam.agents.live.locks import exclusive
from enaam.agents.live.modes import GuardedRadio
from enaam.agents.live.watchdog import Watch
from enaam.runtime.clock import VirtualClock, run_virtual
from enaam.runtime.store import FileStore


class SlowRadio(RadioDriver):
    """It has no timer, and takes as long to wake as it may."""

    state = "awake"

    async def read(self):
        return self.state

    async def sleep(self, host, until_s):
        self.state = "asleep"

    async def wake(self):
        await asyncio.sleep(self.undo_s)
        self.state = "awake"


@pytest.mark.parametrize("leases_s", [[300], [300, 500], [500, 300]], ids=str)
def test_a_radio_whose_site_has_died_is_awake_when_its_last_lease_ends(
    tmp_path, monkeypatch, leases_s
):
    async def main():
        clock, network = VirtualClock(START_S), network_of(row_of_sites(1))
        monkeypatch.setattr("enaam.agents.live.watchdog.time", SimpleNamespace(monotonic=clock.now))
        radio = SlowRadio(None, Setting(network.sites["s0"], network, clock, tmp_path, live=True))
        deadline = Deadline(FileStore(tmp_path), "s0", "radio")
        watching = asyncio.create_task(Watch("radio", radio, radio.wake, deadline).run())
        for lease_s in leases_s:
            await GuardedRadio(radio, deadline).sleep("s1", START_S + lease_s)
            await asyncio.sleep(100.03)
        end_s = START_S + leases_s[-1]
        await clock.sleep_until(end_s - 1)
        assert radio.state == "asleep"
        await clock.sleep_until(end_s)
        assert radio.state == "awake"
        watching.cancel()

    with exclusive(tmp_path, "s0", "watchdog"):
        run_virtual(main())
