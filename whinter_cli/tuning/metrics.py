"""Measures of how well predictions follow a trait. Each is NaN where it is undefined."""

import numpy as np

from whinter_cli.arrays import Floats


def pearson(y: Floats, predicted: Floats) -> float:
    return float(pearson_of_rows(y, predicted[None])[0])


def pearson_of_rows(y: Floats, predicted: Floats) -> Floats:
    if len(y) < 2 or np.ptp(y) == 0:
        return np.full(len(predicted), np.nan)
    a = y - y.mean()
    b = predicted - predicted.mean(axis=1, keepdims=True)
    lengths = np.where(np.ptp(predicted, axis=1) > 0, np.linalg.norm(b, axis=1), np.nan)
    return b @ (a / np.linalg.norm(a)) / lengths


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


def interval(score: float, y: Floats, is_auc: bool) -> tuple[float, float]:
    """The 95% interval of an AUC (Hanley and McNeil 1982), or of an r (by Fisher's z)."""
    if not is_auc:
        middle = np.arctanh(np.clip(score, -0.999999, 0.999999))
        low, high = np.tanh(middle + np.array([-1.96, 1.96]) / np.sqrt(max(len(y) - 3, 1)))
        return float(low), float(high)
    cases = y.sum()
    controls = len(y) - cases
    variance = score * (1 - score) + (cases - 1) * (score / (2 - score) - score**2)
    variance += (controls - 1) * (2 * score**2 / (1 + score) - score**2)
    margin = 1.96 * float(np.sqrt(variance / cases / controls))
    return max(score - margin, 0.0), min(score + margin, 1.0)
