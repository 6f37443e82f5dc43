"""One sheet of an xlsx workbook as rows of text."""

import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import chain
from pathlib import Path

from enaam.model.errors import InputError
from enaam.scenario.notices import Findings, quote, some
from enaam.scenario.readers.text import too_large, workbook_parts

MAX_WORKBOOK_BYTES = 200_000_000
MAX_SHEET_CELLS = 10_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>')


def workbook_rows(
    path: Path, sheet: str | None, findings: Findings, percents: bool
) -> list[tuple[int, list[str]]]:
    """The non-empty rows of `sheet`, or else of the largest sheet, each with its row number.

    With `percents`, a number that is formatted as a percentage is given as one.
    """
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if sheet and sheet not in names:
            raise InputError(f"{path} has no sheet {quote(sheet)}. Set `sheet` to {some(names)}.")
        sheets = (book.get_sheet_by_name(name) for name in ([sheet] if sheet else names))
        chosen = max(sheets, key=lambda found: found.height * found.width)
        rows = chosen.to_python(skip_empty_area=False)
        for row, column in _percent_cells(path, chosen.name) if percents else ():
            if isinstance(share := rows[row][column], int | float):
                rows[row][column] = f"{100 * share:.12g}%"
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be read as xlsx ({error}). Save it again.") from None
    if len(names) > 1 and not sheet:
        findings.notices.append(
            f"{path.name}: read its largest sheet, {quote(chosen.name)}. `sheet` picks another."
        )
    texts = ((line, [cell_text(cell) for cell in row]) for line, row in enumerate(rows, 1))
    return [row for row in texts if any(row[1])]


def cell_text(cell: object) -> str:
    """A typed cell as the text that a CSV file would have."""
    if cell is None:
        return ""
    if isinstance(cell, datetime):
        # Spreadsheets keep times as fractions of a day, so 10:00 may come back as 09:59:59.999.
        return (cell + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(cell, date | time):
        return cell.isoformat()
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _percent_cells(path: Path, sheet: str) -> Iterator[tuple[int, int]]:
    """The row and column, from 0, of each number that is shown as a percentage.

    The fast reader drops formats, so a slower one is used if the workbook has such a format.
    """
    with zipfile.ZipFile(path) as archive:
        styles = archive.read("xl/styles.xml") if "xl/styles.xml" in archive.namelist() else b""
    if not re.search(rb'formatCode="[^"]*%|numFmtId="(9|10)"', styles):
        return
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            cells = openpyxl.load_workbook(file, read_only=True, data_only=True)[sheet]
            cells.reset_dimensions()
            for cell in chain.from_iterable(cells.iter_rows()):
                # A quoted or escaped sign is only text, and does not scale the number.
                if cell.value is not None and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
                    yield cell.row - 1, cell.column - 1
        except (LookupError, TypeError, ValueError, SyntaxError) as error:
            raise InputError(
                f"{path} has formats that cannot be read ({error}). Save it again."
            ) from None


def _check_size(path: Path) -> None:
    """Refuse a workbook that is too large to load.

    A sheet is loaded as a full rectangle, so one stray cell far away could exhaust memory.
    """
    parts = workbook_parts(path) or []
    if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
        raise too_large(path, MAX_WORKBOOK_BYTES)
    with zipfile.ZipFile(path) as archive:
        for part in (part for part in parts if part.filename.startswith("xl/worksheets/")):
            letters, rows = {b"A"}, 0
            for cell in _FILLED_CELL.finditer(archive.read(part)):
                letters.add(cell[1])
                rows = max(rows, int(cell[2]))
            last = max(letters, key=lambda name: (len(name), name))
            columns = sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1]))
            if rows * columns > MAX_SHEET_CELLS:
                raise InputError(
                    f"{path} has a sheet that reaches {last.decode()}{rows}, over the limit of "
                    f"{MAX_SHEET_CELLS:,} cells. Clear stray cells, or save it as CSV."
                )
