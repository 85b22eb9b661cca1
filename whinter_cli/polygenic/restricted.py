"""Multiplies by P, the inverse of V among the vectors that some fixed effects leave."""

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.polygenic.inverse import Operator, conjugate_gradients, inverse_of
from whinter_cli.polygenic.kinship import Kinship

#: A score is then right to this share of its standard error, and its variance to the square of it.
TOLERANCE = 1e-3


def restricted_inverse(kinship: Kinship, ratio: float, scales: Floats, basis: Floats) -> Operator:
    """For V = I + ratio D K D, and rows that are orthogonal to the orthonormal rows `basis`."""
    if kinship.matrix is not None:
        inverse = inverse_of(kinship, ratio, scales, TOLERANCE)
        images = inverse(basis)
        fitter = np.linalg.solve(images @ basis.T, images)
        return lambda rows: inverse(rows) - (rows @ images.T) @ fitter

    # Projecting at each step needs no solve for the fixed effects, and deflates the PCs.
    def system(rows: Floats) -> Floats:
        spread = ratio * scales * kinship.times((scales * rows).astype(np.float32))
        return rows + spread - (spread @ basis.T) @ basis

    return lambda rows: conjugate_gradients(system, rows, np.copy, TOLERANCE)
