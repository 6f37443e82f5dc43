"""The one place where bytes become text: compression, byte-order marks and code pages."""

import codecs
import gzip
import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, cast

from enaam.model.errors import InputError
from enaam.scenario.notices import Findings

MAX_FILE_BYTES = 2_000_000_000
MAX_JSON_BYTES = 100_000_000
MAX_LINE_CHARS = 4_000_000
_BLOCK_BYTES = 1 << 20
# Reads a Windows-1252 file, and also a UTF-8 one into which such text was pasted.
_MIXED = "enaam-utf-8-or-cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def too_large(path: Path, limit_bytes: int) -> InputError:
    """The error to raise for a file that exceeds a size limit."""
    return InputError(
        f"{path} holds more than the limit of {limit_bytes / 1e6:,.0f} MB. "
        "Export fewer sites or days."
    )


@contextmanager
def open_bytes(path: Path, limit_bytes: int = MAX_FILE_BYTES) -> Iterator[IO[bytes]]:
    """Open a file's content, unpacked if it is gzip or a zip of one file. Raises `InputError`."""
    try:
        if not path.is_file():
            what = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {what}. Check the name and the folder.")
        if path.stat().st_size > limit_bytes:
            raise too_large(path, limit_bytes)
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            magic = file.read(4)
            file.seek(0)
            if magic.startswith(b"\x1f\x8b"):
                file = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=file)))
            elif magic == b"PK\x03\x04":
                archive = stack.enter_context(zipfile.ZipFile(file))
                file = stack.enter_context(archive.open(_only_member(archive, path)))
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, NotImplementedError) as e:
        raise InputError(f"{path} cannot be unpacked ({e}). Download it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _only_member(archive: zipfile.ZipFile, path: Path) -> zipfile.ZipInfo:
    members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
    # A KMZ is a zip of one KML file and its icons.
    members = [m for m in members if m.filename.lower().endswith(".kml")] or members
    if len(members) != 1 or members[0].flag_bits & 1:
        raise InputError(f"{path} is a locked archive, or one of several files. Unpack it.")
    return members[0]


def detect_encoding(path: Path, limit_bytes: int, stated: str | None, findings: Findings) -> str:
    """The encoding to read a file with: by its byte-order mark, else `stated`, else by its bytes.

    It reads the whole file, which also enforces the limit on the unpacked size.
    """
    with open_bytes(path, limit_bytes) as file:
        block = head = file.read(_BLOCK_BYTES)
        decoder, size, is_utf8 = codecs.getincrementaldecoder("utf-8")(), 0, True
        while block:
            if (size := size + len(block)) > limit_bytes:
                raise too_large(path, limit_bytes)
            try:
                if is_utf8:
                    decoder.decode(block)
            except UnicodeDecodeError:
                is_utf8 = False
            block = file.read(_BLOCK_BYTES)
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), stated):
        return marked
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if abs(even - odd) > len(head[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in head[:4096].rstrip(b"\0"):
        raise InputError(f"{path} is not text. Save it as CSV or xlsx.")
    if not is_utf8:
        findings.notices.append(
            f"{path.name} is not UTF-8, and was read as Windows-1252. "
            'If names look wrong, save it as UTF-8, or set its `encoding`, such as "cp1250".'
        )
    return "utf-8" if is_utf8 else _MIXED


def _as_text(file: IO[bytes], encoding: str) -> io.TextIOWrapper:
    if encoding == _MIXED:
        return io.TextIOWrapper(file, "utf-8", errors=_MIXED)
    return io.TextIOWrapper(file, encoding)


def _stray_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_MIXED, _stray_bytes)


def read_lines(path: Path, encoding: str) -> Iterator[str]:
    """Stream a file's lines, in an encoding that `detect_encoding` returned."""
    with open_bytes(path) as file, _as_text(file, encoding) as text:
        try:
            while line := text.readline(MAX_LINE_CHARS):
                if len(line) == MAX_LINE_CHARS:
                    raise InputError(
                        f"{path} has a line of over {MAX_LINE_CHARS:,} characters. Is it a table?"
                    )
                yield line
        except UnicodeError:
            raise _undecodable(path, encoding) from None


def read_text(
    path: Path, limit_bytes: int, encoding: str | None = None, findings: Findings | None = None
) -> str:
    """A file's whole text, unpacked and decoded. The encoding is found by `detect_encoding`."""
    encoding = detect_encoding(path, limit_bytes, encoding, findings or Findings())
    with open_bytes(path) as file, _as_text(file, encoding) as text:
        try:
            return text.read()
        except UnicodeError:
            raise _undecodable(path, encoding) from None


def read_json(path: Path, encoding: str | None, findings: Findings) -> Any:
    """The parsed content of a JSON file, which may be compressed."""
    try:
        return json.loads(read_text(path, MAX_JSON_BYTES, encoding, findings))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Export it again.") from None


def workbook_parts(path: Path) -> list[zipfile.ZipInfo] | None:
    """The parts of an xlsx file. None for any other file."""
    try:
        if not path.is_file():
            return None
        with zipfile.ZipFile(path) as archive:
            return [part for part in archive.infolist() if part.filename.startswith("xl/")] or None
    except (OSError, zipfile.BadZipFile):
        return None


def first_character(path: Path) -> str:
    """A file's first non-blank character, which tells JSON and XML from CSV. Empty for xlsx."""
    if workbook_parts(path) is not None:
        return ""
    with open_bytes(path) as file:
        return file.read(4096).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1].decode("latin-1")


def _undecodable(path: Path, encoding: str) -> InputError:
    return InputError(f"{path} is not valid {encoding}. Set its `encoding`, or save it as UTF-8.")
