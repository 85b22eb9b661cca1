"""The kinship's eigenvectors. A large cohort gets the leading ones, and two moments of the rest."""

from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.genetics.standardised import ROUGH
from whinter_cli.lmm.costs import LONGEST_SIDE
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.runtime.workers import spans

#: Cost limits: the cells of the eigenvectors, their number if they are not all, and the passes that
#: find those.
MOST_CELLS = 1 << 27
LEADING = 1000
PASSES = 2
PROBES = 8
#: An eigenvalue below this share of the largest is rounding.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Spectrum:
    kinship: Kinship
    #: From the largest, with a row for each.
    values: Floats
    vectors: np.ndarray
    diagonal: Floats
    #: The sum of the other eigenvalues' squares.
    other_squares: float = 0.0

    @classmethod
    def of(cls, kinship: Kinship) -> "Spectrum":
        if kinship.matrix is not None:
            values, vectors = eigen(kinship.matrix)
            kept = np.flatnonzero(values > ROUNDING * values[-1])[::-1]
            diagonal = kinship.matrix.diagonal().astype(np.float64) + 1e-12
            return cls(kinship, values[kept].astype(np.float64), vectors.T[kept], diagonal)
        counts = kinship.counts
        random = np.random.default_rng(0)
        words = slice(0, counts.genotypes.bits.shape[2])
        single = np.dtype(np.float32)
        most = MOST_CELLS // kinship.samples
        if len(counts) <= min(most, LONGEST_SIDE):
            rows = counts.tile(slice(None), words, single)
        else:
            rows = random.standard_normal((min(most, LEADING), kinship.samples), np.float32)
            for _ in range(PASSES):
                rows = counts.combine(_principal(counts.dot(rows, ROUGH))[1], ROUGH)
        values, vectors = _principal(rows)
        tiles = (counts.tile(part, words, single) for part in spans(len(counts), most // 16 + 1))
        diagonal = kinship.scale * np.sum([np.sum(tile**2, axis=0) for tile in tiles], 0, float)
        probes = random.standard_normal((PROBES, kinship.samples), np.float32)
        images = kinship.times(probes - probes @ vectors.T @ vectors)
        squares = float(np.sum((images - images @ vectors.T @ vectors) ** 2)) / PROBES
        return cls(kinship, kinship.scale * values, vectors, diagonal + 1e-12, squares)

    def leading(self, count: int) -> "Spectrum":
        squares = self.other_squares + float(np.sum(self.values[count:] ** 2))
        kept = {"values": self.values[:count], "vectors": self.vectors[:count]}
        return replace(self, **kept, other_squares=squares)  # type: ignore[arg-type]

    def loadings(self) -> np.ndarray:
        """The same axes as orthonormal rows over the SNPs."""
        loadings = self.kinship.counts.dot(self.vectors)
        return loadings / np.linalg.norm(loadings, axis=1, keepdims=True)

    def _rest(self) -> tuple[float, float]:
        """The share of the variance that the other eigenvalues have, and a typical one's size."""
        total = max(self.diagonal.sum() - self.values.sum(), 1e-9)
        if total < 1e-4 * self.diagonal.sum():
            return 0.0, 0.0
        return total / len(self.diagonal), self.other_squares / total

    def left(self, precisions: Floats) -> Floats:
        """(sample, precision): the diagonal of (K^-1 + precision I)^-1."""
        left = self.values[:, None] / (1 + self.values[:, None] * precisions)
        parts = np.column_stack([self.values, left]).astype(np.float32)
        blocks = spans(len(self.diagonal), 4096)
        sums = np.vstack([self.vectors[:, block].T ** 2 @ parts for block in blocks])
        others = np.maximum(self.diagonal - sums[:, 0], 1e-12)
        return sums[:, 1:] + others[:, None] / (1 + self._rest()[1] * precisions)

    def reliability_of_rest(self, precisions: Floats) -> Floats:
        """In a new sample. The other axes are taken as so many independent segments, for which
        Daetwyler et al. (2008) give r = e / (e + 1 + v (1 - r)). Here v is their variance times the
        precision, and e is that times the samples for each segment."""
        variance, typical = self._rest()
        v = variance * precisions
        e = max(typical - variance, 0.0) * precisions
        return 2 * e / (e + 1 + v + np.sqrt((e + 1 + v) ** 2 - 4 * v * e))


def _principal(rows: np.ndarray) -> tuple[Floats, np.ndarray]:
    """Their squared singular values from the largest, and the orthonormal rows of those."""
    values, mixing = eigen(rows @ rows.T)
    kept = np.flatnonzero(values > ROUNDING * values[-1])[::-1]
    return values[kept].astype(np.float64), (mixing[:, kept] / np.sqrt(values[kept])).T @ rows


def eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In single precision, which numpy's own would double."""
    from scipy.linalg import eigh

    return eigh(matrix.astype(np.float32).T, overwrite_a=True, check_finite=False, driver="evd")
