"""CSV, xlsx and Parquet files as rows of text. All but xlsx are streamed, to bound memory."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from enaam.model.errors import InputError
from enaam.scenario.keys import FileKeys
from enaam.scenario.notices import Findings, quote, some
from enaam.scenario.readers.tables.cells import Numbers, find_column, key
from enaam.scenario.readers.tables.workbook import cell_text, workbook_rows
from enaam.scenario.readers.text import (
    MAX_FILE_BYTES,
    detect_encoding,
    open_bytes,
    read_lines,
    workbook_parts,
)

TextRow = tuple[int, list[str]]
_HEAD_ROWS = 1500
_HEAD_CELLS = 300_000


@dataclass(frozen=True)
class Table:
    """An opened table, whose rows of text can be read any number of times.

    `rows()` gives each row that is not empty, with its line number. `head` has the first ones,
    from which the layout is detected.
    """

    path: Path
    rows: Callable[[], Iterator[TextRow]]
    head: list[TextRow]
    delimiter: str
    keys: FileKeys

    def after(self, line: int) -> Iterator[TextRow]:
        """The rows below a line number."""
        return (row for row in self.rows() if row[0] > line)

    def with_rows(self, rows: Callable[[], Iterator[TextRow]]) -> "Table":
        """The same file with other rows, made from its own."""
        return _table(self.path, rows, self.delimiter, self.keys)

    def numbers(self, sample: Iterator[str]) -> Numbers:
        """The parser for this table's numbers: by the `decimal` key, or detected from `sample`."""
        if self.keys.decimal and self.delimiter not in ("xlsx", "parquet"):
            return Numbers(self.keys.decimal)
        return Numbers.detect(islice(sample, 20_000), self.delimiter)

    def named_column(self, header: list[str], name: str, setting: str) -> int:
        """The index of the column that the key `setting` names. An `InputError` if it is absent."""
        column = find_column(header, [key(name)])
        if column is None:
            raise InputError(
                f"{self.path} has no column {quote(name)}. "
                f"Set `{setting}` to one of {some(header, 12)}."
            )
        return column


def open_table(path: Path, keys: FileKeys, findings: Findings, percents: bool = False) -> Table:
    """Open an xlsx or Parquet file, or a CSV file, plain or compressed, however it was saved.

    With `percents`, a cell that a workbook shows as 25% is that text, and otherwise it is 0.25.
    """
    if workbook_parts(path):
        sheet_rows = workbook_rows(path, keys.sheet, findings, percents)
        return _table(path, lambda: iter(sheet_rows), "xlsx", keys)
    if keys.sheet:
        raise InputError(f"{path} is not an xlsx workbook. Remove its `sheet` key.")
    with open_bytes(path) as file:
        if file.read(4) == b"PAR1" and not file.read(1).isalnum():
            return _table(path, lambda: _parquet_rows(path), "parquet", keys)
    encoding = detect_encoding(path, MAX_FILE_BYTES, keys.encoding, findings)
    delimiter = _delimiter([line[:20_000] for line in islice(read_lines(path, encoding), 100)])
    return _table(path, lambda: _csv_rows(path, encoding, delimiter), delimiter, keys)


def table_of(path: Path, rows: list[TextRow], keys: FileKeys) -> Table:
    """A table of rows that were made from a file of another format, such as JSON."""
    return _table(path, lambda: iter(rows), ",", keys)


def _table(
    path: Path, rows: Callable[[], Iterator[TextRow]], delimiter: str, keys: FileKeys
) -> Table:
    head, cells = [], 0
    for row in islice(rows(), _HEAD_ROWS):
        head.append(row)
        if (cells := cells + len(row[1])) > _HEAD_CELLS:
            break
    if not head:
        raise InputError(f"{path} is empty. Export it again.")
    return Table(path, rows, head, delimiter, keys)


def _delimiter(lines: list[str]) -> str:
    """The delimiter that most lines have. A comma loses a close vote: it may be a decimal mark."""
    if lines and (stated := re.match(r'"?sep=(.)"?\s*$', lines[0])):
        return stated[1]
    unquoted = [re.sub(r'"[^"]*"', "", line).strip(" \r\n") for line in lines[len(lines) // 2 :]]
    votes = Counter(mark for line in unquoted for mark in "\t;|," if mark in line)
    needed = 0.9 * max(votes.values(), default=0)
    marks = [mark for mark in "\t;|," if votes[mark] and votes[mark] >= needed]
    # A list of neighbours puts semicolons into rows, but not into the header.
    if len(marks) > 1 and "," in marks and "," in lines[0] and marks[0] not in "".join(lines[:1]):
        widths = {len(row) for row in csv.reader(line for line in lines if line.strip())}
        return "," if len(widths) == 1 else marks[0]
    return marks[0] if marks else ","


def _csv_rows(path: Path, encoding: str, delimiter: str) -> Iterator[TextRow]:
    reader = csv.reader(read_lines(path, encoding), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}. Look for a quote that is never closed."
        ) from None


def _parquet_rows(path: Path) -> Iterator[TextRow]:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{path} is Parquet, which needs a full install. Save it as CSV."
        ) from None
    try:
        with open_bytes(path) as content, parquet.ParquetFile(content) as file:
            # pandas stores an index that has no name under one of its own.
            yield 1, [re.sub(r"__index_level_\d+__", "", name) for name in file.schema_arrow.names]
            line = 1
            for batch in file.iter_batches(max(_HEAD_CELLS // max(len(file.schema), 1) // 10, 1)):
                for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                    line += 1
                    yield line, [cell_text(cell) for cell in row]
    except (pyarrow.ArrowException, ValueError, OverflowError) as error:
        raise InputError(f"{path} cannot be read as Parquet ({error}). Export it again.") from None
