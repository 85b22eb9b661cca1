"""Chooses how to solve with V = I + ratio K. This is the one place where a study's size does so.

Costs are in single-precision multiply-adds, for n samples and p SNPs:

    SAMPLES     form K and invert V             n^2 p / 2 + n^3 + solves n^2
    SNPS        Woodbury's identity             p^2 n + p^3 + solves (p^2 + 8 n p)
    ITERATIVE   conjugate gradients             solves x ITERATIONS x 2 n p
"""

from enum import Enum, auto

#: About how many vectors the tests solve for, and a lasso path at its far tighter tolerance.
SOLVES_OF_TESTS = 40
SOLVES_OF_PATH = 2000
#: The usual number of conjugate gradients for one solve of the tests.
ITERATIONS = 30
#: What starting a pass over the genotypes costs, however few they are.
PASS_OVERHEAD = 5e6
#: Genotypes with no more cells than this are decoded once, and a pass over them has no overhead.
DENSE_CELLS = 1 << 20
#: No matrix has a longer side than this, at which it takes 290 MB.
LONGEST_SIDE = 6000
#: Up to this many samples, K's whole spectrum costs less than Lanczos quadrature.
DECOMPOSED_SAMPLES = 800
#: Newton's method refits a model for each of its terms while that costs no more than this.
REFITTING_WORK = 1e9


class Solver(Enum):
    SAMPLES = auto()
    SNPS = auto()
    ITERATIVE = auto()


def cheapest_solver(samples: int, snps: int, solves: int) -> Solver:
    is_dense = samples > DECOMPOSED_SAMPLES and samples * snps <= DENSE_CELLS
    two_passes = 2 * (samples * snps + PASS_OVERHEAD * (not is_dense))
    costs = {Solver.ITERATIVE: solves * ITERATIONS * two_passes}
    if samples <= LONGEST_SIDE:
        costs[Solver.SAMPLES] = samples**2 * (snps / 2 + samples + solves)
    if snps <= LONGEST_SIDE:
        costs[Solver.SNPS] = snps**2 * (samples + snps + solves) + 4 * solves * two_passes
    return min(costs, key=costs.__getitem__)


def matrix_side(samples: int, snps: int, solves: int) -> int:
    """That of the matrices which the cheapest solver holds."""
    sides = {Solver.SAMPLES: samples, Solver.SNPS: snps, Solver.ITERATIVE: 0}
    return sides[cheapest_solver(samples, snps, solves)]


def random_probes(samples: int) -> int:
    """For a trace. They add 1 / probes to an estimate's variance, which many samples make small.
    With the trait itself they fill whole passes over the genotypes, of five vectors each."""
    return 5 * min(max(round(10_000 / samples), 1), 6) - 1


def can_refit_each(samples: int, columns: int, terms: int) -> bool:
    return samples * columns**2 * terms <= REFITTING_WORK
