"""Find and read latitudes and longitudes, in degrees or with minutes, seconds and a hemisphere."""

import re
import unicodedata
from typing import NamedTuple

from enaam.scenario.notices import quote
from enaam.scenario.readers.tables.cells import find_column, spaced, words

_SIGN_OF = {"lat": {"N": 1, "S": -1}, "lon": {"E": 1, "W": -1}}
_SPELT = {"NORTH": "N", "SOUTH": "S", "EAST": "E", "WEST": "W", "DEG": " ", "\u2212": "-", ",": "."}
_NUMBER = r"\d+(?:\.\d*)?|\.\d+"
_HEADINGS = {
    "lat": ("lat", "latitude", "latdeg", "breitengrad", "breite", "latitudine", "latitud"),
    "lon": (
        *("lon", "lng", "long", "longitude", "londeg", "langengrad", "lange"),
        "longitudine",
        "longitud",
    ),
}
_CONTINUES = re.compile(r"(.* )?(min(utes)?|sec(onds)?|dir(ection)?|hem(isphere)?|ref|n ?s|e ?w)")


class AngleColumns(NamedTuple):
    """The columns that together hold one angle, and the hemisphere that their heading names.

    If one column has both angles, `half` says which of its two parts this is.
    """

    columns: list[int]
    hemisphere: str = ""
    half: int | None = None

    def text(self, cells: list[str]) -> str:
        """A row's angle as one text, for `degrees`."""
        text = " ".join(cells[at] for at in self.columns).strip()
        if self.half is not None:
            text = (*re.split(r"\s*;\s*|,\s+|(?<=[NS])\s+|,(?=-?\d+\.)", text), "")[self.half]
        is_bare = text and not re.search(r"[-\u2212a-z]", text.lower())
        return f"{text} {self.hemisphere}" if self.hemisphere and is_bare else text


def position_columns(header: list[str]) -> dict[str, AngleColumns]:
    """Where a header has `lat` and `lon`. It is empty unless it has both."""
    texts = [words(spaced(heading)) for heading in header]
    found = {axis: _column(header, texts, axis) for axis in _HEADINGS}
    lat, lon = found.values()
    if lat is None or lon is None:
        return {}
    if lat == lon:  # Such a heading gives their order, as in `Coordinates (lat/lon)`.
        order = [axis for word in texts[lat] for axis in found if word in _HEADINGS[axis]]
        is_header = len(header) > 1 and len(order) == 2
        return {axis: AngleColumns([lat], "", order.index(axis)) for axis in found if is_header}
    angles = {}
    for axis, at in (("lat", lat), ("lon", lon)):
        end = at + 1
        while end < len(header) and _CONTINUES.fullmatch(" ".join(texts[end])):
            end += 1
        side = {"lat": ("s", "south"), "lon": ("w", "west")}[axis]
        is_negative = texts[at][-1] in side and not {"n", "north", "e", "east"} & set(texts[at])
        angles[axis] = AngleColumns(list(range(at, end)), side[0].upper() * is_negative)
    return angles


def _column(header: list[str], texts: list[list[str]], axis: str) -> int | None:
    """By its whole heading, or else by one word of it."""
    worded = (at for at, text in enumerate(texts) if set(_HEADINGS[axis]) & set(text[:4]))
    found = find_column(header, _HEADINGS[axis])
    found = next(worded, None) if found is None else found
    return find_column(header, ["y" if axis == "lat" else "x"]) if found is None else found


def degrees(cell: str, axis: str) -> float:
    """The angle in a cell of the column `lat` or `lon`. Raises `ValueError`.

    It reads `-1.29`, `1.29 S`, `1 17 24 S`, `S1 17.4`, `1S17'24"` and `011724S`, with any marks.
    """
    # An angle is never in the thousands, so either mark is decimal.
    text = unicodedata.normalize("NFKC", cell.replace("\u00ba", "\u00b0")).strip("' ")
    text = re.sub(r"(\d+)d ?(\d+)m ?([\d.]+)s", r"\1 \2 \3", text).upper()
    for spelt, short in _SPELT.items():
        text = text.replace(spelt, short)
    if re.fullmatch(rf"[+-]?({_NUMBER})(E[+-]\d+)?", text):
        return float(text)
    text = re.sub(r"^(\d+)([NSEW]) ?(\d\d)(\d\d(?:\.\d*)?)$", r"\1 \3 \4 \2", text)
    letters, numbers = re.findall(r"[^\W\d]", text), re.findall(_NUMBER, text)
    if (
        letters
        and len(numbers) == 1
        and (packed := re.fullmatch(r"(\d{2,3})(\d\d)(\d\d(\.\d*)?)", numbers[0]))
    ):
        numbers = list(packed.groups()[:3])
    signs, is_negative = _SIGN_OF[axis], text.startswith("-")
    if (
        not 1 <= len(numbers) <= 3
        or any("." in number for number in numbers[:-1])
        or any(float(number) >= 60 for number in numbers[1:])
        or letters not in ([], *([letter] for letter in signs))
        or (is_negative and letters and signs[letters[0]] > 0)
    ):
        raise ValueError(
            f"{quote(cell)} is not understood. Write it as 1.29 or 1\u00b017'24\", with a sign or "
            f"with {' or '.join(signs)}"
        )
    angle = sum(float(number) / 60**place for place, number in enumerate(numbers))
    return -angle if is_negative else angle * (signs[letters[0]] if letters else 1)
