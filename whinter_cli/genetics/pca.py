"""Principal components of standardised allele counts, computed block by block."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from whinter_cli.arrays import Calls, Floats, Ints, Singles
from whinter_cli.genetics.genotypes import Genotypes, KeptSnps
from whinter_cli.runtime.progress import Progress, silent
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.solver.features import BLOCK_CELLS

EXACT_SAMPLES = 2500
KRYLOV_PASSES, EXTRA_VECTORS = 10, 10
Result = TypeVar("Result")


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


class _Passes:
    """Applies a function to each block of standardised SNPs."""

    def __init__(
        self,
        genotypes: Genotypes,
        frequency: Floats,
        snps: Ints,
        workers: Workers,
        progress: Progress,
    ):
        self.genotypes = genotypes
        self.frequency = frequency
        self.workers = workers
        self.progress = progress
        self.exact = is_exact(genotypes.samples)
        rows = max(BLOCK_CELLS // 4 // genotypes.samples, 2048 if self.exact else 64)
        self.blocks = [snps[block] for block in spans(len(snps), rows)]
        self.done, self.total = 0, len(self.blocks) * (2 if self.exact else KRYLOV_PASSES + 1)

    def map(self, function: Callable[[Singles], Result]) -> Iterator[Result]:
        def apply(rows: Ints) -> Result:
            return function(
                standardise(self.genotypes[rows].calls(), self.frequency[rows], np.float32)
            )

        for result in self.workers.map(apply, self.blocks):
            self.done += 1
            self.progress("Computing PCs", self.done / self.total)
            yield result

    def sum(self, function: Callable[[Singles], Singles]) -> Floats:
        results = self.map(function)
        total = next(results).astype(np.float64)
        for result in results:
            total += result
        return total


def principal_components(
    genotypes: Genotypes, snps: KeptSnps, count: int, workers: Workers, progress: Progress = silent
) -> tuple[Axes, Floats]:
    """The axes and the samples' PCs, each of length 1. Fewer than `count` if the rank is lower."""
    if not count:
        return Axes.none(), np.zeros((genotypes.samples, 0))
    used = np.flatnonzero(snps.variants.is_autosomal())
    used = used if len(used) else np.arange(len(snps))
    passes = _Passes(genotypes, snps.frequency, used, workers, progress)
    values, vectors = (
        np.linalg.eigh(passes.sum(lambda x: x.T @ x)) if passes.exact else _krylov(passes, count)
    )
    count = min(count, int(np.sum(values > 1e-5 * values[-1])))
    singular_values, vectors = np.sqrt(values[::-1][:count]), vectors[:, ::-1][:, :count]
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])
    scaled = (vectors / singular_values).astype(np.float32)
    # The PCs are recomputed from the loadings, just as they will be for a new sample.
    loadings, scores = [], np.zeros_like(vectors)
    for block, part in passes.map(lambda x: ((own := x @ scaled), x.T @ own)):
        loadings.append(block)
        scores += part
    return Axes(used, np.concatenate(loadings), singular_values), scores / singular_values


def _krylov(passes: _Passes, count: int) -> tuple[Floats, Floats]:
    """Ascending Ritz values and leading vectors from a randomly started block Krylov space."""
    samples = passes.genotypes.samples
    width = min(count + EXTRA_VECTORS, samples)
    rounds = min(KRYLOV_PASSES, samples // width)
    basis = np.empty((width * rounds, samples))
    projected = np.zeros((width * rounds, width * rounds))
    # A fixed start, so that a prepared dataset serves fits with any seed.
    block = np.random.default_rng(0).standard_normal((samples, width))
    for own in spans(len(basis), width):
        for _ in range(2):
            block = np.linalg.qr(block - basis[: own.start].T @ (basis[: own.start] @ block))[0]
        basis[own], probe = block.T, block.astype(np.float32)
        block = passes.sum(lambda x, probe=probe: x.T @ (x @ probe))  # type: ignore[misc]
        projected[own, : own.stop] = (basis[: own.stop] @ block).T
    values, vectors = np.linalg.eigh(projected, UPLO="L")
    return values, basis.T @ vectors[:, -count:]
