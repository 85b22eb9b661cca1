"""Solves with V = I + ratio D K D, where the diagonal D scales each sample."""

from collections.abc import Callable

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import ConvergenceError
from whinter_cli.packed.bits import WORD_BITS
from whinter_cli.polygenic.kinship import Kinship

#: With many samples and at most this many SNPs, the system is solved among the SNPs.
DENSE_SNPS = 6000
#: The samples behind that system's matrix. With more, it serves as a preconditioner.
GRAM_SAMPLES = 1 << 16
MOST_ITERATIONS = 2000

Operator = Callable[[Floats], Floats]


def inverse_of(kinship: Kinship, ratio: float, scales: Floats, tolerance: float) -> Operator:
    """A function that multiplies each row by the inverse of V."""
    if kinship.matrix is not None:
        inverse = _invert_shifted(kinship.matrix * (ratio * scales) * scales[:, None])
        return lambda rows: rows @ inverse
    if len(kinship.counts) <= DENSE_SNPS:
        return _among_snps(kinship, np.sqrt(ratio * kinship.scale) * scales, tolerance)
    return lambda rows: conjugate_gradients(
        lambda x: x + ratio * scales * kinship.times(scales * x), rows, np.copy, tolerance
    )


def _among_snps(kinship: Kinship, scales: Floats, tolerance: float) -> Operator:
    """By Woodbury's identity, (I + B'B)^-1 = I - B'(I + BB')^-1 B."""
    counts, used = kinship.counts, min(kinship.samples, GRAM_SAMPLES)
    stretch = np.sqrt(np.sum(scales**2) / np.sum(scales[:used] ** 2))
    inverse = _invert_shifted(counts.snp_gram(stretch * scales, -(-used // WORD_BITS)))

    def system(weights: Floats) -> Floats:
        return weights + counts.dot(counts.combine(weights) * scales**2)

    def solve(rows: Floats) -> Floats:
        sums = counts.dot(rows * scales)
        if used == kinship.samples:
            return rows - scales * counts.combine(sums @ inverse)
        weights = conjugate_gradients(system, sums, lambda x: x @ inverse, tolerance / 100)
        return rows - scales * counts.combine(weights)

    return solve


def _invert_shifted(matrix: Floats) -> Floats:
    """(I + matrix)^-1, in the memory of `matrix`."""
    from scipy.linalg import lapack

    matrix[np.diag_indices(len(matrix))] += 1
    factor, _ = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    upper = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    for row in range(1, len(upper)):
        upper[row, :row] = upper[:row, row]
    return upper


def conjugate_gradients(
    system: Operator, targets: Floats, precondition: Operator, tolerance: float
) -> Floats:
    """Solve for all rows at once, as one pass over the genotypes serves them all."""

    def inner(first: Floats, second: Floats) -> Floats:
        return np.einsum("ij,ij->i", first, second)

    solution, residual = np.zeros_like(targets), targets.copy()
    direction = precondition(residual)
    size = inner(residual, direction)
    enough = tolerance**2 * size
    for _ in range(MOST_ITERATIONS):
        if not (going := size > enough).any():
            return solution
        image = system(direction)
        step = np.divide(size, inner(direction, image), out=np.zeros_like(size), where=going)
        solution += step[:, None] * direction
        residual -= step[:, None] * image
        conditioned, earlier = precondition(residual), size
        size = inner(residual, conditioned)
        carried = np.divide(size, earlier, out=np.zeros_like(size), where=going)
        direction = conditioned + carried[:, None] * direction
    raise ConvergenceError("the mixed model's equations do not converge. Pass --no-mixed.")
