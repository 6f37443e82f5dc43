"""The `[[calendar]]` of a scenario, as each site's holds."""

from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from enaam.model.site import Site
from enaam.protocols.messages import Booking
from enaam.scenario.ids import wire_id
from enaam.scenario.keys import Settings
from enaam.scenario.notices import Findings, quote, suggest


def moment_s(moment: date, timezone: str, is_end: bool = False) -> float:
    """A date or a time in seconds since 1970. A date that `is_end` includes its whole day."""
    if not isinstance(moment, datetime):
        moment = datetime.combine(moment + timedelta(days=is_end), time())
    return moment.replace(tzinfo=moment.tzinfo or ZoneInfo(timezone)).timestamp()


def calendar_of(
    path: Path, settings: Settings, sites: Mapping[str, Site], findings: Findings
) -> dict[str, tuple[Booking, ...]]:
    """The holds of each site that has any."""
    ids = {site.name: site.id for site in sites.values()}
    found: dict[str, list[Booking]] = {}
    for number, entry in enumerate(settings.calendar or (), 1):
        place = f"{path}: calendar[{number}]"
        begins_s = moment_s(entry.begins, settings.timezone)
        until_s = moment_s(entry.until or entry.begins, settings.timezone, is_end=True)
        if until_s <= begins_s:
            findings.problems.append(f"{place} needs an `until` that is later than its `from`.")
            continue
        booking = Booking(kind=entry.kind, begins=begins_s, until=until_s, reason=entry.reason)
        for name in entry.sites or sites:
            if (site := wire_id(name) if wire_id(name) in sites else ids.get(name)) is None:
                hint = suggest(name, ids) or " Correct it."
                findings.problems.append(f"{place}: there is no site {quote(name)}.{hint}")
            else:
                found.setdefault(site, []).append(booking)
    return {site: tuple(bookings) for site, bookings in found.items()}
