"""All that the tests need from a cohort and not from its trait, which many traits can share."""

import logging
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.panel import Panel
from whinter_cli.genetics.ancestry.structure import ancestry_pcs, are_genome_wide
from whinter_cli.genetics.standardised import ROUGH, Standardised
from whinter_cli.lmm.costs import SOLVES_OF_TESTS, Solver
from whinter_cli.lmm.design import orthonormal
from whinter_cli.lmm.families import Family
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.progress import Progress, silent

log = logging.getLogger(__name__)

Value = TypeVar("Value")
#: The kinship of the other chromosomes is taken from at most so many SNPs x samples.
KINSHIP_CELLS = 1 << 25
FEWEST_KINSHIP_SNPS = 1000


@dataclass(frozen=True)
class Genome:
    """The SNPs that show ancestry and relatedness, with the panel's numbers for chromosomes."""

    counts: Standardised
    chrom: Ints
    pos: Ints
    is_autosomal: Flags
    #: For each sample, the first that has its genome.
    lines: Ints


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
        cls,
        panel: Panel,
        genome: Genome,
        pcs: Floats | int,
        choose_pcs: bool,
        mixed: bool | Kinship,
        progress: Progress = silent,
    ) -> "Relatedness":
        """`pcs` are the PCs, or in a large cohort how many to choose among. A kinship that is given
        is of the whole `genome`."""
        firsts, lines = np.unique(genome.lines, return_inverse=True)
        is_first = np.isin(np.arange(len(lines)), firsts)
        order = np.lexsort((genome.pos, genome.chrom))
        snps = order[genome.is_autosomal[order] | ~genome.is_autosomal.any()]
        counts = genome.counts.of_snps(snps)
        if isinstance(pcs, int):
            pcs, is_used = ancestry_pcs(counts, genome.chrom[snps], pcs, is_first, progress)
        elif choose_pcs:
            is_used = are_genome_wide(pcs, counts, genome.chrom[snps], is_first)
        else:
            is_used = np.ones(pcs.shape[1], bool)
        if choose_pcs and len(genome.counts) < constants.FEWEST_MARKERS and is_used.any():
            log.warning(
                "The samples seem to fall into groups, but %d SNPs are too few to tell ancestry or"
                " family from their own effects. No PC is used, so give any such groups as a"
                " covariate.",
                len(genome.counts),
            )
            is_used[:] = False
        kinship = _kinship(genome.counts) if mixed is True else mixed or None
        kinship = kinship and kinship.in_order(order)
        return cls(panel, kinship, genome.chrom[order], lines, pcs[:, is_used], is_used)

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
        if np.all(self.panel.chrom < 0):  # With no map, LD alone decides.
            return 0.0
        return self.once("linkage", self.panel.linkage_distance)

    def ld(self, pairs: Ints) -> Floats:
        """The r2 of each pair. On two chromosomes, a large one is what the PCs leave of it."""
        panel = self.panel
        r2 = panel.r2(pairs[:, 0], pairs[:, 1])
        doubtful = np.flatnonzero((r2 >= constants.TAGGING_R2 / 2) & panel.are_apart(pairs))
        if not (self.has_structure and len(doubtful)):
            return r2
        basis = orthonormal(np.vstack([np.ones(panel.samples), self.firsts(self.pcs).T]))
        for at in doubtful:
            counts = panel.genotype_columns(pairs[at])[::2]
            counts -= counts @ basis.T @ basis
            gram = counts @ counts.T
            r2[at] = min(gram[0, 1] ** 2 / max(gram[0, 0] * gram[1, 1], 1e-9), r2[at])
        return r2

    def is_linked(self, pairs: Ints, distance: float) -> Flags:
        return self.panel.may_be_near(pairs, distance) | (self.ld(pairs) >= constants.TAGGING_R2)

    def excess_elsewhere(self, columns: Floats, snps: Ints) -> Floats:
        """x'K x / x'x - 1, for each SNP's row x and the kinship K of the other chromosomes.

        K is the mean of s s' over those chromosomes' standardised SNPs s, so x'K x is the mean of
        (s'x)^2. Where no other chromosome is known, the SNPs that do not tag x stand in.
        """
        kinship = self.kinship
        if kinship is None or len(kinship.counts) < constants.FEWEST_MARKERS:
            return np.zeros(len(snps))
        samples = columns.shape[1]
        count = max(KINSHIP_CELLS // samples, FEWEST_KINSHIP_SNPS)
        sampled = np.arange(len(kinship.counts))[:: -(-len(kinship.counts) // count)]
        lengths = np.linalg.norm(columns, axis=1, keepdims=True)
        units = (columns / np.where(lengths > 0, lengths, 1)).astype(np.float32)
        overlaps = kinship.counts.of_snps(sampled).dot(units, ROUGH).astype(np.float64) ** 2
        chrom = self.kinship_chrom[sampled]
        home = self.panel.chrom[snps, None]
        elsewhere = (chrom != home) & (chrom >= 0) & (home >= 0)
        is_alone = ~elsewhere.any(axis=1)
        elsewhere[is_alone] = overlaps[is_alone] < constants.TAGGING_R2 * samples
        weight = kinship.scale * len(kinship.counts) / len(sampled)
        return weight * np.vecdot(overlaps, elsewhere) - elsewhere.mean(axis=1)

    def inflations(self, h2: float, null: NullModel, strongest: Ints) -> Floats:
        """By how much relatives raise the variance of each SNP's score, as `loci` derives it.

        It is measured for the first of the `strongest` SNPs, and for a sample of all. The other
        SNPs get the mean of the measured ones of their kind.
        """
        panel = self.panel
        if not h2:
            return np.ones(len(panel))

        def measured(snps: Ints) -> Floats:
            columns = null.solve(panel.genotype_columns(snps)[::2]).x * null.scales
            return self.excess_elsewhere(columns, snps)

        excess = np.zeros(len(panel))
        most = int(np.clip(constants.MEASURED_CELLS // panel.samples, *constants.MEASURED_SNPS))
        typical = len(panel) if len(panel) <= most else constants.MEASURED_SNPS[0]
        sample = panel.order[np.linspace(0, len(panel) - 1, typical).round().astype(np.int64)]
        for kind, snps in ((slice(None), sample), (strongest, strongest[:most])):
            if len(snps):
                values = measured(snps)
                excess[kind] = values.mean()
                excess[snps] = values
        return 1 + h2 * excess.clip(min=0)

    def for_trait(self, y: Floats) -> "Relatedness":
        """With the copies of each genome merged, unless they are few and as unlike as strangers.

        `likeness` adds up the products of standardised values over all ordered pairs of copies. If
        copies are as unlike as strangers, its mean is 0, and its variance is twice the number of
        those pairs.
        """
        sizes = np.bincount(self.lines)
        scores = (y - y.mean()) / (y.std() or 1.0)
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

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Something else that no trait changes, kept for the next one."""
        with self._lock:
            if key not in self._kept:
                self._kept[key] = compute()
            return self._kept[key]


def _kinship(counts: Standardised) -> Kinship:
    return Kinship.of(counts, SOLVES_OF_TESTS, np.float32)
