"""Find which sites a table of values is about: by a column, its headings or its file's name."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from enaam.model.errors import InputError
from enaam.scenario.ids import Names, clean_name
from enaam.scenario.notices import quote, some
from enaam.scenario.readers.tables.cells import is_number, key
from enaam.scenario.readers.tables.shape import TableShape

# What vendors call a mast's node, and one of its cells, in the keys of headings.
_NODE = (
    r"(e?nodeb|gnodeb|enb|gnb|erbs|rbs|mrbts|lnbts|nrbts|wbts|bts|ne|node|site|managedelement|"
    r"mecontext|networkelement)(function)?(name|id)?"
)
_CELL = r"(local|eutran|nr|ln)?(cell?|sector)(fdd|tdd)?(name|id)?"
_OBJECT = r"object(name|id)?|mo|moid|dn|ldn|measobjldn|distinguishedname"
_NAMES_CELL = re.compile(r"(?i)cell?|sect(or)?|band|carrier|layer|node|site|umts|macro")
TOTAL = re.compile(r"(?i)(grand |sub)?totale?s?|sum|summe|gesamt|all( (sites|cells))?")
_WIDEST_LONG_TABLE = 200
_ROWS_SEARCHED = 200_000
_NAMES_TRIED = 2000


class SiteColumn(NamedTuple):
    """The column that names each row's site. `site_in` gives the site for a cell, if it has one."""

    column: int
    site_in: Callable[[str], str | None]


def listed_column(
    shape: TableShape, stated: str | None, names: Names, known: Sequence[str], within: bool = False
) -> SiteColumn | None:
    """The column that has the most of `names`, or the `stated` one. None if no column has any.

    `known` lists the keys of headings that such a column often has, best first. With `within`, a
    name may be only a part of a cell.
    """

    def site_in(text: str) -> str | None:
        return site_within(text, names, strict=True) if within else names.find(text) and text

    if stated:
        return SiteColumn(shape.named_column(stated, "site_column"), site_in)
    columns = _candidates(shape, known, names)
    for rows in (len(shape.table.head), _ROWS_SEARCHED):
        labels = shape.labels(columns, rows) if columns else []
        found = [
            {*map(site_in, each[: _NAMES_TRIED if within else None])} - {None} for each in labels
        ]
        if sum(map(bool, found)) == 1:
            break
    sizes = {at: len(sites) for at, sites in zip(columns, found, strict=True) if sites}
    return SiteColumn(max(sizes, key=lambda at: sizes[at]), site_in) if sizes else None


def titled_column(shape: TableShape, names: Names, known: Sequence[str]) -> SiteColumn | None:
    """The column whose heading says that it names sites, though its first rows have none listed."""
    titled = (at for at in _candidates(shape, known, names) if key(shape.header[at]) in known)
    if (column := next(titled, None)) is None or wide_columns(shape, names):
        return None
    return SiteColumn(column, lambda text: names.find(text) and text)


def likely_column(shape: TableShape, stated: str | None, known: Sequence[str]) -> SiteColumn | None:
    """With no site list: the column that names sites, by its heading. None for a wide table."""
    column = shape.named_column(stated, "site_column") if stated else _likeliest(shape, known)
    if column is None:
        return None
    name_of = _node_of if re.fullmatch(_OBJECT, key(shape.header[column])) else str
    return SiteColumn(column, lambda text: None if TOTAL.fullmatch(text) else name_of(text))


def numbers_cells(shape: TableShape, column: int) -> bool:
    """Whether a column has only small numbers of cells, which other masts use too."""
    is_small = all(cell.strip().isdecimal() and len(cell) < 4 for cell in shape.sample(column))
    return is_small and bool(re.fullmatch(_CELL, key(shape.header[column])))


def wide_columns(shape: TableShape, names: Names | None) -> list[int]:
    """The columns of a wide table headed by one of `names`, or with None all numeric ones."""
    header = ["" if i in shape.taken else clean_name(name) for i, name in enumerate(shape.header)]
    columns = sorted(names.find_all(header).values()) if names else shape.value_columns()
    columns = columns if names else [at for at in columns if not TOTAL.fullmatch(header[at])]
    counts = Counter(header)
    if twice := [header[column] for column in columns if counts[header[column]] > 1]:
        raise InputError(f"{shape.table.path} has two columns {quote(twice[0])}. Remove one.")
    return columns


def site_within(text: str, names: Names, strict: bool = False) -> str | None:
    """The site that a longer name holds, as `Hill/Cell:2`, `ME=Hill,Cell=2` and `Hill02` do.

    If `strict`, a site's name before another word, as in `Hill North 2`, is that of another site.
    """
    if name := names.find(text):
        return name
    for part in re.split(r"[/,;=:|()\[\]]", text[:400]):
        words = re.findall(r"[^\W_]+", part)[:12]
        spans = ((at, n) for n in range(len(words), 0, -1) for at in range(len(words) - n + 1))
        others = [w.isalpha() and len(w) > 3 and not _NAMES_CELL.fullmatch(w) for w in (*words, "")]
        phrases = [
            " ".join(words[at : at + n]) for at, n in spans if not (strict and others[at + n])
        ]
        # A cell is often its site with a digit or a letter added.
        stems = [re.sub(r"(?<=\D)\d\d?$|(?<=\d)[A-Za-z]\d?$", "", word) for word in words[:1]]
        phrases += [stem for stem in stems if stem != words[0]]
        # A short number in there is a cell's.
        found = (names.find(each) for each in phrases if len(each) > 2 or not each.isdecimal())
        if name := next(filter(None, found), None):
            return name
    return None


def site_of_file(path: Path, names: Names | None) -> str | None:
    """The site that a file or else its folder is named for. With no `names`, its name undated."""
    stem = re.sub(r"(\.(csv|tsv|txt|xlsx|parquet|gz|zip))+$", "", path.name, flags=re.I)
    if names:
        return site_within(stem, names) or names.find(path.absolute().parent.name)
    undated = re.sub(r"(?<!\d)20\d\d([-_.]?[01]\d)([-_.]?[0-3]\d)?(?!\d)", "", stem)
    return clean_name(undated.strip("-_. ") or path.absolute().parent.name)


def _candidates(shape: TableShape, known: Sequence[str], names: Names | None) -> list[int]:
    """The columns that may name sites, the likeliest first."""
    if len(shape.header) > _WIDEST_LONG_TABLE:
        return []
    free = [i for i in range(len(shape.header)) if i not in shape.taken and shape.sample(i)]
    # A wide table may well have a site that is called Station.
    headed = [i for i in free if names and names.find(shape.header[i])]
    free = [i for i in free if i not in headed]
    keys = {i: key(shape.header[i]) for i in free}
    whole = [
        i for i in free if not all(is_number(c) and not c.isdecimal() for c in shape.sample(i))
    ]
    titled = [i for name in known for i in whole if keys[i] == name]
    titled += [i for i in whole if re.fullmatch(f"{_NODE}|{_OBJECT}|{_CELL}", keys[i])]
    titled.sort(key=lambda i: bool(re.fullmatch(_CELL, keys[i])))
    texts = [i for i in free if not shape.is_numeric(i)]
    # Country codes, say, may well be the numbers of sites too.
    is_open = not headed and all(re.fullmatch(_CELL, keys[i]) for i in titled)
    numbers = [i for i in whole if names and is_open and _are_listed(shape.sample(i), names)]
    return list(dict.fromkeys(titled + texts + numbers))


def _are_listed(cells: list[str], names: Names) -> bool:
    """Whether numbers are mostly the names of sites, and not values that happen to match some."""
    different = set(cells[:200])
    return 2 * sum(bool(names.find(cell)) for cell in different) > len(different)


def _likeliest(shape: TableShape, known: Sequence[str]) -> int | None:
    """The first candidate that can be told from its heading, if any."""
    columns = _candidates(shape, known, None)
    keys = {i: key(shape.header[i]) for i in columns}
    titled = [i for i in columns if keys[i] in known or re.fullmatch(f"{_NODE}|{_OBJECT}", keys[i])]
    titled += [i for i in columns if re.fullmatch(_CELL, keys[i])]
    if not titled:
        varied = [i for i in columns if len(set(shape.sample(i))) > 1] or columns
        return varied[0] if varied and len(shape.value_columns()) == 1 else None
    if numbers_cells(shape, titled[0]) and _repeats_in_a_row(shape, titled[0]):
        raise InputError(
            f"{shape.table.path}: {quote(shape.header[titled[0]])} repeats at one time, so it does "
            "not name sites. Give a site list, or set traffic.site_column to one of "
            f"{some((shape.header[i] for i in columns if i != titled[0]), 12)}."
        )
    return titled[0]


def _repeats_in_a_row(shape: TableShape, column: int) -> bool:
    """Whether a column of cell numbers has one number for several masts."""
    others = [i for i in _candidates(shape, (), None) if i != column and not shape.is_numeric(i)]
    rows = [cells for _, cells in islice(shape.rows(), _ROWS_SEARCHED)]
    cells = {row[column] for row in rows}
    return any(len({(r[column], r[i]) for r in rows}) > len(cells) for i in others)


def _node_of(text: str) -> str:
    """The node in the name of a measured object, or the whole name if it shows none."""
    named = r"(?:ManagedElement|MeContext|NodeB Function Name)=([^,/]+)|\b((?:MR|LN)BTS-\d+)"
    if found := re.search(named, text):
        return (found[1] or found[2]).strip()
    return text.partition("/")[0].strip() or text
