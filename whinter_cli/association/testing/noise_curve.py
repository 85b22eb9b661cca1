"""The curve of the trait's scale that its noise implies.

A small cohort cannot show a curve in its means, least of all beside a pair of its few loci. But a
curve stretches the noise too, which every sample shows. Its slope grows as the noise's variance
does for counts (Nelder and Wedderburn 1972), and half as fast for a change of scale (Box and Cox
1964). So if the variance grows by the share k for one unit of the summed effects L, a curve adds at
most k L^2 / 2 to the trait.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.association import constants
from whinter_cli.association.testing.tails import z_of
from whinter_cli.lmm.null_model import NullModel


class NoiseCurve(NamedTuple):
    #: k, and the z with which the noise's spread follows L.
    growth: float
    z: float
    #: What the curve adds to each sample.
    bend: Floats


def noise_curve(null: NullModel, summed: Floats) -> NoiseCurve:
    """By Glejser's (1969) regression of the residuals' sizes, which a few outliers cannot swamp.
    The null model has the findings, lest a strong one pass for noise."""
    summed = summed - summed.mean()
    sizes = np.abs(null.residual.px)
    none = NoiseCurve(0.0, 0.0, np.zeros(len(summed)))
    if not null.family.is_linear or min(summed.std(), sizes.std()) < 1e-9:
        return none
    covariance = float(summed @ sizes) / len(sizes)
    z = covariance / (summed.std() * sizes.std()) * np.sqrt(len(sizes))
    growth = 2 * covariance / (summed.var() * sizes.mean())
    # A curve stretches the noise, but one gene that switches another off also silences it.
    if np.mean(1 + growth / 2 * summed <= 0) >= constants.SILENT_SHARE:
        return none
    # The curve must rise throughout. It then leaves about half of a pair's z if either SNP does
    # nothing without the other.
    growth = float(np.clip(growth, -1 / summed.max(), -1 / summed.min()))
    return NoiseCurve(growth, float(z), growth * summed**2 / 2)


def share_of_bend(z_spread: Floats | float, seen: Floats | float, due: Floats | float) -> Floats:
    """How much of the bend may be there. It is none unless the spread shows, and no more than the
    means allow at a one-sided 95% limit, since a spread can change without any curve.

    `seen` is the z of L^2 beside the finding's table, and `due` is what the bend would make that.
    """
    upper_limit = seen * np.sign(due) + z_of(2 * constants.USUAL_ALPHA)
    allowed = upper_limit / np.maximum(np.abs(due), 1e-9)
    return np.where(np.abs(z_spread) >= z_of(constants.CURVE_P), allowed.clip(0, 1), 0.0)


def needed_beside_noise(needed: Floats | float) -> Floats:
    """From the z that a finding needs beside a fitted curve. The noise's curve is the strongest
    that there may be, so a finding that still shows beside it stands."""
    return np.minimum(needed, z_of(constants.CURVE_P))
