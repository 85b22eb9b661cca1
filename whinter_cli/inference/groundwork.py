"""All that the tests need from a cohort and not from its trait, which many traits can share."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.genetics.replicates import find_lines
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.genetics.structure import are_genome_wide
from whinter_cli.inference.panel import Panel
from whinter_cli.polygenic.kinship import Kinship

#: Copies of a genome are merged if they are this share of the samples. Fewer are merged only if
#: their trait values are alike, by so many standard errors.
MANY_COPIES, ALIKE = 0.05, 2.5
Result = TypeVar("Result")


@dataclass(frozen=True)
class Genome:
    """The SNPs that show ancestry and relatedness, and their chromosomes as the panel numbers
    them."""

    counts: Standardised
    chrom: Ints
    is_autosomal: Flags


@dataclass(frozen=True)
class Groundwork:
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
    _kept: dict[Hashable, Any] = field(default_factory=dict)
    _lock: threading.RLock = field(default_factory=threading.RLock)

    @classmethod
    def of(
        cls, panel: Panel, genome: Genome, pcs: Floats, choose_pcs: bool, mixed: bool | Kinship
    ) -> "Groundwork":
        """A kinship that is given is of the whole `genome`."""
        lines, firsts = np.unique(find_lines(genome.counts.genotypes), return_inverse=True)[::-1]
        is_first, is_used = np.isin(np.arange(len(lines)), firsts), np.ones(pcs.shape[1], bool)
        if choose_pcs:
            snps = np.flatnonzero(genome.is_autosomal | ~genome.is_autosomal.any())
            counts = genome.counts if is_first.all() else genome.counts.of_samples(is_first)
            is_used = are_genome_wide(pcs[is_first], counts.of_snps(snps), genome.chrom[snps])
        kinship = Kinship.of(genome.counts, np.float32) if mixed is True else mixed or None
        return cls(panel, kinship, genome.chrom, lines, pcs[:, is_used], is_used)

    @classmethod
    def plain(cls, panel: Panel, kinship: Kinship | None) -> "Groundwork":
        """With the samples as they are, and no PCs."""
        samples = panel.doses.samples
        return cls(
            panel,
            kinship,
            panel.chrom,
            np.arange(samples),
            np.zeros((samples, 0)),
            np.zeros(0, bool),
        )

    @property
    def has_structure(self) -> bool:
        return self.pcs.size > 0

    @property
    def copies(self) -> int:
        """The samples that merging has taken away."""
        return len(self.lines) - self.panel.doses.samples

    def split_by(self, values: np.ndarray) -> "Groundwork":
        """With copies of a genome as one line only if they also share one of these values."""
        keys = self.lines * len(values) + np.unique(values, return_inverse=True)[1]
        _, firsts, lines = np.unique(keys, return_index=True, return_inverse=True)
        return replace(self, lines=np.argsort(np.argsort(firsts))[lines], _kept={})

    def linkage_distance(self, given_kb: float | None) -> float:
        return (
            self.once("linkage", self.panel.linkage_distance)
            if given_kb is None
            else 1000 * given_kb
        )

    def for_trait(self, y: Floats) -> "Groundwork":
        """With the copies of each genome merged, unless they are few and as unlike as strangers."""
        sizes, scores = np.bincount(self.lines), (y - y.mean()) / y.std()
        likeness = np.sum(np.bincount(self.lines, scores) ** 2) - scores @ scores
        is_alike = likeness > ALIKE * np.sqrt(2 * sizes @ (sizes - 1)) + 1e-6
        if not is_alike and len(sizes) > (1 - MANY_COPIES) * len(y):
            return self
        return self.once("merged", self._merged)

    def _merged(self) -> "Groundwork":
        is_first = np.zeros(len(self.lines), bool)
        is_first[np.unique(self.lines, return_index=True)[1]] = True
        kinship = self.kinship and Kinship.of(self.kinship.counts.of_samples(is_first), np.float32)
        panel = self.panel.of_samples(is_first)
        return Groundwork(panel, kinship, self.kinship_chrom, self.lines, self.pcs, self.is_used)

    def by_line(self, values: np.ndarray, family: str) -> np.ndarray:
        """Each line's mean of these rows. A case or a control has no mean, so there it is the
        first."""
        if not self.copies:
            return values
        if family == "binomial":
            return values[np.unique(self.lines, return_index=True)[1]]
        sums = np.zeros((self.panel.doses.samples, *values.shape[1:]))
        np.add.at(sums, self.lines, values)
        return (sums.T / np.bincount(self.lines)).T

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Something else that no trait changes, kept for the next one."""
        with self._lock:
            if key not in self._kept:
                self._kept[key] = compute()
            return self._kept[key]
