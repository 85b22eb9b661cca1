"""Tail probabilities as normal deviates with the same two-sided p, which never underflow."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from whinter_cli.arrays import Floats

#: Within this many standard errors the normal tail is as good as the saddlepoint's.
NORMAL_RANGE = 1.0
#: The tilt is sought within this factor of a normal score's, by so many halvings.
TILT_RANGE, HALVINGS = 40.0, 14
#: Residuals are kept one by one at each end, and in so many bins between.
EXTREMES, BINS = 48, 96
_GRID = np.sinh(np.linspace(-9, 9, 300)) / 50

#: Takes tilts and an order of 0, 1 or 2, and gives that derivative of each cumulant function.
Cumulants = Callable[[Floats, int], Floats]


def z_of(p: float) -> float:
    return -NormalDist().inv_cdf(min(max(p / 2, 1e-300), 0.5))


def p_of(z: Floats) -> Floats:
    from scipy.special import ndtr

    return 2 * ndtr(-z)


def neglog10_p(z: Floats) -> Floats:
    from scipy.special import log_ndtr

    return np.abs(log_ndtr(-z) + np.log(2)) / np.log(10)


def student_deviate(t: Floats, freedom: np.ndarray) -> Floats:
    from scipy.special import ndtri, stdtr

    tail = stdtr(freedom, -np.abs(t))
    far = np.sqrt((freedom - 0.5) * np.log1p(t**2 / freedom))
    return np.where(tail > 1e-300, np.abs(ndtri(np.maximum(tail, 1e-300))), far)


def chi_deviate(chi: Floats, df: np.ndarray, freedom: np.ndarray | None = None) -> Floats:
    """For the root of a chi-square, whose variance is known or has so much `freedom`."""
    from scipy.special import chdtrc, fdtrc, ndtri

    if np.all(df <= 1):
        return chi if freedom is None else student_deviate(chi, freedom)
    df, squares = np.maximum(df, 1), chi**2
    tail = chdtrc(df, squares) if freedom is None else fdtrc(df, freedom, squares / df)
    squares = squares if freedom is None else freedom * np.log1p(squares / freedom)
    far = np.sqrt(np.maximum(squares - (df - 1) * np.log1p(squares / df), 0))
    return np.where(tail > 1e-300, np.abs(ndtri(np.maximum(tail, 1e-300) / 2)), far)


def saddlepoint(z: Floats, contrasts: Floats, sizes: Floats, cumulants: Cumulants) -> Floats:
    """For scores `z` standard errors out. A score adds up `sizes` centred draws in each column of
    its row, times that column's contrast."""
    from scipy.special import log_ndtr, ndtri_exp

    variances = np.sum(sizes * contrasts**2 * cumulants(np.zeros(contrasts.shape), 2), axis=1)
    units = contrasts / np.sqrt(np.maximum(variances, 1e-300))[:, None]
    far = np.maximum(z, NORMAL_RANGE)
    tails = [log_ndtr(-_upper_deviate(far, sign * units, sizes, cumulants)) for sign in (1, -1)]
    halved = np.minimum(np.logaddexp(*tails), 0) - np.log(2)
    return np.where(z > NORMAL_RANGE, np.abs(ndtri_exp(halved)), z)


def _upper_deviate(z: Floats, units: Floats, sizes: Floats, cumulants: Cumulants) -> Floats:
    """Barndorff-Nielsen's r*."""

    def total(tilt: Floats, order: int) -> Floats:
        return np.sum(sizes * units**order * cumulants(tilt[:, None] * units, order), axis=1)

    tilt, factor = z, TILT_RANGE
    for _ in range(HALVINGS):
        factor = np.sqrt(factor)
        tilt = np.where(total(tilt, 1) < z, tilt * factor, tilt / factor)
    root = np.sqrt(np.maximum(2 * (tilt * z - total(tilt, 0)), 1e-6))
    # At the edge of what the score can be, the correction diverges.
    ratio = np.maximum(tilt * np.sqrt(np.maximum(total(tilt, 2), 0)) / root, 0.1)
    return root + np.clip(np.log(ratio) / root, -1.0, 1.0)


def bernoulli(odds: Floats) -> Cumulants:
    """Of outcomes with these log odds, less their means."""
    from scipy.special import expit

    mean = expit(odds)

    def cumulants(tilts: Floats, order: int) -> Floats:
        if order == 0:
            return np.logaddexp(0, odds + tilts) - np.logaddexp(0, odds) - tilts * mean
        tilted = expit(odds + tilts)
        return tilted - mean if order == 1 else tilted * (1 - tilted)

    return cumulants


def empirical(residuals: Floats) -> Cumulants:
    """Of one draw from these residuals, standardised."""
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
    spread = np.sum(tilted * (values - mean[:, None]) ** 2, axis=1) / total
    # Over the tilt's power, each is smooth enough to interpolate.
    tables = (top + np.log(total)) / _GRID**2, mean / _GRID, spread

    def cumulants(tilts: Floats, order: int) -> Floats:
        return np.interp(tilts, _GRID, tables[order]) * tilts ** (2 - order)

    return cumulants
