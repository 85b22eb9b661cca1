"""The null model, against which any term is tested.

    eta = B' a + g,    g ~ N(0, t K)

B holds the fixed effects and g is the polygenic effect. A trait that is not gaussian is linearised
at its fit, as in GMMAT (Chen et al. 2016). Each sample is then scaled by the root of its weight, so
that every family is least squares under V = I + t D K D. A term x has the score x'P y and the
information x'P x.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.lmm.design import DEPENDENT, orthonormal, whitener
from whinter_cli.lmm.families import Family
from whinter_cli.lmm.glm import fit_glm
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.reml import Reml, reml
from whinter_cli.lmm.solvers import Operator, projection

SMALLEST_WEIGHT = 1e-12


class Solved(NamedTuple):
    """Scaled columns less the fixed effects, as rows x, and P x. Without P they are one array."""

    x: Floats
    px: Floats

    @classmethod
    def join(cls, parts: list["Solved"]) -> "Solved":
        x = np.vstack([part.x for part in parts])
        if all(part.px is part.x for part in parts):
            return cls(x, x)
        return cls(x, np.vstack([part.px for part in parts]))

    def pick(self, index: int | slice | np.ndarray | list[int]) -> "Solved":
        x = self.x[index]
        return Solved(x, x if self.px is self.x else self.px[index])

    def mixed(self, mixing: Floats) -> "Solved":
        x = mixing @ self.x
        return Solved(x, x if self.px is self.x else mixing @ self.px)

    def lengths(self) -> Floats:
        return np.vecdot(self.x, self.px)

    def gram(self) -> Floats:
        return self.x @ self.px.T

    def less(self, columns: "Solved", mixing: Floats) -> "Solved":
        """Without their fit by `columns`, which `mixing` makes orthonormal."""
        if not len(columns.x):
            return self
        fit = columns.mixed(self.x @ columns.px.T @ mixing.T @ mixing)
        x = self.x - fit.x
        return Solved(x, x if self.px is self.x and fit.px is fit.x else self.px - fit.px)


@dataclass(frozen=True, eq=False)
class Polygenic:
    """The polygenic effect, and the share of a pair's information that it leaves: the variance
    ratio of GRAMMAR-Gamma (Svishcheva et al. 2012), on average and at the least."""

    h2: float
    #: P times the response.
    py: Floats
    variance_ratio: float = 1.0
    lowest_ratio: float = 1.0
    #: Whether P is taken as that multiple of the identity for everything but the response.
    is_approximated: bool = False


@dataclass(frozen=True, eq=False)
class NullModel:
    family: Family
    #: Where the trait is linearised, and the roots of the samples' weights there.
    eta: Floats
    scales: Floats
    #: The scaled fixed effects as orthonormal rows, and the working response less them.
    basis: Floats
    response: Floats
    polygenic: Polygenic
    project: Operator | None = None
    #: Columns that joined later under the same V, their Gram matrix, and which of them count.
    added: Solved | None = None
    added_gram: Floats | None = None
    is_included: Flags | None = None

    @classmethod
    def fit(cls, family: Family, columns: Floats, start: Floats | None = None) -> "NullModel":
        """`columns` are rows, and the intercept is added. `start` is an eta in their span."""
        design = np.vstack([np.ones(len(family)), columns])
        design[1:] -= design[1:].mean(axis=1, keepdims=True)
        eta = np.full(len(family), family.intercept()) if start is None else start
        if not family.is_linear:
            design = orthonormal(design)
            eta = fit_glm(family, design, eta)[1]
        return cls.at(family, design, eta)

    @classmethod
    def at(cls, family: Family, design: Floats, eta: Floats) -> "NullModel":
        """Linearised at `eta`, which may hold more than the rows of `design` do.

        With the weights w of the family's curvature, Newton's step is least squares on the working
        response eta + residual / w. Scaling each sample by the root of w makes its variance 1.
        """
        scales = np.sqrt(np.maximum(family.curvature(eta), SMALLEST_WEIGHT))
        basis = orthonormal(design, scales)
        response = family.residual(eta) / scales + scales * (eta - eta.mean())
        response -= (basis @ response) @ basis
        return cls(family, eta, scales, basis, response, Polygenic(0.0, response))

    def reml(self, kinship: Kinship, precision: float = 0.0) -> Reml:
        is_noise_known = not self.family.is_linear
        return reml(kinship, self.response, self.basis, self.scales, is_noise_known, precision)

    def ratio(self, h2: float) -> float:
        """The polygenic variance t at that heritability. K has a mean diagonal of 1, so t D K D
        adds t times the mean weight to a sample's variance of 1."""
        return h2 / (1 - h2) / float(np.mean(self.scales**2))

    def with_polygenic(self, kinship: Kinship, polygenic: Polygenic) -> "NullModel":
        ratio = self.ratio(polygenic.h2)
        operator = cache(lambda: projection(kinship, ratio, self.scales, self.basis))
        return replace(self, polygenic=polygenic, project=lambda rows: operator()(rows))

    def approximated(self) -> "NullModel":
        """For columns that are solved from now on."""
        return replace(self, polygenic=replace(self.polygenic, is_approximated=True))

    def solve_alone(self, columns: Floats) -> Solved:
        """Given the fixed effects but no added column. A row that they determine becomes zeros."""
        scaled = columns * self.scales
        x = scaled - (scaled @ self.basis.T) @ self.basis
        is_new = np.vecdot(x, x) > DEPENDENT * np.vecdot(scaled, scaled)
        x[~is_new] = 0
        if self.project is None or not is_new.any():
            return Solved(x, x)
        if self.polygenic.is_approximated:
            return Solved(x, self.polygenic.variance_ratio * x)
        px = np.zeros(x.shape)
        px[is_new] = self.project(x[is_new])
        return Solved(x, px)

    def less_added(self, solved: Solved) -> Solved:
        return solved if self.added is None else solved.less(self.added, self._mixing)

    def solve(self, columns: Floats) -> Solved:
        return self.solve_rest(self.solve_alone(columns))

    def solve_rest(self, alone: Solved) -> Solved:
        """Finishes `solve_alone`."""
        solved = self.less_added(alone)
        is_spent = solved.lengths() <= DEPENDENT * alone.lengths()
        if solved is not alone:
            solved.x[is_spent] = 0
            solved.px[is_spent] = 0
        return solved

    def given(self, more: Solved) -> "NullModel":
        """With further fixed effects, from `solve_alone`.

        For added columns A, P becomes P - P A (A'P A)^-1 A'P. V stays the same, so only A'P A is
        kept, and no solve is repeated.
        """
        added = Solved.join([more] if self.added is None else [self.added, more])
        count = len(added.x) - len(more.x)
        gram = np.empty((len(added.x),) * 2)
        gram[:count, :count] = self.added_gram
        gram[count:] = more.x @ added.px.T
        gram[:count, count:] = gram[count:, :count].T
        is_included = np.ones(len(gram), bool)
        is_included[:count] = self.is_included
        return replace(self, added=added, added_gram=gram, is_included=is_included)

    def without(self, rows: slice) -> "NullModel":
        """Less some of the added columns."""
        assert self.is_included is not None
        is_included = self.is_included.copy()
        is_included[rows] = False
        return replace(self, is_included=is_included)

    @cached_property
    def _mixing(self) -> Floats:
        if self.added_gram is None or self.is_included is None:
            return np.zeros((0, 0))
        return whitener(self.added_gram * np.outer(self.is_included, self.is_included))

    @property
    def design(self) -> Floats:
        """All the scaled fixed effects, as orthonormal rows. They are too large to keep twice."""
        if self.added is None or not len(self._mixing):
            return self.basis
        return np.vstack([self.basis, orthonormal(self._mixing @ self.added.x)])

    @cached_property
    def residual(self) -> Solved:
        return self.less_added(Solved(self.response, self.polygenic.py))

    @cached_property
    def theta(self) -> Floats:
        """A term's score is its product with this."""
        return self.scales * self.residual.px

    @property
    def residual_df(self) -> int:
        return len(self.family) - len(self.basis) - len(self._mixing)

    @cached_property
    def total(self) -> float:
        """The deviance that the intercept alone leaves. For least squares, the sum of squares."""
        return self.family.deviance(np.full(len(self.family), self.family.intercept()))

    @property
    def unexplained(self) -> float:
        """The share of `total` that the fixed effects leave."""
        if self.family.is_linear:
            return float(self.residual.x @ self.residual.x) / self.total
        return self.family.deviance(self.eta) / self.total

    @property
    def leaves_no_noise(self) -> bool:
        return self.unexplained < self.family.exact_fit

    @property
    def noise_variance(self) -> float:
        if not self.family.is_linear:
            return 1.0
        least = self.family.exact_fit * self.total
        return max(float(self.residual.lengths()), least) / self.residual_df
