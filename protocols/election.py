"""Which of a cluster's controllers leads.

This only saves traffic and confusion. Two controllers that both think that they lead are harmless,
because sites obey the newer epoch and sleep only on leases.
"""

import math

from enaam.model.timing import Timing
from enaam.protocols.fence import next_epoch, plausible
from enaam.protocols.messages import Heartbeat

BEATS_PER_SLOT = 6
MISSED_BEATS = 3.5


class Election:
    """One controller's view of who leads its cluster.

    A new controller asks whether another leads, and takes the lead if none answers within
    `listen_s`. A standby takes it once the leader has missed `MISSED_BEATS` heartbeats.
    """

    def __init__(
        self, name: str, timing: Timing, now_s: float, listen_s: float, tiebreak: int
    ) -> None:
        self._name = name
        self._tiebreak = tiebreak
        self._listen_s = listen_s
        self._was_deaf = False
        self._period_s = timing.slot_s / BEATS_PER_SLOT
        self._wait_until_s = now_s + listen_s
        self._beat_s = now_s
        self.epoch = 0
        self.leading = False

    def due_s(self, hears_sites: bool) -> float:
        """When `advance` must next be called."""
        may_lead = hears_sites and not self.leading
        return min(self._beat_s, self._wait_until_s) if may_lead else self._beat_s

    def heard(self, heartbeat: Heartbeat, now_s: float) -> None:
        """Take in a heartbeat. Follow a leader with a newer epoch, and answer anyone else."""
        if heartbeat.controller == self._name or not plausible(heartbeat.epoch, now_s):
            return
        if now_s - heartbeat.time > MISSED_BEATS * self._period_s:
            return  # So late that it is no sign of life: its sender may have died since.
        tied = self.leading and heartbeat.leading and heartbeat.epoch == self.epoch
        if tied and self._name > heartbeat.controller:
            # Both drew the same tiebreak. If both gave way, they would tie again for ever.
            self._lead(now_s)
        elif heartbeat.leading and heartbeat.epoch >= self.epoch:
            self._follow(heartbeat.epoch, now_s)
        elif self.leading:
            self._beat_s = now_s

    def site_obeys(self, epoch: int, now_s: float) -> None:
        """Take in the epoch that a site reports. A newer one means that another leads."""
        if epoch > self.epoch and plausible(epoch, now_s):
            if self.leading:
                self._follow(epoch, now_s)
            self.epoch = epoch

    def advance(self, now_s: float, hears_sites: bool) -> Heartbeat | None:
        """Take the lead if it is due, and return a heartbeat if one is.

        A controller that hears no site gives way, and asks who leads once it hears again.
        """
        if not hears_sites:
            self.leading, self._was_deaf = False, self.epoch > 0
        elif self._was_deaf:
            self._was_deaf, self._beat_s = False, now_s
            self._wait_until_s = max(self._wait_until_s, now_s + self._listen_s)
        elif not self.leading and now_s >= self._wait_until_s:
            self._lead(now_s)
        if now_s < self._beat_s:
            return None
        self._beat_s = now_s + self._period_s if self.leading else math.inf
        return Heartbeat(
            time=round(now_s, 3), controller=self._name, epoch=self.epoch, leading=self.leading
        )

    def _lead(self, now_s: float) -> None:
        newest = self.epoch if plausible(self.epoch, now_s) else 0
        self.epoch = next_epoch(now_s, newest, self._tiebreak)
        self.leading, self._beat_s = True, now_s

    def _follow(self, epoch: int, now_s: float) -> None:
        self.epoch, self.leading, self._beat_s = epoch, False, math.inf
        self._wait_until_s = now_s + MISSED_BEATS * self._period_s
