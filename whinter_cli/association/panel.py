"""The genotype matrix that the tests look at, with its map."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Words
from whinter_cli.association import constants
from whinter_cli.genetics import ld
from whinter_cli.genetics.codings import CODINGS, DOMINANT, RECESSIVE, VALUES, first_coding
from whinter_cli.genetics.filling.nearest import FillRule
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.snp_map import SnpMap
from whinter_cli.genetics.standardised import FEWEST_SNPS, Standardised
from whinter_cli.packed import scratch
from whinter_cli.packed.bits import unpack_bits
from whinter_cli.runtime.workers import Workers, spans

#: Genotypes are filled in a block at a time, so that they are held only once.
BLOCK_BYTES = 1 << 20
RANKING_SNPS = 500


@dataclass(frozen=True)
class Panel(SnpMap):
    counts: Standardised
    #: Those under which each SNP is searched.
    codings: tuple[int, ...]
    #: For each SNP's missing calls, the commonest count that gives its feature's fill value.
    commonest: Ints
    #: SNPs that may be loci, but are in no pair. They are numbered on from the others.
    unsearched: Genotypes | None = None
    #: None leaves every missing call to `commonest`.
    fill_rule: FillRule | None = None

    @classmethod
    def of(
        cls, counts: Standardised, encoding: str, fill: Floats, chrom: Ints, pos: Ints
    ) -> "Panel":
        coding = first_coding(encoding)
        tallies = counts.genotypes.tallies()
        commonest = np.where(VALUES[coding] == fill[:, None], tallies, -1).argmax(axis=1)
        # With only two genotypes at each SNP, all codings coincide.
        has_patterns = encoding == "any" and (tallies[:, 1:] > 0).all(axis=1).any()
        codings = tuple(range(len(CODINGS))) if has_patterns else (coding,)
        return cls(chrom, pos, counts, codings, commonest)

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def samples(self) -> int:
        return self.counts.samples

    @property
    def workers(self) -> Workers:
        return self.counts.workers

    def with_fill_rule(self) -> "Panel":
        rule = FillRule.learn(self.counts.genotypes, self.chrom, self.pos, self.workers)
        return replace(self, fill_rule=rule)

    def with_unsearched(self, genotypes: Genotypes, chrom: Ints, pos: Ints) -> "Panel":
        chrom = np.r_[self.chrom, chrom]
        pos = np.r_[self.pos, pos]
        commonest = np.r_[self.commonest, genotypes.tallies().argmax(axis=1)]
        return replace(self, chrom=chrom, pos=pos, commonest=commonest, unsearched=genotypes)

    def of_samples(self, chosen: Flags) -> "Panel":
        unsearched = self.unsearched and self.unsearched.of_samples(np.flatnonzero(chosen))
        return replace(self, counts=self.counts.of_samples(chosen), unsearched=unsearched)

    def genotypes_of(self, snps: Ints) -> Genotypes:
        genotypes = self.counts.genotypes[np.minimum(snps, len(self) - 1)]
        if self.unsearched:
            is_beyond = snps >= len(self)
            genotypes.bits[is_beyond] = self.unsearched.bits[snps[is_beyond] - len(self)]
        return genotypes

    @cached_property
    def order(self) -> Ints:
        """The SNPs along the genome. Those with one place, or with none, keep the file's order.

        Whatever samples the SNPs goes by this order, and random numbers for the samples go by
        `sample_ranks`. So no p depends on how the files happen to be sorted.
        """
        return np.lexsort((self.pos[: len(self)], self.chrom[: len(self)]))

    @cached_property
    def sample_ranks(self) -> Ints:
        """Each sample's place when they are sorted by a random score of their genotypes."""
        counts = self.counts.of_snps(self.order[:: -(-len(self) // RANKING_SNPS)])
        scores = counts.combine(np.random.default_rng(0).standard_normal((1, len(counts))))[0]
        return np.argsort(np.argsort(scores.round(9), kind="stable"))

    @cached_property
    def tallies(self) -> Ints:
        return self.counts.genotypes.tallies()

    @cached_property
    def screening_loss(self) -> float:
        """The usual ratio of a pair's z with its missing calls filled in to its z without them."""
        called = np.maximum(self.tallies.sum(axis=1), 1)
        rarer = np.minimum(self.tallies[:, 0], called - self.tallies[:, 0])
        return float(np.mean((1 - rarer / called) / (1 - rarer / self.samples)))

    def filled(self, snps: Ints) -> Genotypes:
        """With no missing call."""
        genotypes = self.genotypes_of(snps)
        if self.fill_rule:
            self.fill_rule.fill_in(genotypes, self.counts.genotypes, snps)
        genotypes.fill_in(self.commonest[snps])
        return genotypes

    def blocks(self, snps: Ints) -> list[slice]:
        return spans(len(snps), max(4 * BLOCK_BYTES // self.samples, FEWEST_SNPS))

    def each_block(self, function: Callable[[slice], None], snps: Ints) -> None:
        list(self.workers.map(function, self.blocks(snps)))

    def planes(self, snps: Ints) -> Words:
        """Those planes of the filled genotypes that the codings need."""
        used = self._used_planes
        source = self.counts.genotypes.bits
        bits = scratch.zeros_beside(source, (len(snps), used.stop - used.start, source.shape[2]))

        def take(block: slice) -> None:
            bits[block] = self.filled(snps[block]).bits[:, used]

        self.each_block(take, snps)
        return bits

    @property
    def plane_codings(self) -> Floats:
        """(coding, 2, plane): the multiples of `planes` that give its values, and its carriers."""
        values = VALUES[list(self.codings)]
        return np.diff(np.stack([values, np.sign(values)], axis=1))[..., self._used_planes]

    @property
    def _used_planes(self) -> slice:
        first = int(self.codings == (RECESSIVE,))
        return slice(first, 1 if self.codings == (DOMINANT,) else 2)

    def genotype_columns(self, snps: Ints, dtype: type = np.float64) -> np.ndarray:
        """Two rows for each SNP: the minor allele count, and 1 for a heterozygote."""
        some, two = unpack_bits(self.filled(snps).bits, self.samples).swapaxes(0, 1)
        columns = np.stack([some + two, some - two], axis=1)
        return columns.reshape(-1, self.samples).astype(dtype)

    def r2(self, first: Ints | int, second: Ints | int) -> Floats:
        """For SNP numbers that broadcast together."""
        if max(np.max(first, initial=0), np.max(second, initial=0)) < len(self):
            return ld.r2(self.counts.genotypes, first, second, self.workers)
        snps = np.union1d(first, second)
        places = [np.searchsorted(snps, each) for each in (first, second)]
        return ld.r2(self.genotypes_of(snps), places[0], places[1], self.workers)

    def neighbours(self, snp: int, each_side: int) -> Ints:
        """The SNPs next to it on its chromosome: by position, or in the file if that is unknown."""
        ordered = np.flatnonzero(self.chrom == self.chrom[snp])
        if self.pos[snp] > 0:
            ordered = ordered[self.pos[ordered] > 0]
            ordered = ordered[np.argsort(self.pos[ordered], kind="stable")]
        at = int(np.flatnonzero(ordered == snp)[0])
        return np.r_[ordered[max(at - each_side, 0) : at], ordered[at + 1 : at + 1 + each_side]]

    def linkage_distance(self) -> float:
        placed = np.flatnonzero(self.is_placed()[: len(self)])
        places = (self.chrom, self.pos, placed)
        return ld.reach(self.counts.genotypes, *places, constants.NEAREST_UNLINKED, self.workers)
