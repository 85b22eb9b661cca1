"""A PLINK 2 fileset: .pgen, .pvar and .psam. Its stored hard calls are what is read."""

import os
import struct
import threading
from pathlib import Path
from typing import Any

import numpy as np

from whinter_cli.arrays import Calls, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.files import file_checksum
from whinter_cli.io.genotypes import plink_text
from whinter_cli.io.genotypes.locating import find_prefix
from whinter_cli.io.genotypes.source import GenotypeSource, lacks_library
from whinter_cli.io.text import read_source, unreadable
from whinter_cli.runtime.progress import counted

MAGIC = b"\x6c\x1b"
#: The third byte: a .bed's layout, and fixed-width records with dosages.
BED_MODE, DOSAGE_MODES = 1, (3, 4)


class PgenFileset(GenotypeSource):
    option = "pfile"

    def __init__(self, given: str):
        self.prefix = prefix = find_prefix(
            given, "--pfile", (".pgen", ".pvar", ".psam", ".pvar.zst")
        )
        self.path, self.variants_name = Path(f"{prefix}.pgen"), f"{prefix}.pvar"
        if not Path(self.variants_name).exists() and Path(f"{prefix}.pvar.zst").exists():
            self.variants_name += ".zst"
        psam, pvar = (
            read_source(name, plink_text.MAX_BYTES)
            for name in (f"{prefix}.psam", self.variants_name)
        )
        self.roster, self.variants = plink_text.read_psam(psam), plink_text.read_pvar(pvar)
        self._checksums = {"pvar": pvar.checksum, "psam": psam.checksum}
        if self._check_header():
            self.uncertain = np.zeros(len(self.variants), np.int64)
        self._lock, self._reader = threading.Lock(), self._open()
        # Only reading the last record shows that the file is whole.
        self._read(np.array([len(self.variants) - 1]), np.int8)

    def files(self) -> list[str]:
        return [str(self.path), self.variants_name, self.roster.name]

    def checksums(self) -> dict[str, str]:
        return {"pgen": file_checksum(self.path), **self._checksums}

    @property
    def variants_checksum(self) -> str:
        return self._checksums["pvar"]

    def packed(self, variants: Ints, samples: Ints) -> Genotypes:
        return Genotypes.from_calls(self.calls(variants, samples))

    def calls(self, variants: Ints, samples: Ints) -> Calls:
        everyone = np.array_equal(samples, np.arange(len(self.roster.samples)))
        columns: Any = slice(None) if everyone else samples
        calls = self._read(variants, np.int8)[:, columns]
        if self.uncertain is not None and (gaps := (calls < 0).any(axis=1)).any():
            dosages = self._read(variants[gaps], np.float32)[:, columns]
            self.uncertain[variants[gaps]] = np.sum((calls[gaps] < 0) & (dosages >= 0), axis=1)
        return calls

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
            offsets = np.cumsum(
                [0, *(2 + extra[allele] for allele in self.variants.allele)]
            ).astype(np.uintp)
        try:
            return PgenReader(
                os.fsencode(self.path), len(self.roster.samples), allele_idx_offsets=offsets
            )
        except RuntimeError as error:
            raise self._damaged(error) from None

    def _check_header(self) -> bool:
        """Returns whether the file may hold dosages."""
        try:
            with open(self.path, "rb") as handle:
                start = handle.read(12)
        except OSError as error:
            raise unreadable(self.path, error) from None
        if not start.startswith(MAGIC) or len(start) < 12:
            raise InputError(
                f"{self.path}: does not start as a .pgen does. Write it again with plink2"
                " --make-pgen."
            )
        mode, variants, samples, control = struct.unpack("<BIIB", start[2:])
        if mode == BED_MODE:
            raise InputError(
                f"{self.path}: is a PLINK 1 .bed. Give it, with its .bim and .fam, to --bed."
            )
        for held, listed, noun, name in (
            (variants, len(self.variants), "SNP", self.variants_name),
            (samples, len(self.roster.samples), "sample", self.roster.name),
        ):
            if held != listed:
                raise InputError(
                    f"{self.path}: holds {counted(held, noun)}, but {name} lists {listed:,}. Copy"
                    " the"
                    " three files again, and filter them with plink2, never by deleting lines."
                )
        # Record types take eight bits, not four, only if some have phases or dosages.
        return mode in DOSAGE_MODES or (mode >= 0x10 and control & 0x0C == 4)

    def _damaged(self, error: Exception) -> InputError:
        reason = " ".join(str(error).removeprefix("b'").removesuffix("\\n'").split())
        return InputError(f"{self.path}: is cut short or damaged ({reason}). Copy it again.")
