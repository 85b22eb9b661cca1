"""Mixed models by dense algebra, with none of whinter's code."""

import numpy as np
from scipy.optimize import minimize_scalar


def standardised(counts, training=None):
    frequency = np.nanmean(counts if training is None else training, axis=0) / 2
    return np.nan_to_num((counts - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency)))


def kinship(counts, other=None):
    """Of `other` with `counts`, on the scale that gives the latter a mean diagonal of 1."""
    x = standardised(counts)
    return (x if other is None else standardised(other, counts)) @ x.T * len(x) / np.sum(x**2)


def covariance(counts, share):
    return share * kinship(counts) + (1 - share) * np.eye(len(counts))


def reml_share(k, y, design):
    def deviance(share):
        v = share * k + (1 - share) * np.eye(len(y))
        inverse = np.linalg.inv(v)
        normal = design.T @ inverse @ design
        r = y - design @ np.linalg.solve(normal, design.T @ inverse @ y)
        volumes = np.linalg.slogdet(v)[1] + np.linalg.slogdet(normal)[1]
        return volumes + (len(y) - design.shape[1]) * np.log(r @ inverse @ r)

    return minimize_scalar(deviance, bounds=(0, 0.95), method="bounded").x
