"""Match headings and parse numbers, in the many ways that people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from enaam.scenario.notices import quote
from enaam.scenario.readers.tables.units import parse_unit

_MISSING = {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "n/e", "nan", "nil", "null"}
_MISSING |= {"none", "#n/a", "#na", "\\n", "unavailable", "unknown", "no data", "---"}
_GROUPING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3})")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    ".": re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3}|(?=\.\d))(\.\d*)?(e[+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(\.\d{3})+|(?=,\d))(,\d*)?(e[+-]?\d+)?"),
}
_WITH_UNIT = re.compile(r"\s*([-+\u2212]?[\d.,' ]*\d)\s*([^\d\s.,'][^\n]{0,19}?)\s*")
# Units that are passed on as they stand: those of prices, of carbon and of voice traffic.
_OTHER_UNIT = re.compile(r"(?i:.+(/| per )[kmg]?wh|erl(angs?)?|cents?|ct)|[A-Z]{3}")


def spaced(heading: str) -> str:
    """A heading with spaces between its words: `HourUTC` and `hour_UTC` both give `Hour UTC`."""
    return re.sub(r"_|(?<=[a-z]{2})(?=[A-Z])", " ", heading)


def words(header: str) -> list[str]:
    """The lower-case, unaccented words of a heading: `Zeit (UTC)` gives `zeit`, `utc`."""
    plain = unicodedata.normalize("NFKD", header.casefold())
    return re.findall(r"[^\W_]+", "".join(c for c in plain if not unicodedata.combining(c)))


def key(header: str) -> str:
    """A heading's words joined, for comparison: `Site ID` and `site_id` both give `siteid`."""
    return "".join(words(header))


def bare_key(header: str) -> str:
    """The key of a heading without its bracketed unit."""
    return key(re.sub(r"[(\[].*?[)\]]", "", header))


def find_column(header: Sequence[str], wanted: Iterable[str]) -> int | None:
    """The index of the column whose key comes first in `wanted`, or None if no key is there."""
    keys, bare = [key(cell) for cell in header], [bare_key(cell) for cell in header]
    return next((k.index(name) for name in wanted for k in (keys, bare) if name in k), None)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or a marker for no value such as `n/a`."""
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    text = _tidy(cell)
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def is_quantity(cell: str) -> bool:
    """Whether a cell is a number, perhaps with a unit as in `1.2 Gb/s`."""
    return is_number(cell) or bool(unit_in_cell(cell))


def is_unit(cell: str) -> bool:
    """Whether a cell of a header is no more than a unit."""
    text = cell.strip("()[] ")
    is_rate = re.fullmatch(r"(?i)\S+/[kmg]?wh", text)
    return bool(parse_unit(text) or is_rate or text in ("%", "V", "A", "\u00b0C", "Minutes", "Erl"))


def unit_in_cell(cell: str) -> str:
    """The unit that `Numbers` gives a cell's value in, as `Mb/s` for `1.2 Gb/s`. Else ""."""
    return _split(cell)[1]


def _split(cell: str) -> tuple[str, str, float]:
    """A cell's number, the common unit of its kind, and the factor to that."""
    if (found := _WITH_UNIT.fullmatch(cell[:60])) and is_number(found[1]):
        # 12B and 7ABC are more likely names.
        is_apart = found.end(1) < found.start(2)
        if (unit := parse_unit(found[2])) and (is_apart or found[2] not in "bBjJ"):
            return found[1], *unit
        if _OTHER_UNIT.fullmatch(found[2]) and (is_apart or "/" in found[2]):
            return found[1], found[2], 1.0
    return cell, "", 1.0


def _tidy(cell: str) -> str:
    """A cell without currency signs, percent signs or digit spacing, and with a plain minus."""
    text = unicodedata.normalize("NFKC", cell).lower().replace("\u2212", "-")
    text = re.sub(r"[\u20ac$\u00a3] ?", "", text).strip("'%\u00b0 \t")
    if text.endswith(("-", ")")) and (owed := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", text)):
        text = f"-{owed[1] or owed[2]}"  # As accountants write it.
    return _GROUPING.sub("", text)


@dataclass(frozen=True)
class Numbers:
    """A parser for numbers with one decimal `mark`, which is None if the file does not show it.

    With a `unit`, each cell has a unit of that kind, and is converted to this one.
    """

    mark: str | None
    unit: str = ""

    @classmethod
    def detect(cls, cells: Iterable[str], delimiter: str) -> "Numbers":
        """The parser for the mark that most of the unambiguous `cells` use.

        With no such cell the mark is a point, or unknown if the delimiter is a semicolon or a tab.
        """
        votes = dict.fromkeys(_NUMBER, 0)
        for text in (_tidy(_split(cell)[0]) for cell in cells):
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                votes[fits[0]] += 1
        if any(votes.values()):
            return cls(max(votes, key=lambda mark: votes[mark]))
        return cls(None if delimiter in ";\t" else ".")

    def read_all(self, cells: Sequence[str]) -> list[float]:
        """The numbers in `cells`, as from `read` but many times faster for plain numbers."""
        try:
            if self.mark == ".":
                return list(map(float, cells))
            if self.mark == "," and "." not in "".join(cells):
                return [float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            pass
        return [self.read(cell) for cell in cells]

    def read(self, cell: str) -> float:
        """The number in a cell, or NaN if it is missing. A `ValueError` ends with the remedy."""
        if is_missing(cell):
            return math.nan
        if not self.unit:
            return self._number(cell)
        text, unit, factor = _split(cell)
        if (value := self._number(text)) and unit != self.unit:
            raise ValueError(f"{quote(cell)} is not in {self.unit}, as the first is. Correct it")
        return value * factor

    def _number(self, cell: str) -> float:
        if cell.isdecimal() and len(cell) < 300:
            return float(cell)
        text = _tidy(cell)
        if self.mark is None and _EITHER_WAY.fullmatch(text):
            raise ValueError(
                f"{quote(cell)} may have a decimal or a thousands mark. "
                'Set decimal = "," or decimal = "."'
            )
        mark = self.mark or ("," if "," in text else ".")
        if _NUMBER[mark].fullmatch(text):
            value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
            if math.isfinite(value):
                return value
        elif is_number(cell):
            raise ValueError(
                f"{quote(cell)} does not fit the decimal mark {mark!r}. "
                "Use one mark throughout, or set `decimal`"
            )
        raise ValueError(f"{quote(cell)} is not a number. Correct it or leave the cell empty")
