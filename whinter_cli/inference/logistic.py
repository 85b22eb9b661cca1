"""Logistic regression that tolerates groups with no cases, and the tail of its score."""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.solver.losses import Binomial

LOSS = Binomial()
MOST_STEPS, SETTLED = 60, 1e-9
#: Within this many standard errors the normal tail is as good as the saddlepoint's.
NORMAL_RANGE = 1.0


def solve_normal(design: Floats, weights: Floats, sums: Floats) -> Floats:
    """(D W D')^-1 sums for the rows D of `design`, which need not be independent."""
    gram = (design * weights) @ design.T
    return np.linalg.solve(gram + 1e-11 * gram.diagonal().max() * np.eye(len(gram)), sums)


def fit_logistic(y: Floats, design: Floats, offset: Floats) -> tuple[Floats, Floats]:
    """The coefficients of the rows of `design`, and the log odds."""
    coefficients, odds = np.zeros(len(design)), offset
    loss = LOSS.values(y, odds).sum()
    for _ in range(MOST_STEPS):
        scores = design @ LOSS.residual(y, odds)
        step = solve_normal(design, LOSS.curvature(odds), scores)
        change = step @ design
        for _ in range(30):
            if (lower := LOSS.values(y, odds + change).sum()) <= loss * (1 + 1e-12):
                break
            step, change = step / 2, change / 2
        coefficients, odds, loss = coefficients + step, odds + change, lower
        # In a group with no cases the odds fall for ever, but with less and less to gain.
        if step @ scores < SETTLED * (1e4 if np.abs(change).max() > 0.5 else 1e3):
            break
    return coefficients, odds


def score_tail(score: float, column: Floats, odds: Floats) -> float:
    """The two-sided p of score = column . (y - mean), by the saddlepoint approximation."""
    from scipy.special import ndtr

    z = abs(score) / np.sqrt(LOSS.curvature(odds) @ column**2)
    if z < NORMAL_RANGE:
        return float(2 * ndtr(-z))
    return min(float(sum(ndtr(-_upper_z(abs(score), s * column, odds)) for s in (1, -1))), 1.0)


def _upper_z(score: float, column: Floats, odds: Floats) -> float:
    """Barndorff-Nielsen's r*, the normal deviate with the same upper tail."""
    centre = column @ LOSS.mean(odds)
    if score >= column[column > 0].sum() - centre:
        return np.inf
    low, high, tilt = 0.0, np.inf, 0.0
    for _ in range(200):
        means = LOSS.mean(odds + tilt * column)
        short, curve = score + centre - column @ means, (means * (1 - means)) @ column**2
        if abs(short) <= 1e-7 * score:
            break
        low, high = (tilt, high) if short > 0 else (low, tilt)
        tilt += float(short) / max(float(curve), 1e-300)
        if not low < tilt < high:
            tilt = (low + high) / 2
    cumulant = np.sum(np.logaddexp(0, odds + tilt * column) - np.logaddexp(0, odds)) - tilt * centre
    root = np.sqrt(2 * (tilt * score - cumulant))
    # At the edge of what the score can be, the correction diverges.
    return float(root + min(np.log(max(tilt * np.sqrt(curve) / root, 0.1)) / root, 1.0))
