"""The SNPs that inference looks at, and the linkage among them."""

from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Texts, Words
from whinter_cli.genetics.codings import VALUES, first_coding
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.packed.bits import count_bits, shared_count, unpack_bits
from whinter_cli.packed.features import Features
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import Workers

#: The r2 from which one SNP tags another, and two SNPs are linked wherever they lie.
LINKED_R2 = 0.2
NEAREST_UNLINKED = 1_000_000
#: LD has fallen to its far level once it is within this factor of it.
FAR_LEVEL, BIN_GROWTH = 1.2, 1.25
SAMPLED_PAIRS, SAMPLED_WORDS, FEWEST_IN_BIN = 200_000, 5e7, 30


@dataclass(frozen=True)
class Panel:
    features: Features
    #: Half the minor allele count. A missing call has the commonest count that gives its feature.
    doses: Features
    counts: Standardised
    #: A number for each chromosome, negative if unknown. A position under 1 is unknown.
    chrom: Ints
    pos: Ints
    workers: Workers

    @classmethod
    def of(
        cls, counts: Standardised, encoding: str, fill: Floats, chrom: Ints, pos: Ints
    ) -> "Panel":
        genotypes: Genotypes = counts.genotypes
        allowed = VALUES[first_coding(encoding)] == fill[:, None]
        filled = np.where(allowed, genotypes.tallies(), -1).argmax(axis=1) / 2
        doses = genotypes.features("additive", filled)
        planes = {"dominant": slice(0, 1), "recessive": slice(1, 2), "additive": slice(0, 2)}
        features = Features(np.ascontiguousarray(doses.bits[:, planes[encoding]]), doses.samples)
        return cls(features, doses, counts, chrom, pos, counts.workers)

    def __len__(self) -> int:
        return len(self.features)

    def of_samples(self, chosen: Flags) -> "Panel":
        features = self.features.of_samples(chosen, self.workers)
        doses = self.doses.of_samples(chosen, self.workers)
        return replace(self, features=features, doses=doses, counts=self.counts.of_samples(chosen))

    def genotype_columns(self, snps: Ints) -> Floats:
        """(..., 2, sample): the minor allele count, and 1 for a heterozygote."""
        planes = unpack_bits(self.doses.bits[snps], self.doses.samples)
        some, two = planes[..., 0, :], planes[..., 1, :]
        return np.stack([some + two, some - two], axis=-2).astype(np.float64)

    def smallest_groups(self, pairs: Ints) -> Ints:
        """The size of the smallest of each pair's four carrier groups."""
        first, second = (self.features.bits[side, 0] for side in pairs.T)
        both, one, other = (count_bits(words) for words in (first & second, first, second))
        neither = self.features.samples - one - other + both
        return np.min([both, one - both, other - both, neither], axis=0)

    def r2(self, first: Ints, second: Ints) -> Floats:
        """Squared correlations of allele counts, for SNP numbers that broadcast together."""
        return correlations(self.doses, first, second, self.workers) ** 2

    def is_linked(self, pairs: Ints, distance: float) -> Flags:
        chrom, pos = self.chrom[pairs], self.pos[pairs]
        near = (chrom[:, 0] == chrom[:, 1]) & (np.abs(pos[:, 0] - pos[:, 1]) < distance)
        unknown = ((chrom < 0) | (pos < 1)).any(axis=1)
        return near | unknown | (self.r2(*pairs.T) >= LINKED_R2)

    def neighbours(self, snp: int, each_side: int) -> Ints:
        """The SNPs next to it on its chromosome: by position, or in the file if that is unknown."""
        own = np.flatnonzero(self.chrom == self.chrom[snp])
        if self.pos[snp] > 0:
            own = own[self.pos[own] > 0]
            own = own[np.argsort(self.pos[own], kind="stable")]
        at = int(np.flatnonzero(own == snp)[0])
        return np.r_[own[max(at - each_side, 0) : at], own[at + 1 : at + 1 + each_side]]

    def linkage_distance(self) -> float:
        """The base pairs at which mean r2 falls to its level between far-apart SNPs."""
        placed = np.flatnonzero((self.chrom >= 0) & (self.pos > 0))
        if len(placed) < 2:
            return NEAREST_UNLINKED
        placed = placed[np.lexsort((self.pos[placed], self.chrom[placed]))]
        random = np.random.default_rng(0)
        count = int(np.clip(SAMPLED_WORDS / self.doses.bits[0].size, 20_000, SAMPLED_PAIRS))
        gaps = np.exp(random.uniform(0, np.log(len(placed)), count)).astype(np.int64)
        starts = random.integers(len(placed), size=count)
        drawn = np.unique(starts * len(placed) + (starts + gaps) % len(placed))
        first, second = (placed[side] for side in np.divmod(drawn, len(placed)))
        r2, together = self.r2(first, second), self.chrom[first] == self.chrom[second]
        distances = np.abs(self.pos[first] - self.pos[second])
        span = distances[together].max(initial=0)
        if span <= NEAREST_UNLINKED:
            return NEAREST_UNLINKED
        far = ~together if np.sum(~together) >= 10 * FEWEST_IN_BIN else distances >= span / 2
        level, edge = FAR_LEVEL * r2[far].mean(), float(NEAREST_UNLINKED)
        while edge < span:
            reach = BIN_GROWTH
            while (
                len(own := r2[together & (distances >= edge) & (distances < reach * edge)])
                < (FEWEST_IN_BIN)
                and reach * edge <= span
            ):
                reach *= BIN_GROWTH
            # Too few pairs to show LD above the level count as being at it.
            if own.mean() - own.std() / np.sqrt(len(own)) <= level:
                break
            edge *= BIN_GROWTH
        return edge


def number_chromosomes(names: Texts) -> Ints:
    """-1 for PLINK's unknown chromosome."""
    numbers = {name: at for at, name in enumerate(dict.fromkeys(names))} | {"0": -1, ".": -1}
    return np.fromiter(map(numbers.__getitem__, names), np.int64, len(names))


def correlations(features: Features, first: Ints, second: Ints, workers: Workers) -> Floats:
    first, second = np.broadcast_arrays(first, second)
    pairs, result = np.column_stack([first.ravel(), second.ravel()]), np.empty(first.size)
    workers.each(
        lambda part: _correlate(features.bits, features.samples, pairs[part], result[part]),
        len(pairs),
        (1 << 20) // features.bits[0].size,
    )
    return result.reshape(first.shape)


@kernel("void(u8[:,:,::1], i8, i8[:,::1], f8[::1])")
def _correlate(bits: Words, samples: int, pairs: Ints, result: Floats) -> None:
    for at in range(len(pairs)):
        first, second = bits[pairs[at, 0]], bits[pairs[at, 1]]
        x = y = xx = yy = xy = 0.0
        for plane in range(len(first)):
            one = shared_count(first[plane], first[plane])
            other = shared_count(second[plane], second[plane])
            # A count of 2 squared is 1 on the first plane, and 3 more on the second.
            x, y = x + one, y + other
            xx, yy = xx + (1 + 2 * plane) * one, yy + (1 + 2 * plane) * other
            for another in range(len(second)):
                xy += shared_count(first[plane], second[another])
        spread = (samples * xx - x * x) * (samples * yy - y * y)
        result[at] = (samples * xy - x * y) / np.sqrt(spread) if spread > 0 else 0.0
