"""What a term is tested against: fixed effects, and perhaps a polygenic random effect.

A case/control trait is linearised at its logistic fit. Each sample is then scaled by the root of
its weight, so that both families are least squares under one covariance V = I + ratio D K D.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.inference.logistic import LOSS, fit_logistic
from whinter_cli.polygenic.inverse import Operator, inverse_of
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.polygenic.reml import polygenic_share

#: A direction with less than this share of its columns' squared length is rounding error.
DEPENDENT = 1e-9
TOLERANCE = 1e-6
SMALLEST_WEIGHT = 1e-12


class Solved(NamedTuple):
    """Scaled columns, as rows, and the same times the inverse of V: one array if there is no V."""

    columns: Floats
    images: Floats

    @classmethod
    def join(cls, parts: list["Solved"], axis: int = 0) -> "Solved":
        columns = np.concatenate([part.columns for part in parts], axis=axis)
        if all(part.images is part.columns for part in parts):
            return cls(columns, columns)
        return cls(columns, np.concatenate([part.images for part in parts], axis=axis))

    def pick(self, index: object) -> "Solved":
        return self._map(lambda rows: rows[index])  # type: ignore[call-overload]

    def lengths(self) -> Floats:
        return np.einsum("...i,...i->...", self.columns, self.images)

    def less(self, basis: "Solved") -> "Solved":
        """Without their part in an orthonormal basis."""
        along = self.columns @ basis.images.swapaxes(-1, -2)
        if self.images is self.columns and basis.images is basis.columns:
            rest = self.columns - along @ basis.columns
            return Solved(rest, rest)
        return Solved(self.columns - along @ basis.columns, self.images - along @ basis.images)

    def orthonormal(self, lengths: Floats) -> "Solved":
        """A basis of the same span, with zero rows for directions that `lengths` dwarf."""
        units = 1 / np.sqrt(np.where(lengths > 0, lengths, np.inf))
        gram = self.columns @ self.images.swapaxes(-1, -2)
        values, vectors = np.linalg.eigh(gram * units[..., None] * units[..., None, :])
        stretch = 1 / np.sqrt(np.where(values > DEPENDENT, values, np.inf))
        mixing = vectors.swapaxes(-1, -2) * stretch[..., None] * units[..., None, :]
        return self._map(lambda rows: mixing @ rows)

    def _map(self, function: Callable[[Floats], Floats]) -> "Solved":
        columns = function(self.columns)
        return Solved(columns, columns if self.images is self.columns else function(self.images))


@dataclass(frozen=True)
class Background:
    y: Floats
    #: The logistic fit's log odds, or None for a quantitative trait.
    odds: Floats | None
    scales: Floats
    #: The polygenic share of the variance, and the inverse of V unless that is 0.
    share: float
    inverse: Operator | None
    #: The fixed effects, orthonormal under the inverse of V, and the response less them.
    basis: Solved
    residual: Solved
    response: Solved
    #: The samples less the fixed effects.
    freedom: int

    @classmethod
    def fit(
        cls,
        y: Floats,
        family: str,
        columns: Floats,
        kinship: Kinship | None = None,
        tolerance: float = TOLERANCE,
    ) -> "Background":
        """`columns` are rows, and the intercept is added to them."""
        columns = np.vstack([np.ones(len(y)), columns - columns.mean(axis=1, keepdims=True)])
        odds, scales, response = None, np.ones(len(y)), y - y.mean()
        design = _plain_basis(columns)
        if family == "binomial":
            start = np.full(len(y), np.log(y.mean() / (1 - y.mean())))
            odds = fit_logistic(y, design, start)[1]
            scales = np.sqrt(np.maximum(LOSS.curvature(odds), SMALLEST_WEIGHT))
            response, design = LOSS.residual(y, odds) / scales, _plain_basis(design * scales)
        share, inverse = 0.0, None
        if kinship is not None:
            share = polygenic_share(kinship, response, design, None if odds is None else scales)
        if kinship is not None and share:
            ratio = share / (1 - share) / np.mean(scales**2)
            inverse = inverse_of(kinship, ratio, scales, tolerance)
        rows = np.vstack([response, design])
        solved = Solved(rows, inverse(rows) if inverse else rows)
        basis = solved.pick(slice(1, None))
        basis = basis.orthonormal(basis.lengths()) if inverse else basis
        whole, freedom = solved.pick(slice(1)), len(y) - len(design)
        return cls(y, odds, scales, share, inverse, basis, whole.less(basis), whole, freedom)

    @staticmethod
    def share_of(y: Floats, columns: Floats, kinship: Kinship) -> float:
        """The polygenic share on the trait's own scale."""
        plain = Background.fit(y, "gaussian", columns)
        return polygenic_share(kinship, y - y.mean(), plain.basis.columns)

    @property
    def rounding(self) -> float:
        """A residual with no more than this squared length holds nothing to test."""
        return 0.0 if self.odds is not None else DEPENDENT * float(self.response.lengths()[0])

    @property
    def is_exact(self) -> bool:
        return bool(self.residual.lengths()[0] < self.rounding)

    @property
    def variance(self) -> float:
        """The noise's."""
        if self.odds is not None:
            return 1.0
        return max(float(self.residual.lengths()[0]), self.rounding) / self.freedom

    @property
    def theta(self) -> Floats:
        """A term's score is its product with this."""
        return self.scales * self.residual.images[0]

    def solve(self, columns: Floats) -> Solved:
        scaled = columns if self.odds is None else columns * self.scales
        if not self.inverse:
            return Solved(scaled, scaled)
        rows = scaled.reshape(-1, len(self.y))
        # Inbred lines have no heterozygotes, and so many columns of zeros.
        images, needed = np.zeros(rows.shape), rows.any(axis=1)
        images[needed] = self.inverse(rows[needed])
        return Solved(scaled, images.reshape(scaled.shape))

    def extended(self, more: Solved) -> "Background":
        """With further fixed effects, under the same V."""
        added = more.less(self.basis).orthonormal(more.lengths())
        added = added.pick(added.columns.any(axis=1))
        basis, freedom = Solved.join([self.basis, added]), self.freedom - len(added.columns)
        return replace(self, basis=basis, residual=self.residual.less(added), freedom=freedom)

    def without(self, directions: Floats) -> "Background":
        """Less the fixed effects that have these coordinates in the basis, for plain least squares.

        The basis keeps its rows. They are no longer independent, but still project as they must.
        """
        assert self.odds is None
        own = _plain_basis(directions)
        removed = own @ self.basis.columns
        basis = self.basis.columns - own.T @ removed
        residual = self.residual.columns + (self.response.columns @ removed.T) @ removed
        return replace(
            self,
            basis=Solved(basis, basis),
            residual=Solved(residual, residual),
            freedom=self.freedom + len(own),
        )

    def approximated(self, gain: float) -> "Background":
        """The same residual, but with `gain` times the identity for the inverse of V."""
        plain = _plain_basis(self.basis.columns)
        basis = Solved(plain / np.sqrt(gain), plain * np.sqrt(gain))
        return replace(self, inverse=lambda rows: gain * rows, basis=basis)


def _plain_basis(columns: Floats) -> Floats:
    for _ in range(2):  # The second pass restores the digits that the Gram matrix costs.
        plain = Solved(columns, columns)
        columns = plain.orthonormal(plain.lengths()).columns
        columns = columns[columns.any(axis=1)]
    return columns
