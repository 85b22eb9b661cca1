"""GBLUP's reliability: the expected r^2 of a sample's predicted genetic value with its true one.

    reliability = k' A k / (g K_ii)

Here k is the sample's kinship with the training samples, g is the trait's genetic variance, and A
is the covariance of the vector that K turns into predictions. A comes from P, exactly, for as many
values as a matrix may have sides.

Beyond that, all samples are first given one precision Q, under which K's eigenvectors are
independent. A sample's own precision then takes the place of its Q. Q is chosen so that this
changes nothing on average, which is the coherent potential approximation (Soven 1967).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.lmm.costs import LONGEST_SIDE
from whinter_cli.lmm.design import orthonormal
from whinter_cli.lmm.multi_trait import Covariances, Traits, power
from whinter_cli.lmm.spectrum import Spectrum, eigen
from whinter_cli.runtime.workers import spans

ROUNDS = 6
#: Cost limit: the loadings that all of a fit's models store.
STORED_LOADINGS = 1 << 26


@dataclass(frozen=True)
class Reliability:
    """What a model stores. A sample's reliability is the mean of the `shares`, weighted by the
    squares of its standardised counts along the loadings. What is left of those gets the `rest`."""

    #: Orthonormal rows over the SNPs.
    loadings: np.ndarray
    shares: Floats
    rest: float

    def of(self, along: Floats, squares: Floats) -> Floats:
        """From (loading, sample) products, and each sample's sum of squares."""
        explained = (self.shares - self.rest) @ along**2 / np.maximum(squares, 1e-300)
        return np.clip(self.rest * (squares > 0) + explained, 0, 1)


class Reliabilities:
    def __init__(self, traits: Traits, covariances: Covariances):
        self._traits = traits
        self._covariances = covariances
        self._kinship = traits.kinship
        values = np.count_nonzero(traits.scales)
        self._is_exact = values <= LONGEST_SIDE and self._kinship.matrix is not None

    def of_training(self, trait: int) -> Floats:
        if not self._is_exact:
            return self._approximate[trait]
        matrix = self._kinship.matrix
        assert matrix is not None
        explained = np.vecdot(matrix @ self._covariance(trait), matrix)
        return np.clip(explained / np.maximum(matrix.diagonal(), 1e-12), 0, 1).astype(np.float64)

    def for_new_samples(self, trait: int) -> Reliability:
        room = STORED_LOADINGS // len(self._traits.scales) // len(self._kinship.counts)
        spectrum = self._spectrum.leading(max(room, 1))
        axes, precisions = self._balanced
        weights = axes[trait] ** 2 / self._covariances.genetic[trait, trait]
        gains = spectrum.values[:, None] * precisions
        shares = gains / (1 + gains) @ weights
        loadings = spectrum.loadings()
        if self._is_exact:
            rows = spectrum.vectors * np.sqrt(spectrum.values[:, None], dtype=np.float32)
            shares, mixing = eigen(rows @ self._covariance(trait) @ rows.T)
            loadings = mixing.T @ loadings
        rest = float(spectrum.reliability_of_rest(precisions) @ weights)
        return Reliability(loadings.astype(np.float16), shares.astype(np.float64), rest)

    def _covariance(self, trait: int) -> np.ndarray:
        """A, over the trait's genetic variance."""
        from scipy import sparse

        of_trait, of_sample = np.nonzero(self._traits.scales)
        genetic = self._covariances.genetic[trait]
        factors = genetic[of_trait] / np.sqrt(genetic[trait])
        factors *= self._traits.scales[of_trait, of_sample]
        places = of_sample, np.arange(len(factors))
        shape = self._kinship.samples, len(factors)
        totals = sparse.csr_array((factors.astype(np.float32), places), shape)
        return totals @ (totals @ self._projection).T

    @cached_property
    def _projection(self) -> np.ndarray:
        """P, among the values that there are."""
        from scipy.linalg import inv

        traits = self._traits
        assert self._kinship.matrix is not None
        of_trait, of_sample = np.nonzero(traits.scales)
        scales = traits.scales[of_trait, of_sample].astype(np.float32)
        genetic, residual = (each.astype(np.float32) for each in self._covariances)
        whole = self._kinship.matrix[np.ix_(of_sample, of_sample)].astype(np.float32)
        whole *= scales * genetic[:, of_trait][of_trait]
        whole *= scales[:, None]
        one, other = np.nonzero(of_sample == of_sample[:, None])
        whole[one, other] += residual[of_trait[one], of_trait[other]]
        inverse = inv(whole.T, overwrite_a=True, check_finite=False)
        is_own = of_trait == np.arange(len(traits.scales))[:, None, None]
        fixed = is_own * traits.bases[of_trait, :, of_sample].T
        fixed = orthonormal(fixed.reshape(-1, len(scales)))
        solved = fixed.astype(np.float32) @ inverse
        inverse -= solved.T @ np.linalg.solve(solved @ fixed.T, solved).astype(np.float32)
        return inverse

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum.of(self._kinship)

    @cached_property
    def _precisions(self) -> np.ndarray:
        """(sample, trait, trait), of each sample's own values."""
        scales = self._traits.scales.T.astype(np.float32)
        inverses = self._traits.inverses(self._covariances.residual)
        return inverses * scales[:, None] * scales[..., None]

    @cached_property
    def _balanced(self) -> tuple[Floats, Floats]:
        """Columns T with T T' = G that make T'Q T diagonal, and that diagonal."""
        root = power(self._covariances.genetic, 0.5)
        shared = root @ self._precisions.mean(axis=0, dtype=np.float64) @ root
        for _ in range(ROUNDS):
            precisions, rotation = np.linalg.eigh(shared)
            axes = root @ rotation
            others = np.diag(1 / self._spectrum.left(precisions).mean(axis=0) - precisions)
            parts = (self._precisions[part] for part in spans(self._kinship.samples, 1024))
            total = sum(np.linalg.inv(others + axes.T @ own @ axes).sum(axis=0) for own in parts)
            shared = rotation @ (np.linalg.inv(total / self._kinship.samples) - others) @ rotation.T
        precisions, rotation = np.linalg.eigh(shared)
        return root @ rotation, precisions

    @cached_property
    def _approximate(self) -> Floats:
        axes, precisions = self._balanced
        others = 1 / self._spectrum.left(precisions) - precisions
        left = np.empty(others.shape)
        for part in spans(len(left), 1024):
            whole = axes.T @ self._precisions[part] @ axes + others[part, None] * np.eye(len(axes))
            left[part] = np.sum(axes.T * np.linalg.solve(whole, axes.T), axis=1)
        variances = np.outer(self._spectrum.diagonal, self._covariances.genetic.diagonal())
        return np.clip(1 - left / variances, 0, 1).T
