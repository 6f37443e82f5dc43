"""One sheet of an xlsx workbook as rows of text."""

import re
import zipfile
import zlib
from datetime import date, datetime, time, timedelta
from pathlib import Path

from enaam.model.errors import InputError
from enaam.scenario.notices import Findings, quote, some
from enaam.scenario.readers.tables.text import too_large, workbook_parts

MAX_WORKBOOK_BYTES = 200_000_000
MAX_SHEET_CELLS = 10_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>')


def workbook_rows(path: Path, sheet: str | None, findings: Findings) -> list[tuple[int, list[str]]]:
    """The non-empty rows of `sheet`, or else of the largest sheet, each with its row number."""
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
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be read as xlsx ({error}). Save it again.") from None
    if len(names) > 1 and not sheet:
        findings.notices.append(
            f"{path.name}: read its largest sheet, {quote(chosen.name)}. `sheet` picks another."
        )
    texts = ((line, [_cell_text(cell) for cell in row]) for line, row in enumerate(rows, 1))
    return [row for row in texts if any(row[1])]


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime):
        # Spreadsheets keep times as fractions of a day, so 10:00 may come back as 09:59:59.999.
        return (cell + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(cell, date | time):
        return cell.isoformat()
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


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
