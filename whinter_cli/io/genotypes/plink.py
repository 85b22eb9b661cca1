"""A PLINK 1 fileset: .bed, .bim and .fam."""

from pathlib import Path

import numpy as np

from whinter_cli.arrays import Calls, Ints, Words
from whinter_cli.errors import InputError
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.files import file_checksum
from whinter_cli.io.genotypes import plink_text
from whinter_cli.io.genotypes.locating import find_prefix
from whinter_cli.io.genotypes.source import GenotypeSource, read_rows
from whinter_cli.io.text import read_source, unreadable
from whinter_cli.packed.bits import extract_bits, pack_bits
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.progress import counted
from whinter_cli.settings.data import GenotypeFiles

MAGIC = b"\x6c\x1b\x01"
PARTS = (".bed", ".bim", ".fam")


class BedFileset(GenotypeSource):
    option = "bed"

    def __init__(self, given: str, _: GenotypeFiles):
        self.prefix = prefix = find_prefix(given, "--bed", PARTS)
        self.path = Path(f"{prefix}.bed")
        self.variants_name = f"{prefix}.bim"
        self._check_magic()
        fam, bim = (read_source(prefix + part, plink_text.MAX_BYTES) for part in (".fam", ".bim"))
        self.roster = plink_text.read_fam(fam)
        self.variants = plink_text.read_bim(bim)
        self._checksums = {"bim": bim.checksum, "fam": fam.checksum}
        self._stride = -(-len(self.roster.samples) // 4)
        self._check_size()
        self._check_last_samples()

    def files(self) -> list[str]:
        return [self.prefix + part for part in PARTS]

    def checksums(self) -> dict[str, str]:
        return {"bed": file_checksum(self.path), **self._checksums}

    @property
    def variants_checksum(self) -> str:
        return self._checksums["bim"]

    def packed(self, variants: Ints, samples: Ints) -> Genotypes:
        """Straight from two bits to two planes, with no byte for each call between them."""
        everyone = pack_bits(np.ones(len(self.roster.samples), bool))
        width = 16 * len(everyone)
        try:
            with open(self.path, "rb") as handle:
                rows = read_rows(handle.fileno(), len(MAGIC), self._stride, variants, width)
        except (ValueError, OSError) as error:
            raise self._changed(error) from None
        bits = np.empty((len(variants), 2, len(everyone)), np.uint64)
        _split_planes(rows.view(np.uint64), everyone, bits)
        return Genotypes(bits, len(self.roster.samples)).of_samples(samples)

    def calls(self, variants: Ints, samples: Ints) -> Calls:
        from bed_reader import open_bed

        counts = {"iid_count": len(self.roster.samples), "sid_count": len(self.variants)}
        try:
            bed = open_bed(self.path.absolute(), **counts, num_threads=1, skip_format_check=True)  # type: ignore[arg-type]
            return bed.read(index=(samples, variants), dtype="int8", order="F").T
        except (ValueError, OSError) as error:
            raise self._changed(error) from None

    def _changed(self, error: Exception) -> InputError:
        remedy = "Check that nothing is changing it."
        return InputError(f"{self.path}: cannot be read ({error}). {remedy}")

    def _check_magic(self) -> None:
        try:
            with open(self.path, "rb") as handle:
                start = handle.read(200)
        except OSError as error:
            raise unreadable(self.path, error) from None
        if start.startswith(MAGIC):
            return
        looks_like_regions = start.startswith((b"track", b"browser", b"chr")) or b"\t" in start
        if start.startswith(MAGIC[:2] + b"\0"):
            conversion = f"plink2 --bfile {self.prefix} --make-bed --out NEW"
            problem = f"is in the old sample-major layout. Convert it with: {conversion}"
        elif start.startswith(b"\x1f\x8b"):
            problem = "is compressed. Decompress it with gunzip"
        elif start.isascii() and looks_like_regions:
            remedy = "Give --bed PLINK's binary genotypes"
            problem = f"is text, like a UCSC BED file of regions. {remedy}"
        else:
            problem = "does not start as a PLINK .bed does. Write it again with plink2 --make-bed"
        raise InputError(f"{self.path}: {problem}.")

    def _check_size(self) -> None:
        size = self.path.stat().st_size
        expected = len(MAGIC) + self._stride * len(self.variants)
        if size != expected:
            raise InputError(
                f"{self.path}: its size is {size:,} bytes, but the"
                f" {counted(len(self.variants), 'SNP')} of the .bim and"
                f" {counted(len(self.roster.samples), 'sample')} of the .fam need {expected:,}."
                " Copy the three files again, and filter them with plink2, never by deleting"
                " lines."
            )

    def _check_last_samples(self) -> None:
        """A byte holds four samples, so the size alone misses a .fam that is a line or two off."""
        rows = min(len(self.variants), 2000, max((16 << 20) // self._stride, 100))
        data = np.fromfile(self.path, np.uint8, rows * self._stride, offset=len(MAGIC))
        data = data.reshape(rows, -1)
        used = (len(self.roster.samples) - 1) % 4 + 1
        padding = data[:, -1].astype(int) >> 2 * used
        last = data[:, -1] >> 2 * (used - 1) & 3
        if np.ptp(padding) > 0:
            direction = "more"
        elif rows >= 100 and not last.any() and np.mean(data[:, 0] & 3 == 0) < 0.5:
            direction = "fewer"
        else:
            return
        raise InputError(
            f"{self.path}: holds {direction} samples than the {len(self.roster.samples):,} that"
            f" {self.roster.name} lists, so they may be shifted. Restore the original .fam,"
            " and select samples with --keep or --remove."
        )


@kernel("void(u8[:,::1], u8[::1], u8[:,:,::1])")
def _split_planes(rows: Words, everyone: Words, bits: Words) -> None:
    """A .bed's low bit is clear if a sample has the first allele, and its high bit if it has two
    or is missing."""
    for variant in range(len(rows)):
        for plane in range(2):
            mask = np.uint64(0x5555555555555555) << np.uint64(plane)
            for word in range(len(everyone)):
                low = extract_bits(rows[variant, 2 * word], mask)
                high = extract_bits(rows[variant, 2 * word + 1], mask)
                bits[variant, plane, word] = ~(low | high << np.uint64(32)) & everyone[word]
