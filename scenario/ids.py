"""Site names: ids that are safe in a topic, a path and a command line, and tolerant look-up."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from enaam.protocols.topics import ID_PATTERN


def clean_name(text: str) -> str:
    """`text` as one line with no control characters, and with accents in Unicode form NFC."""
    spaced = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
    return unicodedata.normalize("NFC", " ".join(spaced.split()))


def wire_id(name: str) -> str:
    """The id that stands for a name in topics and ledgers.

    A safe name is its own id. Any other gets an ASCII stem and a digest of the name, so no id
    depends on which other sites exist.
    """
    name = clean_name(name)
    if re.fullmatch(ID_PATTERN, name) and not name.startswith("-"):
        return name
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    stem = "_".join(re.findall(r"[A-Za-z0-9]+", plain))[:48] or "id"
    return f"{stem}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


class Names:
    """An index that finds a site by its name in another file, whatever the case and punctuation."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = {spelling: name for name in names for spelling in (wire_id(name), name)}
        self._loose: dict[str, str | None] = {}
        for name in dict.fromkeys(self._exact.values()):
            self._loose[_loose(name)] = None if _loose(name) in self._loose else name

    def find(self, text: str) -> str | None:
        """The one name that `text` stands for, or None. A trailing `(unit)` may be ignored."""
        text = clean_name(text)
        without_unit = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", text)
        for spelling in (text, without_unit):
            if found := self._exact.get(spelling) or self._loose.get(_loose(spelling)):
                return found
        return None

    def find_all(self, texts: Sequence[str]) -> dict[str, int]:
        """The index in `texts` of each name found. An exact spelling wins over a loose one."""
        found: dict[str, int] = {}
        for index, text in enumerate(texts):
            name = self.find(text)
            if name is not None and (name not in found or name == clean_name(text)):
                found[name] = index
        return found


def _loose(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.casefold())) or name
