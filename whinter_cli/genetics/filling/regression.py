"""Infers a missing call by its regression on all of the sample's typed neighbours.

The counts in a window are taken as normal, with a ridge on their correlations (Wen and Stephens
2010). With the inverse Q of that matrix, the missing counts m given the typed ones t are

    x_m = -Q_mm^-1 Q_mt x_t

Correlations among the samples that two SNPs share need not fit together. So they come from calls
that the nearest neighbour has completed, and once more from those that this rule has.
"""

from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.genetics.filling.nearest import LEARNT_WORDS, FillRule
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.packed.bits import WORD_BITS, popcount
from whinter_cli.runtime.jit import helper, kernel
from whinter_cli.runtime.workers import Workers, spans

#: The neighbours on each side.
WINDOW = 12
WIDTH = 2 * WINDOW + 1
#: The ridge is the first of these, and the second over the number of samples.
RIDGE = 0.02
BY_CHANCE = 3.0
BLOCK_SNPS = 64


@dataclass(frozen=True)
class RegressionRule:
    #: Each SNP's place along the genome. Chromosomes are more than a window apart.
    places: Ints
    #: (SNP, distance less 1): with the SNPs at the places that follow.
    correlations: np.ndarray
    #: (SNP, 2): the count's mean and standard deviation.
    moments: np.ndarray
    ridge: float
    #: 2 where only homozygotes may be filled in, and otherwise 1.
    step: int

    @classmethod
    def learn(
        cls, genotypes: Genotypes, chrom: Ints, pos: Ints, step: int, workers: Workers
    ) -> "RegressionRule":
        stride = -(-genotypes.samples // (LEARNT_WORDS * WORD_BITS))
        few = genotypes.of_samples(np.arange(0, genotypes.samples, stride))
        order = np.lexsort((pos, chrom))
        places = np.argsort(order) + WIDTH * np.unique(chrom, return_inverse=True)[1]
        every = np.arange(len(few))

        def of(completed: Genotypes) -> "RegressionRule":
            ridge = RIDGE + BY_CHANCE / few.samples
            return cls(places, *_band(completed, order, workers), ridge, step)

        if not few.missing_share():
            return of(few)
        first = of(FillRule.learn(few, chrom, pos, workers).filled(few, every))
        return of(first.filled(few, every, workers))

    def filled(self, genotypes: Genotypes, snps: Ints, workers: Workers | None = None) -> Genotypes:
        """Those SNPs. A call stays missing if the mean is nearer to its estimate than any count."""
        chosen = genotypes[snps]
        near = self._near(snps)
        known = np.ascontiguousarray(genotypes.bits)
        rule = self.correlations.astype(np.float32), self.moments

        def fill(part: slice) -> None:
            scratch = np.empty((2, WIDTH, WIDTH + 1)), np.empty(WIDTH), np.empty(WIDTH, np.int64)
            _infer(known, near[part], rule, self.ridge, self.step, chosen.bits[part], scratch)

        (workers or Workers()).each(fill, len(snps), 4 * BLOCK_SNPS)
        return chosen

    def with_neighbours(self, snps: Ints) -> Ints:
        near = self._near(snps)
        return np.unique(near[near >= 0]).astype(np.int64)

    def among(self, snps: Ints) -> "RegressionRule":
        """For only those SNPs."""
        rows = self.places[snps], self.correlations[snps], self.moments[snps]
        return replace(self, places=rows[0], correlations=rows[1], moments=rows[2])

    def _near(self, snps: Ints) -> np.ndarray:
        """Each one's window, with itself in the middle and -1 where there is no SNP."""
        at_place = np.full(self.places.max(initial=0) + WIDTH, -1, np.int32)
        at_place[self.places + WINDOW] = np.arange(len(self.places))
        return np.lib.stride_tricks.sliding_window_view(at_place, WIDTH)[self.places[snps]]


def _band(genotypes: Genotypes, order: Ints, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """The correlations and the moments."""
    tallies = genotypes.tallies()
    called = np.maximum(tallies.sum(axis=1), 1)
    means = tallies @ np.arange(3) / called
    spreads = np.sqrt(np.maximum(tallies @ np.arange(3) ** 2 / called - means**2, 0))
    counts = Standardised(genotypes, means / 2, workers, order)
    words = slice(0, genotypes.bits.shape[2])
    correlations = np.zeros((len(order), WIDTH - 1), np.float16)

    def measure(part: slice) -> None:
        for block in spans(part.stop - part.start, BLOCK_SNPS):
            start = part.start + block.start
            size = block.stop - block.start
            rows = counts.tile(slice(start, start + size + WIDTH - 1), words, np.dtype(np.float32))
            rows /= np.sqrt(np.vecdot(rows, rows))[:, None] + 1e-30
            gram = np.zeros((size, size + WIDTH), np.float32)
            gram[:, : len(rows)] = rows[:size] @ rows.T
            onward = np.arange(size)[:, None] + np.arange(1, WIDTH)
            correlations[order[start : start + size]] = np.take_along_axis(gram, onward, axis=1)

    workers.each(measure, len(order), 16 * BLOCK_SNPS)
    return correlations, np.column_stack([means, spreads]).astype(np.float32)


@kernel(
    "void(u8[:,:,::1], i4[:,::1], UniTuple(f4[:,::1], 2), f8, i8, u8[:,:,::1],"
    " Tuple((f8[:,:,::1], f8[::1], i8[::1])))"
)
def _infer(
    known: Words,
    near: np.ndarray,
    rule: tuple[np.ndarray, np.ndarray],
    ridge: float,
    step: int,
    bits: Words,
    scratch: tuple[Floats, Floats, Ints],
) -> None:
    correlations, moments = rule
    matrices, values, lacking = scratch
    for snp in range(len(bits)):
        window = near[snp]
        mean = moments[window[WINDOW], 0]
        is_inverted = False
        for word in range(bits.shape[2]):
            missing = bits[snp, 1, word] & ~bits[snp, 0, word]
            if missing and not is_inverted:
                _invert(window, correlations, ridge, matrices[0])
                is_inverted = True
            while missing:
                bit = missing & (~missing + np.uint64(1))
                missing ^= bit
                shift = np.uint64(popcount(bit - np.uint64(1)))
                count = _gather(known, window, moments, word, shift, values, lacking)
                standard = _last_unknown(matrices[0], values, lacking, count, matrices[1])
                estimate = min(max(mean + moments[window[WINDOW], 1] * standard, 0.0), 2.0)
                call = step * np.rint(estimate / step)
                if abs(estimate - call) < abs(estimate - mean):
                    bits[snp, 0, word] |= bit * np.uint64(call > 0)
                    bits[snp, 1, word] ^= bit * np.uint64(call < 2)


@helper
def _invert(window: np.ndarray, correlations: np.ndarray, ridge: float, matrix: Floats) -> None:
    """By Gauss and Jordan's elimination."""
    for row in range(WIDTH):
        matrix[row, row] = 1 + ridge
        for column in range(row + 1, WIDTH):
            is_real = min(window[row], window[column]) >= 0
            matrix[row, column] = correlations[window[row], column - row - 1] if is_real else 0.0
            matrix[column, row] = matrix[row, column]
    for at in range(WIDTH):
        pivot = 1 / matrix[at, at]
        matrix[at, at] = 1
        for column in range(WIDTH):
            matrix[at, column] *= pivot
        for row in range(WIDTH):
            if row != at:
                factor = matrix[row, at]
                matrix[row, at] = 0
                for column in range(WIDTH):
                    matrix[row, column] -= factor * matrix[at, column]


@helper
def _gather(
    known: Words,
    window: np.ndarray,
    moments: np.ndarray,
    word: int,
    shift: np.uint64,
    values: Floats,
    lacking: Ints,
) -> int:
    """One sample's standard counts, and the number that it is `lacking`. Its own SNP comes last."""
    count = 0
    for at in range(WIDTH):
        snp = max(window[at], 0)
        some = np.int64(known[snp, 0, word] >> shift & np.uint64(1))
        two = np.int64(known[snp, 1, word] >> shift & np.uint64(1))
        is_used = (window[at] >= 0) & (moments[snp, 1] > 0) & (at != WINDOW)
        standard = (some + two - moments[snp, 0]) / (moments[snp, 1] + np.float32(1e-9))
        values[at] = standard * (is_used & (some >= two))
        lacking[count] = at
        count += is_used & (some < two)
    lacking[count] = WINDOW
    return count + 1


@helper
def _last_unknown(
    inverse: Floats, values: Floats, lacking: Ints, count: int, work: Floats
) -> float:
    for row in range(count):
        total = 0.0
        for at in range(WIDTH):
            total -= inverse[lacking[row], at] * values[at]
        work[row, count] = total
        for column in range(row, count):
            work[row, column] = inverse[lacking[row], lacking[column]]
    for at in range(count - 1):
        pivot = 1 / work[at, at]
        for row in range(at + 1, count):
            factor = work[at, row] * pivot
            for column in range(row, count + 1):
                work[row, column] -= factor * work[at, column]
    return work[count - 1, count] / work[count - 1, count - 1]
