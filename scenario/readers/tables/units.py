"""Units of power, energy, irradiance and data, with any SI prefix, in headings and in cells."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "p": 1e15}
_SPELT = {
    "_": " ",
    "k w": "kW",
    "kilo": "k",
    "mega": "M",
    "giga": "G",
    "tera": "T",
    " per ": "/",
    "^": "",
}
_ENERGY = re.compile(
    r"(?<![^\W\d_])(?P<prefix>[kmgt]?)(?P<base>whr?|w h|watt[ -]?hours?|watts?|w|j)"
    r"(?:[ /.*\u00b7]*(?:(?P<area>c?m ?-?2|sq ?m)|(?P<peak>k?wp|(?<=/)kw)))?(?![^\W_])",
    re.I,
)
_DATA = re.compile(
    r"(?<![^\W\d_])(?P<prefix>[kmgtp]?)(?P<binary>i?)(?P<base>bytes?|octets?|bits?|b)"
    r"(?: ?(?P<per>ps|/s(?:ec(?:ond)?)?|/min(?:ute)?|/h(?:r|our)?))?(?![^\W_])",
    re.I,
)


class Unit(NamedTuple):
    """A unit, as a `factor` times the common unit of its kind.

    That `name` is one of `W`, `Wh`, `W/m2`, `Wh/m2`, `kW/kWp`, `kWh/kWp`, `MB` and `Mb/s`.
    """

    name: str
    factor: float

    def __str__(self) -> str:
        prefix = {1.0: "", 1e3: "k", 1e6: "M"}.get(self.factor) if self.name[0] == "W" else None
        if prefix is None and self.factor != 1:
            return f"units of {self.factor:g} {self.name}"
        return f"{prefix or ''}{self.name}"


def bracketed(heading: str) -> str:
    """The text in the brackets that end a heading, where a unit usually stands, or else ""."""
    found = re.search(r"[(\[]([^()\[\]]*)[)\]]\s*$", heading)
    return found[1].strip() if found else ""


def energy_unit(heading: str) -> Unit | None:
    """The unit of power, energy or irradiance that a heading names, in brackets or else last."""
    found = _search(_ENERGY, heading)
    return found and _energy(found)


def data_unit(heading: str) -> Unit | None:
    """The unit of data, or of a data rate, that a heading names."""
    found = _search(_DATA, heading)
    return found and _data(found)


@lru_cache(maxsize=256)
def parse_unit(text: str) -> Unit | None:
    """The unit that a whole text stands for, such as the `Gb/s` after a number."""
    if found := _ENERGY.fullmatch(_plain(text)):
        return _energy(found)
    return _data(found) if (found := _DATA.fullmatch(_plain(text))) else None


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    text = re.sub(r"(?<=[a-z][a-jln-z])(?=[A-Z])", " ", text)  # As in PowerW, but not PowerkW.
    for spelt, short in _SPELT.items():
        text = re.sub(re.escape(spelt), short, text, flags=re.I)
    return text


def _search(pattern: re.Pattern[str], heading: str) -> re.Match[str] | None:
    for text in (bracketed(heading), heading):
        # A lone B or J is a letter, as in `Sector B`, unless it is all that the brackets hold.
        found = [m for m in pattern.finditer(_plain(text)) if m[0] == text or m[0] not in "bBjJ"]
        if found:
            return found[-1]
    return None


def _energy(found: re.Match[str]) -> Unit:
    base = found["base"].lower()
    factor = 1e-3 if found[0].startswith("mW") else _PREFIXES[found["prefix"].lower()]
    name = "Wh" if base == "j" or "h" in base else "W"
    factor /= 3600 if base == "j" else 1
    if area := found["area"]:
        return Unit(f"{name}/m2", factor * (1e4 if area[0] in "cC" else 1))
    if peak := found["peak"]:
        return Unit(f"k{name}/kWp", factor / (1e3 if peak[0] in "kK" else 1))
    return Unit(name, factor)


def _data(found: re.Match[str]) -> Unit:
    base, prefix, per = found["base"], found["prefix"], (found["per"] or "").lower()
    size = _PREFIXES[prefix.lower()]
    size = 1024.0 ** list(_PREFIXES).index(prefix.lower()) if found["binary"] else size
    if len(base) > 1:
        is_bits = base.lower().startswith("bit")
    elif found[0].islower() or (found[0].isupper() and per):
        is_bits = bool(per)  # Where case says nothing, as in `mb` and `MBPS`, custom decides.
    else:
        is_bits = base == "b"
    if not per:
        return Unit("MB", size / (8e6 if is_bits else 1e6))
    seconds = 60 if per.startswith("/m") else 3600 if per.startswith("/h") else 1
    return Unit("Mb/s", size * (1 if is_bits else 8) / 1e6 / seconds)
