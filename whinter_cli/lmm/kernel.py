"""A Gaussian kernel on the genotypes, which stands for interactions of every order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.errors import InputError
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.standardised import GRAM_DEPTH, Standardised
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.lmm.reml import Reml
from whinter_cli.packed.bits import WORD_BITS
from whinter_cli.runtime.workers import spans

#: What the likelihood chooses among. Below these bandwidths the kernel is the additive kinship
#: again, and above them it is noise.
WEIGHTS = (0.0, 0.25, 0.5, 0.75, 0.9)
BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)
#: The kernel is a matrix over the samples, of 200 MB at this size.
MOST_SAMPLES = 5000
#: New samples are scored this many words at a time.
BLOCK_WORDS = 16


def require_kernel_size(samples: int, where: str = "") -> None:
    if samples > MOST_SAMPLES:
        raise InputError(
            f"{where}--kernel takes at most {MOST_SAMPLES:,} samples, and there are {samples:,}."
            " Pass --mixed in its place, or choose fewer with --keep."
        )


@dataclass(frozen=True)
class KernelPart:
    """A model's sum of weights x exp(-bandwidth x distance) over its training samples."""

    genotypes: Genotypes
    bandwidth: float
    #: What brings squared distances between standardised counts to a mean of 1.
    scale: float
    #: (step, training sample).
    weights: Floats

    def scores(self, new: Standardised, steps: np.ndarray) -> Floats:
        """(step, new sample). `new` has the training SNPs and their allele frequencies."""
        training = Standardised(self.genotypes, new.frequency, new.workers)
        everyone = slice(0, self.genotypes.bits.shape[2])
        dtype = np.dtype(np.float64)

        def block(words: slice) -> Floats:
            count = min(words.stop * WORD_BITS, new.samples) - words.start * WORD_BITS
            distances = np.zeros((training.samples, count))
            for snps in spans(len(new), GRAM_DEPTH):
                known = training.tile(snps, everyone, dtype)
                unseen = new.tile(snps, words, dtype)
                distances += np.sum(known**2, axis=0)[:, None] + np.sum(unseen**2, axis=0)
                distances -= 2 * (known.T @ unseen)
            return self.weights[steps] @ np.exp(-self.bandwidth * self.scale * distances)

        blocks = spans(new.genotypes.bits.shape[2], BLOCK_WORDS)
        return np.hstack(list(new.workers.map(block, blocks)))


@dataclass(frozen=True)
class Kernel:
    """The covariance (1 - weight) K + weight G. By default it is the kinship K alone.

    G is exp(-bandwidth d), for a squared distance d whose mean is 1. It is scaled so that two
    typical samples differ by as much under G as under K.
    """

    weight: float = 0.0
    bandwidth: float = 1.0

    @property
    def _height(self) -> float:
        return self.weight / (1 - np.exp(-self.bandwidth))

    def covariance(self, kinship: Kinship) -> Kinship:
        if not self.weight:
            return kinship
        return kinship.with_matrix(self._rows(kinship, slice(None)))

    def between(self, kinship: Kinship, held: Flags, vectors: Floats) -> Floats:
        """The covariance [held, ~held] times each row."""
        if not self.weight:
            return kinship.between(held, vectors)
        return vectors @ self._rows(kinship, held)[:, ~held].T

    def split(self, kinship: Kinship, vectors: Floats) -> tuple[Floats, KernelPart | None]:
        """The covariance times each row, in any sample: weights for the SNPs, and the rest."""
        additive = kinship.snp_weights((1 - self.weight) * vectors)
        if not self.weight:
            return additive, None
        genotypes = kinship.counts.genotypes
        weights = self._height * vectors
        return additive, KernelPart(genotypes, self.bandwidth, kinship.scale / 2, weights)

    def _rows(self, kinship: Kinship, rows: Flags | slice) -> Floats:
        assert kinship.matrix is not None
        additive = kinship.matrix[rows]
        halves = kinship.matrix.diagonal() / 2
        result = additive - halves
        result -= halves[rows, None]
        result *= self.bandwidth
        np.exp(result, out=result)
        result *= self._height
        result += (1 - self.weight) * additive
        return result


def likeliest_kernel(
    kinship: Kinship, null: NullModel, bandwidth: float | None = None
) -> tuple[Kernel, float]:
    """With its share of the variance, by restricted likelihood."""
    assert kinship.matrix is not None
    singles = kinship.with_matrix(kinship.matrix.astype(np.float32))

    @cache
    def fit(kernel: Kernel) -> Reml:
        return null.reml(kernel.covariance(singles))

    width = bandwidth or _descend(BANDWIDTHS, lambda each: fit(Kernel(WEIGHTS[-2], each)).deviance)
    weight = _descend(WEIGHTS, lambda each: fit(Kernel(each, width)).deviance)
    h2 = fit(Kernel(weight, width)).h2
    return Kernel(weight if h2 else 0.0, width), h2


def _descend(values: tuple[float, ...], deviance: Callable[[float], float]) -> float:
    """The value at which the deviance stops falling, from the last but one."""
    at = len(values) - 2
    for step in (-1, 1):
        while 0 <= at + step < len(values) and deviance(values[at + step]) < deviance(values[at]):
            at += step
        if at != len(values) - 2:
            break
    return values[at]
