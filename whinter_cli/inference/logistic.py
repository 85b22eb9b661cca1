"""Logistic regression that tolerates groups with no cases."""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.solver.losses import Binomial

LOSS = Binomial()
MOST_STEPS, SETTLED = 60, 1e-9


def solve_normal(design: Floats, weights: Floats, sums: Floats) -> Floats:
    """(D W D')^-1 sums for the rows D of `design`, which need not be independent."""
    scaled = design * np.sqrt(weights)
    gram = scaled @ scaled.T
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


def deviance(y: Floats, odds: Floats) -> float:
    return 2 * float(LOSS.values(y, odds).sum())
