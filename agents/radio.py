"""A radio as its agent reads it: a switch and a load counter, real or simulated.

A counter tells how busy a radio is, but not whose users they are, and a sleeping radio counts
nothing. So the load of the site's own users is known only for a period in which it neither slept
nor had guests. Real drivers and the simulated plant both pass through here, so a simulation knows
no more than a mast would.
"""

import math
from collections.abc import Collection, Mapping

from enaam.agents.devices import DeviceError, LoadCounter, RadioReading, RadioSwitch
from enaam.model.timing import Timing
from enaam.runtime.clock import Clock


class MeteredRadio:
    """A switch and a counter, and the times at which the counter was not of the site's own users.

    Only `live_sites` really hand their users over, or all sites if that is None. Any other is in
    shadow mode: its counter goes on while it reads as asleep, and as a guest it adds the load that
    its lease states.
    """

    def __init__(
        self,
        site: str,
        switch: RadioSwitch,
        counter: LoadCounter,
        timing: Timing,
        clock: Clock,
        live_sites: Collection[str] | None = None,
    ) -> None:
        self._switch = switch
        self._counter = counter
        self._clock = clock
        self._live_sites = live_sites
        self._live = self._is_live(site)
        self._settling_s = timing.settling_s
        self._guests: Mapping[str, float] = {}
        self._off_until_s = self._guests_changed_s = -math.inf

    def note_guests(self, guests: Mapping[str, float]) -> None:
        """Take in the present guests, each with the share of this radio that its lease states."""
        if any(map(self._is_live, guests.keys() ^ self._guests.keys())):
            self._guests_changed_s = self._clock.now()
        self._guests = guests

    def note_restart(self) -> None:
        """The agent does not know whether the radio slept or had guests before now."""
        now_s = self._clock.now()
        self._off_until_s = min(self._off_until_s, now_s)
        if self._live_sites is None or self._live_sites:
            self._guests_changed_s = now_s

    async def read(self) -> RadioReading:
        """The radio's state, and whatever its counter says of the last step."""
        state, now_s = await self._switch.read(), self._clock.now()
        if state == "down" or (state == "asleep" and self._live):
            self._off_until_s = max(self._off_until_s, now_s)
            return RadioReading(state, None, None if state == "down" else 0.0)
        try:
            load = await self._counter.read()
        except DeviceError:
            # A cell may report nothing for the time that it slept.
            if now_s - self._off_until_s < self._counter.max_age_s:
                return RadioReading(state, None, None)
            raise
        if load is None or load.since_s + self._settling_s < self._off_until_s:
            return RadioReading(state, None, None)
        mixed = load.since_s + self._settling_s < self._guests_changed_s
        offered = None if mixed or any(map(self._is_live, self._guests)) else load.share
        if state == "asleep":
            return RadioReading(state, offered, 0.0)
        added = sum(share for guest, share in self._guests.items() if not self._is_live(guest))
        return RadioReading(state, offered, min(load.share + added, 1.0), mixed)

    async def sleep(self, host: str, until_s: float) -> None:
        """As `RadioSwitch.sleep`."""
        if self._live:
            self._off_until_s = until_s
        await self._switch.sleep(host, until_s)

    async def wake(self) -> None:
        """Return only once the radio is awake."""
        await self._switch.wake()
        self._off_until_s = min(self._off_until_s, self._clock.now())

    async def save_power(self, until_s: float) -> None:
        """As `RadioSwitch.save_power`."""
        await self._switch.save_power(until_s)

    def _is_live(self, site: str) -> bool:
        return self._live_sites is None or site in self._live_sites
