"""The lines of a VCF, cut down to what a call needs."""

import logging
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import IO, Any

import numpy as np

from whinter_cli.arrays import Bytes, Flags
from whinter_cli.errors import InputError
from whinter_cli.io.genotypes.vcf.records import FIELDS, RecordReader, Site
from whinter_cli.io.genotypes.vcf.stream import FIXED_COLUMNS, MAX_BYTES
from whinter_cli.runtime.jit import kernel

log = logging.getLogger(__name__)

TAB, COLON, COMMA, DOT, SLASH, BAR = b"\t:,./|"
#: Every line that htslib sees has this site, on a contig that is declared.
_NO_SITE = b"1\t1\t.\tN\t.\t.\t.\t.\t"


class TextRecords(RecordReader[Site]):
    unit = "line"

    def preamble(self) -> bytes:
        """Our own, so that it does not matter what the file declares, or fails to."""
        lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>"]
        for name in FIELDS:
            kind = "Number=1,Type=String" if name == "GT" else "Number=.,Type=Float"
            lines.append(f'##FORMAT=<ID={name},{kind},Description="">')
        lines.append("\t".join([*FIXED_COLUMNS, *map(str, range(len(self.header.samples)))]))
        return "\n".join([*lines, ""]).encode()

    def vetted(self, stream: IO[bytes]) -> Iterator[tuple[int, Site, bytes]]:
        lines = iter(lambda: stream.readline(MAX_BYTES), b"")
        for number, line in enumerate(lines, self.header.line + 1):
            if line.isspace():
                continue
            *fixed, cells = line.split(b"\t", len(FIXED_COLUMNS))
            if line.startswith(b"#"):
                raise self._fault(
                    number,
                    "is part of a header, but comes after the #CHROM line. Join files with"
                    " bcftools concat and not with cat, or repeat --vcf",
                )
            if len(fixed) < len(FIXED_COLUMNS) or b"\0" in line:
                raise self._damaged(number, line)
            keys, is_wanted = _wanted_fields(fixed[-1])
            cells = self._tidied(number, line, cells.rstrip(b"\r\n"), is_wanted)
            if not line.endswith(b"\n"):
                self._check_last_cell(number, line)
            site = self._read_site(number, fixed)
            yield number, site, b"".join([_NO_SITE, keys, b"\t", cells, b"\n"])

    def site(self, note: Site, cells: Any) -> Site:
        return note

    def _read_site(self, number: int, fixed: list[bytes]) -> Site:
        text = b"\t".join(fixed[:5]).decode(errors="backslashreplace")
        chrom, pos, snp, ref, alt = text.split("\t")
        if not re.fullmatch(r"[-+]?[0-9]{1,18}", pos):
            raise self._fault(number, f"position '{pos[:40]}' is not a whole number. Correct it")
        alts = [] if alt in (".", "") else alt.split(",")
        return Site(chrom or "0", snp or ".", int(pos), ref or ".", alts)

    def _tidied(self, number: int, line: bytes, cells: bytes, is_wanted: Flags) -> bytes:
        samples = len(self.header.samples)
        tidy = np.empty(2 * len(cells) + 2, np.uint8)
        size = _tidy(np.frombuffer(bytearray(cells), np.uint8), is_wanted, samples, tidy)
        if size < 0:
            raise self._damaged(number, line)
        return tidy[:size].tobytes()

    def _check_last_cell(self, number: int, line: bytes) -> None:
        """Cut within the last cell, 0/1 would pass for a haploid's 0."""
        cells = line.split(b"\t")[len(FIXED_COLUMNS) :]
        *others, last = (re.sub(rb"[^:,/]+", b"0", cell.replace(b"|", b"/")) for cell in cells)
        if others and last.strip() and last not in others:
            raise self._fault(
                number,
                "seems cut short, as it has no newline and its last cell is unlike the others."
                " Copy the file again, or add the newline if it is whole",
            )
        log.warning("%s: has no newline. Check that the file is whole.", self.place(number))

    def _damaged(self, number: int, line: bytes) -> InputError:
        columns = line.rstrip().count(b"\t") + 1
        expected = len(FIXED_COLUMNS) + len(self.header.samples)
        detail = f"{columns:,} columns between tabs, where the header has {expected:,}"
        detail = "binary data" if b"\0" in line else detail
        problem = f"is cut short or damaged: it has {detail}. Copy the file again, or correct it"
        return self._fault(number, problem)

    def _fault(self, number: int, problem: str) -> InputError:
        return InputError(f"{self.place(number)}: {problem}.")


@lru_cache(64)
def _wanted_fields(column: bytes) -> tuple[bytes, Flags]:
    """A FORMAT column less the fields that are not read, and which of its fields those are."""
    keys = column.decode("latin-1").split(":")
    wanted = [name for name in FIELDS if name in keys and not (name == "AD" and "DP" in keys)]
    places = sorted(map(keys.index, wanted))
    is_wanted = np.isin(np.arange(len(keys)), places)
    return ":".join(keys[at] for at in places).encode() or b".", is_wanted


@kernel("i8(u1[::1], b1[::1], i8, u1[::1])")
def _tidy(cells: Bytes, is_wanted: Flags, samples: int, tidy: Bytes) -> int:
    """Copies the wanted fields. Returns their size, or -1 unless there is a cell for each sample.

    An empty value becomes a dot, where htslib would read 0. VCF 4.4's mark of phase before the
    first allele is dropped.
    """
    at = size = 0
    for sample in range(samples):
        if at > len(cells):
            return -1
        if sample:
            tidy[size] = TAB
            size += 1
        start = size
        field = 0
        end = COLON
        while end == COLON:
            copying = field < len(is_wanted) and is_wanted[field]
            if copying and size > start:
                tidy[size] = COLON
                size += 1
            is_empty = True
            while at < len(cells) and cells[at] != TAB and cells[at] != COLON:
                byte = cells[at]
                at += 1
                if not copying or (is_empty and byte in (SLASH, BAR)):
                    continue
                if is_empty and byte == COMMA:
                    tidy[size] = DOT
                    size += 1
                tidy[size] = byte
                size += 1
                is_empty = byte == COMMA
            if copying and is_empty:
                tidy[size] = DOT
                size += 1
            end = cells[at] if at < len(cells) else TAB
            at += 1
            field += 1
        if size == start:
            tidy[size] = DOT
            size += 1
    # Only stray tabs may follow the last cell.
    while at < len(cells) and cells[at] == TAB:
        at += 1
    return size if at >= len(cells) else -1
