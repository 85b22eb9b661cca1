"""How many chances a search has to find a false pair, and so what each pair's p must be."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from whinter_cli.arrays import Bytes, Floats, Ints
from whinter_cli.inference.panel import Panel, correlations
from whinter_cli.scan.screen import BOTH_SIDES, FIRST_SIDE, SECOND_SIDE

#: How many of the SNPs before it a SNP is compared with.
LOOKBACK = 12
SIDES = (FIRST_SIDE, SECOND_SIDE, BOTH_SIDES)


def z_of(p: float) -> float:
    """The normal deviate with this two-sided p."""
    return -NormalDist().inv_cdf(min(max(p / 2, 1e-300), 0.5))


def effective_count(panel: Panel, snps: Ints, z: float) -> float:
    """Each SNP counts by its chance to pass `z` while its likest earlier neighbour does not."""
    from scipy.special import erf

    likest = np.zeros(len(snps))
    for back in range(1, min(LOOKBACK + 1, len(snps))):
        r = correlations(panel.features, snps[back:], snps[:-back], panel.workers)
        likest[back:] = np.maximum(likest[back:], np.abs(r))
    return float(erf(z * np.sqrt(np.maximum(1 - likest, 0)) / 2).sum())


def _crossed(one: Floats, other: Floats) -> float:
    """Searched pairs of one SNP from each of two disjoint sets, given their sizes on each side."""
    return float(one.sum() * other.sum() - one[0] * other[0] - one[1] * other[1])


def pairs_within(sizes: Floats) -> float:
    """Searched pairs among SNPs of the first side alone, the second alone, and both."""
    return max(_crossed(sizes, sizes) - float(sizes[2]), 0.0) / 2


def side_sizes(sides: Bytes) -> Floats:
    return np.array([np.sum(sides == side) for side in SIDES], float)


@dataclass(frozen=True)
class Correction:
    #: By tier, what p is multiplied by.
    factors: Floats

    @classmethod
    def for_list(cls, tests: int) -> "Correction":
        return cls(np.full(3, float(max(tests, 1))))

    @classmethod
    def for_search(cls, panel: Panel, sides: Bytes, loci: Ints, alpha: float) -> "Correction":
        """Alpha is split evenly among the tiers that have a pair, and then within each."""
        z = z_of(alpha / 3 / max(pairs_within(side_sizes(sides)), 1))
        snps = np.array([effective_count(panel, np.flatnonzero(sides == s), z) for s in SIDES])
        own = side_sizes(sides[loci])
        others = side_sizes(sides) - own
        present = np.array([pairs_within(others), _crossed(own, others), pairs_within(own)]) > 0
        tests = np.array([pairs_within(snps), _crossed(own, snps), pairs_within(own)])
        return cls(np.maximum(tests, 1) * max(present.sum(), 1))
