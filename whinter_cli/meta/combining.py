"""The fixed-effect combination of cohorts' estimates. Arrays are (row, cohort), NaN if absent."""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.association.testing.tails import chi_deviate, chi_square


class Combined(NamedTuple):
    effect: Floats
    se: Floats
    #: Higgins and Thompson's I2, and the p of Cochran's Q.
    i2: Floats
    p_heterogeneity: Floats


def combine(effect: Floats, se: Floats, correlations: Floats) -> Combined:
    """By inverse variances. Q is the weighted sum of squares about the mean, and I2 is its share
    beyond its degrees of freedom. Cohorts with the mean correlation r leave 1 - r of Q."""
    from scipy.special import chdtrc

    is_given = np.isfinite(effect) & (se > 0)
    roots = np.where(is_given, 1 / np.where(is_given, se, 1.0), 0.0)
    effect = np.where(is_given, effect, 0.0)
    total = np.where(is_given.any(axis=1), np.vecdot(roots, roots), np.nan)
    mean = np.vecdot(roots**2, effect) / total
    inflation = np.vecdot(roots @ correlations, roots) / total
    df = np.where(is_given.sum(axis=1) > 1, is_given.sum(axis=1) - 1, np.nan)
    q = np.vecdot(roots**2, (effect - mean[:, None]) ** 2) / (1 - (inflation - 1) / df)
    i2 = np.maximum(q - df, 0) / np.maximum(q, 1e-300)
    return Combined(mean, np.sqrt(inflation / total), i2, chdtrc(df, q))


class Scores:
    """A cohort's score is its signed z times its weight, which is 1 / se, and scores add up."""

    def __init__(self, z: Floats, weights: Floats, correlations: Floats):
        is_given = np.isfinite(z) & np.isfinite(weights)
        self.weights = np.where(is_given, weights, 0.0)
        self._information = np.vecdot(self.weights, self.weights)
        variance = np.vecdot(self.weights @ correlations, self.weights)
        self._spread = np.sqrt(np.where(variance > 0, variance, np.nan))
        self.z = self.total(z)

    def total(self, z: Floats) -> Floats:
        return np.vecdot(self.weights, np.nan_to_num(z)) / self._spread

    def known(self, values: Floats) -> Floats:
        """The share of the information that is from cohorts with a value."""
        return np.vecdot(self.weights**2, np.isfinite(values)) / (self._information + 1e-300)

    def mean(self, values: Floats) -> Floats:
        squares = self.weights**2 * np.isfinite(values)
        return np.vecdot(squares, np.nan_to_num(values)) / (squares.sum(axis=1) + 1e-300)

    def beside(self, share: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """What is left of z beside some columns, which is 0 if its sign turns; and the chi-square
        with which those columns show beside the term, by Hausman's (1978) test.

        That test is independent of z. So the cohorts that give a share and a shift stand for those
        that do not, even if their z is why they were asked.
        """
        known = np.maximum(self.known(shift), 1e-9)
        taken = self.mean(share)
        moved = self.total(shift) / known
        left = np.sign(self.z) * (self.z - moved) / np.sqrt(1 - taken)
        support = known * (moved - taken * self.z) ** 2 / np.maximum(taken * (1 - taken), 1e-9)
        return left.clip(0, np.abs(self.z)), support


def summed_deviates(z: Floats, df: Floats, correlations: Floats) -> Floats:
    """For tests with several degrees of freedom, and so no direction. Correlated cohorts make the
    sum of the chi-squares a multiple of one with fewer degrees of freedom (Brown 1975)."""
    is_given = ~np.isnan(z)
    df = np.where(is_given, df, 0)
    total = np.maximum(df.sum(axis=1), 1)
    multiple = np.maximum(np.vecdot(np.sqrt(df) @ correlations**2, np.sqrt(df)) / total, 1)
    squares = np.nansum(chi_square(z, df), axis=1) / multiple
    return np.where(is_given.any(axis=1), chi_deviate(np.sqrt(squares), total / multiple), np.nan)


def combine_jointly(
    effect: Floats, se: Floats, main: Floats, main_se: Floats, covariance: Floats, inflation: Floats
) -> Floats:
    """As `Slopes.main`, from both effects and their covariance (Manning et al. 2011).

    Each cohort's two estimates have an inverse covariance matrix. Those add up to [[a, b], [b, c]],
    and their products with the estimates add up to (first, second). The combined estimates solve
    that system, and their product with its right side is a chi-square on two degrees of freedom.
    Overlapping cohorts multiply every variance by the `inflation`.
    """
    slope = covariance / se**2
    # The effect of the SNP alone is independent of the product's.
    alone, alone_se = effects_alone(effect, se, main, main_se, covariance)
    is_given = np.isfinite(slope * alone * alone_se)

    def total(values: Floats) -> Floats:
        sums = np.sum(np.where(is_given, values, 0.0), axis=1)
        return np.where(is_given.any(axis=1), sums / inflation, np.nan)

    weights = 1 / alone_se**2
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


def effects_alone(
    effect: Floats, se: Floats, main: Floats, main_se: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """The SNP's effect over all of the exposure, with its se."""
    slope = np.nan_to_num(covariance / se**2)
    variance = main_se**2 - slope * np.nan_to_num(covariance)
    return main - slope * np.nan_to_num(effect), np.sqrt(np.where(variance > 0, variance, np.nan))
