"""What a term is tested against: fixed effects, and perhaps a polygenic random effect.

A case/control trait is linearised at its logistic fit. Each sample is then scaled by the root of
its weight, so that both families are least squares under one covariance V = I + ratio D K D.
P is the inverse of V among the vectors that the fixed effects leave.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.inference.logistic import LOSS, deviance, fit_logistic
from whinter_cli.inference.tails import Cumulants, empirical
from whinter_cli.polygenic.inverse import Operator
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.polygenic.reml import polygenic_share
from whinter_cli.polygenic.restricted import restricted_inverse

#: A direction with less than this share of its columns' squared length is rounding error.
DEPENDENT = 1e-9
SMALLEST_WEIGHT, SMALLEST_SPREAD = 1e-12, 0.2
#: With less than this share of the deviance left, cases and controls are told apart exactly.
SEPARATED_DEVIANCE = 1e-4


class Solved(NamedTuple):
    """Scaled columns less the fixed effects, as rows, and the same times P."""

    columns: Floats
    images: Floats

    @classmethod
    def join(cls, parts: list["Solved"]) -> "Solved":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def pick(self, index: object) -> "Solved":
        return Solved(self.columns[index], self.images[index])  # type: ignore[call-overload]

    def lengths(self) -> Floats:
        return np.einsum("...i,...i->...", self.columns, self.images)

    def less(self, basis: "Solved") -> "Solved":
        """Without their part in an orthonormal basis."""
        along = self.columns @ basis.images.T
        return Solved(self.columns - along @ basis.columns, self.images - along @ basis.images)

    def orthonormal(self) -> "Solved":
        mixing = _whitener(self.columns @ self.images.T)
        return Solved(mixing @ self.columns, mixing @ self.images)


@dataclass(frozen=True)
class Background:
    y: Floats
    #: The logistic fit's log odds, or None for a quantitative trait.
    odds: Floats | None
    scales: Floats
    #: The scaled fixed effects, orthonormal, and the response less them.
    basis: Floats
    residual: Solved
    #: The polygenic share of the variance, and P unless that is 0.
    share: float = 0.0
    restricted: Operator | None = None
    #: The share of its information that P leaves a pair: on average, and at the least.
    gain: float = 1.0
    least_gain: float = 1.0

    @classmethod
    def fit(
        cls, y: Floats, family: str, columns: Floats, start: Floats | None = None
    ) -> "Background":
        """`columns` are rows, and the intercept is added. `start` is log odds in their span."""
        columns = np.vstack([np.ones(len(y)), columns - columns.mean(axis=1, keepdims=True)])
        odds, scales, response = None, np.ones(len(y)), y - y.mean()
        basis = plain_basis(columns)
        if family == "binomial":
            start = np.full(len(y), np.log(y.mean() / (1 - y.mean()))) if start is None else start
            odds = fit_logistic(y, basis, start)[1]
            scales = np.sqrt(np.maximum(LOSS.curvature(odds), SMALLEST_WEIGHT))
            response, basis = LOSS.residual(y, odds) / scales, plain_basis(basis * scales)
        rest = response - (basis @ response) @ basis
        return cls(y, odds, scales, basis, Solved(rest, rest))

    def polygenic_share(self, kinship: Kinship) -> float:
        scales = None if self.odds is None else self.scales
        return polygenic_share(kinship, self.residual.columns, self.basis, scales)

    def with_polygenes(self, kinship: Kinship, share: float) -> "Background":
        """Its residual is still to be solved for."""
        ratio = share / (1 - share) / np.mean(self.scales**2)
        operator = cache(lambda: restricted_inverse(kinship, ratio, self.scales, self.basis))
        return replace(self, share=share, restricted=lambda rows: operator()(rows))

    @property
    def freedom(self) -> int:
        return len(self.y) - len(self.basis)

    @cached_property
    def total(self) -> float:
        """The sum of squares, or the deviance, that the intercept alone leaves."""
        mean = self.y.mean()
        if self.odds is None:
            return float(np.sum((self.y - mean) ** 2))
        return deviance(self.y, np.full(len(self.y), np.log(mean / (1 - mean))))

    @property
    def unexplained(self) -> float:
        """The share of `total` that the fixed effects leave."""
        if self.odds is None:
            return float(np.sum(self.residual.columns**2)) / self.total
        return deviance(self.y, self.odds) / self.total

    @property
    def is_exact(self) -> bool:
        return self.unexplained < (DEPENDENT if self.odds is None else SEPARATED_DEVIANCE)

    @property
    def variance(self) -> float:
        """The noise's."""
        if self.odds is not None:
            return 1.0
        return max(float(self.residual.lengths()), DEPENDENT * self.total) / self.freedom

    @property
    def theta(self) -> Floats:
        """A term's score is its product with this."""
        return self.scales * self.residual.images

    @cached_property
    def spreads(self) -> Floats:
        """Each sample's relative variance, as far as the fixed effects predict it beyond chance."""
        squares = self.theta**2 / (np.mean(self.theta**2) or 1.0) - 1
        along = self.basis @ squares
        chance = len(along) * np.mean(squares**2)
        trusted = max(1 - chance / max(along @ along, 1e-300), 0.0)
        spreads = np.maximum(1 + trusted * along @ self.basis, SMALLEST_SPREAD)
        return spreads / spreads.mean()

    @cached_property
    def noise(self) -> Cumulants:
        return empirical(self.theta)

    def without_fixed(self, scaled: Floats) -> Floats:
        """A row that the fixed effects determine becomes zeros."""
        rest = scaled - (scaled @ self.basis.T) @ self.basis
        rest[np.sum(rest**2, axis=1) <= DEPENDENT * np.sum(scaled**2, axis=1)] = 0
        return rest

    def solve(self, columns: Floats) -> Solved:
        rest = self.without_fixed(columns * self.scales)
        if self.restricted is None or not (is_new := rest.any(axis=1)).any():
            return Solved(rest, rest)
        images = np.zeros(rest.shape)
        images[is_new] = self.restricted(rest[is_new])
        return Solved(rest, images)

    def extended(self, more: Solved) -> "Background":
        """With further fixed effects, under the same V."""
        added, plain, earlier = more.orthonormal(), plain_basis(more.columns), self.restricted

        def restricted(rows: Floats) -> Floats:
            assert earlier is not None
            return earlier(rows) - (rows @ added.images.T) @ added.images

        rest = self.residual.columns - (plain @ self.residual.columns) @ plain
        images = self.residual.images - (added.columns @ self.residual.images) @ added.images
        return replace(
            self,
            basis=np.vstack([self.basis, plain]),
            residual=Solved(rest, images),
            restricted=restricted if earlier else None,
        )

    def approximated(self) -> "Background":
        """The same residual, but with `gain` times the identity for P."""
        if self.restricted is None:
            return self
        return replace(self, restricted=lambda rows: self.gain * rows)


def _whitener(gram: Floats) -> Floats:
    """Rows that mix some columns into an orthonormal basis of their span."""
    lengths = gram.diagonal()
    units = 1 / np.sqrt(np.where(lengths > 0, lengths, np.inf))
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 * units * units[:, None])
    kept = values > DEPENDENT
    return vectors.T[kept] / np.sqrt(values[kept, None]) * units


def plain_basis(columns: Floats) -> Floats:
    for _ in range(2):  # The second pass restores the digits that the Gram matrix costs.
        columns = _whitener(columns @ columns.T) @ columns
    return columns
