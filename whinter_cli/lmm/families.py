"""A trait with its distribution, as a function of the linear predictor eta.

    gaussian    loss = w (y - eta)^2 / 2            for each sample's weight w
    binomial    loss = log(1 + e^eta) - y eta

The residual is the loss's negative gradient, and the curvature its second derivative
(McCullagh and Nelder, Generalized Linear Models, 1989). The lasso and the tests both use them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lmm.design import weighted_gram

#: Takes tilts, the draws' shapes and an order up to 2, and gives that derivative of each draw's
#: cumulant function.
Cumulants = Callable[[Floats, Floats, int], Floats]


class Draws(NamedTuple):
    """For each group of samples: how many like draws it stands for, and their shape parameter."""

    sizes: Floats
    shapes: Floats
    cumulants: Cumulants


@dataclass(frozen=True, eq=False)
class Family(ABC):
    y: Floats
    #: Each sample's relative precision, with a mean of 1. None if all are alike.
    weights: Floats | None = None

    name: ClassVar[str]
    #: Whether the loss is least squares. Only then is the noise's variance unknown.
    is_linear: ClassVar[bool] = False
    #: What a model explains a share of.
    spread: ClassVar[str] = "deviance"
    #: With less than this share of the deviance left, a model leaves no noise.
    exact_fit: ClassVar[float] = 1e-4
    #: For the lasso: a bound on the curvature, and the share of the first loss that ends a path.
    smoothness: ClassVar[float]
    saturation: ClassVar[float]

    def __len__(self) -> int:
        return len(self.y)

    def of_samples(self, chosen: np.ndarray | slice) -> Self:
        weights = None if self.weights is None else self.weights[chosen]
        return replace(self, y=self.y[chosen], weights=weights)

    def by_group(self, groups: np.ndarray) -> Self:
        """One value for each group of samples. An outcome has no mean, so it is the first."""
        return self.of_samples(np.unique(groups, return_index=True)[1])

    def by_sample(self, values: Floats) -> Floats:
        """The totals, along the last axis, over the rows that one sample has."""
        return values

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Each row's entry of `values`, which have samples along the last axis."""
        return values

    @staticmethod
    @abstractmethod
    def mean(eta: Floats) -> Floats: ...

    @abstractmethod
    def intercept(self) -> float:
        """The eta that fits best if it is the same in every sample."""

    @abstractmethod
    def losses(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def residual(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def curvature(self, eta: Floats) -> Floats: ...

    def information(self, design: Floats, eta: Floats) -> Floats:
        """The loss's second derivatives in the coefficients of the rows of `design`."""
        return weighted_gram(design, self.curvature(eta))

    def deviance(self, eta: Floats) -> float:
        return 2 * float(self.losses(eta).sum())

    def expected(self, eta: Floats) -> Floats:
        """Each sample's expected outcome."""
        return self.mean(eta)

    def cumulants(self, expected: Floats, variance: Floats, count: Floats) -> Draws:
        """Groups of `count` samples, whose outcomes sum to this mean and variance, as so many like
        draws with these cumulants."""
        raise NotImplementedError(f"the {self.name} family has no distribution of its own")

    def fenchel_gap(self, eta: Floats, theta: Floats) -> float:
        """f(eta) + f*(-theta) + eta . theta, which is 0 when theta is the residual."""
        raise NotImplementedError(f"the lasso cannot fit the {self.name} family")


class Gaussian(Family):
    name = "gaussian"
    is_linear = True
    spread = "variance"
    exact_fit = 1e-9
    smoothness = 1.0
    saturation = 0.0

    def by_group(self, groups: np.ndarray) -> Self:
        """Each group's weighted mean, with its members' mean weight."""
        weights = self.curvature(self.y)
        totals = np.bincount(groups, weights)
        means = np.bincount(groups, weights * self.y) / totals
        if self.weights is None:
            return replace(self, y=means)
        return replace(self, y=means, weights=totals / np.bincount(groups))

    @staticmethod
    def mean(eta: Floats) -> Floats:
        return eta

    def intercept(self) -> float:
        return float(np.average(self.y, weights=self.weights))

    def losses(self, eta: Floats) -> Floats:
        return 0.5 * (self.y - eta) * self.residual(eta)

    def residual(self, eta: Floats) -> Floats:
        return self.y - eta if self.weights is None else self.weights * (self.y - eta)

    def curvature(self, eta: Floats) -> Floats:
        return np.ones(len(eta)) if self.weights is None else self.weights

    def fenchel_gap(self, eta: Floats, theta: Floats) -> float:
        return float(0.5 * np.sum((self.y - eta - theta) ** 2))


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustered(Gaussian):
    """Its rows are records. The samples that own them are the independent units."""

    owners: Ints
    #: What the samples' own fixed effects leave of their number.
    residual_df: int

    @property
    def samples(self) -> int:
        return int(self.owners.max()) + 1

    def by_sample(self, values: Floats) -> Floats:
        totals = [np.bincount(self.owners, row) for row in values.reshape(-1, len(self))]
        return np.array(totals, values.dtype).reshape(*values.shape[:-1], self.samples)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.owners]


class Binomial(Family):
    name = "binomial"
    smoothness = 0.25
    saturation = 1e-3

    @staticmethod
    def mean(eta: Floats) -> Floats:
        small = np.exp(-np.abs(eta))
        return np.where(eta > 0, 1.0, small) / (1 + small)

    def intercept(self) -> float:
        cases = self.y.mean()
        return float(np.log(cases / (1 - cases)))

    def losses(self, eta: Floats) -> Floats:
        # numpy's logaddexp is several times slower.
        wrong = (1 - 2 * self.y) * eta
        return np.maximum(wrong, 0) + np.log1p(np.exp(-np.abs(wrong)))

    def residual(self, eta: Floats) -> Floats:
        sign = 2 * self.y - 1
        return sign * self.mean(-sign * eta)

    def curvature(self, eta: Floats) -> Floats:
        small = np.exp(-np.abs(eta))
        return small / (1 + small) ** 2

    def cumulants(self, expected: Floats, variance: Floats, count: Floats) -> Draws:
        """A cell's samples have unequal risks, but its sums give only their total mean and
        variance.

        m like draws with the chance q have the mean m q and the variance m q (1 - q). So q is 1
        less the variance over the mean, and m follows. One centred draw has the cumulant function
        log(1 - q + q e^t) - q t. The rarer outcome is counted, which keeps q accurate.
        """
        from scipy.special import expit

        is_mostly_cases = expected > count / 2
        rarer = np.maximum(np.where(is_mostly_cases, count - expected, expected), 1e-300)
        chance = np.clip(1 - variance / rarer, 1e-9, 1 - 1e-9)
        odds = np.where(is_mostly_cases, -1, 1) * np.log(chance / (1 - chance))

        def cumulants(tilts: Floats, odds: Floats, order: int) -> Floats:
            mean = expit(odds)
            if order == 0:
                return np.logaddexp(0, odds + tilts) - np.logaddexp(0, odds) - tilts * mean
            tilted = expit(odds + tilts)
            return tilted - mean if order == 1 else tilted * (1 - tilted)

        return Draws(variance / (chance * (1 - chance)), odds, cumulants)

    def fenchel_gap(self, eta: Floats, theta: Floats) -> float:
        """The loss's conjugate at -theta is the negative entropy of the chance y - theta."""
        wrong = np.clip((2 * self.y - 1) * theta, 1e-300, 1 - 1e-16)
        entropy = wrong * np.log(wrong) + (1 - wrong) * np.log1p(-wrong)
        return float(np.sum(self.losses(eta) + entropy + eta * theta))


FAMILIES: dict[str, type[Gaussian] | type[Binomial]] = {"gaussian": Gaussian, "binomial": Binomial}
