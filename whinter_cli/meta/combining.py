"""The fixed-effect combination of cohorts' estimates. Arrays are (row, cohort), NaN if absent."""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.association.testing.tails import chi_deviate, chi_square

#: A cohort's p counts in place of its effect over its se, if its z is under this share of that. A
#: rival or a heavy tail has then taken some of the evidence.
WEAKENED = 0.9


class Combined(NamedTuple):
    effect: Floats
    se: Floats
    z: Floats
    #: Higgins and Thompson's I2, and the p of Cochran's Q.
    i2: Floats
    p_heterogeneity: Floats


def combine(effect: Floats, se: Floats, z: Floats) -> Combined:
    """By inverse variances. `z` is each cohort's own deviate.

    With the weights w = 1 / se^2, the combined z is the sum of each cohort's signed effect / se
    times the root of its w, over the root of the sum of w. A cohort whose own z is clearly lower
    enters with that z. Q is the weighted sum of squares about the mean, and I2 is its share beyond
    its degrees of freedom.
    """
    from scipy.special import chdtrc

    is_given = np.isfinite(effect) & (se > 0)
    weights = np.where(is_given, 1 / np.where(is_given, se, 1.0) ** 2, 0.0)
    effect = np.where(is_given, effect, 0.0)
    total = np.where(is_given.any(axis=1), weights.sum(axis=1), np.nan)
    mean = np.vecdot(weights, effect) / total
    ratios = np.abs(effect) * np.sqrt(weights)
    credited = np.where(z < WEAKENED * ratios, z, ratios)
    pooled = np.abs(np.sum(np.sign(effect) * credited * np.sqrt(weights), axis=1)) / np.sqrt(total)
    q = np.vecdot(weights, (effect - mean[:, None]) ** 2)
    df = np.where(is_given.sum(axis=1) > 1, is_given.sum(axis=1) - 1, np.nan)
    i2 = np.maximum(q - df, 0) / np.maximum(q, 1e-300)
    deviate = np.minimum(pooled, np.abs(mean) * np.sqrt(total))
    return Combined(mean, total**-0.5, deviate, i2, chdtrc(df, q))


def summed_deviates(z: Floats, df: Floats) -> Floats:
    """For tests with several degrees of freedom, and so no direction."""
    is_given = ~np.isnan(z)
    df = np.where(is_given, df, 0)
    squares = np.nansum(chi_square(z, df), axis=1)
    return np.where(is_given.any(axis=1), chi_deviate(np.sqrt(squares), df.sum(axis=1)), np.nan)


def combine_jointly(
    effect: Floats, se: Floats, main: Floats, main_se: Floats, covariance: Floats
) -> Floats:
    """As `Slopes.main`, from both effects and their covariance (Manning et al. 2011).

    Each cohort's two estimates have an inverse covariance matrix. Those add up to [[a, b], [b, c]],
    and their products with the estimates add up to (first, second). The combined estimates solve
    that system, and their product with its right side is a chi-square on two degrees of freedom.
    """
    slope = covariance / se**2
    # The effect of the SNP alone is independent of the product's.
    alone = main - slope * effect
    alone_variance = main_se**2 - slope * covariance
    is_given = np.isfinite(alone) & (alone_variance > 0)

    def total(values: Floats) -> Floats:
        sums = np.sum(np.where(is_given, values, 0.0), axis=1)
        return np.where(is_given.any(axis=1), sums, np.nan)

    weights = 1 / np.where(is_given, alone_variance, np.nan)
    a = total(weights)
    b = total(-slope * weights)
    c = total(slope**2 * weights + 1 / se**2)
    first = total(alone * weights)
    second = total(effect / se**2 - slope * alone * weights)
    determinant = a * c - b**2
    combined = (c * first - b * second) / determinant
    squares = combined * first + second * (a * second - b * first) / determinant
    z = chi_deviate(np.sqrt(squares.clip(min=0)), np.full(len(a), 2))
    return np.column_stack([combined, np.sqrt(c / determinant), -b / determinant, z])
