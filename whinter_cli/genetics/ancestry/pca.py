"""Principal components of standardised allele counts, computed block by block."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Calls, Flags, Floats, Ints, Singles
from whinter_cli.genetics.genotypes import Genotypes, KeptSnps
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.runtime.progress import Progress, silent
from whinter_cli.runtime.workers import Workers, spans

EXACT_SAMPLES = 2500
KRYLOV_PASSES = 10
EXTRA_VECTORS = 10
STAGE = "Computing PCs"
# Samples at a time, so that the double-precision copies of the basis stay in the cache.
_COLUMNS = 2048


@dataclass(frozen=True)
class Axes:
    """A sample's PCs are its standardised counts times `loadings`, over `singular_values`."""

    #: Places among the kept SNPs.
    snps: Ints
    loadings: Singles
    singular_values: Floats

    @classmethod
    def none(cls) -> "Axes":
        return cls(np.zeros(0, np.int64), np.zeros((0, 0), np.float32), np.zeros(0))

    def __len__(self) -> int:
        return len(self.singular_values)


def standardise(calls: Calls, frequency: Floats, dtype: type[np.floating]) -> np.ndarray:
    values = calls.astype(dtype)
    values -= (2 * frequency[:, None]).astype(dtype)
    values *= ((2 * frequency * (1 - frequency))[:, None] ** -0.5).astype(dtype)
    values[calls < 0] = 0
    return values


def is_exact(samples: int) -> bool:
    return samples <= EXACT_SAMPLES


def principal_components(
    genotypes: Genotypes, snps: KeptSnps, count: int, workers: Workers, progress: Progress = silent
) -> tuple[Axes, Floats]:
    """The axes and the samples' PCs, each of length 1. Fewer than `count` if the rank is lower."""
    counts = Standardised(genotypes, snps.frequency, workers)
    return components_of(counts, snps.variants.is_autosomal(), count, progress)


def components_of(
    counts: Standardised, is_autosomal: Flags, count: int, progress: Progress = silent
) -> tuple[Axes, Floats]:
    if not count:
        return Axes.none(), np.zeros((counts.samples, 0))
    used = np.flatnonzero(is_autosomal | ~is_autosomal.any())
    counts = counts.of_snps(used)
    progress(STAGE, 0.0)
    if is_exact(counts.samples):
        values, vectors = np.linalg.eigh(counts.sample_gram(np.dtype(np.float32), keep=True))
    else:
        *_, (values, vectors) = krylov(counts, count, [KRYLOV_PASSES], progress)
    count = min(count, int(np.sum(values > 1e-5 * values[-1])))
    singular_values = np.sqrt(values[::-1][:count])
    vectors = vectors[:, ::-1][:, :count]
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])
    # The PCs are recomputed from the loadings, just as they will be for a new sample.
    loadings = counts.dot((vectors / singular_values).T.astype(np.float32))
    scores = counts.combine(loadings).T / singular_values
    progress(STAGE, 1.0)
    return Axes(used, np.ascontiguousarray(loadings.T), singular_values), scores


def krylov(
    counts: Standardised,
    count: int,
    stops: list[int],
    progress: Progress = silent,
    extra: int = EXTRA_VECTORS,
    digits: int | None = None,
) -> Iterator[tuple[Floats, Floats]]:
    """Ascending Ritz values and leading vectors from a randomly started block Krylov space, after
    each number of passes in `stops`."""
    samples = counts.samples
    workers = counts.workers
    width = min(count + extra, samples)
    rounds = min(stops[-1], samples // width)
    basis = np.empty((width * rounds, samples), np.float32)
    images = np.empty((width * rounds, len(counts)), np.float32)
    # A fixed start, so that a prepared dataset serves fits with any seed.
    block = np.random.default_rng(0).standard_normal((samples, width)).T.copy()
    for done, current in enumerate(spans(len(basis), width), 1):
        if current.start:
            block[:] = counts.combine(images[current.start - width : current.start], digits)
        # All but rounding error of what is to be removed lies along the last two blocks.
        for first, target in ((max(current.start - 2 * width, 0), block), (0, basis[current])):
            _orthonormalise(basis[first : current.start], block, target, workers)
        images[current] = counts.dot(basis[current], digits)
        progress(STAGE, current.stop / (len(basis) + width))
        if done in stops or done == rounds:
            yield _ritz(basis[: current.stop], images[: current.stop], count, workers)


def _ritz(basis: Singles, images: Singles, count: int, workers: Workers) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(_products(images, images, workers))
    leading = vectors[:, -count:].T
    parts = workers.map(lambda part: leading @ basis[:, part], spans(basis.shape[1], _COLUMNS))
    return values, np.hstack(list(parts)).T


def _products(first: np.ndarray, second: np.ndarray, workers: Workers) -> Floats:
    """first @ second.T, in double precision."""

    def product(part: slice) -> Floats:
        return first[:, part].astype(np.float64, copy=False) @ second[:, part].astype(np.float64).T

    parts = workers.map(product, spans(first.shape[1], _COLUMNS))
    return sum(parts, np.zeros((len(first), len(second))))


def _orthonormalise(known: Singles, block: Floats, target: np.ndarray, workers: Workers) -> None:
    """Give `target` orthonormal rows that span what `block` adds to `known`, or zeros for any that
    it lacks. `block` is overwritten."""
    along = _products(block, known, workers)

    def subtract(part: slice) -> Floats:
        rest = block[:, part]
        rest -= along @ known[:, part].astype(np.float64)
        return rest @ rest.T

    squares = workers.map(subtract, spans(block.shape[1], _COLUMNS))
    values, vectors = np.linalg.eigh(sum(squares, np.zeros((len(block),) * 2)))
    least = 1e-12 * max(values[-1], np.sum(along**2), 1e-300)
    turn = (vectors / np.sqrt(np.where(values > least, values, np.inf))).T
    workers.each(
        lambda part: np.copyto(target[:, part], turn @ block[:, part]), block.shape[1], _COLUMNS
    )
