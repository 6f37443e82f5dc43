"""One site's two roles, and the rule that joins them: never both at once (promise S1).

A site asks for a lease only while no lease binds it as a host, and grants one only while it is
awake and asking for none. Each method returns effects, to be carried out in order. If one fails,
the rest are dropped and `radio_failed` is called.
"""

from collections.abc import Mapping

from enaam.model.radio import RadioState
from enaam.model.timing import Timing
from enaam.protocols.handoff.guest import Guest, GuestEffect, Order, State, Wake
from enaam.protocols.handoff.host import Grant, Host, HostEffect
from enaam.protocols.messages import Handoff

Effect = GuestEffect | HostEffect

# A host must outlast a lease of two steps that rests on a reading one step old.
HOST_AUTONOMY_STEPS = 3


class Station:
    """A site's `guest` and `host`, and what it knows of its own fitness for either role.

    `held` is whether the operator holds the site in its safe state.
    """

    def __init__(
        self, site: str, shares: Mapping[str, float], timing: Timing, patience_s: float, boot: str
    ) -> None:
        self._timing = timing
        self.guest = Guest(site, timing, patience_s, boot)
        self.host = Host(site, shares, timing, patience_s)
        self._radio: RadioState | None = None
        self._draining = self._low_power = False
        self._no_sleep_until_s = 0.0
        self._no_hosting_until_s = 0.0
        self.held = False

    @property
    def is_serving(self) -> bool:
        """Whether the radio is sound, and sleeps on no lease."""
        return self._radio not in (None, "down") and self.guest.host is None

    def recover(self, grants: Mapping[str, Grant] | None, now_s: float) -> None:
        """The restart rule: honour the saved grants or, if they are lost, any that could exist."""
        end_s = self._all_leases_end_s(now_s)
        self.host.recover(grants or {}, end_s)
        # A guest that the scenario no longer has in range cannot be asked, so it is waited for.
        if grants is None or len(grants) > len(self.host.grants):
            self._no_sleep_until_s = end_s

    def known_grants(self) -> dict[str, Grant] | None:
        """What to save. While lost grants may still bind, the next life must wait as well."""
        return None if self._no_sleep_until_s else self.host.grants

    def due_s(self) -> float:
        """When `advance` must next be called."""
        # Called after every message, and most sites have no order to sleep or no guest.
        due_s = self.host.due_s()
        if self.guest.order:
            due_s = min(due_s, self.guest.due_s(self._may_sleep()))
        return min(due_s, self._no_sleep_until_s) if self._no_sleep_until_s else due_s

    def obey(self, order: Order | None, now_s: float) -> list[Effect]:
        """Take the controller's order to sleep, or None to wake."""
        self.guest.obey(order)
        return self.advance(now_s)

    def receive(self, message: Handoff, now_s: float) -> list[Effect]:
        """Take in a neighbour's message, for whichever role it is meant."""
        role = self.host if message.from_guest else self.guest
        return [*role.receive(message, now_s), *self.advance(now_s)]

    def measured(
        self,
        step_s: float,
        now_s: float,
        radio: RadioState,
        offered: float | None,
        carried: float | None,
        reflexes: bool,
    ) -> list[Effect]:
        """Take in a reading that was begun in the step that starts at `step_s`."""
        self._radio = radio
        effects: list[Effect] = []
        if radio == "asleep" and self.guest.host is None:
            effects.append(Wake())
        if radio != "down":
            self.host.measured(step_s, offered, carried)
        if offered is not None and self.guest.order:
            self.guest.order = self.guest.order._replace(load=offered)
        if unfit := self._unfit():
            effects += self.host.recall_all(now_s, unfit)
        elif reflexes and carried is not None:
            effects += self.host.shed(now_s, carried)
        return effects + self.advance(now_s)

    def unreadable(self, now_s: float) -> list[Effect]:
        """The radio could not be read: recall every guest, and stop sleeping."""
        self._radio = None
        return [*self.host.recall_all(now_s, "radio fault"), *self.obey(None, now_s)]

    def radio_failed(self) -> None:
        """A call that hung may still put the radio to sleep, until the end of its lease."""
        self._radio = None
        self._no_hosting_until_s = self.guest.latest_timer_s + self._timing.clock_error_s
        self.guest.abandon()

    def powered(self, autonomy_s: float | None, now_s: float) -> list[Effect]:
        """Take in how long the battery lasts, or None with a grid. Recall guests if it is low."""
        needed_s = HOST_AUTONOMY_STEPS * self._timing.step_s
        self._draining = autonomy_s is not None and autonomy_s < 2 * needed_s
        self._low_power = autonomy_s is not None and autonomy_s < needed_s
        return [*self.host.recall_all(now_s, "losing power")] if self._low_power else []

    def advance(self, now_s: float) -> list[Effect]:
        """Do what is due in both roles."""
        if now_s >= self._no_sleep_until_s:
            self._no_sleep_until_s = 0.0
        self.guest.urgent = self._draining or self._radio == "down"
        # The guest goes twice: waking may let the host grant, and a lease's end may let it ask.
        return [
            *self.guest.advance(now_s, self._may_sleep()),
            *self.host.advance(now_s, self._unavailable(now_s)),
            *self.guest.advance(now_s, self._may_sleep()),
        ]

    def _may_sleep(self) -> bool:
        return self._radio is not None and not (self.host.grants or self._no_sleep_until_s)

    def _unfit(self) -> str | None:
        if self._radio in (None, "down"):
            return "radio fault"
        if self._low_power:
            return "losing power"
        return "held by the operator" if self.held else None

    def _unavailable(self, now_s: float) -> str | None:
        if self.guest.state is not State.AWAKE:
            return "asleep or about to sleep"
        return "radio fault" if now_s < self._no_hosting_until_s else self._unfit()

    def _all_leases_end_s(self, now_s: float) -> float:
        return now_s + 2 * self._timing.step_s + 2 * self._timing.clock_error_s
