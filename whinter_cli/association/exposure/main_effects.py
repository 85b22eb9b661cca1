"""A SNP's own effect beside its product with an exposure, and the test of both at once.

The effect of the SNP alone is independent of the product's. So their chi-squares add up (Kraft et
al. 2007), and the effect at any exposure follows from the two.
"""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.association.testing.tails import chi_deviate, chi_square
from whinter_cli.association.testing.terms import centred_values
from whinter_cli.association.trait_model import TraitModel


def main_effects(model: TraitModel, rows: np.ndarray, exposure: Floats | None) -> Floats:
    """As `Slopes.main`. `exposure` is not centred. Without one, the effect is that over all of it.

    The SNP's effect alone is its effect at the centre c, which is the mean exposure weighted by the
    squares of its centred count. At 0 the effect is that less c b, for the product's effect b. Its
    covariance with b is then -c se(b)^2, and its variance grows by c^2 se(b)^2.
    """
    alone = model.single_snps()
    z = alone["z"]
    effect = alone["effect"]
    variance = alone["se"] ** 2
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
