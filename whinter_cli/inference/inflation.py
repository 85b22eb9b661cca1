"""How much more the scores of all pairs vary than the background expects.

Relatives share the products of their SNPs too, so whatever else they share raises every pair's
score a little. Summed over all pairs, the squared scores are a quadratic form in the kinship's
elementwise square, which needs no scan. Where the kinship is no matrix, a sample of pairs serves.
"""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.inference.background import Background, Solved

PROBES = 64
#: Pairs are not inflated alike, and those that reach a threshold are the most inflated. They are
#: taken to have this many times the mean excess.
IN_THE_TAIL = 2.5
#: The sample is all pairs between two sets of so many SNPs. A larger chi-square is cut, as it may
#: be a true interaction's.
SAMPLED_SNPS, LARGEST_SQUARE = 256, 16.0
SAMPLES_AT_ONCE = 8192


class Inflation:
    def __init__(self, squared_kinship: np.ndarray, model: Background):
        self._matrix, self._scales = squared_kinship, model.scales
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(model.y)))
        probes = model.solve(signs / model.scales)
        spread, total = self._times(probes.images), np.sum(probes.columns**2)
        #: The form's mean for a residual of unit length, and its relative standard error.
        self._expected = np.sum(probes.columns * spread) / total
        returned = model.solve(self._times(probes.columns) / model.scales).images
        excess = np.sum(spread * returned) / total / self._expected**2 - 1
        self._error = np.sqrt(2 * max(excess, 0) / model.freedom)

    def of(self, residual: Solved) -> float:
        """For a pair in the tail. The mean counts only by what exceeds its standard error."""
        form = residual.images @ self._times(residual.images) / (float(residual.lengths()) or 1.0)
        return 1 + IN_THE_TAIL * max(float(form / self._expected - 1 - self._error), 0.0)

    def _times(self, rows: Floats) -> Floats:
        return self._scales * ((self._scales * rows).astype(np.float32) @ self._matrix)


class SampledInflation:
    """From pairs between the genome's two halves. It is measured once, whatever pairs pass."""

    def __init__(self, genotypes: Genotypes, model: Background):
        count = min(2 * SAMPLED_SNPS, len(genotypes))
        snps = np.linspace(0, len(genotypes) - 1, count).astype(np.int64)
        calls, half = genotypes[snps].calls(), count // 2
        called = np.maximum((calls >= 0).sum(axis=1), 1)
        means = (calls.clip(min=0).sum(axis=1) / called).astype(np.float32)
        theta, weights = model.theta.astype(np.float32), (model.scales**2).astype(np.float32)
        scores, sizes = np.zeros((2, half, count - half))
        for start in range(0, len(theta), SAMPLES_AT_ONCE):
            own = slice(start, start + SAMPLES_AT_ONCE)
            centred = (calls[:, own] - means[:, None]) * (calls[:, own] >= 0)
            scores += (centred[:half] * theta[own]) @ centred[half:].T
            sizes += (centred[:half] ** 2 * weights[own]) @ (centred[half:] ** 2).T
        squares = scores[sizes > 0] ** 2 / (model.variance * model.gain * sizes[sizes > 0])
        self._excess = 0.0
        if len(squares):
            error = np.sqrt(2 / len(squares))
            self._excess = np.minimum(squares, LARGEST_SQUARE).mean() - 1 - error

    def of(self, residual: Solved) -> float:
        return 1 + IN_THE_TAIL * max(float(self._excess), 0.0)
