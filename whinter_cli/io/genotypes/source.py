"""What every genotype format offers."""

import os
import sys
import unicodedata
from abc import ABC, abstractmethod
from array import array
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from types import MappingProxyType

import numpy as np

from whinter_cli.arrays import Bytes, Calls, Floats, Ints, Singles
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import MALE, Roster, Samples, Variants
from whinter_cli.genetics.dosages import Quality, call_dosages
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.files import file_checksum
from whinter_cli.io.genotypes.locating import require_file
from whinter_cli.io.workbook import split_sheet
from whinter_cli.runtime.workers import spans

#: Beside a source's checksums, the keys of its option's value and of its --sample.
LOCATIONS = ("prefix", "sample_file", "map_file")
#: Dosages are decoded so many at a time, which stay in the CPU's cache.
DOSAGE_CELLS = 1 << 17


class GenotypeSource(ABC):
    """Reading is safe from many threads, and counts `variants.allele`.

    A source is made from its option's value and the whole `GenotypeFiles`.
    """

    #: The option that names it, less the dashes, and that option's value.
    option: str
    prefix: str
    #: The file that holds the genotypes, and the name of the one that lists the variants.
    path: Path
    variants_name: str
    roster: Roster
    #: A multiallelic variant lists its other alleles with commas, and the first is counted.
    variants: Variants
    #: Known for each variant once it has been read. None in a format without dosages.
    quality: Quality | None = None
    #: A polyploid's call is none, some or all of the allele. This is its true frequency, or NaN.
    polyploid_frequency: Floats | None = None
    #: The tables that the file holds beside its genotypes, by the option that would name each.
    tables: Mapping[str, bytes] = MappingProxyType({})
    #: How a table was read, by the option that would say the same. A model stores these.
    readings: Mapping[str, str] = MappingProxyType({})
    #: An array has none, and its samples are numbered.
    has_sample_names = True
    #: Set by the cohort, since what 23 means depends on the other files and on --chr-set.
    name_chromosome: Callable[[str], str]

    @abstractmethod
    def files(self) -> list[str]: ...

    def locations(self) -> dict[str, str]:
        """The paths that open it again, under keys of `LOCATIONS`."""
        return {"prefix": self.prefix}

    @abstractmethod
    def checksums(self) -> dict[str, str]:
        """By kind of file."""

    @property
    @abstractmethod
    def variants_checksum(self) -> str: ...

    @abstractmethod
    def packed(self, variants: Ints, samples: Ints) -> Genotypes: ...

    def calls(self, variants: Ints, samples: Ints) -> Calls:
        """(variant, sample), negative where missing."""
        return self.packed(variants, samples).calls()


class SingleFile(GenotypeSource):
    """A format that lists its variants in the file that holds their genotypes."""

    def __init__(self, given: str):
        self.path = Path(split_sheet(given)[0])
        require_file(split_sheet(given)[0], f"--{self.option}")
        self.prefix = self.variants_name = given

    def files(self) -> list[str]:
        return [self.prefix]

    def checksums(self) -> dict[str, str]:
        return {self.option: self.variants_checksum}

    @cached_property
    def variants_checksum(self) -> str:
        return file_checksum(self.path)


class DosageSource(GenotypeSource):
    """A format that gives any variant's dosages on demand."""

    quality: Quality
    threshold: float

    @abstractmethod
    def dosages(self, variants: Ints) -> tuple[Singles, Bytes]:
        """The dosages and ploidies of every sample, as `call_dosages` takes them."""

    def packed(self, variants: Ints, samples: Ints) -> Genotypes:
        count = len(self.roster.samples)
        bits = np.empty((len(variants), 2, -(-count // 64)), np.uint64)
        for block in spans(len(variants), DOSAGE_CELLS // count):
            bits[block] = Genotypes.from_calls(self.everyones_calls(variants[block])).bits
        return Genotypes(bits, count).of_samples(samples)

    def everyones_calls(self, variants: Ints) -> Calls:
        calls, quality = call_dosages(*self.dosages(variants), self.threshold)
        self.quality.record(variants, quality)
        return calls

    def implied_ploidy(self, variants: Ints) -> Bytes:
        """For a format that stores none: as in PLINK, Y, MT and a male's X are haploid."""
        names = np.array([self.name_chromosome(name) for name in self.variants.chrom[variants]])
        ploidy = np.full((len(variants), len(self.roster.samples)), 2, np.uint8)
        ploidy[(names == "Y") | (names == "MT")] = 1
        if (on_x := names == "X").any():
            ploidy[on_x] = np.where(self.roster.sex == MALE, 1, 2)
        return ploidy


class VariantList:
    """Gathers variants one at a time, in little memory."""

    def __init__(self) -> None:
        self._texts: list[str] = []
        self._positions = array("q")

    def add(self, chrom: str, snp: str, pos: int, allele: str, other: str) -> None:
        self._texts += sys.intern(chrom), snp, sys.intern(allele), sys.intern(other)
        self._positions.append(pos)

    def variants(self, autosomes: int | None = None) -> Variants:
        chrom, snp, allele, other = np.array(self._texts, object).reshape(-1, 4).T
        return Variants(chrom, snp, np.array(self._positions), allele, other, autosomes)


def named_roster(file: str, names: list[str]) -> Roster:
    """For a file that gives a sample only one name, which is then both its FID and its IID."""
    for name, count in Counter(names).most_common(1):
        if count > 1:
            remedy = "Give each sample its own ID."
            raise InputError(f"{file}: names a sample twice, '{name[:60]}'. {remedy}")
    if not all(names) or {"\n", "\r", "\0"} & set("".join(names)):
        raise InputError(f"{file}: a sample's name is empty or damaged. Write the file again.")
    ids = np.array([unicodedata.normalize("NFC", name) for name in names], object)
    none = np.zeros(len(ids), np.int64)
    return Roster(file, Samples(ids, ids), np.full(len(ids), "NA", object), none, none)


def lacks_library(path: object, library: str, extra: str) -> InputError:
    remedy = f"Install whinter with its {extra} extra, as in: pip install '.[{extra}]'"
    return InputError(f"{path}: reading it needs {library}. {remedy}")


def read_rows(descriptor: int, start: int, stride: int, rows: Ints, width: int) -> np.ndarray:
    """Rows of `stride` bytes from a file, each padded with zeros to `width`."""
    result = np.zeros((len(rows), width), np.uint8)
    runs = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows) != 1) + 1)
    for run in filter(len, runs):
        data = os.pread(descriptor, len(run) * stride, start + int(rows[run[0]]) * stride)
        block = np.frombuffer(data, np.uint8).reshape(len(run), stride)
        result[run[0] : run[-1] + 1, :stride] = block
    return result
