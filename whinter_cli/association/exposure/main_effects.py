"""A SNP's own effect beside its product with an exposure, and the test of both at once.

The effect of the SNP alone is independent of the product's. So their chi-squares add up (Kraft et
al. 2007), and the effect at any exposure follows from the two.
"""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.association.testing.tails import chi_deviate, chi_square
from whinter_cli.association.testing.terms import centred_values
from whinter_cli.association.trait_model import TraitModel

#: The SNPs from which the usual effect of relatives on a SNP's variance is taken.
SAMPLED_SNPS = 12


def main_effects(model: TraitModel, rows: np.ndarray, exposure: Floats | None) -> Floats:
    """As `Slopes.main`. `exposure` is not centred. Without one, the effect is that over all of
    it."""
    loci = model.loci
    z = loci.marginal / np.sqrt(_inflation(model))
    effect = loci.marginal_effects
    variance = (effect / np.where(z > 0, z, np.nan)) ** 2
    covariance = np.full(len(z), np.nan)
    if exposure is not None:
        panel = model.panel
        weights = model.covariates_only.scales**2
        squares = centred_values(panel.tallies)[:, 0] ** 2
        weighted, total = panel.counts.recoded(squares).dot(np.stack([weights * exposure, weights]))
        centre = weighted / np.where(total > 0, total, np.nan)
        effect = effect - centre * rows["effect"]
        covariance = -centre * rows["se"] ** 2
        variance = variance - centre * covariance
    joint = chi_deviate(np.sqrt(z**2 + chi_square(rows["z"], rows["df"])), rows["df"] + 1)
    return np.column_stack([effect, np.sqrt(variance), covariance, joint])


def _inflation(model: TraitModel) -> float:
    relatedness = model.relatedness
    null = model.covariates_only
    if relatedness.kinship is None or not model.null.polygenic.h2:
        return 1.0
    snps = np.unique(np.linspace(0, len(model.panel) - 1, SAMPLED_SNPS).astype(np.int64))
    columns = null.solve(model.panel.genotype_columns(snps)[::2]).x * null.scales
    excess = np.mean(list(map(relatedness.excess_elsewhere, columns, snps.tolist())))
    return 1 + model.null.polygenic.h2 * max(float(excess), 0.0)
