"""A PLINK 2 fileset: .pgen, .pvar and .psam."""

import os
import struct
import threading
from pathlib import Path
from typing import Any

import numpy as np

from whinter_cli.arrays import Bytes, Calls, Ints, Singles
from whinter_cli.errors import InputError
from whinter_cli.genetics.dosages import Quality
from whinter_cli.io.files import file_checksum
from whinter_cli.io.genotypes import plink_text
from whinter_cli.io.genotypes.locating import find_prefix
from whinter_cli.io.genotypes.source import DosageSource, lacks_library
from whinter_cli.io.text import read_source, read_without_column, unreadable
from whinter_cli.runtime.progress import counted
from whinter_cli.settings.data import GenotypeFiles

MAGIC = b"\x6c\x1b"
#: The third byte: a .bed's layout, and fixed-width records with dosages.
BED_MODE = 1
DOSAGE_MODES = (3, 4)
#: In these, the rest of the header is in a .pgen.pgi file.
SEPARATE_INDEX_MODES = (0x20, 0x21)
HEADER_BYTES = 12
#: In order of preference. plink2 --make-bpgen writes a .bim and a .fam.
VARIANT_LISTS = (".pvar", ".pvar.zst", ".bim", ".bim.zst")
SAMPLE_LISTS = (".psam", ".fam")


class PgenFileset(DosageSource):
    option = "pfile"

    def __init__(self, given: str, files: GenotypeFiles):
        parts = (".pgen", ".pvar", ".psam", *VARIANT_LISTS, *SAMPLE_LISTS)
        self.prefix = find_prefix(given, "--pfile", parts)
        self.path = Path(f"{self.prefix}.pgen")
        self.variants_name = self._first_present(VARIANT_LISTS)
        psam = read_source(self._first_present(SAMPLE_LISTS), plink_text.MAX_BYTES)
        pvar = read_without_column(self.variants_name, b"INFO", plink_text.MAX_BYTES)
        self.roster = plink_text.read_psam(psam)
        self.variants = plink_text.read_pvar(pvar)
        self._checksums = {"pvar": pvar.checksum, "psam": psam.checksum}
        self.quality = Quality.of_hard_calls(len(self.variants))
        self.threshold = files.hard_call_threshold
        self._index: Path | None = None
        self._may_have_dosages = self._check_header()
        self._lock = threading.Lock()
        self._reader = self._open()
        # Only reading the last record shows that the file is whole.
        self._read(np.array([len(self.variants) - 1]), np.int8)

    def files(self) -> list[str]:
        index = [str(self._index)] if self._index else []
        return [str(self.path), *index, self.variants_name, self.roster.name]

    def checksums(self) -> dict[str, str]:
        index = {"pgi": file_checksum(self._index)} if self._index else {}
        return {"pgen": file_checksum(self.path), **self._checksums, **index}

    @property
    def variants_checksum(self) -> str:
        return self._checksums["pvar"]

    def dosages(self, variants: Ints) -> tuple[Singles, Bytes]:
        return self._read(variants, np.float32), self.implied_ploidy(variants)

    def everyones_calls(self, variants: Ints) -> Calls:
        if self._may_have_dosages:
            return super().everyones_calls(variants)
        return self._read(variants, np.int8)

    def _first_present(self, suffixes: tuple[str, ...]) -> str:
        names = [self.prefix + suffix for suffix in suffixes]
        return next((name for name in names if Path(name).exists()), names[0])

    def _read(self, variants: Ints, dtype: type) -> np.ndarray:
        values: np.ndarray = np.empty((len(variants), len(self.roster.samples)), dtype)
        read = self._reader.read_list if dtype is np.int8 else self._reader.read_dosages_list
        try:
            with self._lock:
                read(variants.astype(np.uint32), values)
        except RuntimeError as error:
            raise self._damaged(error) from None
        return values

    def _open(self) -> Any:
        try:
            from pgenlib import PgenReader
        except ImportError:
            raise lacks_library(self.path, "pgenlib", "pgen") from None
        # Without each variant's number of alleles, pgenlib would merge the ALT ones.
        extra = {allele: allele.count(",") for allele in set(self.variants.allele)}
        offsets = None
        if any(extra.values()):
            sizes = [2 + extra[allele] for allele in self.variants.allele]
            offsets = np.cumsum([0, *sizes]).astype(np.uintp)
        samples = len(self.roster.samples)
        try:
            return PgenReader(os.fsencode(self.path), samples, allele_idx_offsets=offsets)
        except RuntimeError as error:
            raise self._damaged(error) from None

    def _check_header(self) -> bool:
        """Returns whether the file may hold dosages."""
        start = _start_of(self.path)
        if start[2:3] and start[2] in SEPARATE_INDEX_MODES:
            self._index = index = Path(f"{self.path}.pgi")
            if not index.exists():
                raise InputError(f"{self.path}: needs its index, {index}. Copy that file too.")
            start = _start_of(index)
        if len(start) < HEADER_BYTES:
            raise self._damaged("its header is incomplete")
        mode, variants, samples, control = struct.unpack("<BIIB", start[2:])
        if mode == BED_MODE:
            remedy = "Give it, with its .bim and .fam, to --bed."
            raise InputError(f"{self.path}: is a PLINK 1 .bed. {remedy}")
        for held, listed, noun, name in (
            (variants, len(self.variants), "SNP", self.variants_name),
            (samples, len(self.roster.samples), "sample", self.roster.name),
        ):
            if held != listed:
                raise InputError(
                    f"{self.path}: holds {counted(held, noun)}, but {name} lists {listed:,}. Copy"
                    " the three files again, and filter them with plink2, never by deleting lines."
                )
        # Record types take eight bits, not four, only if some have phases or dosages.
        return mode in DOSAGE_MODES or (mode >= 0x10 and control & 0x0C == 4)

    def _damaged(self, error: object) -> InputError:
        reason = " ".join(str(error).removeprefix("b'").removesuffix("\\n'").split())
        return InputError(f"{self.path}: is cut short or damaged ({reason}). Copy it again.")


def _start_of(path: Path) -> bytes:
    try:
        with open(path, "rb") as handle:
            start = handle.read(HEADER_BYTES)
    except OSError as error:
        raise unreadable(path, error) from None
    if not start.startswith(MAGIC):
        remedy = "Write it again with plink2 --make-pgen."
        raise InputError(f"{path}: does not start as a .pgen does. {remedy}")
    return start
