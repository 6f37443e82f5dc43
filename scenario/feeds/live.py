"""Keep a live controller's feeds fresh: reread files that change, and fetch each `url` when due.

Good replies are kept as files in the state folder, beside the time of the next fetch. So a restart
loses no data and makes no extra request, and processes that share the folder share one allowance.
"""

import hashlib
import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from enaam.model.errors import InputError
from enaam.scenario.feeds.copies import LastGood
from enaam.scenario.feeds.fetch import FetchError, fetch, read_token
from enaam.scenario.feeds.kinds import Carbon, Data, Outages, PriceData, SolarForecasts
from enaam.scenario.feeds.news import News
from enaam.scenario.files import write_atomically
from enaam.scenario.keys import LEAST_FETCH_MINUTES
from enaam.scenario.loading.network import read_layout
from enaam.scenario.loading.settings import read_settings
from enaam.scenario.notices import Findings
from enaam.scenario.readers.tables.assemble import find_files
from enaam.scenario.series import DAY_S
from enaam.scenario.tariff import LiveRate, Tariff

log = logging.getLogger("enaam")

# Replies are kept this long: all of the last day, and before that one in six hours.
REPLIES_KEPT_S, _THINNED_TO_S = 14 * DAY_S, 6 * 3600
_FileState = list[tuple[Path, int, int]]


class _Schedule(BaseModel):
    """The file that says when a `url` may next be fetched."""

    model_config = ConfigDict(allow_inf_nan=False)

    version: Literal[1] = 1
    next_s: float = 0.0


class LiveFeed:
    """One table of the scenario, with its files and its `url`. Every method blocks."""

    def __init__(self, data: Data, state: Path, stale: dict[str, str]) -> None:
        self.name = data.name
        self._data = data
        self._stale = stale
        digest = hashlib.sha256((data.keys.url or "").encode()).hexdigest()[:8]
        self._folder = state.absolute() / "feeds" / f"{self.name}-{digest}"
        self._last_good = LastGood(state, self.name, data.keys)
        self._damage: str | None = None
        self._seen: _FileState | None = None
        self._read: _FileState | None = None
        self._replies: set[Path] = set()
        self._next_s = 0.0
        self._has_run_out = False
        self._failure: str | None = None
        read_token(data.folder, data.keys)

    def open(self, now_s: float) -> None:
        """Take in the files and the kept replies, and fetch nothing."""
        self._seen = self._file_state()
        self._reread(now_s)
        if self._damage and (copy := self._last_good.keys()):
            with suppress(InputError, OSError):
                self._data.take_in_copy(copy, now_s)
        self._take_in_replies()

    def refresh(self, now_s: float) -> None:
        """Take in whatever is new. A failure is logged, and the last good data stays."""
        self._reread(now_s)
        self._take_in_replies()
        if self._data.keys.url and self._is_due(now_s):
            self._fetch(now_s)
        why = self._data.run_out(now_s)
        if bool(why) != self._has_run_out:
            log.warning("%s: %s", self.name, f"running out: {why}" if why else "has data again")
        self._has_run_out = bool(why)
        if why or self._damage:
            causes = dict.fromkeys(filter(None, (why, self._damage, self._failure)))
            self._stale[self.name] = "; ".join(causes)[:300]
        else:
            self._stale.pop(self.name, None)

    def _file_state(self) -> _FileState:
        named = self._data.keys.file or []
        with suppress(InputError, OSError):
            paths = find_files(self._data.folder, [named] if isinstance(named, str) else named)
            return [(path, path.stat().st_mtime_ns, path.stat().st_size) for path in paths]
        return []

    def _reread(self, now_s: float) -> None:
        """A file is read once it is the same at two looks, so not while it is being written."""
        before, self._seen = self._seen, self._file_state()
        if self._data.keys.file and before == self._seen != self._read:
            is_first, self._read = self._read is None, self._seen
            self._damage = None if self._take_in(None, now_s) else self._failure
            if not self._damage:
                self._copy_files()
                if not is_first:
                    log.info("%s: read its changed file", self.name)

    def _copy_files(self) -> None:
        try:
            files = [(path, time_ns, path.read_bytes()) for path, time_ns, _ in self._read or ()]
            if self._file_state() == self._read:
                self._last_good.keep(files)
        except OSError as error:
            log.warning("%s: cannot keep a copy of its file (%s)", self.name, error.strerror)

    def _take_in_replies(self) -> None:
        """Also those that another process has fetched."""
        kept = self._kept()
        for path in sorted(kept.keys() - self._replies, key=kept.__getitem__):
            self._take_in(path, kept[path])
        self._replies = set(kept)

    def _kept(self) -> dict[Path, int]:
        return {p: int(p.stem) for p in self._folder.glob("*.reply") if p.stem.isdecimal()}

    def _take_in(self, reply: Path | None, now_s: float) -> bool:
        try:
            self._data.take_in(reply, now_s)
        except (InputError, OSError) as error:
            self._failed(str(error).replace(str(reply), "the reply") if reply else str(error))
            return False
        self._failure = None
        return True

    def _failed(self, why: str) -> None:
        self._failure = why
        log.warning("%s: keeps its last good data: %s", self.name, why)

    def _is_due(self, now_s: float) -> bool:
        """A time that is over two days off was set by a wrong clock."""
        with suppress(OSError, ValidationError):
            saved = _Schedule.model_validate_json((self._folder / "next.json").read_bytes())
            self._next_s = max(self._next_s, saved.next_s)
        if self._next_s > now_s + 2 * DAY_S:
            self._next_s = 0.0
        return now_s >= self._next_s

    def _fetch(self, now_s: float) -> None:
        keys, draft = self._data.keys, self._folder / "draft"
        # Providers ask that their users do not all call at the same minute.
        wait_s = 60 * keys.every_minutes * Random().uniform(1.0, 1.1)
        retry_s = now_s + max(wait_s / 4, 60 * LEAST_FETCH_MINUTES)
        try:
            self._schedule(retry_s)
            write_atomically(draft, fetch(keys, read_token(self._data.folder, keys), now_s))
            if self._take_in(draft, now_s):
                self._replies.add(draft.replace(self._folder / f"{int(now_s)}.reply"))
                self._schedule(now_s + wait_s)
                self._thin_out(now_s)
        except FetchError as error:
            self._failed(str(error))
            with suppress(OSError):
                self._schedule(min(max(error.retry_s, retry_s), now_s + DAY_S))
        except (InputError, OSError) as error:
            self._failed(str(error))

    def _schedule(self, next_s: float) -> None:
        self._next_s = next_s
        self._folder.mkdir(parents=True, exist_ok=True)
        record = _Schedule(next_s=next_s).model_dump_json().encode()
        write_atomically(self._folder / "next.json", record)

    def _thin_out(self, now_s: float) -> None:
        blocks = set()
        for path, time_s in sorted(self._kept().items(), key=lambda item: item[1]):
            block, age_s = time_s // _THINNED_TO_S, now_s - time_s
            if age_s > REPLIES_KEPT_S or (age_s > DAY_S and block in blocks):
                path.unlink(missing_ok=True)
            blocks.add(block)


@dataclass(frozen=True)
class Feeds:
    """A scenario's feeds, with the `tariff` and the `news` that they keep up to date."""

    tariff: Tariff
    news: News
    each: list[LiveFeed]


def open_feeds(path: Path, tariff: Tariff, state: Path, now_s: float) -> Feeds:
    """The feeds of a scenario that has loaded with this `tariff`, on the data that is at hand."""
    findings = Findings()
    layout = read_layout(path, read_settings(path, findings), findings)
    settings, step_s, news = layout.settings, layout.network.timing.step_s, News()
    data: list[Data] = []
    if settings.prices:
        tariff = replace(tariff, price_per_kwh=(prices := LiveRate.of_prices(step_s)))
        data.append(PriceData("prices", layout, prices, tariff.currency))
    if settings.carbon:
        tariff = replace(tariff, carbon_g_per_kwh=(carbon := LiveRate.of_carbon(step_s)))
        data.append(Carbon("carbon", layout, carbon, tariff.currency))
    if settings.outages:
        data.append(Outages("outages", layout, news))
    if settings.solar_forecast:
        data.append(SolarForecasts("solar_forecast", layout, news))
    feeds = [LiveFeed(each, state, news.stale) for each in data]
    for feed in feeds:
        feed.open(now_s)
    return Feeds(tariff, news, feeds)
