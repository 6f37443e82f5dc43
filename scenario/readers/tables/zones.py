"""The time zone that a stamp, a heading or the lines above a table state."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from enaam.scenario.readers.tables.cells import key, spaced

_ABBREVIATIONS = {
    -8: "pst",
    -7: "mst pdt",
    -6: "mdt",
    -5: "est cdt",
    -4: "edt",
    -3: "brt",
    0: "z utc gmt wet",
    1: "west bst cet mez wat",
    2: "cest mesz eet cat sast",
    3: "eest eat msk",
    5: "pkt",
    7: "wib",
    8: "awst hkt sgt",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
OFFSETS_H = {name: hours for hours, names in _ABBREVIATIONS.items() for name in names.split()}
# In a heading, these stand for a clock that follows summer time.
_REGIONS = {
    r"(?i:gmt ?/ ?bst)|BST": "Europe/London",
    r"(?i:ces?t|mes?z)": "Europe/Brussels",
    r"(?i:ees?t)": "Europe/Athens",
    r"(?i:wet)": "Europe/Lisbon",
    r"EDT|(?i:ept)|ET": "America/New_York",
    r"CDT|(?i:cpt)|CT": "America/Chicago",
    r"MDT|(?i:mpt)": "America/Denver",
    r"PDT|(?i:ppt)": "America/Los_Angeles",
    r"AEDT": "Australia/Sydney",
}
_OFFSET = r"([+-]) ?(1[0-4]|0?\d)(?::?([0-5]\d))?(?!\d)"
_SPELT = re.compile(
    r"\b(australian )?(eastern|central|mountain|pacific|greenwich|east africa|west africa)"
    r"( european)?( standard| daylight| prevailing| summer| mean)? time\b",
    re.I,
)
_LABEL = re.compile(
    r"time ?zone|\btz\b|zeitzone|fuseau|zona horaria|fuso|tijdzone|time standard|utc offset|"
    r"\b(times?|timestamps?|dates?|hours)( are| is)?( given| shown)?( in|(?= utc| gmt))\b|"
    r"\btimes are\b",
    re.I,
)


def zone_in_header(header: str) -> tzinfo | None:
    """The zone that a text such as `HourUTC`, `MTU (CET/CEST)` or `Asia/Tokyo` names, or None."""
    for name in re.findall(r"\b[A-Z][A-Za-z]+(?:/[A-Z][\w+-]{1,30}){1,2}", header):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    text = spaced(header).replace("\u2212", "-")
    text = _SPELT.sub(lambda found: "".join(word[0] for word in found[0].upper().split()), text)
    fixed = re.search(rf"\b(?:utc|gmt)\b(?! ?/ ?bst)(?: ?{_OFFSET})?", text, re.I)
    if fixed := fixed or re.search(rf"(?:^|[(\[ ])(?=.\d\d:\d\d){_OFFSET}", text):
        ahead = timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return timezone(-ahead if fixed[1] == "-" else ahead) if ahead else UTC
    for rule, region in _REGIONS.items():
        if re.search(rf"\b({rule})\b", text):
            return ZoneInfo(region)
    names = (word.lower() for word in re.findall(r"\b[A-Z]{3,4}\b", text) if word != "WEST")
    hours = next((OFFSETS_H[name] for name in names if name in OFFSETS_H), None)
    return None if hours is None else timezone(timedelta(hours=hours))


def zone_in_preamble(rows: Sequence[list[str]]) -> tzinfo | None:
    """The zone that a line such as `Time zone: UTC+3` states, or the cell under such a label."""
    for cells, below in zip(rows, [*rows[1:], []], strict=False):
        line = " ".join(cells).replace("_", " ")
        if label := _LABEL.search(line):
            stated = " ".join(cells)[label.end() :][:60]
            # Windows names a zone by its winter offset and its cities, and so does not fix it.
            if re.search(r"\((UTC|GMT)[-+:\d]*\) ?[A-Z][a-z]+(,|\s*$)", stated):
                continue
            under = (b for a, b in zip(cells, below, strict=False) if key(a) == "timezone")
            if zone := zone_in_header(stated) or zone_in_header(next(under, "")):
                return zone
    return None
