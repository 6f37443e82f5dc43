"""The unit and the currency that the heading of a price or a carbon intensity names."""

import re
import unicodedata
from typing import NamedTuple

from enaam.scenario.readers.tables.cells import spaced, words
from enaam.scenario.readers.tables.units import bracketed

PRICE_UNITS = {"per_kwh": 1.0, "per_mwh": 0.001, "cents_per_kwh": 0.01}
_POUND_G = 453.59237
CARBON_UNITS = {
    "g_per_kwh": 1.0,
    "kg_per_kwh": 1000.0,
    "kg_per_mwh": 1.0,
    "t_per_mwh": 1000.0,
    "lb_per_mwh": _POUND_G / 1000,
}
_PER = re.compile(r"(?P<before>.*?)(?: ?/ ?| per | |^|(?=[kmg]wh))(?P<prefix>[kmg]?)whr?\b", re.I)
_KWH = {"": 0.001, "k": 1.0, "m": 1e3, "g": 1e6}
# Hundredths, each with the currency that it gives away.
_CENTS = {
    r"c|cts?|(euro)?cents?|centim\w+|centesim\w|centavos?|ctms?|snt|sen|sentt?i\w*|\u00a2": "",
    r"ore|\u00f8re": "kr",
    r"p|pence|gbx": "GBP",
    r"rp|rappen": "CHF",
    r"gr|grosz\w*": "PLN",
    r"pais[ae]": "INR",
}
_CODED_CENTS = {"EURc": "EUR", "USc": "USD", "USDc": "USD", "ZAc": "ZAR", "GBp": "GBP"}
_SIGNS = {"R$": "BRL", "US$": "USD", "A$": "AUD", "AU$": "AUD", "NZ$": "NZD", "C$": "CAD"}
_SIGNS |= {"CA$": "CAD", "\u20ac": "EUR", "\u00a3": "GBP", "\u20b9": "INR", "\u20a6": "NGN"}
_SIGNS |= {"\u20b1": "PHP", "\u20ba": "TRY", "\u20a9": "KRW", "$": "$", "\u00a5": "\u00a5"}
_NAMES = {"euro": "EUR", "euros": "EUR", "z\u0142": "PLN", "kc": "CZK", "ft": "HUF", "ksh": "KES"}
_NAMES |= {"ush": "UGX", "tsh": "TZS", "r": "ZAR", "rm": "MYR", "dollars": "$", "kr": "kr"}
_NAMES |= {"rs": "Rs", "fr": "CHF", "lei": "RON", "currency": ""}
# Rp is the rupiah as well as the Swiss cent.
_RUPIAH = re.compile(r"harga|\bidr\b|rupiah", re.I)
PRICE_WORDS = r"price|preis|prezzo|prix|precio|pre[c\u00e7]o|prijs|pris|cena|hinta|tarif|cost|rate"
_MASSES_G = {
    r"g|grams?": 1.0,
    r"kg|kilograms?": 1e3,
    r"t|tonnes?|metric tons?|mt": 1e6,
    r"lbs?|pounds?": _POUND_G,
    r"short tons?": 2000 * _POUND_G,
}


class RateUnit(NamedTuple):
    """The `factor` to a price per kWh, or to grams per kWh, and the unit in words."""

    factor: float
    text: str


def is_currency_code(currency: str) -> bool:
    """Whether a currency is one of ISO 4217, and not a sign that several share, such as `$`."""
    from iso4217 import Currency

    return currency in {each.code for each in Currency}


def price_unit(heading: str) -> RateUnit | None:
    """The unit of a price, or None if the heading names none or one that is not understood."""
    if not (found := _per_energy(heading)):
        return None
    before, kwh, energy = found
    named = _tokens(before)
    if any(_cents(token) is not None for token in named[-2:]) and not _RUPIAH.search(heading):
        return RateUnit(0.01 / kwh, f"cents per {energy}")
    last = named[-1] if named else ""
    is_money = currency_in(heading) or last.lower() in _NAMES or not last
    # Outside brackets, and with no stroke, the word before is only a part of the name.
    is_name = re.search(PRICE_WORDS, last, re.I) or not ("/" in heading or bracketed(heading))
    is_scaled = re.search(r"(?i)\b(1000?|mills?|fils|k(eur|usd|\u20ac|\$))\b", before[-12:])
    return RateUnit(1 / kwh, f"per {energy}") if (is_money or is_name) and not is_scaled else None


def currency_in(heading: str) -> str | None:
    """The currency that a heading names: its ISO code, or else a sign that several share."""
    found = _per_energy(heading)
    before = _tokens(found[0])[-2:] if found else []
    # Some codes are words too, such as ALL and TOP, so those count only next to the unit.
    codes = [*before[-1:], *re.findall(r"\b(?!ALL|TOP|CET)[A-Z]{3}\b", spaced(heading))]
    codes += re.findall(r"(?i)(?<![a-z])(eur|usd|gbp|chf|sek|nok|dkk)", spaced(heading))
    codes += ["IDR"] * bool(_RUPIAH.search(heading))
    if code := next((c.upper() for c in codes if is_currency_code(c.upper())), None):
        return code
    if sign := next((name for sign, name in _SIGNS.items() if sign in heading), None):
        return sign
    named = (_cents(t) or _NAMES.get("".join(words(t))) for t in reversed(before))
    return next(filter(None, named), None)


def carbon_unit(heading: str) -> RateUnit | None:
    """The unit of an intensity. With none it is g per kWh, and None is one not understood."""
    if not (found := _per_energy(heading)):
        is_unit = "/" in heading or re.search(r"(?i)\b(kg|t|lbs?|tonnes?|tons?)\b|%", heading)
        return None if is_unit else RateUnit(1.0, "g per kWh")
    before, kwh, energy = found
    gas = r"co ?2(?: ?eq?(?:uiv\w*)?)?|\b(?:eq|of)\b|(?<=g)eq\b"
    mass = re.sub(gas, " ", " ".join(words(before))).strip()
    for rule, grams in _MASSES_G.items():
        if named := re.search(rf"\b({rule})$", mass):
            return RateUnit(grams / kwh, f"{named[1]} per {energy}")
    is_plain = kwh == 1 and re.search(r"(^|intensity|carbon|emissions?|factor)$", mass)
    return RateUnit(1.0, "g per kWh") if is_plain else None


def _per_energy(heading: str) -> tuple[str, float, str] | None:
    """The text before the unit of energy in a heading, that unit in kWh, and its name."""
    for text in (bracketed(heading), heading):
        if found := _PER.match(spaced(unicodedata.normalize("NFKC", text)).replace("\n", " ")):
            prefix = found["prefix"].lower()
            name = f"{prefix if prefix == 'k' else prefix.upper()}Wh"
            return re.sub(r"(?i) per$", "", found["before"]), _KWH[prefix], name
    return None


def _tokens(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\u00a2", text)


def _cents(token: str) -> str | None:
    """The currency of a word for hundredths, "" if it has several, or None for another word."""
    plain = "".join(words(token)) or token
    found = (code for rule, code in _CENTS.items() if re.fullmatch(rule, plain))
    return _CODED_CENTS.get(token) or next(found, None)
