"""What every genotype format offers."""

import os
from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np

from whinter_cli.arrays import Calls, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Roster, Variants
from whinter_cli.genetics.genotypes import Genotypes


class GenotypeSource(ABC):
    """Reading is safe from many threads, and counts `variants.allele`."""

    #: The option that names it, less the dashes, and that option's value.
    option: str
    prefix: str
    #: The file that holds the genotypes, and the name of the one that lists the variants.
    path: Path
    variants_name: str
    roster: Roster
    #: A multiallelic variant lists its other alleles with commas, and is never read.
    variants: Variants
    #: For each variant that has been read, how many of its dosages were too uncertain for a call.
    uncertain: Ints | None = None

    @abstractmethod
    def files(self) -> list[str]: ...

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


def lacks_library(path: object, library: str, extra: str) -> InputError:
    return InputError(
        f"{path}: reading it needs {library}. Install whinter with its {extra} extra, as in: pip"
        f" install '.[{extra}]'"
    )


def read_rows(descriptor: int, start: int, stride: int, rows: Ints, width: int) -> np.ndarray:
    """Rows of `stride` bytes from a file, each padded with zeros to `width`."""
    result = np.zeros((len(rows), width), np.uint8)
    for run in (
        np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
    ):
        data = os.pread(descriptor, len(run) * stride, start + int(rows[run[0]]) * stride)
        result[run[0] : run[-1] + 1, :stride] = np.frombuffer(data, np.uint8).reshape(
            len(run), stride
        )
    return result
