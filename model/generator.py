"""A site's generator: when it runs, how hard, and what that costs."""

from dataclasses import dataclass
from typing import NamedTuple

from enaam.model.battery import Battery

# An engine that runs with nothing to supply makes this much, so that a ledger shows the run.
_IDLING_WH = 0.001
_ROUNDING_WH = 1e-6


class GeneratorRun(NamedTuple):
    """How long a generator has been running, and whether its own thresholds keep it going."""

    minutes: float = 0.0
    by_itself: bool = False


STOPPED = GeneratorRun()


@dataclass(frozen=True, slots=True)
class Generator:
    """A generator with the linear fuel curve of Skarstein and Uhlen (1989). `rated_w` 0 is none.

    It burns `l_per_rated_kwh` litres an hour for each kW of its rating, and `l_per_kwh` for each
    kWh that it makes. Left alone it runs from the battery level `start` to `stop`, as shares of the
    capacity, and whenever the site would otherwise go dark. With a `stop` of 0 it only follows the
    load, and charges nothing.
    """

    rated_w: float = 0.0
    l_per_rated_kwh: float = 0.08145
    l_per_kwh: float = 0.246
    min_load: float = 0.3
    min_run_minutes: float = 30.0
    start: float = 0.2
    stop: float = 0.8
    price_per_l: float = 1.4
    cost_per_hour: float = 0.0
    cost_per_start: float = 0.0
    carbon_g_per_l: float = 2680.0
    quiet_hours: str | None = None

    @property
    def present(self) -> bool:
        """Whether the site has a generator at all."""
        return self.rated_w > 0

    def fuel_l(self, made_wh: float, hours: float) -> float:
        """The fuel of an interval in which it makes this much. None if it makes nothing."""
        if not made_wh:
            return 0.0
        return (self.l_per_rated_kwh * self.rated_w * hours + self.l_per_kwh * made_wh) / 1000

    def must_start(self, battery: Battery, stored_wh: float) -> bool:
        """Whether the battery is at or under the level from which it runs, whatever is ordered."""
        start_wh = self.start * battery.capacity_wh
        return start_wh > 0 and stored_wh <= start_wh

    def play(
        self,
        battery: Battery,
        stored_wh: float,
        surplus_wh: float,
        hours: float,
        before: GeneratorRun,
        order: bool | None = None,
    ) -> tuple[float, GeneratorRun]:
        """The Wh that it makes in an interval without the grid, and its run afterwards.

        An `order` of True runs it, and False ends a run as soon as that is allowed.
        """
        lacking_wh = battery.balance(stored_wh, surplus_wh, hours, grid=False).unmet_wh
        under_stop = stored_wh < self.stop * battery.capacity_wh - _ROUNDING_WH
        goes_on = before.by_itself and under_stop and order is not False
        by_itself = goes_on or lacking_wh > _ROUNDING_WH or self.must_start(battery, stored_wh)
        if not (by_itself or order or 0 < before.minutes < self.min_run_minutes - 1e-6):
            return 0.0, STOPPED
        wanted_wh = lacking_wh
        if self.stop or order:
            wanted_wh = battery.room_wh(stored_wh, hours) - surplus_wh
        most_wh = self.rated_w * hours
        made_wh = min(max(wanted_wh, self.min_load * most_wh, _IDLING_WH), most_wh)
        return made_wh, GeneratorRun(before.minutes + 60 * hours, by_itself)
