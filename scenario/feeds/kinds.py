"""What each kind of feed does with new data, and when it has run out."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

from enaam.model.errors import InputError
from enaam.scenario.feeds.news import News
from enaam.scenario.feeds.solar import read_solar_forecasts
from enaam.scenario.loading.network import NetworkSource
from enaam.scenario.notices import Findings
from enaam.scenario.outages import Outage
from enaam.scenario.readers.outages import read_outages
from enaam.scenario.readers.rates import read_rates
from enaam.scenario.series import DAY_S, Issue, Series, local, overlay
from enaam.scenario.tariff import LiveRate

KEPT_S = 30 * DAY_S


class Data(ABC):
    """The last good data of the scenario's table `name`.

    It has run out once it reaches less than `needs_s` ahead.
    """

    needs_s: ClassVar[float]

    def __init__(self, name: str, layout: NetworkSource) -> None:
        self.name = name
        self.keys: Any = getattr(layout.settings, name)
        self.folder = layout.path.parent
        self._layout = layout
        self._zone = layout.settings.timezone
        self._end_s: float | None = None

    @abstractmethod
    def take_in(self, reply: Path | None, now_s: float) -> None:
        """Read a reply that came at `now_s`, or else the table's own files.

        On an `InputError`, the data stays as it was.
        """

    def take_in_copy(self, keys: Any, now_s: float) -> None:
        """Read the files that `keys` name as if they were the table's own."""
        own, self.keys = self.keys, keys
        try:
            self.take_in(None, now_s)
        finally:
            self.keys = own

    def run_out(self, now_s: float) -> str | None:
        """Why the data no longer serves, or None while it does."""
        if self._end_s is None:
            return "there is no data yet"
        short = self._end_s < now_s + self.needs_s
        return f"its data ends at {local(self._end_s, self._zone)}" if short else None

    def _keys_for(self, reply: Path | None) -> Any:
        return self.keys.model_copy(update={"file": [str(reply)]}) if reply else self.keys


class PriceData(Data):
    """Prices in `rate`. New rows are laid over the old, so a reply may be short."""

    # Tomorrow's prices are out by the afternoon, so this leaves hours to mend a feed.
    needs_s = 6 * 3600.0

    def __init__(self, name: str, layout: NetworkSource, rate: LiveRate, currency: str) -> None:
        super().__init__(name, layout)
        self._rate = rate
        self._currency = currency
        self._series: Series | None = None

    def take_in(self, reply: Path | None, now_s: float) -> None:
        keys = self._keys_for(reply)
        rates = read_rates(self.folder, self.name, keys, self._zone, Findings())
        series = rates.series
        if rates.contradicts(self._currency):
            raise InputError(f"its prices are in {rates.currency}. Set tariff.currency to that.")
        if (old := self._series) and old.end_s > now_s - KEPT_S:
            if max(series.start_s - old.end_s, old.start_s - series.end_s) > KEPT_S:
                raise InputError("its dates are over a month from those that came before.")
            series = overlay([old.since(now_s - KEPT_S), series])
        self._series, self._end_s = series, series.known_until_s(now_s)
        self._rate.follow(series)


class Carbon(PriceData):
    """Carbon intensity, which is often a measurement and so some hours old."""

    needs_s = -6 * 3600.0


class Outages(Data):
    """Announced outages. A new list replaces the old one, so that a cut can be called off.

    A schedule has no end, so it has run out when no reply has come for a day.
    """

    needs_s = 0.0

    def __init__(self, name: str, layout: NetworkSource, news: News) -> None:
        super().__init__(name, layout)
        self._news = news
        self._lists: dict[bool, list[Outage]] = {}

    def take_in(self, reply: Path | None, now_s: float) -> None:
        keys = self.keys.model_copy(update={"file": str(reply)}) if reply else self.keys
        sites = self._layout.sites_as_in_files()
        known = {each[:3]: each.announced_s for each in self._news.outages}
        listed = []
        for each in read_outages(self.folder, keys, self._zone, sites, Findings()):
            # A row that is still to end is known by now, whether or not it says so.
            since_s = known.get(each[:3], now_s) if not each.is_announced else each.announced_s
            listed.append(each._replace(announced_s=since_s))
        self._lists[bool(reply)] = [each for each in listed if each.is_announced]
        self._news.outages = tuple(each for part in self._lists.values() for each in part)
        self._end_s = now_s + DAY_S if reply else self._end_s

    def run_out(self, now_s: float) -> str | None:
        if self.keys.url and super().run_out(now_s):
            return "no good reply has come in the last day"
        return None


class SolarForecasts(Data):
    """Solar forecasts. Earlier ones are kept for a while, since they make the forecast's record."""

    needs_s = 6 * 3600.0

    def __init__(self, name: str, layout: NetworkSource, news: News) -> None:
        super().__init__(name, layout)
        self._news = news
        news.solar = ()

    def take_in(self, reply: Path | None, now_s: float) -> None:
        site = next(iter(self._layout.network.sites.values()))
        keys = self._keys_for(reply)
        new = read_solar_forecasts(self.folder, keys, self._zone, site, Findings())
        old = (issue for issue in self._news.solar or () if issue.issued_s > now_s - KEPT_S)
        issues = {(issue.issued_s, issue.series.start_s): issue for issue in old}
        for issue in new:
            issue = Issue(now_s, issue.series) if reply or issue.issued_s > now_s else issue
            issues[issue.issued_s, issue.series.start_s] = issue
        self._news.solar = tuple(sorted(issues.values(), key=lambda issue: issue.issued_s))
        self._end_s = max(issue.series.end_s for issue in self._news.solar)
