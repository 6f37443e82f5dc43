"""A real radio: one driver for its state and one for its load.

A counter tells how busy a radio is, but not whose users they are. So the load of the site's own
users is known only for a period in which it neither slept nor had guests.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

from enaam.agents.devices import DeviceError, RadioDevice, RadioReading
from enaam.agents.drivers.base import LoadDriver
from enaam.agents.live.modes import GuardedRadio, ShadowRadio


class RealRadio(RadioDevice):
    """A radio's switch and its load counter as one device.

    `live_sites` really hand their users over. Other guests' load is added to the reading. `guests`
    gives the load that each lease brings, and is set once there is an agent to ask.
    """

    def __init__(
        self, switch: GuardedRadio | ShadowRadio, load: LoadDriver[Any], live_sites: Collection[str]
    ) -> None:
        self._switch = switch
        self._load = load
        self._live_sites = live_sites
        self._live = isinstance(switch, GuardedRadio)
        # A change this early in a period, as after a prompt command, hardly shows in its mean.
        self._slack_s = load.setting.network.timing.step_s / 10
        self._asleep_s = self._hosting_s = -math.inf
        self.guests: Callable[[], Mapping[str, float]] = dict

    async def read(self) -> RadioReading:
        state, now_s, guests = await self._switch.read(), self._load.clock.now(), self.guests()
        if any(guest in self._live_sites for guest in guests):
            self._hosting_s = now_s
        if state == "down":
            return RadioReading(state, None, None)
        if state == "asleep" and self._live:
            self._asleep_s = now_s
            return RadioReading(state, None, 0.0)
        try:
            load = await self._load.read()
        except DeviceError:
            if now_s - self._asleep_s < self._load.max_age_s:  # A sleeping cell may report nothing.
                return RadioReading(state, None, None)
            raise
        since_s = load.since_s + self._slack_s
        if since_s < self._asleep_s:
            return RadioReading(state, None, None)
        offered = None if since_s < self._hosting_s or self._hosting_s == now_s else load.share
        if state == "asleep":
            return RadioReading(state, offered, 0.0)
        added = sum(share for guest, share in guests.items() if guest not in self._live_sites)
        return RadioReading(state, offered, min(load.share + added, 1.0))

    async def sleep(self, host: str, until_s: float) -> None:
        await self._switch.sleep(host, until_s)

    async def wake(self) -> None:
        await self._switch.wake()
        if self._live:
            self._asleep_s = self._load.clock.now()

    async def save_power(self, until_s: float) -> None:
        if self._live:
            raise DeviceError("a real radio has no power-saving mode: leave the paper profile")
