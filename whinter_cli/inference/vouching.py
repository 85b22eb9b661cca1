"""The loci, and those of their pairs that pass a lenient test, for a model to leave unpenalised."""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.inference.judge import MARGIN, Judge
from whinter_cli.inference.panel import Panel
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.settings.analysis import EvidenceOptions

#: For prediction, one false pair is a small price for the true ones that come with it.
LENIENT = EvidenceOptions(alpha=0.99, linked_kb=0.0)


class Vouched(NamedTuple):
    #: SNP numbers, and rows of two of them.
    loci: Ints
    pairs: Ints
    #: The polygenic share of the variance given the loci, which is 0 without a kinship.
    share: float
    #: Whether the loci and pairs leave no noise.
    is_exact: bool


def vouch(
    panel: Panel, y: Floats, family: str, covariates: Floats, kinship: Kinship | None
) -> Vouched:
    sides = np.full(len(panel), BOTH_SIDES, np.uint8)
    judge = Judge(panel, y, family, covariates, LENIENT, kinship, sides)
    pairs = _pairs_with_loci(judge)
    return Vouched(judge.loci.snps, pairs, judge.base.share, judge.model.is_exact)


def _pairs_with_loci(judge: Judge) -> Ints:
    """Those that pass. The lasso is left to find the others."""
    bits, workers = judge.panel.features.bits, judge.panel.workers
    residual, found = judge.residual(bits), [np.zeros((0, 2), np.int64)]
    for locus in judge.loci.snps:
        pairs = np.column_stack([np.full(len(bits), locus), np.arange(len(bits))])
        # Twice the margin, as the residual moves with each pair that passes.
        least = judge.needed[judge.tiers(pairs)] - 2 * MARGIN
        found.append(pairs[residual.contrasts(bits, pairs, workers) > np.maximum(least, 0)])
    judge.discover(np.unique(np.sort(np.vstack(found), axis=1), axis=0))
    return judge.reported
