"""The folder that `preprocess` writes. The stored dataclasses' fields are its format.

Each version only adds fields, whose defaults are what an earlier dataset means.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.ancestry.pca import Axes
from whinter_cli.genetics.cohort import Roster
from whinter_cli.genetics.genotypes import Genotypes, KeptSnps
from whinter_cli.io.results.archive import DAMAGE, read_archive, write_archive
from whinter_cli.io.results.folder import OutputFolder, Writer
from whinter_cli.io.results.manifest import FolderFormat
from whinter_cli.io.text import Source
from whinter_cli.settings.data import Calling, SampleOptions, VariantOptions

DATASET = FolderFormat("dataset", "preprocess", version=5)
DATASET_FILES = ARRAYS_NAME, RECIPE_NAME = "genotypes.npz", "recipe.npz"
CALLING_UP_TO_VERSION_2 = Calling(hard_call_threshold=0.1, min_info=0.0)


@dataclass(frozen=True)
class SnpSet:
    snps: KeptSnps
    genotypes: Genotypes

    @classmethod
    def join(cls, parts: list["SnpSet | None"]) -> "SnpSet":
        given = [part for part in parts if part]
        bits = np.concatenate([part.genotypes.bits for part in given])
        genotypes = Genotypes(bits, given[0].genotypes.samples)
        return cls(KeptSnps.concatenate([part.snps for part in given]), genotypes)


@dataclass(frozen=True)
class Dataset:
    """Everything computed from the genotypes, all of it for the samples `rows` alone."""

    rows: Ints
    snps: KeptSnps
    genotypes: Genotypes
    axes: Axes
    pcs: Floats
    #: How many SNPs each filter removed.
    removed: dict[str, int]
    #: SNPs spread over every chromosome, for relatedness where the kept ones span only some.
    genome: SnpSet | None = None
    #: New in version 4: SNPs that a filter left out of the pairs, but that may be loci.
    unsearched: SnpSet | None = None

    @cached_property
    def all_snps(self) -> KeptSnps:
        """The kept ones, and then the unsearched."""
        parts = [self.snps, self.unsearched.snps] if self.unsearched else [self.snps]
        return KeptSnps.concatenate(parts)

    def of_rows(self, rows: Ints) -> "Dataset":
        """For some of its `rows`, with the SNPs, their frequencies and the PCs as they are."""
        places = np.searchsorted(self.rows, rows)
        genome, unsearched = (
            each and SnpSet(each.snps, each.genotypes.of_samples(places))
            for each in (self.genome, self.unsearched)
        )
        kept = self.snps, self.genotypes.of_samples(places), self.axes, self.pcs[places]
        return Dataset(rows, *kept, self.removed, genome, unsearched)

    def without_pcs(self) -> "Dataset":
        return replace(self, axes=Axes.none(), pcs=self.pcs[:, :0])


@dataclass(frozen=True)
class Recipe:
    """What a dataset was made from. `tables` holds the files that the options name."""

    filesets: list[dict[str, str]]
    roster: Roster
    sample_options: SampleOptions
    variant_options: VariantOptions
    tables: dict[str, Source]
    #: For each sample of the roster, if --mind was given.
    missing_rates: Floats | None = None
    calling: Calling = CALLING_UP_TO_VERSION_2
    #: New in version 5: how a table of genotypes was read.
    readings: dict[str, str] | None = None


def write_dataset(
    folder: OutputFolder, dataset: Dataset, recipe: Recipe, details: dict[str, Any]
) -> None:
    files: dict[str, Writer] = {
        ARRAYS_NAME: lambda handle: write_archive(handle, dataset),
        RECIPE_NAME: lambda handle: write_archive(handle, recipe),
    }
    folder.publish(files, details)


def read_dataset(path: Path) -> tuple[Dataset, Recipe]:
    DATASET.open(path)
    try:
        return read_archive(path / ARRAYS_NAME, Dataset), read_archive(path / RECIPE_NAME, Recipe)
    except DAMAGE:
        raise DATASET.damaged(path, "holds arrays that cannot be read") from None
