"""Turns a user's file into lines of text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import hashlib
import logging
import os
import re
import sys
import unicodedata
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from io import BufferedReader, BytesIO
from typing import IO, Any

from whinter_cli.errors import InputError
from whinter_cli.runtime.shared import Shared

log = logging.getLogger(__name__)

MAX_TABLE_BYTES = 1 << 30
MAX_LINE_BYTES = 16 << 20
_PIECE = 1 << 20
GZIP = b"\x1f\x8b"
ZSTD = b"\x28\xb5\x2f\xfd"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"PK\x03\x04": "a spreadsheet or zip archive. Save the table as tab-separated text",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the table as tab-separated text",
    b"BZh91AY": "compressed with bzip2. Pass <(bzcat FILE), or use gzip",
    b"\xfd7zXZ": "compressed with xz. Pass <(xzcat FILE), or use gzip",
}


@dataclass(frozen=True)
class Source:
    """A file's decompressed content. It is read once, as a pipe allows no more."""

    name: str
    content: bytes

    @cached_property
    def checksum(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    def without_content(self) -> "Source":
        """Only its name and checksum, for where it has been read already."""
        emptied = Source(self.name, b"")
        vars(emptied)["checksum"] = self.checksum
        return emptied

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}{f', line {line}' if line else ''}: {problem}")

    def lines(self) -> list[str]:
        for magic, what in _FOREIGN.items():
            if self.content.startswith(magic):
                raise self.error(f"this file is {what}.")
        text = self._decode().rstrip("\x1a")
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise self.error("this is binary data, or damaged text. Export it again as text.", line)
        if not text.isascii():
            # Files joined with cat keep their byte-order marks; macOS decomposes accents.
            text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
        return re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n")

    def _decode(self) -> str:
        start = self.content[:400]
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        if encoding is None and start.count(0) > len(start) // 3:
            encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
        try:
            return self.content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            line = self.content.count(b"\n", 0, error.start) + 1
            # Text in a code page is next to never valid UTF-8 by chance.
            valid = len(self.content.decode(errors="ignore").encode())
            invalid = len(self.content) - valid
            plain = len(self.content.decode("ascii", "ignore"))
            if encoding or valid - plain > invalid:
                problem = f"the {encoding or 'utf-8'} text is damaged. Export it again."
                raise self.error(problem, line) from None
        log.warning(
            f"{self.name}, line {line} is not UTF-8, so the file is read as Windows-1252. If"
            " accented IDs do not match, save it as UTF-8."
        )
        return self.content.decode("cp1252", errors="backslashreplace")


def read_source(path: str, limit: int | None = None) -> Source:
    """Read a file, a pipe or `-` for standard input, undoing gzip or zstd."""
    name = "standard input" if path == "-" else path
    limit = limit or MAX_TABLE_BYTES
    try:
        if path == "-":
            content = _read_bounded(sys.stdin.buffer, name, limit)
        else:
            with open(path, "rb") as handle:
                content = _read_bounded(handle, name, limit)
    except OSError as error:
        raise unreadable(name, error) from None
    if content.startswith(GZIP):
        try:
            content = _read_bounded(gzip.GzipFile(fileobj=BytesIO(content)), name, limit)
        except (OSError, EOFError, zlib.error):
            raise damaged_data(name, "gzip") from None
    elif content.startswith(ZSTD):
        import pyarrow

        try:
            stream = pyarrow.CompressedInputStream(pyarrow.BufferReader(content), "zstd")
            content = _read_bounded(stream, name, limit)
        except OSError:
            raise damaged_data(name, "zstd") from None
    return Source(name, content)


def damaged_data(name: str, compression: str) -> InputError:
    return InputError(f"{name}: the {compression} data is cut short or damaged. Copy it again.")


def unreadable(name: object, error: OSError) -> InputError:
    remedy = "Check the path and its permissions."
    return InputError(f"{name}: cannot be read ({error.strerror}). {remedy}")


def _read_bounded(stream: IO[bytes] | gzip.GzipFile, name: str, limit: int) -> bytes:
    pieces: list[bytes] = []
    size = unbroken = 0
    while piece := stream.read(_PIECE):
        pieces.append(piece)
        size += len(piece)
        unbroken = 0 if b"\n" in piece or b"\r" in piece else unbroken + len(piece)
        if size > limit:
            raise InputError(
                f"{name}: larger than the limit of {limit >> 20:,} MiB once decompressed."
                " Cut it down to the columns and rows you need."
            )
        if unbroken > MAX_LINE_BYTES and not pieces[0].startswith((b"PAR1", GZIP, ZSTD)):
            raise InputError(
                f"{name}: a line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB."
                " Check that this is the right file, with one sample or SNP on each line."
            )
    return b"".join(pieces)


class Sources:
    """The files of one run, by the path the user gave, so one pipe can serve several options."""

    def __init__(self, known: dict[str, Source] | None = None):
        self.known = known or {}
        #: Set where many traits read the same tables, which are then parsed once.
        self.tables: Shared | None = None
        #: Makes the tables that Python holds, whose rows may need the cohort's `Samples` for names.
        self.for_samples: Callable[[Any], dict[str, Source]] = lambda _: {}

    def __getstate__(self) -> dict[str, Any]:
        return {"known": self.known, "tables": None}

    def __contains__(self, name: str) -> bool:
        """Whether it names a table or a file. A list of SNPs may be too long to be a path."""
        return name in self.known or name == "-" or os.path.exists(name)

    def __getitem__(self, path: str) -> Source:
        if path not in self.known:
            self.known[path] = read_source(path)
        return self.known[path]


def read_without_column(path: str, column: bytes, limit: int) -> Source:
    """A table with a #CHROM header, whose bulky `column` is emptied line by line as it is read."""
    digest = hashlib.sha256()
    content = bytearray()
    place = None
    try:
        with open(path, "rb") as file:
            start = file.peek(4)
            stream: IO[bytes] | gzip.GzipFile = file
            if start.startswith(GZIP):
                stream = gzip.GzipFile(fileobj=file)
            elif start.startswith(ZSTD):
                import pyarrow

                stream = BufferedReader(pyarrow.CompressedInputStream(file, "zstd"))
            for line in stream:
                digest.update(line)
                cells = line.rstrip(b"\r\n").split(b"\t")
                if place is not None and len(cells) > place:
                    cells[place] = b"."
                elif cells[0] == b"#CHROM" and column in cells:
                    place = cells.index(column)
                elif place is None and not line.startswith(b"#"):
                    return read_source(path, limit)
                content += b"\t".join(cells) + b"\n"
    except (OSError, EOFError, zlib.error):
        return read_source(path, limit)  # That says what is wrong.
    source = Source(path, bytes(content))
    vars(source)["checksum"] = digest.hexdigest()
    return source
