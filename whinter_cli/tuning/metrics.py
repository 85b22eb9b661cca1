"""Measures of how well predictions follow a trait. Each is NaN where it is undefined."""

import numpy as np

from whinter_cli.arrays import Floats


def pearson(y: Floats, predicted: Floats) -> float:
    if len(y) < 2 or np.ptp(y) == 0 or np.ptp(predicted) == 0:
        return np.nan
    a = y - y.mean()
    b = predicted - predicted.mean()
    return float((a / np.linalg.norm(a)) @ (b / np.linalg.norm(b)))


def r_squared(y: Floats, predicted: Floats) -> float:
    """The share of variance explained, which is negative for a model worse than the mean."""
    if len(y) < 2 or np.ptp(y) == 0:
        return np.nan
    return float(1 - np.sum((y - predicted) ** 2) / np.sum((y - y.mean()) ** 2))


def auc(y: Floats, predicted: Floats) -> float:
    cases = predicted[y == 1]
    controls = np.sort(predicted[y == 0])
    if not len(cases) or not len(controls):
        return np.nan
    beaten = np.searchsorted(controls, cases, "left") + np.searchsorted(controls, cases, "right")
    return float(beaten.mean() / (2 * len(controls)))
