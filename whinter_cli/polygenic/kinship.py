"""The genomic relationship matrix K, with a mean diagonal of 1, formed only for few samples."""

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.errors import InputError
from whinter_cli.genetics.standardised import Standardised

#: Up to this many samples K is a matrix, of at most 200 MB.
DENSE_SAMPLES = 5000


class Kinship:
    """K = scale X'X, for standardised counts X as (SNP, sample)."""

    def __init__(self, counts: Standardised, scale: float, matrix: Floats | None):
        self.counts, self.scale, self.matrix = counts, scale, matrix
        self.samples = counts.samples

    @classmethod
    def of(cls, counts: Standardised, precision: type[np.floating] = np.float64) -> "Kinship":
        if not (squares := counts.sum_of_squares()):
            raise InputError("no SNP varies among the samples. Check the genotypes.")
        scale = counts.samples / squares
        if counts.samples > DENSE_SAMPLES:
            return cls(counts, scale, None)
        matrix = counts.sample_gram(np.dtype(precision))
        matrix *= scale
        return cls(counts, scale, matrix)

    def block(self, chosen: Flags, counts: Standardised) -> "Kinship":
        """K among the chosen samples, whose `counts` these are."""
        block = None if self.matrix is None else self.matrix[np.ix_(chosen, chosen)]
        return Kinship(counts, self.scale, block)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """K times each row."""
        if self.matrix is not None:
            return vectors @ self.matrix
        return self.counts.combine(self.snp_weights(vectors))

    def between(self, held: Flags, vectors: Floats) -> Floats:
        """K[held, ~held] times each row."""
        whole = np.zeros((len(vectors), self.samples))
        whole[:, ~held] = vectors
        if self.matrix is not None:
            return whole @ self.matrix[held].T
        return self.times(whole)[:, held]

    def snp_weights(self, vectors: np.ndarray) -> np.ndarray:
        """The weights on standardised counts that give K times each row, in any sample."""
        return self.scale * self.counts.dot(vectors)
