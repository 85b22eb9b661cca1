"""Products with standardised allele counts, which are never decoded whole."""

from collections.abc import Callable
from copy import copy
from functools import partial
from itertools import combinations, combinations_with_replacement

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Words
from whinter_cli.genetics import products
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.products import Rounded
from whinter_cli.packed.bits import WORD_BITS
from whinter_cli.packed.subset import of_samples
from whinter_cli.runtime.workers import Workers, spans

# A thread's task. Each reads all of the vectors, or all of the weights, so it must not be narrow.
TASK_CELLS = 1 << 22
TASK_SUMS = 1 << 15
FEWEST_SNPS = 256
TASK_SNPS = (FEWEST_SNPS, 2048)
TASK_WORDS = (4, 128)
#: The bytes to which a product rounds its vectors, relative to their largest entries: by their
#: precision, and for a step of an iteration that stops long before its error is 1e-4.
DIGITS = {np.dtype(np.float32): 3, np.dtype(np.float64): 6}
ROUGH = 2
#: One number for all the vectors, one for each, or None for those of their precision.
Digits = int | Ints | None
Read = Callable[[slice], Genotypes]
# Vectors x samples that are rounded at once, and SNPs whose sums cannot overflow.
ROUNDED_CELLS = 1 << 22
MOST_SNPS = 1 << 22
# Rows of a Gram matrix's factor to decode at once, for BLAS to run near its peak, and the side
# of a block of the result.
GRAM_DEPTH = 1024
GRAM_BLOCK = 1250
#: Each genotype's indicator, from ones, the count, the heterozygotes and the missing calls.
_LEVELS = np.array([[1, -0.5, -0.5, -1], [0, 0, 1, 0], [0, 0.5, -0.5, 0], [0, 0, 0, 1]])


class Standardised:
    """The matrix (SNP, sample) of (count - 2f) / sqrt(2f(1 - f)), with 0 for a missing call."""

    def __init__(
        self, genotypes: Genotypes, frequency: Floats, workers: Workers, snps: Ints | None = None
    ):
        self.genotypes = genotypes
        self.frequency = frequency
        self.workers = workers
        self.samples = genotypes.samples
        self._snps = np.arange(len(genotypes)) if snps is None else snps
        shares = frequency[self._snps, None]
        spread = np.sqrt(2 * shares * (1 - shares))
        #: By the two bits of a genotype: 0, 1, missing and 2 copies.
        self._values = ([0, 1, 0, 2] - 2 * shares) * [1, 1, 0, 1]
        self._values /= np.where(spread > 0, spread, np.inf)

    def __len__(self) -> int:
        return len(self._snps)

    def of_samples(self, chosen: Flags) -> "Standardised":
        """The allele frequencies stay those of all samples."""
        bits = of_samples(self.genotypes.bits, chosen, self.workers)
        genotypes = Genotypes(bits, int(chosen.sum()))
        return Standardised(genotypes, self.frequency, self.workers, self._snps)

    def of_snps(self, places: Ints) -> "Standardised":
        other = copy(self)
        other._snps = self._snps[places]
        other._values = self._values[places]
        return other

    def recoded(self, values: Floats) -> "Standardised":
        """The matrix that has each SNP's `values` for 0, 1 and 2 copies and for a missing call."""
        other = copy(self)
        other._values = np.ascontiguousarray(values[:, [0, 1, 3, 2]])
        return other

    def squares(self) -> Floats:
        """Each SNP's squared length."""
        return np.vecdot(self.genotypes.tallies()[self._snps], self._values[:, [0, 1, 3]] ** 2)

    def sum_of_squares(self) -> float:
        return float(self.squares().sum())

    def coded(self, snps: slice, dtype: np.dtype) -> tuple[Words, Ints, np.ndarray]:
        """For a kernel: the bits, some SNPs' rows, and their values by the two bits of a call."""
        return self.genotypes.bits, self._snps[snps], self._values[snps].astype(dtype)

    def tile(self, snps: slice, words: slice, dtype: np.dtype) -> np.ndarray:
        """Some SNPs' values in the samples of some words."""
        width = (words.stop - words.start) * WORD_BITS
        result = np.empty((len(self._snps[snps]), width), dtype)
        products.DECODE[dtype](*self.coded(snps, dtype), words.start, result)
        return result[:, : self.samples - words.start * WORD_BITS]

    def dot(self, vectors: np.ndarray, digits: Digits = None) -> np.ndarray:
        """(vector, SNP) from (vector, sample), in the precision of `vectors` or of the `digits`."""
        none, one, missing, two = self._values.T
        slope = (two - none) / 2
        factors = np.stack([none, slope, one - none - slope, missing - none])
        # A coding that is linear but for rounding needs no pass for the heterozygotes.
        factors[np.abs(factors) <= 1e-13 * np.abs(factors).sum(axis=0)] = 0
        result = np.empty((1, len(vectors), len(self)), vectors.dtype)
        return self._sums(factors[None], vectors, result, digits)[0]

    def level_sums(self, vectors: np.ndarray, read: Read | None = None) -> Floats:
        """(SNP, level, vector): the sums over those with 0, 1 and 2 copies, and with no call.
        `read` may give other genotypes for some SNPs, a block at a time."""
        factors = np.broadcast_to(_LEVELS[..., None], (*_LEVELS.shape, len(self)))
        result = np.empty((len(self), len(_LEVELS), len(vectors)))
        self._sums(factors, vectors, result.transpose(1, 2, 0), None, read)
        return result

    def _sums(
        self,
        factors: Floats,
        vectors: np.ndarray,
        result: np.ndarray,
        digits: Digits,
        read: Read | None = None,
    ) -> np.ndarray:
        """Fill (coding, vector, SNP). `factors` are (coding, 4, SNP): the multiples of ones, the
        allele count, the heterozygotes and the missing calls that make each coding."""
        each = np.broadcast_to(DIGITS[vectors.dtype] if digits is None else digits, len(vectors))
        wide = FEWEST_SNPS if read else int(np.clip(len(self) // 8, *TASK_SNPS))
        size = max(min(TASK_CELLS // self.samples, TASK_SUMS // max(len(vectors), 1)), wide)
        kinds = [at for at in (1, 2) if factors[:, at].any()] or [1]

        def add(rounded: Rounded, totals: Floats, target: np.ndarray, snps: slice) -> None:
            bits = read(snps).bits if read else self.genotypes.bits
            rows = np.arange(len(bits)) if read else self._snps[snps]
            multiples = factors[:, :, None, snps]
            sums = multiples[:, 0] * totals
            for at in kinds:
                kind = (products.COUNT, products.HETEROZYGOTE)[at - 1]
                product, missing = products.dot(bits, rows, kind, rounded)
                sums += multiples[:, at] * product
            target[..., snps] = sums + multiples[:, 3] * missing

        def of_part(part: slice) -> None:
            rounded = Rounded.of(vectors[part], each[part], are_samples=True)
            totals = (np.ones(self.samples) @ rounded.values)[: rounded.vectors, None]
            self.workers.each(partial(add, rounded, totals, result[:, part]), len(self), size)

        # The threads share the SNPs, unless those are too few.
        is_narrow = len(self) < 2 * size
        workers = self.workers if is_narrow else Workers()
        workers.each(
            of_part, len(vectors), ROUNDED_CELLS // (4 if is_narrow else 1) // self.samples
        )
        return result

    def combine(self, weights: np.ndarray, digits: Digits = None) -> np.ndarray:
        """(vector, sample) from (vector, SNP), as precise as `dot`. It takes no recoding."""
        bits = self.genotypes.bits
        result = np.zeros((len(weights), self.samples), weights.dtype)

        def add(rows: Ints, rounded: Rounded, fills: Floats, centres: Floats, words: slice) -> None:
            target = result[:, _samples(words)]
            sums = products.combine(bits, rows, words, rounded, fills)
            target += sums[:, : target.shape[1]] - centres[: len(weights), None]

        each = DIGITS[weights.dtype] if digits is None else digits
        size = int(np.clip(bits.shape[2] // 16 * 2, *TASK_WORDS))
        for snps in spans(len(self) if len(weights) else 0, MOST_SNPS):
            none, one = self._values[snps, :2].T
            slopes = one - none
            scaled = weights[:, snps] * slopes
            rounded = Rounded.of(scaled, each, are_samples=False)
            means = -none / np.where(slopes, slopes, 1)
            offsets = means[:, None] * rounded.values, means @ rounded.values
            task = partial(add, self._snps[snps], rounded, *offsets)
            self.workers.each(task, bits.shape[2], size)
        return result

    def sample_gram(self, dtype: np.dtype, keep: bool = False) -> Floats:
        """X'X, as (sample, sample). With `keep`, the next caller adds only its further SNPs."""
        words = slice(0, self.genotypes.bits.shape[2])
        done, earlier = self.genotypes.grams.pop(dtype.name, (self._snps[:0], 0.0))
        if not np.isin(done, self._snps).all():
            done = done[:0]
            earlier = 0.0
        rest = self.of_snps(np.flatnonzero(~np.isin(self._snps, done)))
        parts = spans(len(rest), max(GRAM_DEPTH, self.samples // 2))
        gram = self._gram(self.samples, lambda snps: rest.tile(snps, words, dtype).T, parts)
        gram += earlier
        if keep:
            self.genotypes.grams[dtype.name] = self._snps, gram
        return gram

    def snp_gram(self, scales: Floats, words: int) -> Floats:
        """X diag(scales^2) X', over the samples of the first `words` words."""

        def factor(part: slice) -> Floats:
            tile = self.tile(slice(None), part, scales.dtype)
            tile *= scales[_samples(part)]
            return tile

        return self._gram(len(self), factor, spans(words, 2 * GRAM_DEPTH // WORD_BITS))

    def _gram(self, size: int, factor: Callable[[slice], np.ndarray], parts: list[slice]) -> Floats:
        """The sum over `parts` of each one's factor times its transpose."""
        total = np.zeros((size, size))
        blocks = spans(size, -(-size // -(-size // GRAM_BLOCK)))
        if size <= 2 * GRAM_BLOCK:
            for square in self.workers.map(lambda part: (rows := factor(part)) @ rows.T, parts):
                total += square
            return total

        def add_block(task: tuple[np.ndarray, slice, slice]) -> None:
            rows, one, other = task
            total[one, other] += rows[one] @ rows[other].T

        # A whole square for each thread would take too much memory, so they share one by blocks.
        corners = list(combinations_with_replacement(blocks, 2))
        for rows in map(factor, parts):
            list(self.workers.map(add_block, [(rows, *corner) for corner in corners]))
        for one, other in combinations(blocks, 2):
            total[other, one] = total[one, other].T
        return total


def _samples(words: slice) -> slice:
    return slice(words.start * WORD_BITS, words.stop * WORD_BITS)
