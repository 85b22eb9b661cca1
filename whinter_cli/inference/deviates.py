"""Turns a contrast over a table's cells into a normal deviate that holds for the trait as it is:
skewed, with unequal variances, or with few cases."""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.inference.background import Background
from whinter_cli.inference.cells import MISSING
from whinter_cli.inference.logistic import LOSS
from whinter_cli.inference.tails import bernoulli, saddlepoint, student_deviate

#: The columns of `summands`. The last two are for a quantitative trait, or for cases.
COUNT, WEIGHT, SCORE, SQUARE, EXPECTED, BASIS = range(6)
#: A variance counts as unequal only by what it exceeds this many of its standard errors.
CHANCE = 1.0


def summands(model: Background, with_basis: bool = True) -> Floats:
    """(sample, column): what a test needs summed over each cell."""
    expected = model.spreads if model.odds is None else LOSS.mean(model.odds)
    own = np.ones(len(model.y)), model.scales**2, model.theta, model.theta**2, expected
    result = np.empty((len(model.y), BASIS + (len(model.basis) if with_basis else 0)))
    result[:, :BASIS] = np.column_stack(own)
    if with_basis:
        np.multiply(model.basis.T, model.scales[:, None], out=result[:, BASIS:])
    return result


def deviates(
    model: Background, t: Floats, freedom: Floats, contrast: Floats, sums: Floats
) -> Floats:
    """`t` is each effect over its standard error, for a (row, level, level) `contrast`."""
    flat = contrast.reshape(len(t), -1)
    counts, weights, expected = (
        sums[..., at].reshape(flat.shape) for at in (COUNT, WEIGHT, EXPECTED)
    )
    if model.odds is not None:
        # Each cell stands for so many like samples that its rarer outcome has its mean and
        # variance.
        is_mostly_cases = expected > counts / 2
        rarer = np.maximum(np.where(is_mostly_cases, counts - expected, expected), 1e-300)
        chance = np.clip(1 - weights / rarer, 1e-9, 1 - 1e-9)
        odds = np.where(is_mostly_cases, -1, 1) * np.log(chance / (1 - chance))
        return saddlepoint(np.abs(t), flat, weights / (chance * (1 - chance)), bernoulli(odds))
    z = student_deviate(t / np.sqrt(variance_ratios(contrast, sums)), freedom)
    return np.minimum(z, saddlepoint(z, flat, counts, model.noise))


def variance_ratios(contrast: Floats, sums: Floats) -> Floats:
    """A contrast's variance over what equal variances would give it, and at least 1.

    Residuals are taken about each cell's own mean, so a true effect does not count as noise. A
    small cell says little about its variance, which is then predicted from its row and its column.
    """
    counts = sums[..., COUNT]
    sizes, freedom = np.maximum(counts, 1), np.maximum(counts - 1, 0)
    squares = np.maximum(sums[..., SQUARE] - sums[..., SCORE] ** 2 / sizes, 0)
    spreads = sums[..., EXPECTED] / sizes

    def total(cells: Floats, axis: int | tuple[int, int] = (1, 2)) -> Floats:
        return np.maximum(cells.sum(axis=axis, keepdims=True), 1e-100)

    squares = squares * total(spreads * freedom) / total(squares)
    shares = contrast**2 * counts / total(contrast**2 * counts)
    called = np.s_[:, :MISSING, :MISSING]
    squares, spreads, freedom, shares = (own[called] for own in (squares, spreads, freedom, shares))
    spreads = spreads * total(squares) / total(spreads * freedom)
    predicted = spreads
    for axis in (1, 2):
        ratio = total(squares, axis) / total(spreads * freedom, axis)
        predicted = predicted * _beyond_chance(ratio, 2 / total(freedom, axis))
    seen = np.where(freedom > 0, squares / np.maximum(freedom, 1), predicted)
    uncertainty = total(2 * shares**2 / np.maximum(freedom, 1))
    ratios = np.maximum(
        total(shares * predicted), _beyond_chance(total(shares * seen), uncertainty)
    )
    return np.maximum(ratios.ravel(), 1.0)


def _beyond_chance(ratio: Floats, variance_of_log: Floats) -> Floats:
    logs = np.log(ratio)
    return np.exp(np.sign(logs) * np.maximum(np.abs(logs) - CHANCE * np.sqrt(variance_of_log), 0))
