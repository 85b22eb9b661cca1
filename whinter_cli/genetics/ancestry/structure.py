"""Tells the PCs that stand for ancestry or family from those that are only loci.

Structure shows in every chromosome, so two halves of the genome agree on it. In a cross the leading
PCs are single chromosomes instead, and adjusting for them would erase what lies there.
"""

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.genetics.ancestry.pca import is_exact, krylov
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.runtime.progress import silent

#: The halves' scores on a PC must agree this well, and better than chance lets them.
AGREEMENT = 0.5
#: A half has its own PCs from at most so many SNPs, and so many passes over them.
HALF_SNPS = 8000
PASSES = 4


def are_genome_wide(pcs: Floats, counts: Standardised, chrom: Ints) -> Flags:
    """For each column of `pcs`. `chrom` numbers the chromosome of each of the `counts`' SNPs."""
    samples, count = pcs.shape
    if not count or len(counts) < 2:
        return np.zeros(count, bool)
    halves = _halves(chrom)
    pcs = (pcs - pcs.mean(axis=0)).T
    least = AGREEMENT
    if is_exact(samples):
        # With few samples, any chromosome can be made to agree with a PC that was fitted to it too.
        width = min(int(np.clip(samples // 20, count, 2 * count)), samples // 2)
        thinned = (counts.of_snps(half[:: -(-len(half) // HALF_SNPS)]) for half in halves)
        axes = (krylov(half, width, silent, PASSES)[1] for half in thinned)
        one, other = (pcs @ vectors @ vectors.T for vectors in axes)
        least = max(least, 2 * np.sqrt(width / samples * (1 - width / samples)))
    else:
        parts = map(counts.of_snps, halves)
        one, other = (half.combine(half.dot(pcs.astype(np.float32))) / len(half) for half in parts)
    return 2 * np.sum(one * other, axis=1) > least * np.sum(one**2 + other**2, axis=1)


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
