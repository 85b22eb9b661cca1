"""Solves with V = I + ratio D K D, where the diagonal D scales each sample.

    P = V^-1 - V^-1 B' (B V^-1 B')^-1 B V^-1

is the inverse of V among the vectors that the fixed effects B leave (Patterson and Thompson 1971).
"""

from collections.abc import Callable

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import ConvergenceError
from whinter_cli.genetics.standardised import ROUGH
from whinter_cli.lmm.cholesky import Cholesky
from whinter_cli.lmm.costs import Solver
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.packed.bits import WORD_BITS

#: The samples behind the matrix among the SNPs. With more, it serves as a preconditioner.
GRAM_SAMPLES = 1 << 16
MOST_ITERATIONS = 2000
#: For the tests. A score is then right to this share of its standard error.
TOLERANCE = 1e-3

Operator = Callable[[Floats], Floats]


def inverse_of(kinship: Kinship, ratio: float, scales: Floats, tolerance: float) -> Operator:
    """A function that multiplies each row by the inverse of V."""
    if kinship.matrix is not None:
        return Cholesky(kinship.matrix, np.sqrt(ratio) * scales, kinship.counts.workers).solve
    if kinship.solver is Solver.SNPS:
        return _among_snps(kinship, np.sqrt(ratio * kinship.scale) * scales, tolerance)
    return lambda rows: conjugate_gradients(
        lambda x: x + ratio * scales * kinship.times(scales * x), rows, np.copy, tolerance
    )


class GeneralisedLeastSquares:
    """Regression on the rows of `basis`, where `inverse` multiplies by the inverse of V."""

    def __init__(self, inverse: Operator, basis: Floats):
        self._inverse = inverse
        self._solved_basis = inverse(basis)
        self._fitter = np.linalg.solve(self._solved_basis @ basis.T, self._solved_basis)

    def regress(self, rows: Floats) -> tuple[Floats, Floats]:
        """Each row's coefficients, and the row times P."""
        coefficients = rows @ self._fitter.T
        return coefficients, self._inverse(rows) - coefficients @ self._solved_basis


def projection(kinship: Kinship, ratio: float, scales: Floats, basis: Floats) -> Operator:
    """Multiplies by P those rows that are orthogonal to the orthonormal rows `basis`."""
    if kinship.solver is not Solver.ITERATIVE:
        regression = GeneralisedLeastSquares(inverse_of(kinship, ratio, scales, TOLERANCE), basis)
        return lambda rows: regression.regress(rows)[1]

    # Projecting at each step needs no solve for the fixed effects, and deflates the PCs.
    def system(rows: Floats) -> Floats:
        spread = ratio * scales * kinship.times(scales * rows, ROUGH)
        return rows + spread - (spread @ basis.T) @ basis

    return lambda rows: conjugate_gradients(system, rows, np.copy, TOLERANCE)


def _among_snps(kinship: Kinship, scales: Floats, tolerance: float) -> Operator:
    """By Woodbury's identity, (I + B'B)^-1 = I - B'(I + BB')^-1 B."""
    counts = kinship.counts
    if kinship.dense is not None:
        factor = kinship.dense * scales
        among = Cholesky(factor @ factor.T, np.ones(len(factor)), counts.workers)
        return lambda rows: rows - among.solve(rows @ factor.T) @ factor
    used = min(kinship.samples, GRAM_SAMPLES)
    stretch = np.sqrt(np.sum(scales**2) / np.sum(scales[:used] ** 2))
    gram = counts.snp_gram(stretch * scales, -(-used // WORD_BITS))
    inverse = Cholesky(gram, np.ones(len(gram)), counts.workers).solve

    def system(weights: Floats) -> Floats:
        return weights + counts.dot(counts.combine(weights) * scales**2)

    def solve(rows: Floats) -> Floats:
        sums = counts.dot(rows * scales)
        if used == kinship.samples:
            return rows - scales * counts.combine(inverse(sums))
        weights = conjugate_gradients(system, sums, inverse, tolerance / 100)
        return rows - scales * counts.combine(weights)

    return solve


def conjugate_gradients(
    system: Operator, targets: Floats, precondition: Operator, tolerance: float
) -> Floats:
    """Solve for all rows at once, as one pass over the genotypes serves them all."""
    solution = np.zeros_like(targets)
    residual = targets.copy()
    direction = precondition(residual)
    size = np.vecdot(residual, direction)
    enough = tolerance**2 * size
    for _ in range(MOST_ITERATIONS):
        going = size > enough
        if not going.any():
            return solution
        image = system(direction)
        step = np.divide(size, np.vecdot(direction, image), out=np.zeros_like(size), where=going)
        solution += step[:, None] * direction
        residual -= step[:, None] * image
        conditioned = precondition(residual)
        earlier = size
        size = np.vecdot(residual, conditioned)
        carried = np.divide(size, earlier, out=np.zeros_like(size), where=going)
        direction = conditioned + carried[:, None] * direction
    raise ConvergenceError("the mixed model's equations do not converge. Pass --no-mixed.")
