"""The SNPs that inference looks at, and the linkage among them."""

from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Texts, Words
from whinter_cli.genetics.codings import CODINGS, DOMINANT, RECESSIVE, VALUES, first_coding
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.packed.bits import shared_count, unpack_bits
from whinter_cli.packed.features import Features
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import Workers

#: The r2 from which one SNP tags another, and two SNPs are linked wherever they lie.
LINKED_R2 = 0.2
#: A near SNP tags another from this r2 on, if it is also beyond chance by this chi-square.
NEAR_R2, NEAR_CHI2 = 0.02, 16
NEAREST_UNLINKED = 1_000_000
#: LD has fallen to its far level once it is within this factor of it.
FAR_LEVEL, BIN_GROWTH = 1.2, 1.25
SAMPLED_PAIRS, SAMPLED_WORDS, FEWEST_IN_BIN = 200_000, 5e7, 30


@dataclass(frozen=True)
class Panel:
    #: Half the minor allele count. A missing call has the commonest count that gives its feature.
    doses: Features
    counts: Standardised
    #: Those under which each SNP is searched.
    codings: tuple[int, ...]
    #: A number for each chromosome, negative if unknown. A position under 1 is unknown.
    chrom: Ints
    pos: Ints
    #: The count that stands for each SNP's missing calls.
    filled: Ints

    @classmethod
    def of(
        cls, counts: Standardised, encoding: str, fill: Floats, chrom: Ints, pos: Ints
    ) -> "Panel":
        coding, tallies = first_coding(encoding), counts.genotypes.tallies()
        filled = np.where(VALUES[coding] == fill[:, None], tallies, -1).argmax(axis=1)
        # With only two genotypes at each SNP, all codings coincide.
        has_patterns = encoding == "any" and (tallies[:, 1:] > 0).all(axis=1).any()
        codings = tuple(range(len(CODINGS))) if has_patterns else (coding,)
        doses = counts.genotypes.features("additive", filled / 2)
        return cls(doses, counts, codings, chrom, pos, filled)

    def __len__(self) -> int:
        return len(self.doses)

    @property
    def workers(self) -> Workers:
        return self.counts.workers

    @property
    def is_placed(self) -> Flags:
        return (self.chrom >= 0) & (self.pos > 0)

    def of_samples(self, chosen: Flags) -> "Panel":
        doses = self.doses.of_samples(chosen, self.workers)
        return replace(self, doses=doses, counts=self.counts.of_samples(chosen))

    def planes(self, snps: Ints | slice, words: slice = slice(None)) -> Words:
        """Those planes of `doses` that the codings need."""
        return np.ascontiguousarray(self.doses.bits[:, self._used, words][snps])

    @property
    def plane_codings(self) -> Floats:
        """(coding, 2, plane): the multiples of `planes` that give its values, and its carriers."""
        values = VALUES[list(self.codings)]
        return np.diff(np.stack([values, np.sign(values)], axis=1))[..., self._used]

    @property
    def _used(self) -> slice:
        first = int(self.codings == (RECESSIVE,))
        return slice(first, 1 if self.codings == (DOMINANT,) else 2)

    def genotype_columns(self, snps: Ints) -> Floats:
        """Two rows for each SNP: the minor allele count, and 1 for a heterozygote."""
        some, two = unpack_bits(self.doses.bits[snps], self.doses.samples).swapaxes(0, 1)
        columns = np.stack([some + two, some - two], axis=1)
        return columns.reshape(-1, self.doses.samples).astype(np.float64)

    def r2(self, first: Ints, second: Ints) -> Floats:
        """Squared correlations of allele counts, for SNP numbers that broadcast together."""
        return correlations(self.doses, first, second, self.workers) ** 2

    def are_near(self, first: Ints, second: Ints, distance: np.ndarray | float) -> Flags:
        placed = self.is_placed
        together = placed[first] & placed[second] & (self.chrom[first] == self.chrom[second])
        return together & (np.abs(self.pos[first] - self.pos[second]) < distance)

    def is_linked(self, pairs: Ints, distance: float) -> Flags:
        may_be_near = ~self.is_placed[pairs].all(axis=1) & (distance > 0)
        first, second = pairs.T
        return (
            self.are_near(first, second, distance)
            | may_be_near
            | (self.r2(first, second) >= LINKED_R2)
        )

    def tagging(self, first: Ints, second: Ints, distance: np.ndarray | float) -> Floats:
        """r2 where one SNP tags the other, and otherwise 0. Near SNPs need less LD for that."""
        r2 = self.r2(first, second)
        near_least = min(max(NEAR_R2, NEAR_CHI2 / self.doses.samples), LINKED_R2)
        least = np.where(self.are_near(first, second, distance), near_least, LINKED_R2)
        return np.where(r2 >= least, r2, 0.0)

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
        placed = np.flatnonzero(self.is_placed)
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
            beyond = together & (distances >= edge)
            while (
                np.sum(beyond & (distances < reach * edge)) < FEWEST_IN_BIN and reach * edge <= span
            ):
                reach *= BIN_GROWTH
            own = r2[beyond & (distances < reach * edge)]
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
