"""Fits eta = offset + b X by Newton's method, for any family. It tolerates groups with no cases."""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.lmm.families import Family

MOST_STEPS = 60
MOST_HALVINGS = 30
#: A fit has settled once a step lowers the deviance by less than this.
SETTLED = 1e-6


def solve_normal(gram: Floats, sums: Floats) -> Floats:
    """For the Gram matrix of rows that need not be independent."""
    return np.linalg.solve(gram + 1e-11 * gram.diagonal().max() * np.eye(len(gram)), sums)


def fit_glm(
    family: Family, design: Floats, offset: Floats, settled: float = SETTLED
) -> tuple[Floats, Floats]:
    """The coefficients of the rows of `design`, and eta."""
    coefficients = np.zeros(len(design))
    eta = offset
    deviance = family.deviance(eta)
    for _ in range(MOST_STEPS):
        scores = design @ family.residual(eta)
        step = solve_normal(family.information(design, eta), scores)
        change = step @ design
        for _ in range(MOST_HALVINGS):
            lower = family.deviance(eta + change)
            if lower <= deviance + 1e-12 * abs(deviance):
                break
            step = step / 2
            change = change / 2
        coefficients = coefficients + step
        eta = eta + change
        deviance = lower
        # In a group with no cases eta falls for ever, but with less and less to gain.
        is_drifting = np.abs(change).max() > 0.5
        if family.is_linear or step @ scores < settled * (10 if is_drifting else 1):
            break
    return coefficients, eta
