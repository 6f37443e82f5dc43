"""Detect a file given for the wrong series, such as prices for solar, from its headings.

Otherwise the user would get misleading advice about its units.
"""

import re

from enaam.model.errors import InputError
from enaam.scenario.notices import quote
from enaam.scenario.readers.tables.cells import words
from enaam.scenario.readers.tables.shape import TableShape

# For each table: what it contains, and the headings that can hardly be anything else.
_KINDS = {
    "carbon": ("carbon intensity", r"carbon intensity|co2\w* (per )?kwh"),
    "prices": ("prices", r"price|preis|prezzo|prix|precio|(eur|gbp|usd) (per )?[mk]wh"),
    "solar": ("solar data", r"irradiance|\b(t2m|ghi|kwp)\b"),
}
_MAY_BE_ANY = r"\b[mk]?wh?\b|intensity|co2"


def refuse_other_kind(shape: TableShape, table: str) -> None:
    """Raise an `InputError` if the headings show another kind of data than `table` needs.

    A file passes if any of its columns may be of the right kind.
    """
    others = []
    for heading in (shape.header[column] for column in shape.value_columns()):
        text = " ".join(words(heading))
        kind = next((kind for kind, (_, rule) in _KINDS.items() if re.search(rule, text)), None)
        if kind == table or (kind is None and re.search(_MAY_BE_ANY, text)):
            return
        if kind:
            others.append((kind, heading))
    if others:
        kind, heading = others[0]
        raise InputError(
            f"{shape.table.path} seems to hold {_KINDS[kind][0]}, not {_KINDS[table][0]}: it has "
            f"the column {quote(heading)}. Give it as --{kind}, or under [{kind}]. If it is the "
            f"right file, set {table}.column."
        )
