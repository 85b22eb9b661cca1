"""The losses, as functions of the trait y and the linear predictor u."""

from typing import Protocol

import numpy as np

from whinter_cli.arrays import Floats


class Loss(Protocol):
    #: An upper bound on the second derivative.
    smoothness: float
    #: The share of the covariates-only loss below which a path has nothing left to fit.
    saturation: float

    def mean(self, u: Floats) -> Floats: ...

    def residual(self, y: Floats, u: Floats) -> Floats: ...

    def values(self, y: Floats, u: Floats) -> Floats: ...

    def curvature(self, u: Floats) -> Floats:
        """Second derivatives."""

    def fenchel_gap(self, y: Floats, u: Floats, theta: Floats) -> float:
        """f(u) + f*(-theta) + u . theta, which is 0 when theta is the residual."""


class Gaussian:
    smoothness = 1.0
    saturation = 0.0

    def mean(self, u: Floats) -> Floats:
        return u

    def residual(self, y: Floats, u: Floats) -> Floats:
        return y - u

    def values(self, y: Floats, u: Floats) -> Floats:
        return 0.5 * (y - u) ** 2

    def curvature(self, u: Floats) -> Floats:
        return np.ones(len(u))

    def fenchel_gap(self, y: Floats, u: Floats, theta: Floats) -> float:
        return float(0.5 * np.sum((y - u - theta) ** 2))


class Binomial:
    smoothness = 0.25
    saturation = 1e-3

    def mean(self, u: Floats) -> Floats:
        small = np.exp(-np.abs(u))
        return np.where(u > 0, 1.0, small) / (1 + small)

    def residual(self, y: Floats, u: Floats) -> Floats:
        sign = 2 * y - 1
        return sign * self.mean(-sign * u)

    def values(self, y: Floats, u: Floats) -> Floats:
        return np.logaddexp(0.0, (1 - 2 * y) * u)

    def curvature(self, u: Floats) -> Floats:
        small = np.exp(-np.abs(u))
        return small / (1 + small) ** 2

    def fenchel_gap(self, y: Floats, u: Floats, theta: Floats) -> float:
        wrong = np.clip((2 * y - 1) * theta, 1e-300, 1 - 1e-16)
        entropy = wrong * np.log(wrong) + (1 - wrong) * np.log1p(-wrong)
        return float(np.sum(self.values(y, u) + entropy + u * theta))


LOSSES: dict[str, Loss] = {"gaussian": Gaussian(), "binomial": Binomial()}
