"""Opens a VCF or BCF, whatever its compression, and reads its header."""

import codecs
import contextlib
import gzip
import io
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from whinter_cli.errors import InputError
from whinter_cli.io.text import GZIP, ZSTD, Source, unreadable

BGZF_START = re.compile(rb"\x1f\x8b\x08\x04.{8}BC", re.DOTALL)
BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
BCF_MAGIC = b"BCF\x02"
FIXED_COLUMNS = ("#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT")
#: Of one line, record or header. It is far beyond a biobank's, and stops a damaged length.
MAX_BYTES = 1 << 30
_BUFFER_BYTES = 1 << 20


@dataclass(frozen=True)
class Header:
    #: The lines that start with ##.
    meta: list[str]
    samples: list[str]
    #: The number of the line that names the samples.
    line: int
    #: A BCF's header as it is stored, and nothing for text.
    binary: bytes = b""

    def declared(self, kind: str) -> list[dict[str, str]]:
        """The attributes of each ##FORMAT or ##contig line, less the quoted ones."""
        lines = (re.sub(r'".*"', "", line) for line in self.meta if line.startswith(f"##{kind}=<"))
        return [dict(re.findall(r"[<,] *(\w+)=([^,>]*)", line)) for line in lines]


@contextlib.contextmanager
def open_vcf(path: Path) -> Iterator[tuple[Header, IO[bytes]]]:
    """The header, and the decompressed bytes that follow it."""
    with contextlib.ExitStack() as stack:
        try:
            handle = stack.enter_context(open(path, "rb", buffering=_BUFFER_BYTES))
        except OSError as error:
            raise unreadable(path, error) from None
        try:
            stream = _decompressed(path, handle)
            is_binary = stream.peek(len(BCF_MAGIC)).startswith(BCF_MAGIC)
            yield (_binary_header if is_binary else _text_header)(path, stream), stream
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: is cut short or damaged ({error}). Copy it again.") from None


def read_exactly(stream: IO[bytes], count: int) -> bytes:
    data = stream.read(count) if count <= MAX_BYTES else b""
    if len(data) < count:
        raise EOFError("a record runs past the end")
    return data


def _decompressed(path: Path, handle: Any) -> io.BufferedReader:
    start = handle.read(16)
    handle.seek(max(path.stat().st_size - len(BGZF_END), 0))
    # Cut at a block's end, the rest would decompress without complaint.
    if BGZF_START.match(start) and handle.read() != BGZF_END:
        raise InputError(f"{path}: is cut short, as it lacks its last bytes. Copy it again.")
    handle.seek(0)
    if start.startswith(GZIP):
        inner: Any = gzip.GzipFile(fileobj=handle)
    elif start.startswith(ZSTD):
        import pyarrow

        inner = pyarrow.CompressedInputStream(handle, "zstd")
    else:
        return handle
    return io.BufferedReader(inner, _BUFFER_BYTES)


def _text_header(path: Path, stream: IO[bytes]) -> Header:
    lines: list[bytes] = []
    while line := stream.readline(MAX_BYTES).removeprefix(codecs.BOM_UTF8):
        lines.append(line)
        if line.startswith(b"#CHROM") or not (line.startswith(b"#") or line.isspace()):
            break
    return _parse(path, lines)


def _binary_header(path: Path, stream: IO[bytes]) -> Header:
    start = read_exactly(stream, 9)
    text = read_exactly(stream, *struct.unpack("<5xI", start))
    return _parse(path, text.rstrip(b"\0\n").split(b"\n"), start + text)


def _parse(path: Path, lines: list[bytes], binary: bytes = b"") -> Header:
    if not lines or not lines[-1].startswith(b"#CHROM"):
        raise InputError(
            f"{path}, line {max(len(lines), 1)}: is not a VCF or BCF, or its header is damaged."
            " The line that starts with #CHROM must come before every SNP, in UTF-8."
        )
    # The empty lines keep the line number right in a warning about the encoding.
    source = Source(str(path), b"\n" * (len(lines) - 1) + lines[-1])
    names = source.lines()[len(lines) - 1].rstrip().split("\t")
    fixed = tuple(names[: len(FIXED_COLUMNS)])
    samples = names[len(FIXED_COLUMNS) :]
    if fixed not in (FIXED_COLUMNS, FIXED_COLUMNS[:-1]):
        columns = ", ".join(FIXED_COLUMNS)
        raise source.error(f"must start with {columns}, between tabs. Correct it.", len(lines))
    if not samples:
        raise source.error("lists no samples. Give a file that has genotypes.")
    meta = [line.decode(errors="replace").rstrip() for line in lines[:-1]]
    return Header(meta, samples, len(lines), binary)
