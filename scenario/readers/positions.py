"""Read a latitude or a longitude, in decimal degrees or with minutes, seconds and a hemisphere."""

import re
import unicodedata

from enaam.scenario.notices import quote

_SIGN_OF = {"lat": {"N": 1, "S": -1}, "lon": {"E": 1, "W": -1}}
_SPELT = {"NORTH": "N", "SOUTH": "S", "EAST": "E", "WEST": "W", "DEG": " ", "\u2212": "-", ",": "."}
_NUMBER = r"\d+(?:\.\d*)?|\.\d+"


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
        example = "1\u00b017'24\"" + list(signs)[1]
        raise ValueError(f"{quote(cell)} is not understood. Write it as -1.29 or {example}")
    angle = sum(float(number) / 60**place for place, number in enumerate(numbers))
    return -angle if is_negative else angle * (signs[letters[0]] if letters else 1)
