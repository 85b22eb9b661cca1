"""Every SNP's own test, given only the covariates. It is the test of a first locus."""

import numpy as np

from whinter_cli.association import constants
from whinter_cli.association.loci import Loci, filled_sums
from whinter_cli.association.relatedness import Relatedness
from whinter_cli.association.testing.cells import COUNT
from whinter_cli.association.testing.score import Scores, Summands, conclude
from whinter_cli.association.testing.tails import z_of
from whinter_cli.lmm.null_model import NullModel


def single_snps(relatedness: Relatedness, null: NullModel, loci: Loci, h2: float) -> np.ndarray:
    """An estimate for each SNP's allele count. A trait that is not gaussian gets one-step effects.

    The ranking of the loci has left each SNP's score and information. The test also needs the sums
    over its three genotypes, which take one more pass.
    """
    panel = relatedness.panel
    summands = Summands.of(null)
    sums = filled_sums(panel, np.arange(len(panel)), np.array(summands.rows))
    sizes = sums[..., COUNT]
    contrasts = np.arange(3) - sizes @ np.arange(3)[:, None] / panel.samples
    score, information = np.nan_to_num(loci.first_scores, posinf=0)
    scores = Scores(score, information, null.residual.lengths(), np.array(null.residual_df))
    rows = conclude(
        null, scores, contrasts[..., None], sums[:, :, None], summands, 1, panel.workers
    )
    near = np.sum(rows["z"] >= z_of(loci.threshold) - constants.MARGIN)
    strongest = np.argsort(-rows["z"], kind="stable")[:near]
    roots = np.sqrt(relatedness.inflations(h2 if loci.h2 is None else loci.h2, null, strongest))
    rows["se"] *= roots
    rows["z"] /= roots
    return rows
