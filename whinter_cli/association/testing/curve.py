"""A monotone curve of the summed effects, which is what global epistasis means.

    eta = f(X b)

f is a rising quadratic spline (Ramsay 1988), as in Otwinowski et al. (2018). Gauss-Newton steps fit
f and b in turn. Near that fit the model is linear in f's pieces and in f'(X b) X.
"""

from functools import partial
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
#: A spline's own fit needs to be closer, but would creep on for ever where there are no cases.
SPLINE_SETTLED = 1e-3


class Curve(NamedTuple):
    #: For each sample: X b in standard deviations, f, and f'.
    summed: Floats
    eta: Floats
    slope: Floats
    #: The rows of the spline that are in use, after a row of ones.
    pieces: Floats

    def tangent(self, design: Floats) -> Floats:
        """The rows along which a change of f, or of the `design`'s effects b, moves eta."""
        rows = np.vstack([self.pieces, design])
        rows[len(self.pieces) :] *= self.slope
        return rows


def fit_curve(family: Family, design: Floats, straight: Floats, noise_variance: float) -> Curve:
    """From `straight`, the eta of the rows `design` with no curve.

    This is a single-index model, fitted by Gauss and Newton's method. Each step solves for the
    spline and for b at once, moves the index by b's part, and fits the spline anew. It is halved
    until the deviance falls.
    """
    spline = partial(_rising_spline, family, {})
    curve = spline(straight)
    for _ in range(MOST_STEPS):
        step, gain = _newton_step(family, curve, design)
        if gain < SETTLED * noise_variance:
            break
        change = step[len(curve.pieces) :] @ design
        tried = (spline(curve.summed + change / 2**at) for at in range(4))
        before = family.deviance(curve.eta)
        better = next((each for each in tried if family.deviance(each.eta) < before), None)
        if better is None:
            break
        curve = better
    return curve


def _newton_step(family: Family, curve: Curve, design: Floats) -> tuple[Floats, float]:
    """The multiples of the tangent's rows, and the deviance that they would gain."""
    tangent = curve.tangent(design)
    lengths = np.sqrt(np.vecdot(tangent, tangent)).clip(min=1e-300)
    tangent /= lengths[:, None]
    scores = tangent @ family.residual(curve.eta)
    step = solve_normal(family.information(tangent, curve.eta), scores)
    return step / lengths, float(step @ scores)


def _rising_spline(family: Family, earlier: dict[bytes, Floats], index: Floats) -> Curve:
    """Each piece is the integral of a hat between two knots. One that would fall is left out.
    `earlier` keeps the coefficients of each choice of pieces, as a start for the next index."""
    index = (index - index.mean()) / (index.std() or 1.0)
    knots = np.unique(np.quantile(index, KNOTS).round(9))
    hats = np.array([np.interp(index, knots, peak) for peak in np.eye(len(knots))])
    gaps = np.diff(knots)
    left = np.r_[0.0, gaps][:, None]
    right = np.r_[gaps, 0.0][:, None]
    is_past = index >= knots[:, None]
    pieces = np.where(is_past, left + right * (1 - hats**2), left * hats**2) / 2
    used = np.arange(len(knots))
    while True:
        rows = np.vstack([np.ones(len(index)), pieces[used]])
        flat = np.r_[family.intercept(), np.zeros(len(used))]
        known: Floats = earlier.setdefault(used.tobytes(), flat)
        start = known if family.deviance(known @ rows) < family.deviance(flat @ rows) else flat
        change, eta = fit_glm(family, rows, start @ rows, SPLINE_SETTLED)
        coefficients = earlier[used.tobytes()] = start + change
        if not np.any(coefficients[1:] < 0):
            return Curve(index, eta, coefficients[1:] @ hats[used], rows)
        used = np.delete(used, coefficients[1:].argmin())
