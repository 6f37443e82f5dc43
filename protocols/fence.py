"""Which commands an agent may act on (promise S4).

An epoch is the time in milliseconds at which a controller took the lead, or one more than the
newest epoch that it knew of. So a controller that has lost its state still outranks the last one.
"""

from enaam.model.timing import Timing
from enaam.protocols.codec import Rejected
from enaam.protocols.messages import Command

_DAY_S = 86_400


def next_epoch(now_s: float, newest: int, tiebreak: int) -> int:
    """The epoch of a controller that takes the lead now, above the `newest` that it knows.

    `tiebreak`, from 0 to 999, parts controllers that take the lead in the same second.
    """
    return max(int(now_s), newest // 1000 + 1) * 1000 + tiebreak


def plausible(epoch: int, now_s: float) -> bool:
    """Whether an epoch is under a day ahead. A later one would lock every controller out."""
    return epoch <= (now_s + _DAY_S) * 1000


class Fence:
    """Lets an agent obey each command once at most, and only newer ones after it.

    Only the epoch is saved. A restarted agent instead refuses whatever predates `born_s`.
    """

    def __init__(self, timing: Timing, epoch: int = 0, born_s: float | None = None) -> None:
        self._error_s = timing.clock_error_s
        self._born_s = born_s
        self._last_id = -1
        self.epoch = epoch

    def admit(self, command: Command, now_s: float) -> None:
        """Record the command as obeyed, or raise `Rejected`."""
        if now_s + self._error_s > command.expires or now_s >= command.until:
            raise Rejected("expired")
        if not plausible(command.epoch, now_s):
            raise Rejected("future", "epoch")
        if self._replaced(command, now_s):
            raise Rejected("replaced", "a newer controller leads")
        if command.epoch == self.epoch and command.id <= self._last_id:
            raise Rejected("repeated")
        if self._born_s is not None and command.time <= self._born_s + self._error_s:
            raise Rejected("early", "it may have been obeyed before this agent restarted")
        self.epoch, self._last_id, self._born_s = command.epoch, command.id, None

    def _replaced(self, command: Command, now_s: float) -> bool:
        return command.epoch < self.epoch and plausible(self.epoch, now_s)
