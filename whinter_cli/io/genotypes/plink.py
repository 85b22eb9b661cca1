"""One or more PLINK filesets, read as a single cohort."""

import logging
from functools import cached_property
from pathlib import Path

import numpy as np
from bed_reader import open_bed

from whinter_cli.arrays import Calls, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Variants
from whinter_cli.io.files import file_checksum
from whinter_cli.io.genotypes import plink_text
from whinter_cli.io.text import read_source, unreadable
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.data import GenotypeFiles

log = logging.getLogger(__name__)

MAGIC = b"\x6c\x1b\x01"
_CONVERSIONS = {
    ".pgen": "--pfile {stem}",
    ".vcf": "--vcf {path}",
    ".vcf.gz": "--vcf {path}",
    ".bcf": "--bcf {path}",
    ".bgen": "--bgen {path} ref-first --sample {stem}.sample",
    ".ped": "--pedmap {stem}",
}


def find_prefix(given: str) -> str:
    if Path(f"{given}.bed").exists():
        return given
    prefix = given[:-4] if given.endswith((".bed", ".bim", ".fam")) else given
    if Path(f"{prefix}.bed").exists():
        return prefix
    for suffix, flags in _CONVERSIONS.items():
        stem = given.removesuffix(suffix)
        if Path(stem + suffix).exists():
            command = (
                f"plink2 {flags.format(stem=stem, path=stem + suffix)} --max-alleles 2 --make-bed"
                f" --out {stem}"
            )
            raise InputError(
                f"{stem}{suffix}: whinter reads PLINK .bed files. Convert it with: {command}"
            )
    remedy = (
        "Decompress the .bed.gz with gunzip"
        if Path(f"{prefix.removesuffix('.bed.gz')}.bed.gz").exists()
        else "Give --bed the prefix of a .bed, .bim and .fam"
    )
    raise InputError(f"{prefix}.bed: no such file. {remedy}.")


class Fileset:
    def __init__(self, prefix: str):
        self.prefix, self.bed = prefix, Path(f"{prefix}.bed")
        self._check_magic()
        self.fam = read_source(f"{prefix}.fam", plink_text.MAX_BYTES)
        self.roster = plink_text.read_fam(self.fam)
        self.samples = self.roster.samples
        bim = read_source(f"{prefix}.bim", plink_text.MAX_BYTES)
        self.variants, self.bim_checksum = plink_text.read_bim(bim), bim.checksum
        self._check_size()
        self._check_last_samples()

    def read(self, variants: Ints, samples: Ints) -> Calls:
        counts = {"iid_count": len(self.samples), "sid_count": len(self.variants)}
        try:
            bed = open_bed(self.bed.absolute(), **counts, num_threads=1, skip_format_check=True)  # type: ignore[arg-type]
            return bed.read(index=(samples, variants), dtype="int8", order="F").T
        except (ValueError, OSError) as error:
            raise InputError(
                f"{self.bed}: cannot be read ({error}). Check that nothing is changing it."
            ) from None

    def _check_magic(self) -> None:
        try:
            with open(self.bed, "rb") as handle:
                start = handle.read(200)
        except OSError as error:
            raise unreadable(self.bed, error) from None
        if start.startswith(MAGIC):
            return
        if start.startswith(MAGIC[:2] + b"\0"):
            problem = (
                f"is in the old sample-major layout. Convert it with: plink2 --bfile {self.prefix}"
                " --make-bed --out NEW"
            )
        elif start.startswith(b"\x1f\x8b"):
            problem = "is compressed. Decompress it with gunzip"
        elif start.isascii() and (
            start.startswith((b"track", b"browser", b"chr")) or b"\t" in start
        ):
            problem = (
                "is text, like a UCSC BED file of regions. Give --bed PLINK's binary genotypes"
            )
        else:
            problem = "does not start as a PLINK .bed does. Write it again with plink2 --make-bed"
        raise InputError(f"{self.bed}: {problem}.")

    def _check_size(self) -> None:
        size, expected = self.bed.stat().st_size, len(MAGIC) + self._stride * len(self.variants)
        if size != expected:
            raise InputError(
                f"{self.bed}: its size is {size:,} bytes, but the"
                f" {counted(len(self.variants), 'SNP')} of the .bim and"
                f" {counted(len(self.samples), 'sample')} of the .fam need {expected:,}. Copy the"
                " three files again, and filter them with plink2, never by deleting lines."
            )

    def _check_last_samples(self) -> None:
        """A byte holds four samples, so the size alone misses a .fam that is a line or two off."""
        rows = min(len(self.variants), 2000, max((16 << 20) // self._stride, 100))
        data = np.fromfile(self.bed, np.uint8, rows * self._stride, offset=len(MAGIC)).reshape(
            rows, -1
        )
        used = (len(self.samples) - 1) % 4 + 1
        padding, last = data[:, -1].astype(int) >> 2 * used, data[:, -1] >> 2 * (used - 1) & 3
        if np.ptp(padding) > 0:
            direction = "more"
        elif rows >= 100 and not last.any() and np.mean(data[:, 0] & 3 == 0) < 0.5:
            direction = "fewer"
        else:
            return
        raise InputError(
            f"{self.bed}: holds {direction} samples than the {len(self.samples):,} that"
            f" {self.fam.name} lists, so they may be shifted. Restore the original .fam,"
            " and select samples with --keep or --remove."
        )

    @property
    def _stride(self) -> int:
        return -(-len(self.samples) // 4)


class Cohort:
    """Filesets side by side: their SNPs in order, for the samples that all of them have."""

    def __init__(self, files: GenotypeFiles):
        if not files.bed:
            raise InputError("give the genotypes with --bed.")
        self.filesets = [Fileset(find_prefix(prefix)) for prefix in files.bed]
        first = self.filesets[0]
        for at, fileset in enumerate(self.filesets):
            if any(fileset.bed.samefile(earlier.bed) for earlier in self.filesets[:at]):
                raise InputError(f"{fileset.bed}: given to --bed twice. Give each fileset once.")
            log.info(
                "%s: %s, %s",
                fileset.prefix,
                counted(len(fileset.samples), "sample"),
                counted(len(fileset.variants), "SNP"),
            )
        rows = np.array([fileset.samples.places_of(first.samples) for fileset in self.filesets])
        shared = rows.min(axis=0) >= 0
        if not shared.any():
            examples = ", ".join(
                f"{each.fam.name} has '{each.samples.label(0)}'" for each in self.filesets
            )
            raise InputError(
                f"no sample is in every fileset: {examples}. Repeat --bed only for more SNPs of the"
                " same samples."
            )
        for fileset in self.filesets:
            if dropped := len(fileset.samples) - int(shared.sum()):
                log.warning(
                    "%s: %s left out for not being in every fileset",
                    fileset.fam.name,
                    counted(dropped, "sample"),
                )
        self._rows = rows[:, shared]
        self._starts = np.cumsum([0] + [len(fileset.variants) for fileset in self.filesets])
        self.roster = first.roster[shared]
        self.samples = self.roster.samples
        self.variants = Variants.concatenate([fileset.variants for fileset in self.filesets])
        #: The .bim files, for messages.
        self.name = listed([f"{fileset.prefix}.bim" for fileset in self.filesets], 3, width=None)
        self.bim_checksums = [fileset.bim_checksum for fileset in self.filesets]

    def files(self) -> list[str]:
        return [f"{each.prefix}.{part}" for each in self.filesets for part in ("bed", "bim", "fam")]

    @cached_property
    def checksums(self) -> list[dict[str, str]]:
        return [
            {
                "prefix": each.prefix,
                "bed": file_checksum(each.bed),
                "bim": each.bim_checksum,
                "fam": each.fam.checksum,
            }
            for each in self.filesets
        ]

    def read(self, variants: Ints, samples: Ints) -> Calls:
        """Counts of the .bim's first allele as (variant, sample), negative where missing."""
        owners = np.searchsorted(self._starts, variants, side="right") - 1
        calls = np.empty((len(variants), len(samples)), np.int8)
        for at, fileset in enumerate(self.filesets):
            if (own := owners == at).any():
                calls[own] = fileset.read(variants[own] - self._starts[at], self._rows[at, samples])
        return calls
