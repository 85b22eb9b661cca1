"""GBLUP for several traits at once, of which a sample may have any.

    Var(y) = G x K + R x I

G and R are the traits' genetic and residual covariances. Arrays are (trait, sample), with zeros
where a value is missing. Solves are by conjugate gradients, so no matrix over the values is formed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.solvers import conjugate_gradients

TOLERANCE = 1e-4


class Covariances(NamedTuple):
    genetic: Floats
    residual: Floats


@dataclass(frozen=True)
class Traits:
    """Each value is scaled by the root of its weight."""

    kinship: Kinship
    #: Those roots, which are 0 where a value is missing.
    scales: Floats
    #: (trait, column, sample): each one's scaled fixed effects as orthonormal rows, and zeros.
    bases: Floats

    def only(self, trait: int) -> "Traits":
        return Traits(self.kinship, self.scales[[trait]], self.bases[[trait]])

    def less_fixed(self, values: Floats) -> Floats:
        by_trait = np.moveaxis(values, -2, 0)
        rows = by_trait.reshape(len(self.bases), -1, values.shape[-1])
        fitted = rows @ self.bases.mT @ self.bases
        return (self.scales > 0) * values - np.moveaxis(fitted.reshape(by_trait.shape), 0, -2)

    def times_kinship(self, values: Floats) -> Floats:
        kinship = self.kinship
        rows = values.reshape(-1, kinship.samples).astype(np.float32)
        if kinship.matrix is None:
            return kinship.times(rows).reshape(values.shape).astype(np.float64)
        matrix = kinship.matrix
        result = np.empty(rows.shape)

        def fill(part: slice) -> None:
            result[:, part] = rows @ matrix[part].T

        kinship.counts.workers.each(fill, len(matrix), 1024)
        return result.reshape(values.shape)

    def inverses(self, covariance: Floats) -> np.ndarray:
        """(sample, trait, trait): its inverse among the traits that each sample has."""
        patterns, places = self._patterns
        both = patterns[:, :, None] & patterns[:, None]
        inverses = np.empty(both.shape, np.float32)

        def invert(part: slice) -> None:
            filled = np.where(both[part], covariance, np.eye(len(covariance)))
            inverses[part] = both[part] * np.linalg.inv(filled)

        self.kinship.counts.workers.each(invert, len(both), 256)
        return inverses[places]

    @cached_property
    def _patterns(self) -> tuple[Flags, Ints]:
        return np.unique(self.scales.T > 0, axis=0, return_inverse=True)

    def solve(
        self,
        covariances: Covariances,
        y: Floats,
        start: Floats | None = None,
        tolerance: float = TOLERANCE,
    ) -> Floats:
        """P y, for (data set, trait, sample)."""
        genetic, residual = covariances
        inverses = self.inverses(genetic + residual)

        def system(rows: Floats) -> Floats:
            values = rows.reshape(y.shape)
            shared = self.scales * (genetic @ self.times_kinship(self.scales * values))
            return self.less_fixed(shared + residual @ values).reshape(rows.shape)

        def precondition(rows: Floats) -> Floats:
            by_sample = rows.reshape(y.shape).T.astype(np.float32, order="C")
            return self.less_fixed((inverses @ by_sample).T).reshape(rows.shape)

        targets = self.less_fixed(y).reshape(len(y), -1)
        if start is not None:
            targets -= system(start.reshape(targets.shape))
        step = conjugate_gradients(system, targets, precondition, tolerance).reshape(y.shape)
        return step if start is None else start + step


def power(matrix: Floats, exponent: float) -> Floats:
    """Of a covariance."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values.max()) ** exponent) @ vectors.T
