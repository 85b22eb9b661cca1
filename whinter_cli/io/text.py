"""Turns a user's file into lines of text, whatever its compression, encoding and line ends."""

import codecs
import collections
import contextlib
import gzip
import hashlib
import logging
import os
import re
import sys
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from io import BufferedReader, BytesIO
from itertools import chain
from typing import IO, Any, NamedTuple

from whinter_cli.errors import InputError
from whinter_cli.io import workbook
from whinter_cli.runtime.shared import Shared

log = logging.getLogger(__name__)

MAX_TABLE_BYTES = 1 << 30
MAX_LINE_BYTES = 16 << 20
_PIECE = 1 << 20
ZIP = b"PK\3\4"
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
    ZIP: "a zip archive. Unzip it, and give the table itself",
    b"BZh91AY": "compressed with bzip2. Pass <(bzcat FILE), or use gzip",
    b"\xfd7zXZ": "compressed with xz. Pass <(xzcat FILE), or use gzip",
}
#: Their bytes are no lines.
_BINARY = (b"PAR1", ZIP, workbook.OLD_EXCEL)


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
        return located(self.name, problem, line)

    def lines(self) -> list[str]:
        return [line for block in Stream.of(self).blocks() for line in block]


def located(name: str, problem: str, line: int | None = None) -> InputError:
    return InputError(f"{name}{f', line {line}' if line else ''}: {problem}")


class Stream:
    """A file's lines, a block at a time. A file that is no pipe can be read again."""

    def __init__(self, name: str, open_bytes: Callable[[], IO[bytes]], piece: int = _PIECE):
        self.name = name
        self._open = open_bytes
        self._piece = piece
        self._is_utf8 = True
        self._has_accents = False
        self._checksum = ""

    @classmethod
    def of(cls, given: "Source | str") -> "Stream":
        """A path may be `-` for standard input, or name a workbook's sheet."""
        if isinstance(given, Source):
            return cls(given.name, lambda: BytesIO(given.content), len(given.content) + 1)
        if given == "-":
            return cls("standard input", lambda: sys.stdin.buffer)
        if workbook.is_workbook(given):
            return cls.of(Source(given, workbook.as_text(given, MAX_TABLE_BYTES)))
        return cls(given, lambda: open(given, "rb"))

    def error(self, problem: str, line: int | None = None) -> InputError:
        return located(self.name, problem, line)

    def pieces(self) -> Iterator[bytes]:
        """With gzip or zstd undone, and with no line beyond the limit."""
        digest = hashlib.sha256()
        unbroken = 0
        first = b""
        for piece in self._decompressed():
            first = first or piece[:8]
            ends = max(piece.rfind(b"\n"), piece.rfind(b"\r"))
            unbroken = unbroken + len(piece) if ends < 0 else len(piece) - ends
            if unbroken > MAX_LINE_BYTES and not first.startswith(_BINARY):
                raise self.error(
                    f"a line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. Check that"
                    " this is the right file, with one sample or SNP on each line."
                )
            digest.update(piece)
            yield piece
        self._checksum = digest.hexdigest()

    def checksum(self) -> str:
        """Of the decompressed content."""
        if not self._checksum:
            collections.deque(self.pieces(), 0)
        return self._checksum

    def _decompressed(self) -> Iterator[bytes]:
        try:
            raw = self._open()
        except OSError as error:
            raise unreadable(self.name, error) from None
        compression = "zip" if isinstance(raw, zipfile.ZipExtFile) else ""
        try:
            with contextlib.nullcontext() if self.name == "standard input" else raw:
                file: Any = raw if hasattr(raw, "peek") else BufferedReader(raw)  # type: ignore[type-var]
                stream = file
                if file.peek(4).startswith(GZIP):
                    compression = "gzip"
                    stream = gzip.GzipFile(fileobj=file)
                elif file.peek(4).startswith(ZSTD):
                    import pyarrow

                    compression = "zstd"
                    stream = pyarrow.CompressedInputStream(file, "zstd")
                yield from iter(lambda: stream.read(self._piece), b"")
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
            if isinstance(error, OSError) and not compression:
                raise unreadable(self.name, error) from None
            raise damaged_data(self.name, compression) from None

    def blocks(self) -> Iterator[list[str]]:
        """The last one ends with what follows the last line end, which is mostly nothing."""
        rest = b""
        done = 0
        for piece in self._as_bytes_of_lines():
            # A final carriage return may be the first half of a line's end.
            rest += piece
            end = max(rest.rfind(b"\n"), rest.rstrip(b"\r").rfind(b"\r")) + 1
            if end:
                lines = self._lines(rest[:end], done)[:-1]
                rest = rest[end:]
                done += len(lines)
                yield lines
        yield self._lines(rest.rstrip(b"\x1a"), done)

    def _as_bytes_of_lines(self) -> Iterator[bytes]:
        """UTF-16 and UTF-32 become UTF-8."""
        pieces = self.pieces()
        first = next(pieces, b"")
        for magic, what in _FOREIGN.items():
            if first.startswith(magic):
                raise self.error(f"this file is {what}.")
        start = first[:400]
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        if encoding is None and start.count(0) > len(start) // 3:
            encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
        if encoding is None:
            yield from chain([first], pieces)
            return
        try:
            for text in codecs.iterdecode(chain([first], pieces), encoding):
                yield text.encode()
        except UnicodeError as error:
            line = first.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise self.error(f"the {encoding} text is damaged. Export it again.", line) from None

    def _lines(self, content: bytes, done: int) -> list[str]:
        text = self._decode(content, done)
        if "\0" in text:
            line = done + text.count("\n", 0, text.index("\0")) + 1
            raise self.error("this is binary data, or damaged text. Export it again as text.", line)
        if not text.isascii():
            # Files joined with cat keep their byte-order marks; macOS decomposes accents.
            text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
        return re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n")

    def _decode(self, content: bytes, done: int) -> str:
        try:
            text = content.decode()
            self._has_accents |= not text.isascii()
            return text
        except UnicodeDecodeError as error:
            line = done + content.count(b"\n", 0, error.start) + 1
        # Text in a code page is next to never valid UTF-8 by chance.
        valid = len(content.decode(errors="ignore").encode())
        accented = valid - len(content.decode("ascii", "ignore"))
        if self._has_accents or accented > len(content) - valid:
            raise self.error("the utf-8 text is damaged. Export it again.", line)
        if self._is_utf8:
            log.warning(
                f"{self.name}, line {line} is not UTF-8, so the file is read as Windows-1252. If"
                " accented IDs do not match, save it as UTF-8."
            )
        self._is_utf8 = False
        return content.decode("cp1252", errors="backslashreplace")


def read_source(given: str | Stream, limit: int | None = None) -> Source:
    """All of a file, a pipe or a sheet."""
    stream = given if isinstance(given, Stream) else Stream.of(given)
    limit = limit or MAX_TABLE_BYTES
    pieces = []
    size = 0
    for piece in stream.pieces():
        pieces.append(piece)
        if (size := size + len(piece)) > limit:
            raise stream.error(
                f"larger than the limit of {limit >> 20:,} MiB once decompressed. Cut it down to"
                " the columns and rows you need."
            )
    return Source(stream.name, b"".join(pieces))


def damaged_data(name: str, compression: str) -> InputError:
    return InputError(f"{name}: the {compression} data is cut short or damaged. Copy it again.")


def unreadable(name: object, error: OSError) -> InputError:
    remedy = "Check the path and its permissions."
    return InputError(f"{name}: cannot be read ({error.strerror}). {remedy}")


class IdColumns(NamedTuple):
    named: tuple[str, ...] = ()
    ruled_out: tuple[str, ...] = ()


class Sources:
    """The files of one run, by the path the user gave, so one pipe can serve several options."""

    def __init__(self, known: dict[str, Source] | None = None):
        self.known = known or {}
        #: Set where many traits read the same tables, which are then parsed once.
        self.tables: Shared | None = None
        #: Makes the tables that Python holds, whose rows may need the cohort's `Samples` for names.
        self.for_samples: Callable[[Any], dict[str, Source]] = lambda _: {}
        #: The columns of IDs that were named, and the columns that other options rule out as IDs.
        self.id_columns = IdColumns()

    def __getstate__(self) -> dict[str, Any]:
        return {"known": self.known, "tables": None, "id_columns": self.id_columns}

    def __contains__(self, name: str) -> bool:
        """Whether it names a table or a file. A list of SNPs may be too long to be a path."""
        return name in self.known or name == "-" or os.path.exists(workbook.split_sheet(name)[0])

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
