"""How much of a trait its findings explain, and how large a pair the study could have found.

A pair that explains a share s of the trait has an expected chi-square of c n s / sigma^2, where c
is the share of the samples that are called at both SNPs. Its power at the threshold z is
Phi(sqrt(that) - z), or 0 if it is untestable. This is averaged over random pairs.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.testing.cells import COUNT, MISSING, cell_sums, smallest_groups
from whinter_cli.association.verdicts import Verdicts

POWER = 0.8
#: With fewer testable pairs than this share, the power is given for those alone.
MOSTLY_TESTABLE = 0.9
SAMPLED_PAIRS = 300


class Shares(NamedTuple):
    """Of the trait's variance, or of its deviance for other families."""

    loci: float
    pairs: float
    polygenic: float


class Detectable(NamedTuple):
    #: The share of the trait at which a pair with no locus would be found with POWER.
    share: float
    #: The share of all pairs for which that holds.
    among: float


def shares_of(tests: PairTests, verdicts: Verdicts) -> Shares:
    """The loci's share is what they add to the covariates. The polygenic effect's is h2 times
    what the fixed effects leave, and the pairs' is the sum of their own shares."""
    null = tests.model.null
    return Shares(
        loci=max(tests.model.covariates_only.unexplained - null.unexplained, 0.0),
        pairs=float(np.nansum(verdicts.variance[verdicts.is_significant])),
        polygenic=null.polygenic.h2 * null.unexplained,
    )


def detectable(tests: PairTests) -> Detectable:
    from scipy.special import ndtr

    null = tests.model.null
    key = ("random pairs", tests.options.min_group)
    called, is_testable = tests.model.relatedness.once(key, lambda: _random_pairs(tests))
    testable = float(is_testable.mean())
    among = 1.0 if testable >= MOSTLY_TESTABLE else testable
    roots = np.geomspace(0.5, 200, 3000)
    threshold = tests.thresholds.z(len(tests.selection) + 1)[0]

    def found(root: float) -> float:
        return float(ndtr(np.sqrt(called[is_testable]) * root - threshold).sum())

    squares = roots[bisect_left(roots[:-1], POWER * among * len(called), key=found)] ** 2
    if null.family.is_linear:
        # The pair's own effect is then part of the residual that it is measured against.
        squares = -null.residual_df * np.expm1(-squares / null.residual_df) * null.noise_variance
    return Detectable(min(float(squares / null.polygenic.variance_ratio / null.total), 1.0), among)


def _random_pairs(tests: PairTests) -> tuple[np.ndarray, np.ndarray]:
    """For each: the share of the samples that are called, and whether it is testable."""
    panel = tests.panel
    random = np.random.default_rng(0)
    first = random.integers(len(panel), size=SAMPLED_PAIRS)
    second = (first + random.integers(1, max(len(panel), 2), SAMPLED_PAIRS)) % len(panel)
    pairs = panel.order[np.column_stack([first, second])]
    everyone = np.ones((panel.samples, 2))
    sizes = cell_sums(panel.counts.genotypes, pairs, everyone, panel.workers)[..., COUNT]
    codings = np.tile(panel.codings, (len(pairs), 1))
    is_testable = smallest_groups(sizes, codings, codings).max(axis=1) >= tests.options.min_group
    return sizes[:, :MISSING, :MISSING].sum(axis=(1, 2)) / panel.samples, is_testable
