"""Hands vetted records to htslib, a batch at a time.

Given a whole file, htslib passes on some records that it could not parse, whose genotypes then kill
the process. It also cannot say on which line it failed, and fails on fields that nobody asked for.
"""

import contextlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Generic, TypeVar

from whinter_cli.errors import InputError
from whinter_cli.io.genotypes.source import lacks_library
from whinter_cli.io.genotypes.vcf.scratch import ScratchFile
from whinter_cli.io.genotypes.vcf.stream import Header

BATCH_BYTES = 1 << 24
BATCH_RECORDS = 1 << 14
#: The fields that bear on a call.
FIELDS = ("GT", "DS", "HDS", "GP", "DP", "AD")
#: What vetting found out about a record.
Note = TypeVar("Note")


@dataclass(frozen=True)
class Site:
    chrom: str
    snp: str
    pos: int
    ref: str
    alts: list[str]


@dataclass(frozen=True)
class VcfRecord:
    site: Site
    #: The file, the line and the SNP, as a message starts.
    place: str
    #: cyvcf2's `Variant`, for its samples' fields.
    cells: Any

    def fault(self, problem: str, remedy: str = "Correct it") -> InputError:
        return InputError(f"{self.place} {problem}. {remedy}.")


class RecordReader(ABC, Generic[Note]):
    #: What the file has one of for each SNP, for messages.
    unit: str

    def __init__(self, path: Path, header: Header):
        self.path = path
        self.header = header

    @abstractmethod
    def preamble(self) -> bytes:
        """The header of every batch."""

    @abstractmethod
    def vetted(self, stream: IO[bytes]) -> Iterator[tuple[int, Note, bytes]]:
        """Each record's number, a note for `site`, and its bytes."""

    @abstractmethod
    def site(self, note: Note, cells: Any) -> Site:
        """Raises ValueError if the record that htslib parsed is not safe to read."""

    def place(self, number: int) -> str:
        return f"{self.path}, {self.unit} {number}"

    def records(self, stream: IO[bytes]) -> Iterator[VcfRecord]:
        preamble = self.preamble()
        # htslib reads the names of the samples again for each batch.
        most = max(BATCH_BYTES, 32 * len(preamble))
        vetted = self.vetted(stream)
        while True:
            with contextlib.closing(ScratchFile(self.path)) as batch:
                batch.append(preamble)
                notes = {}
                for number, note, data in vetted:
                    notes[number] = note
                    batch.append(data)
                    if batch.size > most or len(notes) == BATCH_RECORDS:
                        break
                if not notes:
                    return
                yield from self._parse(batch, notes)

    def _parse(self, batch: ScratchFile, notes: dict[int, Note]) -> Iterator[VcfRecord]:
        with contextlib.closing(self._open(batch)) as reader:
            for number, note in notes.items():
                try:
                    cells = next(reader)
                    site = self.site(note, cells)
                except Exception:  # cyvcf2 raises the base class.
                    raise InputError(
                        f"{self.place(number)}: is damaged, or has a sample whose"
                        f" {', '.join(FIELDS[:-1])} or {FIELDS[-1]} is malformed. Correct it, or"
                        " copy the file again."
                    ) from None
                place = f"{self.place(number)}: the SNP at {site.chrom[:60]}:{site.pos}"
                yield VcfRecord(site, place, cells)

    def _open(self, batch: ScratchFile) -> Any:
        try:
            import cyvcf2
        except ImportError:
            raise lacks_library(self.path, "cyvcf2", "vcf") from None
        cyvcf2.cyvcf2.set_htslib_log_level(0)
        descriptor = batch.descriptor()
        os.lseek(descriptor, 0, os.SEEK_SET)
        try:
            # By name, since cyvcf2 never closes what it opens from a descriptor.
            return cyvcf2.VCF(f"/dev/fd/{descriptor}")
        except Exception:
            remedy = "Check it with bcftools view."
            raise InputError(f"{self.path}: its header is damaged. {remedy}") from None
