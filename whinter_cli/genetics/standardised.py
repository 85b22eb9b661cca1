"""Products with standardised allele counts, decoded from their bits one small tile at a time."""

from collections.abc import Callable
from itertools import combinations, combinations_with_replacement

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Words
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.scan.bits import WORD_BITS, spread_word
from whinter_cli.scan.subset import of_samples

# Larger than the L2 cache, but threads would spend longer on the GIL than smaller tiles save.
TILE_BYTES, TILE_WORDS = 1 << 21, 32
# Rows of a Gram matrix's factor to decode at once, for BLAS to run near its peak, and the side
# of a block of the result.
GRAM_DEPTH, GRAM_BLOCK = 1024, 1250


class Standardised:
    """The matrix (SNP, sample) of (count - 2f) / sqrt(2f(1 - f)), with 0 for a missing call."""

    def __init__(
        self, genotypes: Genotypes, frequency: Floats, workers: Workers, snps: Ints | None = None
    ):
        self.genotypes, self.frequency, self.workers = genotypes, frequency, workers
        self.samples = genotypes.samples
        self._snps = np.arange(len(genotypes)) if snps is None else snps
        own = frequency[self._snps, None]
        #: By the two bits of a genotype: 0, 1, missing and 2 copies.
        spread = np.sqrt(2 * own * (1 - own))
        self._values = (
            ([0, 1, 0, 2] - 2 * own) * [1, 1, 0, 1] / np.where(spread > 0, spread, np.inf)
        )

    def __len__(self) -> int:
        return len(self._snps)

    def of_samples(self, chosen: Flags) -> "Standardised":
        """The allele frequencies stay those of all samples."""
        genotypes = Genotypes(
            of_samples(self.genotypes.bits, chosen, self.workers), int(chosen.sum())
        )
        return Standardised(genotypes, self.frequency, self.workers, self._snps)

    def sum_of_squares(self) -> float:
        return float(np.sum(self.genotypes.tallies()[self._snps] * self._values[:, [0, 1, 3]] ** 2))

    def tile(self, snps: slice, words: slice, dtype: np.dtype) -> np.ndarray:
        """Some SNPs' values in the samples of some words."""
        rows, width = self._snps[snps], (words.stop - words.start) * WORD_BITS
        result = np.empty((len(rows), width), dtype)
        decode = _decode_singles if dtype == np.float32 else _decode_doubles
        decode(self.genotypes.bits, rows, words.start, self._values[snps].astype(dtype), result)
        return result[:, : self.samples - words.start * WORD_BITS]

    def dot(self, vectors: np.ndarray) -> np.ndarray:
        """(vector, SNP) from (vector, sample), in the precision of `vectors`."""
        snp_blocks, word_blocks = self._blocks(vectors.dtype)
        pieces = [np.ascontiguousarray(vectors[:, _samples(own)].T) for own in word_blocks]

        def sums(snps: slice) -> Floats:
            total = np.zeros((snps.stop - snps.start, len(vectors)))
            for words, piece in zip(word_blocks, pieces, strict=True):
                total += self.tile(snps, words, vectors.dtype) @ piece
            return total

        return np.concatenate(list(self.workers.map(sums, snp_blocks))).T.astype(vectors.dtype)

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """(vector, sample) from (vector, SNP), in the precision of `weights`."""
        snp_blocks, word_blocks = self._blocks(weights.dtype)
        pieces = [np.ascontiguousarray(weights[:, snps]) for snps in snp_blocks]
        result = np.empty((len(weights), self.samples), weights.dtype)

        def sums(words: slice) -> None:
            total = np.zeros(result[:, _samples(words)].shape)
            for snps, piece in zip(snp_blocks, pieces, strict=True):
                total += piece @ self.tile(snps, words, weights.dtype)
            result[:, _samples(words)] = total

        list(self.workers.map(sums, word_blocks))
        return result

    def sample_gram(self, dtype: np.dtype, keep: bool = False) -> Floats:
        """X'X, as (sample, sample). With `keep`, the next caller gets it without the work."""
        words, depth = slice(0, self.genotypes.bits.shape[2]), max(GRAM_DEPTH, self.samples // 2)
        key, known = (dtype.name, len(self)), self.genotypes.grams
        if (gram := known.pop(key, None)) is None:
            gram = self._gram(
                self.samples, lambda snps: self.tile(snps, words, dtype).T, spans(len(self), depth)
            )
        if keep and len(self) == len(self.genotypes):
            known[key] = gram
        return gram

    def snp_gram(self, scales: Floats, words: int) -> Floats:
        """X diag(scales^2) X', over the samples of the first `words` words."""

        def factor(own: slice) -> Floats:
            tile = self.tile(slice(None), own, scales.dtype)
            tile *= scales[_samples(own)]
            return tile

        return self._gram(len(self), factor, spans(words, 2 * GRAM_DEPTH // WORD_BITS))

    def _gram(self, size: int, factor: Callable[[slice], np.ndarray], parts: list[slice]) -> Floats:
        """The sum over `parts` of each one's factor times its transpose."""
        total, blocks = np.zeros((size, size)), spans(size, -(-size // -(-size // GRAM_BLOCK)))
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

    def _blocks(self, dtype: np.dtype) -> tuple[list[slice], list[slice]]:
        words = self.genotypes.bits.shape[2]
        width = min(words, TILE_WORDS)
        rows = TILE_BYTES // (width * WORD_BITS * dtype.itemsize)
        return spans(len(self), rows), spans(words, width)


def _samples(words: slice) -> slice:
    return slice(words.start * WORD_BITS, words.stop * WORD_BITS)


def _decode(bits: Words, rows: Ints, start: int, values: np.ndarray, result: np.ndarray) -> None:
    for at in range(len(rows)):
        some, two = bits[rows[at], 0, start:], bits[rows[at], 1, start:]
        for word in range(result.shape[1] // WORD_BITS):
            spread_word(some[word], two[word], values[at], result[at, word * WORD_BITS :])


_SIGNATURE = "void(u8[:,:,::1], i8[::1], i8, {0}[:,::1], {0}[:,::1])"
_decode_singles = kernel(_SIGNATURE.format("f4"), "singles")(_decode)
_decode_doubles = kernel(_SIGNATURE.format("f8"), "doubles")(_decode)
