"""The tail of a score that is a sum of skewed draws, from its cumulant function K.

For a score s, with K'(t) = s, w = sqrt(2 (t s - K(t))) and v = t sqrt(K''(t)), the normal deviate
is w + log(v / w) / w (Barndorff-Nielsen 1990). SPAtest does this for cases and controls (Dey et
al. 2017), and SPACox from the residuals' own distribution (Bi et al. 2020).
"""

from collections.abc import Callable

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lmm.families import Cumulants, Draws

#: Within this many standard errors the normal tail is as good.
NORMAL_RANGE = 1.0
#: The tilt is sought within this factor of a normal score's, until its log moves by under SETTLED.
TILT_RANGE = 40.0
SETTLED = 1e-3
MOST_STEPS = 30
#: Residuals are kept one by one at each end, and in so many bins between.
EXTREMES = 48
BINS = 96
_GRID = np.sinh(np.linspace(-9, 9, 300)) / 50


def saddlepoint(z: Floats, contrasts: Floats, draws: Draws) -> tuple[Floats, Floats]:
    """The deviates of both tails together and of the upper one, for scores `z` standard errors out.

    A score is a column of the (cell, score) `contrasts`. It adds up each cell's centred draws,
    times that cell's contrast.
    """
    from scipy.special import log_ndtr, ndtri_exp

    if not np.any(z > NORMAL_RANGE):
        return z, z
    sizes, shapes, cumulants = draws
    variances = np.sum(sizes * contrasts**2 * cumulants(np.zeros((1, 1)), shapes, 2), axis=0)
    units = contrasts / np.sqrt(np.maximum(variances, 1e-300))
    far = np.maximum(z, NORMAL_RANGE)
    upper, lower = (_upper_deviates(far, each, draws) for each in (units, -units))
    halved = np.minimum(np.logaddexp(log_ndtr(-upper), log_ndtr(-lower)), 0) - np.log(2)
    is_far = z > NORMAL_RANGE
    return np.where(is_far, np.abs(ndtri_exp(halved)), z), np.where(is_far, upper, z)


def _upper_deviates(z: Floats, units: Floats, draws: Draws) -> Floats:
    """The deviate of the chance that a score of variance 1 exceeds z.

    K(t) is the sum over the cells of size x k(t u), for a cell's contrast u and one draw's cumulant
    function k.
    """
    multiples = [draws.sizes * units**order for order in range(3)]
    shapes = np.broadcast_to(draws.shapes, units.shape)

    def total(tilt: Floats, order: int, scores: Ints | slice = slice(None)) -> Floats:
        each = draws.cumulants(tilt * units[:, scores], shapes[:, scores], order)
        return np.sum(multiples[order][:, scores] * each, axis=0)

    tilt = _tilts(z, lambda tilt, scores: total(tilt, 1, scores))
    root = np.sqrt(np.maximum(2 * (tilt * z - total(tilt, 0)), 1e-6))
    # At the edge of what the score can be, the correction diverges.
    ratio = np.maximum(tilt * np.sqrt(np.maximum(total(tilt, 2), 0)) / root, 0.1)
    return root + np.clip(np.log(ratio) / root, -1.0, 1.0)


def _tilts(z: Floats, derivative: Callable[[Floats, Ints], Floats]) -> Floats:
    """Solves K'(t) = z by the secant method.

    log K' rises with log t, and for a normal score its slope is 1. A step that would leave the
    range known to hold the root halves that range instead.
    """
    logs = np.log(z)
    scores = np.arange(len(z))
    now = logs.copy()
    low = now - np.log(TILT_RANGE)
    high = now + np.log(TILT_RANGE)
    before = None
    for _ in range(MOST_STEPS):
        excess = np.log(np.maximum(derivative(np.exp(now), scores) / z[scores], 1e-300))
        low = np.where(excess < 0, now, low)
        high = np.where(excess < 0, high, now)
        slope = 1.0 if before is None else (excess - before[1]) / (now - before[0])
        then = now - excess / np.maximum(slope, 1e-12)
        logs[scores] = then = np.where((low <= then) & (then <= high), then, (low + high) / 2)
        moving = np.flatnonzero(np.abs(then - now) > SETTLED)
        if not len(moving):
            break
        before = now[moving], excess[moving]
        scores, now, low, high = (each[moving] for each in (scores, then, low, high))
    return np.exp(logs)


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

    def cumulants(tilts: Floats, _: Floats, order: int) -> Floats:
        return np.interp(tilts, _GRID, tables[order]) * tilts ** (2 - order)

    return cumulants
