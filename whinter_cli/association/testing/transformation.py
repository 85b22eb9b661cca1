"""The scale on which a linear model suits a trait best, as in Box and Cox (1964).

The trait y becomes h(y), where h is monotone and straight between knots. With a slope s_k in the
piece that has n_k of the values, the Jacobian makes the deviance

    s'A s - 2 sum_k n_k log s_k

where A is the Gram matrix of the pieces less the model's fit. That is convex in s.
"""

from collections.abc import Callable

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.association import constants
from whinter_cli.lmm.null_model import NullModel

#: The knots are the quantiles at these normal deviates.
KNOTS = np.linspace(-2.5, 2.5, 11)
SWEEPS = 500


def likeliest_scale(
    y: Floats, null: NullModel, as_rows: Callable[[Floats], Floats]
) -> tuple[Floats, bool]:
    """h(y), and whether it beats a straight line. `as_rows` makes values the null model's rows."""
    from scipy.special import chdtri, ndtr

    edges = np.unique(np.quantile(y, np.r_[0, ndtr(KNOTS), 1], method="nearest"))
    pieces = y.clip(edges[:-1, None], edges[1:, None])
    pieces -= pieces.mean(axis=1, keepdims=True)
    sizes = np.histogram(y, edges)[0] * null.residual_df / len(y)
    gram = null.solve(as_rows(pieces)).gram()
    if len(pieces) < 2 or gram.diagonal().min() <= 0:
        return y, False
    straight = np.full(len(pieces), np.sqrt(sizes.sum() / gram.sum()))
    slopes = straight.copy()
    for at in list(range(len(slopes))) * SWEEPS:
        others = gram[at] @ slopes - gram[at, at] * slopes[at]
        slopes[at] = (np.sqrt(others**2 + 4 * gram[at, at] * sizes[at]) - others) / 2 / gram[at, at]
    # At either optimum, s'A s is the sum of the sizes.
    gain = 2 * sizes @ np.log(slopes / straight)
    return slopes @ pieces, bool(gain > chdtri(len(slopes) - 1, constants.CURVE_P))
