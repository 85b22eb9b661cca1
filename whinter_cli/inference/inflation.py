"""How much more the scores of all pairs vary than the background expects.

Relatives share the products of their SNPs too, so whatever else they share raises every pair's
score a little. Summed over all pairs, the squared scores are a quadratic form in the kinship's
elementwise square, which needs no scan.
"""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.inference.background import Background, Solved

PROBES = 64
#: Pairs are not inflated alike, and those that reach a threshold are the most inflated. They are
#: taken to have this many times the mean excess.
IN_THE_TAIL = 2.5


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
