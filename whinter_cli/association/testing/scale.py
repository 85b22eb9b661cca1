"""Tells the findings that a curve of the trait's scale explains from specific interactions.

Each finding x is tested again in

    eta = f(X b) + c x

where X holds the covariates, the loci and the findings' main effects, and f is a monotone curve.
The findings that survive stay in the model for the others. A curve explains a finding if that
loses its significance and half of its chi-square, and if the curve shows beside the finding's whole
table, by Ramsey's (1969) RESET test of the square and cube of X b. A small cohort may show a curve
only in its noise, so the curve that the noise implies is tried too.

SNPs that act only under a drug look like a curve that is flat in one arm. But a change of scale
would stretch the noise as it does the effects. Where the noise is alike at all slopes, the curve
must therefore show beside all of the exposure's products too.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.association import constants
from whinter_cli.association.stepwise import Selection, backward, key_of
from whinter_cli.association.testing.curve import Curve, fit_curve
from whinter_cli.association.testing.noise_curve import (
    needed_beside_noise,
    noise_curve,
    share_of_bend,
)
from whinter_cli.association.testing.score import Projection, plain_test, score_test
from whinter_cli.association.testing.tails import z_of
from whinter_cli.association.testing.terms import Key, Term
from whinter_cli.association.verdicts import needed_beside_curve
from whinter_cli.lmm.design import independent, whitener
from whinter_cli.lmm.glm import fit_glm
from whinter_cli.lmm.null_model import NullModel

#: A drawn curve has so many points, each the mean of as many samples as the next.
DRAWN_POINTS = 30
FEWEST_IN_POINT = 10


class TermBuilder(Protocol):
    def term(self, key: Key) -> Term: ...

    def table(self, key: Key) -> Floats:
        """Rows that span every function of the term's two parts."""

    def needed(self, key: Key, passing: int) -> float: ...

    def other_products(self, keys: list[Key]) -> Floats | None:
        """For findings with an exposure: its products with their SNPs and with the loci."""


@dataclass(frozen=True)
class ScaleCheck:
    """For each finding: its z beside the curve or NaN, and whether the curve explains it."""

    z: Floats
    is_explained: Flags
    #: If it explains any: rows of the index, the mean trait there, and the curve.
    drawn: Floats | None = None


def check_scale(null: NullModel, findings: TermBuilder, rows: np.ndarray, held: int) -> ScaleCheck:
    """`rows` are the findings' estimates. The first `held` were tested given each other."""
    is_cramped = null.residual_df < constants.LEAST_RESIDUAL_DF + 10 * held + 8
    if not len(rows) or _has_no_other_scale(null) or is_cramped:
        return ScaleCheck(np.full(len(rows), np.nan), np.zeros(len(rows), bool))
    keys = list(map(key_of, rows))
    straight_z = dict(zip(keys, rows["z"], strict=True))
    beside = _BesideCurve(null.approximated(), findings, straight_z, held)
    survivors = Selection(beside.curved, beside.columns, held)
    survivors.reset(keys[:held])
    kept = {key_of(row): row["z"] for row in backward(survivors, beside)}
    curved_z = [kept[key] if key in kept else beside.test(survivors.null, key)["z"] for key in keys]
    z = np.array(curved_z)
    is_explained = np.zeros(len(rows), bool)
    for at, key in enumerate(keys):
        left = beside.left_if_explained(key, z[at], list(survivors))
        if left is not None:
            z[at] = left
            is_explained[at] = True
    return ScaleCheck(z, is_explained, _drawn(null, beside.curve) if is_explained.any() else None)


class _BesideCurve:
    """The findings as hypotheses once more. P is taken as a multiple of the identity on both
    scales, and a finding keeps the share of its z that the curve leaves."""

    def __init__(self, null: NullModel, findings: TermBuilder, z: dict[Key, float], held: int):
        self._null = null
        self._findings = findings
        self._z = z
        held_keys = list(z)[:held]
        mains = np.vstack([findings.term(key).main_effects for key in held_keys or list(z)[:1]])
        self._straight = null.given(null.solve_alone(mains))
        family = null.family
        design = self._straight.design / null.scales
        straight_eta = fit_glm(family, design, null.eta)[1]
        self.curve = fit_curve(family, design, straight_eta, null.noise_variance)
        self._summed = straight_eta - straight_eta.mean()
        gain = family.deviance(straight_eta) - family.deviance(self.curve.eta)
        self._gain = max(gain, 0.0) / null.noise_variance
        tangent = self.curve.tangent(design)
        del design  # Each of these is a large cohort's largest array.
        self.curved = self._curved_null(tangent)
        del tangent
        # Not a method, as a cycle would keep a large cohort's null models alive.
        self.columns = lambda key: findings.term(key).columns
        self._given_others = Selection(self._straight, self.columns, held)
        self._given_others.reset(held_keys)
        self._straight_z: dict[Key, float] = {}
        self._of_noise = noise_curve(self._given_others.null, summed_effects(null))

    def _curved_null(self, tangent: Floats) -> NullModel:
        """The null model, linearised at the fitted curve f(X b).

        A change of b moves eta along f' X, and a change of f moves it along the spline's pieces, so
        those rows are the fixed effects. The polygenic effect g is not estimated again. In the
        straight model P y = y - g, for the working response y, so g is known. It is rescaled to the
        new weights. Of any change in y, it would have taken the share 1 - r, where r is the
        variance ratio. Both are taken from the new response, which is then made orthogonal to the
        new fixed effects.
        """
        null = self._null
        curved = NullModel.at(null.family, tangent, self.curve.eta)
        if not null.polygenic.h2:
            return curved
        # The polygenic effect stays as it was, but for its share of what the curve has taken.
        response, py = self._straight.residual
        taken = (1 - null.polygenic.variance_ratio) * (curved.response - response)
        py = curved.response - (response - py) * curved.scales / null.scales - taken
        py -= (curved.basis @ py) @ curved.basis
        return replace(curved, polygenic=replace(null.polygenic, py=py), project=null.project)

    def examine(self, selection: Selection) -> Iterator[np.void]:
        return iter(())

    def needed(self, key: Key, passing: int) -> float:
        return float(needed_beside_curve(self._z[key], self._findings.needed(key, len(self._z))))

    def test(self, null: NullModel, key: Key) -> np.void:
        """The finding's z, times the ratio of its scores on the curved and the straight scale.

        The curve cannot take more from the term's chi-square than it gains in deviance itself. That
        bounds the share from below.
        """
        term = self._findings.term(key)
        if key not in self._straight_z:
            straight = score_test(self._without(key), term, refit=False)
            self._straight_z[key] = max(straight["z"], 1e-9)
        straight_z = self._straight_z[key]
        bent = term._replace(main_effects=term.main_effects * self.curve.slope)
        row = score_test(null, bent, refit=False)
        # Linearised, the curve need not be monotone. The real one takes no more than it gains.
        share = max((row["z"] / straight_z) ** 2, 1 - self._gain / straight_z**2)
        row["key"] = key
        row["z"] = self._z[key] * np.sqrt(share)
        return row

    def _without(self, key: Key) -> NullModel:
        others = self._given_others
        return others.without(key) if key in list(others) else others.null

    def left_if_explained(self, key: Key, curved_z: float, survivors: list[Key]) -> float | None:
        """The finding's z beside the fitted curve or the noise's, if either one explains it."""
        needed = self.needed(key, len(self._z))
        # As if the means allowed the whole bend, which spares most findings their tables.
        could_be_noise = self._left_by_noise(key, 0.0, 0.0) < needed_beside_noise(needed)
        if not (curved_z < needed or could_be_noise) or not self._is_no_mere_exposure:
            return None
        tables = self._beside(np.vstack([self._findings.table(each) for each in (key, *survivors)]))
        if curved_z < needed and self._shows(tables):
            return curved_z
        if not could_be_noise:
            return None
        row = plain_test(tables, self._of_noise.bend[None])
        left = self._left_by_noise(key, *np.nan_to_num([row["effect"] / row["se"], 1 / row["se"]]))
        return left if left < needed_beside_noise(needed) else None

    def _left_by_noise(self, key: Key, seen: float, due: float) -> float:
        """The least z that any part of the bend leaves, up to its `share_of_bend`."""
        curve = self._of_noise
        if not (share := share_of_bend(curve.z, seen, due)):
            return self._z[key]
        null, term = Projection.of(self._without(key), self._findings.term(key))
        mixing = whitener(term.gram())
        scores = mixing @ (term.x @ null.residual.px)
        shifts = mixing @ (term.px @ (null.scales * curve.bend))
        rest = scores - np.clip(scores @ shifts / (shifts @ shifts + 1e-300), 0, share) * shifts
        return self._z[key] * float(np.sqrt((rest @ rest + 1e-300) / (scores @ scores + 1e-300)))

    @cached_property
    def _is_no_mere_exposure(self) -> bool:
        products = self._findings.other_products(list(self._z)[: constants.MOST_FINDINGS])
        if products is None or not self._null.family.is_linear:
            return True
        null = self._beside(products)
        # Through the few values that one SNP and two arms make, a spline may take any slopes.
        bend = np.nan_to_num(plain_test(self._straight, self._summed[None] ** 2)["effect"])
        slopes = self.curve.slope / (self.curve.slope.mean() or 1.0), 2 * bend * self._summed
        is_alike = all(is_noise_alike(*spread_along(null, each)) for each in slopes)
        return not is_alike or self._shows(null)

    def _beside(self, rows: Floats) -> NullModel:
        return self._null.given(self._null.solve_alone(rows))

    def _shows(self, null: NullModel) -> bool:
        index = self._summed / (self._summed.std() or 1.0)
        powers = index ** np.array([[2], [3]])
        return bool(plain_test(null, powers)["z"] >= z_of(constants.CURVE_P))


def summed_effects(null: NullModel) -> Floats:
    """X b, for a null model with no added column."""
    family = null.family
    if not family.is_linear:
        return null.eta
    return family.y - null.response / null.scales


def powers_of_index(null: NullModel) -> Floats:
    """The square and the cube of X b beside the null model, as orthonormal scaled rows in that
    order. One that adds nothing is left out, and so are both for a trait with no other scale."""
    index = summed_effects(null)
    if _has_no_other_scale(null) or index.std() < 1e-9:
        return np.zeros((0, len(index)))
    index = (index - index.mean()) / index.std()
    powers = null.approximated().solve_alone(index ** np.array([[2], [3]])).x
    gram = powers @ powers.T
    kept = independent(gram, gram.diagonal())
    return np.linalg.solve(np.linalg.cholesky(gram[np.ix_(kept, kept)]), powers[kept])


def _has_no_other_scale(null: NullModel) -> bool:
    return null.family.is_linear and len(np.unique(null.family.y)) <= 2


def spread_along(null: NullModel, values: Floats) -> tuple[float, float]:
    """The share by which the noise's variance grows for one unit of the values, and its se. This is
    Breusch and Pagan's (1979) regression, with a sandwich variance."""
    squares = null.residual.px**2
    squares = squares / (squares.mean() or 1.0) - 1
    centred = values - values.mean()
    length = max(float(centred @ centred), 1e-300)
    slope = float(centred @ squares) / length
    return slope, float(np.linalg.norm(centred * (squares - slope * centred))) / length


def is_noise_alike(growth: Floats | float, se: Floats | float) -> Flags:
    """From the variance's growth with the curve's relative slope."""
    return np.less(growth + constants.LARGER_BY * se, constants.ALIKE_NOISE)


def _drawn(null: NullModel, curve: Curve) -> Floats:
    family = null.family
    count = min(DRAWN_POINTS, len(family) // FEWEST_IN_POINT)
    groups = np.array_split(np.argsort(curve.summed, kind="stable"), count)
    expected = family.expected(curve.eta)
    weights = 1 if family.weights is None else family.weights
    rows = (curve.summed, expected + family.residual(curve.eta) / weights, expected)
    return np.array([[row[group].mean() for group in groups] for row in rows])
