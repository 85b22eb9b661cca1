"""A VCF or BCF file. It is parsed once into a nameless temporary file, which is read in blocks."""

import re
import sys
import tempfile
import weakref
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from whinter_cli.arrays import Calls, Ints
from whinter_cli.errors import InputError, WhinterError
from whinter_cli.genetics.cohort import Roster, Samples, Variants
from whinter_cli.genetics.genotypes import Genotypes, block_size
from whinter_cli.io.files import file_checksum
from whinter_cli.io.genotypes.locating import refuse_other_format
from whinter_cli.io.genotypes.plink_text import declared_autosomes
from whinter_cli.io.genotypes.source import GenotypeSource, lacks_library, read_rows
from whinter_cli.io.text import unreadable

BGZF_START = re.compile(rb"\x1f\x8b\x08\x04.{8}BC", re.DOTALL)
BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
#: plink2 keeps a dosage in these units, and calls it if it is within a tenth of a whole number.
DOSAGE_UNITS, CALLING_DISTANCE = 16384, 1638
#: What cyvcf2 gives for the second allele of a haploid call.
NO_ALLELE = -2


class VcfFile(GenotypeSource):
    option = "vcf"

    def __init__(self, given: str):
        self.prefix, self.path, self.variants_name = given, Path(given), given
        reader = self._open()
        names = np.array(reader.samples, object)
        if not len(names):
            raise self._error("lists no samples. Give a file that has genotypes.")
        none = np.zeros(len(names), np.int64)
        self.roster = Roster(
            given, Samples(names, names), np.full(len(names), "NA", object), none, none
        )
        self._spool = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        sites: list[tuple[str, str, int, str, str]] = []
        self._uncertain: list[int] = []
        self._has_dosages = False
        rows = self._rows(reader, sites)
        while block := list(islice(rows, block_size(len(names)))):
            self._save(Genotypes.from_calls(np.array(block)).bits.tobytes())
        if not sites:
            raise self._error("lists no SNPs. Check that it was written completely.")
        chrom, snp, pos, alt, ref = (np.array(own, object) for own in zip(*sites, strict=True))
        self.variants = Variants(
            chrom, snp, pos.astype(np.int64), alt, ref, declared_autosomes(reader.raw_header)
        )
        self.uncertain = np.array(self._uncertain) if self._has_dosages else None
        reader.close()

    def files(self) -> list[str]:
        return [self.prefix]

    def checksums(self) -> dict[str, str]:
        return {"vcf": self.variants_checksum}

    @cached_property
    def variants_checksum(self) -> str:
        return file_checksum(self.path)

    def packed(self, variants: Ints, samples: Ints) -> Genotypes:
        count = len(self.roster.samples)
        stride = 16 * -(-count // 64)
        rows = read_rows(self._spool.fileno(), 0, stride, variants, stride)
        return Genotypes(
            rows.view(np.uint64).reshape(len(rows), 2, stride // 16), count
        ).of_samples(samples)

    def _open(self) -> Any:
        if not self.path.is_file() or self.path.suffix in (".bed", ".pgen", ".bgen", ".ped"):
            refuse_other_format(self.prefix, "--vcf")
        if self.path.exists() and not self.path.is_file():
            raise self._error("is not a regular file. Give --vcf a file, and not a pipe or folder.")
        try:
            with open(self.path, "rb") as handle:
                start = handle.read(16)
                handle.seek(max(self.path.stat().st_size - len(BGZF_END), 0))
                end = handle.read()
        except OSError as error:
            raise unreadable(self.path, error) from None
        # Cut at a block's end or within a last cell, the rest would parse without complaint.
        if (BGZF_START.match(start) and end != BGZF_END) or (
            start.startswith(b"##") and not end.endswith(b"\n")
        ):
            raise self._error("is cut short, as it lacks its last bytes. Copy it again.")
        try:
            import cyvcf2
        except ImportError:
            raise lacks_library(self.path, "cyvcf2", "vcf") from None
        cyvcf2.cyvcf2.set_htslib_log_level(0)
        try:
            # An absolute path, which htslib cannot take for a URL.
            return cyvcf2.VCF(str(self.path.absolute()))
        except Exception:  # cyvcf2 raises the base class.
            raise self._error(
                "is not a VCF or BCF, or its header is damaged or names a sample twice. Check it"
                " with bcftools view."
            ) from None

    def _rows(self, reader: Any, sites: list[tuple[str, str, int, str, str]]) -> Iterator[Calls]:
        while True:
            try:
                record = next(reader)
            except StopIteration:
                return
            except Exception:
                place = f"after {sites[-1][0]}:{sites[-1][2]}" if sites else "at its first SNP"
                raise self._error(f"is cut short or damaged {place}. Copy it again.") from None
            chrom, alt, ref = map(
                sys.intern, (record.CHROM, ",".join(record.ALT) or ".", record.REF)
            )
            sites.append((chrom, record.ID or ".", record.POS, alt, ref))
            self._uncertain.append(0)
            yield (
                np.full(len(self.roster.samples), -1, np.int8)
                if "," in alt
                else self._calls(record)
            )

    def _calls(self, record: Any) -> Calls:
        """ALT counts. A haploid call counts double, as in PLINK, and a half call is missing."""
        fields, calls = record.FORMAT, np.full(len(self.roster.samples), -1, np.int8)
        if "GT" not in fields and "DS" not in fields:
            raise self._fault(record, "has neither GT nor DS", "Export genotypes or dosages")
        is_haploid = np.zeros(len(calls), bool)
        if "GT" in fields:
            alleles = record.genotype.array()[:, :-1]
            if alleles.shape[1] > 2:
                raise self._fault(
                    record,
                    "has a call of more than two alleles",
                    "Only haploids and diploids are read",
                )
            if alleles.max() > len(record.ALT):
                raise self._fault(
                    record, "has a call of an allele that it does not list", "Correct it"
                )
            first, second = alleles[:, 0], alleles[:, -1]
            is_haploid = (second == NO_ALLELE) | (alleles.shape[1] == 1)
            second = np.where(is_haploid, first, second)
            calls = np.where(np.minimum(first, second) < 0, -1, first + second).astype(np.int8)
        if "DS" in fields:
            self._call_dosages(record, calls, is_haploid)
        return calls

    def _call_dosages(self, record: Any, calls: Calls, is_haploid: np.ndarray) -> None:
        """A dosage overrules GT, which imputation fills with a best guess however unsure."""
        dosages = record.format("DS")
        if dosages is None or dosages.dtype.kind != "f":
            raise self._fault(
                record, "has a DS that the header does not declare as Float", "Correct the header"
            )
        dosages, self._has_dosages = dosages[:, 0].astype(np.float64), True
        given = np.isfinite(dosages)
        # Some programs put a haploid's dosage on the diploid scale. A lone . has no ploidy.
        doubled = is_haploid & given & ((calls >= 0) | (dosages <= 1))
        if not (dosages[doubled] > 1.001).any():
            dosages[doubled] *= 2
        units = np.rint(dosages[given] * DOSAGE_UNITS)
        whole = np.rint(units / DOSAGE_UNITS)
        if len(whole) and not -0.01 <= dosages[given].min() <= dosages[given].max() <= 2.01:
            raise self._fault(record, "has a dosage outside 0 to 2", "Correct it")
        sure = np.abs(units - whole * DOSAGE_UNITS) <= CALLING_DISTANCE
        calls[given], self._uncertain[-1] = np.where(sure, whole, -1), int(np.sum(~sure))

    def _save(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._spool.write(data) :]
        except OSError as error:
            raise WhinterError(
                f"{tempfile.gettempdir()}: cannot hold the genotypes of {self.path}"
                f" ({error.strerror}). Point TMPDIR at a larger disk."
            ) from None

    def _fault(self, record: Any, problem: str, remedy: str) -> InputError:
        return self._error(f"the SNP at {record.CHROM}:{record.POS} {problem}. {remedy}.")

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}")
