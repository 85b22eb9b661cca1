"""The genomic relationship matrix K = X'X / m, for standardised allele counts X.

m gives it a mean diagonal of 1 (VanRaden 2008; Yang et al. 2011).
"""

from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.standardised import Digits, Standardised
from whinter_cli.lmm.costs import DENSE_CELLS, Solver, cheapest_solver


class Kinship:
    """`matrix` is K itself, which only the solver among the samples forms."""

    def __init__(
        self, counts: Standardised, scale: float, solver: Solver, matrix: Floats | None = None
    ):
        self.counts = counts
        self.samples = counts.samples
        self.scale = scale
        self.solver = solver
        self.matrix = matrix

    @classmethod
    def of(
        cls, counts: Standardised, solves: int | None, precision: type[np.floating] = np.float64
    ) -> "Kinship":
        """For about so many `solves`. With None, the matrix is formed whatever it costs."""
        squares = counts.sum_of_squares()
        if not squares:
            raise InputError("no SNP varies among the samples. Check the genotypes.")
        scale = counts.samples / squares
        solver = cheapest_solver(counts.samples, len(counts), solves) if solves else Solver.SAMPLES
        if solver is not Solver.SAMPLES:
            return cls(counts, scale, solver)
        matrix = counts.sample_gram(np.dtype(precision))
        matrix *= scale
        return cls(counts, scale, solver, matrix.astype(precision, copy=False))

    @cached_property
    def dense(self) -> Floats | None:
        """X, if it is small."""
        if self.samples * len(self.counts) > DENSE_CELLS:
            return None
        words = slice(0, self.counts.genotypes.bits.shape[2])
        return self.counts.tile(slice(None), words, np.dtype(np.float64))

    def with_matrix(self, matrix: Floats) -> "Kinship":
        return Kinship(self.counts, self.scale, self.solver, matrix)

    def in_order(self, snps: Ints) -> "Kinship":
        """The same K, with its SNPs in this order."""
        return Kinship(self.counts.of_snps(snps), self.scale, self.solver, self.matrix)

    def block(self, chosen: Flags, counts: Standardised) -> "Kinship":
        """K among the chosen samples, whose `counts` these are."""
        block = None if self.matrix is None else self.matrix[np.ix_(chosen, chosen)]
        return Kinship(counts, self.scale, self.solver, block)

    def times(self, vectors: np.ndarray, digits: Digits = None) -> np.ndarray:
        """K times each row. Without its matrix, the `digits` are those of `Standardised.dot`."""
        if self.matrix is not None:
            return vectors @ self.matrix
        if self.dense is not None:
            return self.scale * (vectors @ self.dense.T) @ self.dense
        return self.scale * self.counts.combine(self.counts.dot(vectors, digits), digits)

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

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Rows from a normal distribution whose covariance is K."""
        effects = random.standard_normal((count, len(self.counts)), np.float32)
        return np.sqrt(self.scale) * self.counts.combine(effects, 1).astype(np.float64)
