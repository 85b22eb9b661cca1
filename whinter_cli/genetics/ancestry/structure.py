"""Tells the PCs that stand for ancestry or family from those that are only loci.

Structure shows in every chromosome, so two halves of the genome agree on it. In a cross the leading
PCs are single chromosomes instead, and adjusting for them would erase what lies there.
"""

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.genetics.ancestry.pca import KRYLOV_PASSES, STAGE, is_exact, krylov
from whinter_cli.genetics.standardised import ROUGH, Standardised
from whinter_cli.runtime.progress import Progress

#: The halves' scores on a PC must agree this well, and better than chance lets them.
AGREEMENT = 0.5
#: A half has its own PCs from at most so many SNPs, and so many passes over them.
HALF_SNPS = 8000
PASSES = 4
#: In a large cohort, the search for ancestry has so many vectors to spare, and may end after so
#: many passes. It does once each PC with half of the agreement has this small a relative residual.
SPARE_VECTORS = 2
STOPS = [4, 7, KRYLOV_PASSES]
SETTLED = 0.02


def ancestry_pcs(
    counts: Standardised, chrom: Ints, count: int, is_distinct: Flags, progress: Progress
) -> tuple[Floats, Flags]:
    """For a cohort that is too large for exact PCs: the leading ones, and `are_genome_wide` for
    them. Only those that are genome-wide are accurate.

    A PC of ancestry stands clear of the others, and so is found in a few passes. Vectors of one
    byte serve, as a PC's own sampling error is far larger than their rounding.
    """
    for values, vectors in krylov(counts, count, STOPS, progress, SPARE_VECTORS, digits=1):
        values = values[::-1][:count, None]
        pcs = vectors.T[::-1][values[:, 0] > 1e-5 * values[0]]
        values = values[: len(pcs)]
        halves = _halves(chrom)
        one, other = _by_halves(pcs, counts, halves)
        rest = counts.of_snps(np.setdiff1d(np.arange(len(counts)), np.concatenate(halves)))
        images = (len(halves[0]) * one + len(halves[1]) * other + _times(rest, pcs)) / values
        agreement = _agreement(one, other)
        is_moving = np.linalg.norm(images - pcs, axis=1) > SETTLED
        if not np.any(is_moving & (agreement > AGREEMENT / 2)):
            break
    progress(STAGE, 1.0)
    # The check has made one more pass, which is not wasted.
    found = (images / np.linalg.norm(images, axis=1, keepdims=True)).T
    if is_distinct.all() and len(counts) > 1:
        return found, agreement > AGREEMENT
    return found, are_genome_wide(found, counts, chrom, is_distinct)


def are_genome_wide(
    pcs: Floats, counts: Standardised, chrom: Ints, is_distinct: Flags | None = None
) -> Flags:
    """For each column of `pcs`. `chrom` numbers the chromosome of each of the `counts`' SNPs.
    Copies of a genome agree with each other, so only the samples that `is_distinct` marks count."""
    chosen = np.ones(len(pcs), bool) if is_distinct is None else is_distinct
    samples = int(chosen.sum())
    count = pcs.shape[1]
    if not count or len(counts) < 2:
        return np.zeros(count, bool)
    halves = _halves(chrom)
    pcs = (pcs - pcs[chosen].mean(axis=0)).T * chosen
    if not is_exact(samples):
        one, other = _by_halves(pcs, counts, halves)
        return _agreement(one[:, chosen], other[:, chosen]) > AGREEMENT
    # With few samples, any chromosome can be made to agree with a PC that was fitted to it too.
    counts = counts if chosen.all() else counts.of_samples(chosen)
    width = min(int(np.clip(samples // 20, count, 2 * count)), samples // 2)
    thinned = (counts.of_snps(half[:: -(-len(half) // HALF_SNPS)]) for half in halves)
    axes = (next(krylov(half, width, [PASSES], digits=ROUGH))[1] for half in thinned)
    one, other = (pcs[:, chosen] @ vectors @ vectors.T for vectors in axes)
    least = max(AGREEMENT, 2 * np.sqrt(width / samples * (1 - width / samples)))
    return _agreement(one, other) > least


def _agreement(one: Floats, other: Floats) -> Floats:
    return 2 * np.vecdot(one, other) / (np.vecdot(one, one) + np.vecdot(other, other) + 1e-300)


def _by_halves(pcs: Floats, counts: Standardised, halves: tuple[Ints, Ints]) -> list[Floats]:
    """The rows times each half's kinship."""
    return [_times(counts.of_snps(half), pcs) / len(half) for half in halves]


def _times(counts: Standardised, rows: Floats) -> Floats:
    return counts.combine(counts.dot(rows, digits=1), digits=1) if len(counts) else 0 * rows


def _halves(chrom: Ints) -> tuple[Ints, Ints]:
    """Whole chromosomes, the longest first to the smaller half. A single one gives its ends."""
    names, sizes = np.unique(chrom, return_counts=True)
    if len(names) < 2 or sizes.max() > 0.8 * len(chrom):
        end = np.arange(max(2 * len(chrom) // 5, 1))
        return end, end + len(chrom) - len(end)
    first = []
    lead = 0
    for at in np.argsort(-sizes, kind="stable"):
        if lead <= 0:
            first.append(names[at])
        lead += sizes[at] if lead <= 0 else -sizes[at]
    is_first = np.isin(chrom, first)
    return np.flatnonzero(is_first), np.flatnonzero(~is_first)
