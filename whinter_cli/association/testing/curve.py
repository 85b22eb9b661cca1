"""A monotone curve of the summed effects, which is what global epistasis means.

    eta = f(X b)

f is a rising quadratic spline (Ramsay 1988), as in Otwinowski et al. (2018). Gauss-Newton steps fit
f and b in turn. Near that fit the model is linear in f's pieces and in f'(X b) X.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.lmm.families import Family
from whinter_cli.lmm.glm import fit_glm, solve_normal

#: Where the index is cut, as its quantiles.
KNOTS = np.linspace(0, 1, 6)
MOST_STEPS = 8
#: The fit has settled once a step gains less than this chi-square.
SETTLED = 0.5


class Curve(NamedTuple):
    #: For each sample: X b in standard deviations, f, and f'.
    summed: Floats
    eta: Floats
    slope: Floats
    #: The rows of the spline that are in use, after a row of ones.
    pieces: Floats


def fit_curve(family: Family, design: Floats, straight: Floats, noise_variance: float) -> Curve:
    """From `straight`, the eta of the rows `design` with no curve.

    This is a single-index model, fitted by Gauss and Newton's method. Each step solves for the
    spline and for b at once, moves the index by b's part, and fits the spline anew. It is halved
    until the deviance falls.
    """
    curve = _rising_spline(family, straight)
    for _ in range(MOST_STEPS):
        tangent = np.vstack([curve.pieces, design * curve.slope])
        tangent /= np.maximum(np.linalg.norm(tangent, axis=1, keepdims=True), 1e-300)
        scores = tangent @ family.residual(curve.eta)
        step = solve_normal(tangent, family.curvature(curve.eta), scores)
        if step @ scores < SETTLED * noise_variance:
            break
        lengths = np.maximum(np.linalg.norm(design * curve.slope, axis=1), 1e-300)
        change = (step[len(curve.pieces) :] / lengths) @ design
        tried = (_rising_spline(family, curve.summed + change / 2**at) for at in range(4))
        before = family.deviance(curve.eta)
        better = next((each for each in tried if family.deviance(each.eta) < before), None)
        if better is None:
            break
        curve = better
    return curve


def _rising_spline(family: Family, index: Floats) -> Curve:
    """Each piece is the integral of a hat between two knots. One that would fall is left out."""
    index = (index - index.mean()) / (index.std() or 1.0)
    knots = np.unique(np.quantile(index, KNOTS).round(9))
    hats = np.array([np.interp(index, knots, peak) for peak in np.eye(len(knots))])
    gaps = np.diff(knots)
    left = np.r_[0.0, gaps][:, None]
    right = np.r_[gaps, 0.0][:, None]
    is_past = index >= knots[:, None]
    pieces = np.where(is_past, left + right * (1 - hats**2), left * hats**2) / 2
    used = np.arange(len(knots))
    start = np.full(len(index), family.intercept())
    while True:
        rows = np.vstack([np.ones(len(index)), pieces[used]])
        coefficients, eta = fit_glm(family, rows, start)
        if not np.any(coefficients[1:] < 0):
            return Curve(index, eta, coefficients[1:] @ hats[used], rows)
        used = np.delete(used, coefficients[1:].argmin())
