"""A contrast's variance when the cells of its table have unequal variances.

    ratio = sum_c n_c x_c^2 v_c / (v sum_c n_c x_c^2)

for contrast x, cell sizes n, cell variances v_c and their pooled value v. That is White's (1980)
sandwich by cells, which Voorman et al. (2011) showed interaction tests to need. Each v_c is taken
about its cell's own mean, so a true effect does not count as noise. A small cell says little about
its variance, which is then predicted from its row, its column and the covariates.
"""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.association import constants
from whinter_cli.association.testing.cells import COUNT, EXPECTED, MISSING, SCORE, SQUARE, WEIGHT
from whinter_cli.lmm.design import whitener
from whinter_cli.lmm.null_model import NullModel

SMALLEST_VARIANCE = 0.2


def predicted_variances(null: NullModel) -> Floats:
    """Of each sample's theta up to a factor, as far as the fixed effects predict it beyond chance.
    This is a James-Stein shrinkage of Breusch and Pagan's (1979) regression."""
    squares = null.residual.px**2
    excess = squares / (squares.mean() or 1.0) - 1
    along = null.basis @ excess
    chance = len(along) * np.mean(excess**2)
    trusted = max(1 - chance / max(along @ along, 1e-300), 0.0)
    return null.scales**2 * np.maximum(1 + trusted * along @ null.basis, SMALLEST_VARIANCE)


def variance_of_squares(values: Floats) -> float:
    """Relative to their mean. It is 2 for normal values."""
    squares = values**2
    return max(float(np.var(squares / (squares.mean() or 1.0))), 2.0)


def variance_ratios(contrast: Floats, sums: Floats, noise_of_squares: float) -> Floats:
    """For a (level, level, row) `contrast`, and each of the `sums` over the same cells.

    A cell's variance is its sum of squares about its own mean over its degrees of freedom, scaled
    so that the pooled variance is 1. `shares` are the cells' parts in the contrast's variance. The
    ratio is the largest of three estimates:

        the one from each cell's variance as its row, its column and the covariates predict it
        the sandwich of the cells' own variances, moved one standard error towards 1
        1, unless the sandwich is clearly lower

    A sample variance on d degrees of freedom has a log whose variance is about 2 / d, which gives
    those standard errors.
    """
    counts = sums[COUNT]
    sizes = np.maximum(counts, 1)
    df = np.maximum(counts - 1, 0)
    squares = np.maximum(sums[SQUARE] - sums[SCORE] ** 2 / sizes, 0)
    weights = sums[WEIGHT] / sizes
    squares = squares * _total(weights * df) / _total(squares)
    shares = contrast**2 * counts / _total(contrast**2 * counts * weights)
    expected = sums[EXPECTED] / sizes

    called = np.s_[:MISSING, :MISSING]
    squares, expected, df, shares = (each[called] for each in (squares, expected, df, shares))
    expected = expected * _total(squares) / _total(expected * df)
    predicted = expected
    for axis in (0, 1):
        margin = _total(squares, axis) / _total(expected * df, axis)
        predicted = predicted * beyond_chance(margin, 2 / _total(df, axis))
    seen = np.where(df > 0, squares / np.maximum(df, 1), predicted)
    sandwich = _total(shares * seen)
    uncertainty = _total((shares * weights[called]) ** 2 / np.maximum(df, 1))
    estimates = [
        _total(shares * predicted),
        beyond_chance(sandwich, 2 * uncertainty),
        smallest_credible(sandwich, noise_of_squares * uncertainty),
    ]
    return np.max(estimates, axis=0).ravel()


def beyond_chance(ratio: Floats, variance_of_log: Floats) -> Floats:
    """The ratio, with its log moved towards 0 by so many standard errors, but not past it."""
    logs = np.log(ratio)
    excess = np.abs(logs) - constants.LARGER_BY * np.sqrt(variance_of_log)
    return np.exp(np.sign(logs) * np.maximum(excess, 0))


def smallest_credible(ratio: Floats | np.float64, variance_of_log: Floats | float) -> Floats:
    """1, unless the ratio is clearly lower. Its log l, which has the variance v, is shrunk by
    the factor 1 - k^2 v / l^2, which is 0 within k standard errors."""
    logs = np.minimum(np.log(ratio), -1e-100)
    kept = np.maximum(1 - constants.SMALLER_BY**2 * variance_of_log / logs**2, 0)
    return np.exp(logs * kept)


def _total(cells: Floats, axis: int | tuple[int, int] = (0, 1)) -> Floats:
    return np.maximum(cells.sum(axis=axis, keepdims=True), 1e-100)


def sandwich_axes(noise: Floats, plain: Floats) -> tuple[Floats, Floats]:
    """For several columns at once, whose covariance would be `plain` if each row of the `noise` had
    the null model's. Rows W with W plain W' = I along which the noise is uncorrelated, and its
    variances along them."""
    mixing = whitener(plain)
    variances, axes = np.linalg.eigh((mixing @ noise) @ (mixing @ noise).T)
    mixing = axes.T @ mixing
    uncertainty = np.array([variance_of_squares(row) for row in mixing @ noise]) / noise.shape[1]
    variances = np.maximum(variances, 1e-12)
    return mixing, np.maximum(variances, smallest_credible(variances, uncertainty))
