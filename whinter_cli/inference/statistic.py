"""The effect, standard error and p of one term, given a background and columns of its own."""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.inference.background import DEPENDENT, Background, Solved
from whinter_cli.inference.logistic import LOSS, fit_logistic, score_tail, solve_normal

#: A log odds ratio that has run this far has a group with no cases, or no controls.
SEPARATED = 8.0
#: A logistic refit is skipped if p without it misses the wanted one by this factor.
HOPELESS = 100


class Reduced(NamedTuple):
    """One row for each term: its own columns' basis, and the term and residual less them."""

    own: Solved
    term: Solved
    residual: Solved
    information: Floats


def reduce_terms(background: Background, terms: Solved, own: Solved) -> Reduced:
    """`terms` is (term, 1, sample), and `own` is (term, column, sample)."""
    basis = own.less(background.basis).orthonormal(own.lengths())
    term = terms.less(background.basis).less(basis)
    information = term.lengths()[:, 0]
    information[information <= 10 * DEPENDENT * terms.lengths()[:, 0]] = 0.0
    return Reduced(basis, term, background.residual.less(basis), information)


def estimate(
    background: Background, terms: Solved, own: Solved, wanted: Floats | None = None
) -> Floats:
    """Rows of effect, se and p. A term that the background determines has NaN, NaN and 1.

    With `wanted`, a row whose p is far above that may be approximate.
    """
    reduced = reduce_terms(background, terms, own)
    result = np.tile([np.nan, np.nan, 1.0], (len(reduced.information), 1))
    freedom = background.freedom - reduced.own.columns.any(axis=2).sum(axis=1)
    rows = np.flatnonzero((reduced.information > 0) & (freedom > 1))
    if background.odds is None:
        rows = rows[reduced.residual.lengths()[rows, 0] > background.rounding]
        result[rows] = _least_squares(
            reduced.term.pick((rows, 0)), reduced.residual.pick((rows, 0)), freedom[rows]
        )
        return result
    for row in rows.tolist():
        result[row] = _logistic(background, reduced, row, 1.0 if wanted is None else wanted[row])
    return result


def _least_squares(term: Solved, residual: Solved, freedom: np.ndarray) -> Floats:
    """p is the larger of the t test's, and a score test's that allows unequal variances."""
    from scipy.special import ndtr, stdtr

    information, squares = term.lengths(), np.maximum(residual.lengths(), 1e-300)
    score = np.einsum("ij,ij->i", term.columns, residual.images)
    left = np.maximum(squares - score**2 / information, 1e-15 * squares)
    effect, se = score / information, np.sqrt(left / (freedom - 1) / information)
    # Of the score's variance, sum(images^2) is due to the noise and the rest to the polygenes.
    noise = residual.images**2
    noise /= np.maximum(noise.mean(axis=1, keepdims=True), 1e-300)
    robust = information + np.einsum("ij,ij->i", term.images**2, noise - 1)
    z = np.abs(score) / np.sqrt(np.maximum(robust, 1e-12 * information) * squares / freedom)
    return np.column_stack(
        [effect, se, 2 * np.maximum(stdtr(freedom - 1, -np.abs(effect / se)), ndtr(-z))]
    )


def _logistic(
    background: Background, reduced: Reduced, row: int, wanted: float
) -> tuple[float, float, float]:
    """A refit with the polygenic part as an offset, whose pull on the score `kept` undoes."""
    y, scales, odds = background.y, background.scales, background.odds
    assert odds is not None
    term, residual = reduced.term.pick((row, 0)), reduced.residual.pick((row, 0))
    information, column = reduced.information[row], term.columns / scales
    if HOPELESS * wanted < 1:
        linear = term.columns @ residual.images
        stretch = np.sqrt(term.columns @ term.columns / information)
        if (p := score_tail(linear * stretch, column, odds)) > HOPELESS * wanted:
            return linear / information, information**-0.5, p
    design = np.vstack([background.basis.columns, reduced.own.columns[row]]) / scales

    def without_design(weights: Floats) -> Floats:
        return column - solve_normal(design, weights, design @ (weights * column)) @ design

    kept = information / (scales**2 @ without_design(scales**2) ** 2) if background.share else 1.0
    odds = fit_logistic(y, design, odds + (residual.columns - residual.images) / scales)[1]
    column = without_design(LOSS.curvature(odds))
    score, variance = column @ LOSS.residual(y, odds), LOSS.curvature(odds) @ column**2
    if variance <= 1e-4 * information:  # It varies only where the other columns leave no doubt.
        return np.nan, np.nan, 1.0
    p = score_tail(score / np.sqrt(kept), column, odds)
    coefficients, odds = fit_logistic(y, np.vstack([design, column]), odds)
    effect = coefficients[-1]
    if abs(effect) < SEPARATED:
        variance = LOSS.curvature(odds) @ without_design(LOSS.curvature(odds)) ** 2
    else:
        effect = score / variance
    return effect / kept, float(kept * variance) ** -0.5, p
