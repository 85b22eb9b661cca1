"""Products with standardised allele counts, which are never decoded whole."""

from collections.abc import Callable
from copy import copy
from itertools import combinations, combinations_with_replacement

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.genetics import products
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.products import PANEL_BYTES, PATCH_REGISTERS, PATCH_VECTORS
from whinter_cli.packed.bits import WORD_BITS, aligned_zeros
from whinter_cli.packed.subset import of_samples
from whinter_cli.runtime.workers import Workers, spans

# A thread's task. Each reads all of the vectors, or all of the weights, so it must not be narrow.
TASK_CELLS = 1 << 22
FEWEST_SNPS = 256
TASK_WORDS = (4, 32)
# Rows of a Gram matrix's factor to decode at once, for BLAS to run near its peak, and the side
# of a block of the result.
GRAM_DEPTH = 1024
GRAM_BLOCK = 1250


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

    def _coded(self, places: Ints | slice, dtype: np.dtype) -> products.Coded:
        return self.genotypes.bits, self._snps[places], self._values[places].astype(dtype)

    def tile(self, snps: slice, words: slice, dtype: np.dtype) -> np.ndarray:
        """Some SNPs' values in the samples of some words."""
        width = (words.stop - words.start) * WORD_BITS
        result = np.empty((len(self._snps[snps]), width), dtype)
        products.DECODE[dtype](self._coded(snps, dtype), words.start, result)
        return result[:, : self.samples - words.start * WORD_BITS]

    def dot(self, vectors: np.ndarray) -> np.ndarray:
        """(vector, SNP) from (vector, sample), in the precision of `vectors`."""
        dtype = vectors.dtype
        whole = _whole_patches(vectors, self.genotypes.bits.shape[2] * WORD_BITS)
        result = np.empty((len(vectors), len(self)), dtype)

        def sums(snps: slice) -> None:
            count = snps.stop - snps.start
            places = snps.start + np.arange(count + -count % PATCH_REGISTERS) % count
            total = np.zeros((len(whole), len(places)))
            panel = aligned_zeros((PANEL_BYTES // dtype.itemsize,), dtype)
            coded = self._coded(places, dtype)
            products.DOT[dtype](coded, whole, panel.reshape(PATCH_REGISTERS, -1), total)
            result[:, snps] = total[: len(vectors), :count]

        self.workers.each(sums, len(self), max(TASK_CELLS // self.samples, FEWEST_SNPS))
        return result

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """(vector, sample) from (vector, SNP), in the precision of `weights`."""
        bits = self.genotypes.bits
        dtype = weights.dtype
        coded = self._coded(slice(None), dtype)
        whole = _whole_patches(weights, len(self))
        result = np.empty((len(weights), self.samples), dtype)

        def sums(words: slice) -> None:
            total = np.zeros((len(whole), (words.stop - words.start) * WORD_BITS))
            panel = aligned_zeros((PANEL_BYTES // dtype.itemsize,), dtype)
            products.COMBINE[dtype](coded, whole, words.start, panel.reshape(-1, WORD_BITS), total)
            target = result[:, _samples(words)]
            target[:] = total[: len(weights), : target.shape[1]]

        self.workers.each(sums, bits.shape[2], int(np.clip(bits.shape[2] // 8, *TASK_WORDS)))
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


def _whole_patches(vectors: np.ndarray, width: int) -> np.ndarray:
    """With zeros up to `width` columns, and up to a whole number of patches of rows."""
    result = aligned_zeros((len(vectors) + -len(vectors) % PATCH_VECTORS, width), vectors.dtype)
    result[: len(vectors), : vectors.shape[1]] = vectors
    return result
