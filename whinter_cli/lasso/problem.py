"""A trait with its loss and unpenalised covariates, and the model that uses those alone."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.lmm.design import independent_columns
from whinter_cli.lmm.families import Family
from whinter_cli.lmm.solvers import GeneralisedLeastSquares, Operator
from whinter_cli.packed.bits import padded

NEWTON_STEPS = 30


class SeparationError(InputError):
    """The covariate at `column` (mostly) tells cases from controls with no error."""

    def __init__(self, column: int, where: str = "", name: str = ""):
        self.column = column
        self.where = where
        super().__init__(
            f"covariate {name or column} separates cases from controls{where}, so its coefficient"
            " would be infinite. Leave it out, merge its rare levels, or leave out the samples"
            " that it separates."
        )


class Problem:
    """The unpenalised part is fitted as `free @ basis`, whose rows are orthonormal.

    With an `inverse`, the gaussian loss is r' V^-1 r / 2 for the residual r, where
    V = h2 K + (1 - h2) I. `inverse` multiplies by (1 - h2) V^-1.
    """

    def __init__(
        self, family: Family, covariates: Floats, inverse: Operator | None = None, h2: float = 0.0
    ):
        if np.ptp(family.y) == 0:
            raise InputError(
                "the trait has the same value in every sample, so there is nothing to fit."
            )
        self.family = family
        self.is_quadratic = family.is_linear
        #: What the solver keeps between calls.
        self.memory: Any = None
        self._width = covariates.shape[1]
        self._used = independent_columns(covariates)
        self._means = covariates[:, self._used].mean(axis=0)
        centred = np.column_stack([np.ones(len(family)), covariates[:, self._used] - self._means])
        basis, self._triangle = np.linalg.qr(centred)
        self.padded_basis = padded(basis.T)
        self.basis: np.ndarray = self.padded_basis[:, : len(family)]
        self._offset = 0.0
        self._removed = self.null_free = np.zeros(len(self.basis))
        self.h2 = h2
        #: The random effect is this times K times the dual point.
        self.variance = h2
        if not inverse and (weights := family.weights) is not None:
            inverse = partial(np.multiply, weights)
        self._generalised = inverse and GeneralisedLeastSquares(inverse, self.basis)
        #: Whether the samples have a covariance other than the identity.
        self.has_covariance = inverse is not None
        if self.is_quadratic:
            self._remove_covariates()
            self.null_free, self.null_theta = (each[0] for each in self.regress(self.y[None]))
        else:
            self.null_free = self._fit_covariates()
            self.null_theta = self.project(family.residual(self.null_free @ self.basis))
        self.null_loss = Problem.loss_at(self, self.null_free @ self.basis, self.null_theta)

    @property
    def y(self) -> Floats:
        return self.family.y

    def regress(self, rows: Floats) -> tuple[Floats, Floats]:
        """For a gaussian loss: each row's fit by the covariates, and the dual point it leaves."""
        if not self._generalised:
            free = rows @ self.basis.T
            return free, rows - free @ self.basis
        free, projected = self._generalised.regress(rows)
        return free, projected / (1 - self.h2)

    def loss_at(self, fitted: Floats, theta: Floats) -> float:
        if self._generalised:
            return float((self.y - fitted) @ theta / 2)
        return float(self.family.losses(fitted).sum())

    def fenchel_gap(self, fitted: Floats, theta: Floats, shrinkage: float) -> float:
        """At the dual point `theta` of `fitted`, times `shrinkage`."""
        if self._generalised:
            return (1 - shrinkage) ** 2 * self.loss_at(fitted, theta)
        return self.family.fenchel_gap(fitted, shrinkage * theta)

    def project(self, vector: Floats) -> Floats:
        return vector - (self.basis @ vector) @ self.basis

    def coefficients(self, free: Floats) -> tuple[float, Floats]:
        """The intercept and the coefficients of the covariates as they were given."""
        solved = np.linalg.solve(self._triangle, free + self._removed)
        effects = np.zeros(self._width)
        effects[self._used] = solved[1:]
        return float(self._offset + solved[0] - self._means @ solved[1:]), effects

    def _remove_covariates(self) -> None:
        # Done once, so that a huge offset costs the later residuals no digits.
        self._offset = float(self.y.mean())
        centred = self.y - self._offset
        self._removed = self.basis @ centred
        self.family = replace(self.family, y=self.project(self.project(centred)))
        if np.abs(self.y).max() <= 1e-9 * np.abs(centred).max():
            raise InputError(
                "the covariates explain the trait exactly, so there is nothing left to fit."
                " Leave out the covariate that copies the trait."
            )

    def _fit_covariates(self) -> Floats:
        free = step = np.zeros(len(self.basis))
        for _ in range(NEWTON_STEPS):
            u = free @ self.basis
            hessian = (self.basis * self.family.curvature(u)) @ self.basis.T
            try:
                step = np.linalg.solve(hessian, self.basis @ self.family.residual(u))
            except np.linalg.LinAlgError:
                break
            if np.abs(step @ self.basis).max() < 1e-8:
                return free + step
            ceiling = self.family.losses(u).sum() * (1 + 1e-12)
            while self.family.losses(u + step @ self.basis).sum() > ceiling:
                step = step / 2
            free = free + step
        # Newton's method is still walking, along the direction that separates.
        drift = np.linalg.solve(self._triangle, step) * np.linalg.norm(self._triangle, axis=0)
        raise SeparationError(self._used[int(np.argmax(np.abs(drift[1:])))])
