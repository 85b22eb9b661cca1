"""All that the tests need from a cohort and not from its trait, which many traits can share."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.panel import Panel
from whinter_cli.genetics.ancestry.structure import are_genome_wide
from whinter_cli.genetics.duplicates import find_lines
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.lmm.costs import SOLVES_OF_TESTS, Solver
from whinter_cli.lmm.families import Family
from whinter_cli.lmm.kinship import Kinship

Result = TypeVar("Result")
#: The kinship of the other chromosomes is taken from at most so many SNPs x samples.
KINSHIP_CELLS = 1 << 25
FEWEST_KINSHIP_SNPS = 1000


@dataclass(frozen=True)
class Genome:
    """The SNPs that show ancestry and relatedness, with the panel's numbers for chromosomes."""

    counts: Standardised
    chrom: Ints
    is_autosomal: Flags


@dataclass(frozen=True)
class Relatedness:
    """A line is the samples that have one genome. Once they are merged, the panel and the kinship
    have one sample for each."""

    panel: Panel
    kinship: Kinship | None
    kinship_chrom: Ints
    #: For each sample of the cohort, its line's number.
    lines: Ints
    #: (sample of the cohort, PC), and which of the PCs that were offered these are.
    pcs: Floats
    is_used: Flags
    #: The SNPs that are loci whatever their p.
    conditioned: tuple[int, ...] = ()
    _kept: dict[Hashable, Any] = field(default_factory=dict)
    _lock: threading.RLock = field(default_factory=threading.RLock)

    @classmethod
    def of(
        cls, panel: Panel, genome: Genome, pcs: Floats, choose_pcs: bool, mixed: bool | Kinship
    ) -> "Relatedness":
        """A kinship that is given is of the whole `genome`."""
        firsts, lines = np.unique(find_lines(genome.counts.genotypes), return_inverse=True)
        is_first = np.isin(np.arange(len(lines)), firsts)
        is_used = np.ones(pcs.shape[1], bool)
        if choose_pcs:
            snps = np.flatnonzero(genome.is_autosomal | ~genome.is_autosomal.any())
            counts = genome.counts if is_first.all() else genome.counts.of_samples(is_first)
            is_used = are_genome_wide(pcs[is_first], counts.of_snps(snps), genome.chrom[snps])
        kinship = _kinship(genome.counts) if mixed is True else mixed or None
        return cls(panel, kinship, genome.chrom, lines, pcs[:, is_used], is_used)

    @classmethod
    def plain(cls, panel: Panel, kinship: Kinship | None) -> "Relatedness":
        """With the samples as they are, and no PCs."""
        no_pcs = np.zeros((panel.samples, 0))
        return cls(panel, kinship, panel.chrom, np.arange(panel.samples), no_pcs, np.zeros(0, bool))

    @property
    def has_structure(self) -> bool:
        return self.pcs.size > 0

    @property
    def is_solved_iteratively(self) -> bool:
        return self.kinship is not None and self.kinship.solver is Solver.ITERATIVE

    @property
    def copies(self) -> int:
        """The samples that merging has taken away."""
        return len(self.lines) - self.panel.samples

    def split_by(self, values: np.ndarray) -> "Relatedness":
        """With copies of a genome as one line only if they also share one of these values."""
        keys = self.lines * len(values) + np.unique(values, return_inverse=True)[1]
        _, firsts, lines = np.unique(keys, return_index=True, return_inverse=True)
        return replace(self, lines=np.argsort(np.argsort(firsts))[lines], _kept={})

    def linkage_distance(self, given_kb: float | None) -> float:
        if given_kb is not None:
            return 1000 * given_kb
        return self.once("linkage", self.panel.linkage_distance)

    def excess_elsewhere(self, column: Floats, snp: int) -> float:
        """x'K x / x'x - 1, for a SNP's column x and the kinship K of the other chromosomes."""
        kinship = self.kinship
        if kinship is None or not column.any():
            return 0.0
        count = max(KINSHIP_CELLS // len(column), FEWEST_KINSHIP_SNPS)
        sampled = np.arange(len(kinship.counts))[:: -(-len(kinship.counts) // count)]
        unit = (column / np.linalg.norm(column)).astype(np.float32)
        overlaps = kinship.counts.of_snps(sampled).dot(unit[None])[0].astype(np.float64) ** 2
        chrom = self.kinship_chrom[sampled]
        home = self.panel.chrom[snp]
        elsewhere = (chrom != home) & (chrom >= 0) & (home >= 0)
        if not elsewhere.any():
            elsewhere = overlaps < constants.TAGGING_R2 * len(column)
        weight = kinship.scale * len(kinship.counts) / len(sampled)
        return float(weight * overlaps[elsewhere].sum() - elsewhere.mean())

    def for_trait(self, y: Floats) -> "Relatedness":
        """With the copies of each genome merged, unless they are few and as unlike as strangers."""
        sizes = np.bincount(self.lines)
        scores = (y - y.mean()) / y.std()
        likeness = np.sum(np.bincount(self.lines, scores) ** 2) - scores @ scores
        is_alike = likeness > constants.ALIKE * np.sqrt(2 * sizes @ (sizes - 1)) + 1e-6
        if not is_alike and len(sizes) > (1 - constants.MANY_COPIES) * len(y):
            return self
        return self.once("merged", self._merged)

    def _merged(self) -> "Relatedness":
        is_first = np.zeros(len(self.lines), bool)
        is_first[np.unique(self.lines, return_index=True)[1]] = True
        kinship = self.kinship and _kinship(self.kinship.counts.of_samples(is_first))
        panel = self.panel.of_samples(is_first)
        return replace(self, panel=panel, kinship=kinship, _kept={})

    def firsts(self, values: np.ndarray) -> np.ndarray:
        """The rows of each line's first sample."""
        return values[np.unique(self.lines, return_index=True)[1]] if self.copies else values

    def by_line(self, family: Family, covariates: Floats) -> tuple[Family, Floats]:
        """Each line's mean, or its first sample's where the trait has no mean."""
        if not self.copies:
            return family, covariates
        if not family.is_linear:
            return family.by_group(self.lines), self.firsts(covariates)
        weights = family.curvature(family.y)
        sums = np.zeros((self.panel.samples, covariates.shape[1]))
        np.add.at(sums, self.lines, covariates * weights[:, None])
        return family.by_group(self.lines), sums / np.bincount(self.lines, weights)[:, None]

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Something else that no trait changes, kept for the next one."""
        with self._lock:
            if key not in self._kept:
                self._kept[key] = compute()
            return self._kept[key]


def _kinship(counts: Standardised) -> Kinship:
    return Kinship.of(counts, SOLVES_OF_TESTS, np.float32)
