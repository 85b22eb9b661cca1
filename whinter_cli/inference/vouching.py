"""The loci, and those of their pairs that pass a lenient test, for a model to leave unpenalised."""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.codings import feature_ids, snps_of
from whinter_cli.inference.baseline import Baseline
from whinter_cli.inference.groundwork import Groundwork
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
    baseline = Baseline(Groundwork.plain(panel, kinship), y, family, covariates)
    judge = Judge(
        baseline, LENIENT, np.full(len(panel), BOTH_SIDES, np.uint8), choose_pattern=False
    )
    judge.discover(_candidates(judge))
    return Vouched(
        baseline.loci.snps, snps_of(judge.reported), baseline.model.share, judge.model.is_exact
    )


def _candidates(judge: Judge) -> Ints:
    """Only pairs with a locus. The lasso is left to find the others."""
    panel, bits = judge.panel, judge.panel.planes(slice(None))
    residual, found = judge.residual(bits), [np.zeros((0, 2), np.int64)]
    for locus in judge.baseline.loci.snps:
        pairs = np.column_stack([np.full(len(bits), locus), np.arange(len(bits))])
        ids = feature_ids(pairs, panel.codings[0])
        # Twice the margin, as the residual moves with each pair that passes.
        least = judge.needed()[judge.tiers(ids)] - 2 * MARGIN
        found.append(ids[residual.contrasts(bits, pairs, panel.workers) > np.maximum(least, 0)])
    return np.unique(np.sort(np.vstack(found), axis=1), axis=0)
