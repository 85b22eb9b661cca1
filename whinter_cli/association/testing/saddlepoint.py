"""The tail of a score that is a sum of skewed draws, from its cumulant function K.

For a score s, with K'(t) = s, w = sqrt(2 (t s - K(t))) and v = t sqrt(K''(t)), the normal deviate
is w + log(v / w) / w (Barndorff-Nielsen 1990). SPAtest does this for cases and controls (Dey et
al. 2017), and SPACox from the residuals' own distribution (Bi et al. 2020).
"""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.lmm.families import Cumulants

#: Within this many standard errors the normal tail is as good.
NORMAL_RANGE = 1.0
#: The tilt is sought within this factor of a normal score's, by so many halvings.
TILT_RANGE = 40.0
HALVINGS = 14
#: Residuals are kept one by one at each end, and in so many bins between.
EXTREMES = 48
BINS = 96
_GRID = np.sinh(np.linspace(-9, 9, 300)) / 50


def saddlepoint(z: Floats, contrasts: Floats, sizes: Floats, cumulants: Cumulants) -> Floats:
    """For scores `z` standard errors out. A score adds up `sizes` centred draws in each column of
    its row, times that column's contrast."""
    from scipy.special import log_ndtr, ndtri_exp

    if not np.any(z > NORMAL_RANGE):
        return z
    variances = np.sum(sizes * contrasts**2 * cumulants(np.zeros(contrasts.shape), 2), axis=1)
    units = contrasts / np.sqrt(np.maximum(variances, 1e-300))[:, None]
    far = np.maximum(z, NORMAL_RANGE)
    tails = log_ndtr(-_upper_deviates(far, np.stack([units, -units]), sizes, cumulants))
    halved = np.minimum(np.logaddexp(*tails), 0) - np.log(2)
    return np.where(z > NORMAL_RANGE, np.abs(ndtri_exp(halved)), z)


def _upper_deviates(z: Floats, units: Floats, sizes: Floats, cumulants: Cumulants) -> Floats:
    """The deviate of the chance that a score of variance 1 exceeds z.

    K(t) is the sum over the cells of size x k(t u), for a cell's contrast u and one draw's cumulant
    function k. K' rises with t, so K'(t) = z is solved by halving the range of log t.
    """
    multiples = [sizes * units**order for order in range(3)]

    def total(tilt: Floats, order: int) -> Floats:
        return np.sum(multiples[order] * cumulants(tilt[..., None] * units, order), axis=-1)

    tilt = z
    factor = TILT_RANGE
    for _ in range(HALVINGS):
        factor = factor**0.5
        tilt = np.where(total(tilt, 1) < z, tilt * factor, tilt / factor)
    root = np.sqrt(np.maximum(2 * (tilt * z - total(tilt, 0)), 1e-6))
    # At the edge of what the score can be, the correction diverges.
    ratio = np.maximum(tilt * np.sqrt(np.maximum(total(tilt, 2), 0)) / root, 0.1)
    return root + np.clip(np.log(ratio) / root, -1.0, 1.0)


def empirical(residuals: Floats) -> Cumulants:
    """Of one draw from these residuals, standardised.

    k(t) is the log of the mean of exp(t r). Its derivatives are the mean and the variance of the
    residuals when each is weighted by exp(t r). They are tabulated once, on a grid of t.
    """
    count = len(residuals)
    middle = np.linspace(EXTREMES, count - EXTREMES, BINS).astype(np.int64)
    starts = np.unique(np.r_[:EXTREMES, middle, count - EXTREMES : count].clip(0, count - 1))
    weights = np.diff(starts, append=count) / count
    values = np.add.reduceat(np.sort(residuals), starts) / (count * weights)
    values -= weights @ values
    values /= np.sqrt(weights @ values**2) or 1.0
    exponents = _GRID[:, None] * values
    top = exponents.max(axis=1)
    tilted = weights * np.exp(exponents - top[:, None])
    total = tilted.sum(axis=1)
    mean = tilted @ values / total
    spread = np.vecdot(tilted, (values - mean[:, None]) ** 2) / total
    # Over the tilt's power, each is smooth enough to interpolate.
    tables = [(top + np.log(total)) / _GRID**2, mean / _GRID, spread]

    def cumulants(tilts: Floats, order: int) -> Floats:
        return np.interp(tilts, _GRID, tables[order]) * tilts ** (2 - order)

    return cumulants
