"""The one test, of any term x against a null model. It never sees alpha.

    effect = x'P y / x'P x,    se^2 = sigma^2 ratio / x'P x

`ratio` allows for unequal variances, and the tail of effect / se is the heavier of Student's and
a saddlepoint's. A trait that is not gaussian gets Rao's score test with a saddlepoint tail, after
a refit that keeps the polygenic effect as an offset, as in SAIGE (Zhou et al. 2018).
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association.testing import robust_variance
from whinter_cli.association.testing.cells import BASIS, COUNT, EXPECTED, LEVELS, WEIGHT
from whinter_cli.association.testing.saddlepoint import NORMAL_RANGE, empirical, saddlepoint
from whinter_cli.association.testing.tails import chi_deviate
from whinter_cli.association.testing.terms import Term, plain_term
from whinter_cli.lmm.design import weighted_gram, whitener
from whinter_cli.lmm.families import Clustered, Cumulants, Draws
from whinter_cli.lmm.glm import fit_glm, solve_normal
from whinter_cli.lmm.null_model import NullModel, Solved
from whinter_cli.runtime.workers import Workers, spans

#: A term's test. `z` is the normal deviate of its p, or NaN if it is untestable. `variance` is the
#: share of the trait that it explains. Confounders may lower `z` from `z_alone`, and `rival` is
#: the one that took most: a SNP, and the covariate that multiplies it or -1.
#: `z_signed` is the deviate of the effect's own tail, before any confounder. Unlike `z`, it is
#: still normal when a skewed trait's are added up over cohorts.
ESTIMATE = np.dtype(
    [
        ("key", np.int64, 2),
        ("effect", float),
        ("se", float),
        ("df", np.int64),
        ("z", float),
        ("variance", float),
        ("z_alone", float),
        ("rival", np.int64, 2),
        ("z_signed", float),
        ("smallest_group", np.int32),
    ]
)
#: An effect on eta that has run this far has a group with no cases, or no controls.
SEPARATED = 8.0

CONCLUDED_ROWS = 1 << 13


class Scores(NamedTuple):
    """For each term: x'P y, x'P x, y'P y, and the residual degrees of freedom without the term."""

    score: Floats
    information: Floats
    squares: Floats
    residual_df: np.ndarray


class Projection(NamedTuple):
    """A null model with a term's main effects in it, and the term less all of its fixed effects."""

    null: NullModel
    term: Solved

    @classmethod
    def of(cls, null: NullModel, term: Term) -> "Projection":
        return next(cls.of_each(null, [term]))

    @classmethod
    def of_each(cls, null: NullModel, terms: list[Term]) -> Iterator["Projection"]:
        """One solve serves them all."""
        rows = [part for term in terms for part in (term.main_effects, term.columns)]
        alone = null.solve_alone(np.vstack(rows))
        edges = np.cumsum([0, *map(len, rows)])
        for start, middle, stop in zip(edges[:-1:2], edges[1::2], edges[2::2], strict=True):
            beside = null.given(alone.pick(slice(start, middle))) if middle > start else null
            yield cls(beside, beside.solve_rest(alone.pick(slice(middle, stop))))


def new_estimates(count: int) -> np.ndarray:
    rows = np.zeros(count, ESTIMATE)
    rows["key"] = rows["rival"] = -1
    rows["effect"] = rows["se"] = rows["variance"] = rows["z_signed"] = np.nan
    return rows


def score_test(null: NullModel, term: Term, refit: bool = True) -> np.void:
    """Without `refit`, a trait that is not gaussian gets a one-step effect. A term of several
    columns has no one effect, and a term that the null model determines has a z of 0."""
    return projected_test(Projection.of(null, term), term, refit)


def plain_test(null: NullModel, columns: Floats) -> np.void:
    """The one-step test of rows that are no SNP's term, such as powers of the summed effects."""
    return score_test(null, plain_term(null.solve(columns).x / null.scales), refit=False)


def projected_test(projection: Projection, term: Term, refit: bool = True) -> np.void:
    """The test of a term whose rows X have been solved against the null model.

    W whitens X'P X, so that W X'P y has independent entries of the noise's variance. Its squared
    length is the chi-square, and W' times it gives the effects. Several columns are treated as one
    along that fitted direction, with an information of 1.

    Under an exposure, the noise is each sample's residual with the term's own fit taken out,
    divided by 1 less its leverage, as in the HC3 sandwich (MacKinnon and White 1985).
    """
    null, solved = projection
    mixing = whitener(solved.gram())
    whitened = mixing @ (solved.x @ null.residual.px)
    effects = whitened @ mixing
    is_single = len(effects) == 1
    # Several columns are scored along their fitted direction.
    length = float(np.linalg.norm(whitened))
    information = solved.lengths()[0] if is_single else float(length > 0)
    score = effects[0] * information if is_single else length
    figures = [score, information, null.residual.lengths(), null.residual_df]
    scores = Scores(*np.array(figures)[:, None])
    if term.exposure is None:
        summands = Summands.of(null)
    else:
        # Without the term's own fit, so that a true effect does not count as noise.
        units = solved.mixed(mixing)
        leverage = np.minimum(np.sum(units.x * units.px, axis=0), 0.9)
        rest = null.scales * (null.residual.px - whitened @ units.px) / (1 - leverage)
        summands = Summands.by_exposure(null, rest, effects @ term.exposure)
        if isinstance(null.family, Clustered) and not is_single:
            ratios, directions = by_responses(null, rest, term.exposure, effects[None])
            noise = null.family.by_sample(directions[0] @ term.exposure * rest)
            summands = Summands.of_noise(noise, ratios)
    cells = np.broadcast_to(term.cells, summands.rows[0].shape)
    sums = [np.bincount(cells, each, LEVELS**2) for each in summands.rows]
    sums_by_cell = np.array(sums, float).T.reshape(1, LEVELS, LEVELS, BASIS)
    (row,) = conclude(null, scores, term.contrast[None], sums_by_cell, summands, len(mixing))
    if not is_single:
        row["effect"] = row["se"] = row["z_signed"] = np.nan
    elif refit and not null.family.is_linear and row["z"] > 0:
        one_step = row.copy()
        row["effect"], row["se"], row["z"], row["variance"] = _refit(null, solved.pick(0))
        if term.exposure is not None:
            row["se"] *= one_step["se"] * np.sqrt(information)
            row["z"] = min(row["z"], one_step["z"])
    row["z_alone"] = row["z"]
    return row


class Summands(NamedTuple):
    """What is summed over each cell, as the rows that `cells` names."""

    rows: list[Floats]
    #: The values whose variance and tail are taken from the data. None for a family's own outcome.
    noise: Floats | None
    #: How much more the noise varies than the null model says, over all cells.
    variance_ratio: Floats | float = 1.0

    @classmethod
    def of(cls, null: NullModel) -> "Summands":
        theta = null.theta
        rows = [np.ones(len(theta)), null.scales**2, theta, theta**2]
        if null.family.is_linear:
            return cls([*rows, robust_variance.predicted_variances(null)], theta)
        return cls([*rows, null.family.expected(null.eta)], None)

    @classmethod
    def by_exposure(cls, null: NullModel, theta: Floats, exposure: Floats) -> "Summands":
        """A term that an exposure E multiplies is scored against E theta. Taking that product as
        the noise lets the trait's spread follow the exposure.

        The null model expects a sample's theta to have the variance of its weight w. So the score
        varies more than it says by the mean of E^2 weighted by theta^2, over the same weighted by
        w. A sample with several records has their total as its noise, which is Liang and Zeger's
        (1986) sandwich.
        """
        noise = null.family.by_sample(exposure * theta)
        if not noise.any():
            return cls.of_noise(noise, 1.0)
        ratio = (noise @ noise) / (theta @ theta) / np.average(exposure**2, weights=null.scales**2)
        uncertainty = robust_variance.variance_of_squares(noise) / len(noise)
        lowest = robust_variance.smallest_credible(ratio, uncertainty)
        return cls.of_noise(noise, float(np.maximum(ratio, lowest)))

    @classmethod
    def of_noise(cls, noise: Floats, variance_ratio: Floats | float) -> "Summands":
        ones = np.ones(len(noise))
        return cls([ones, ones, noise, noise**2, ones], noise, variance_ratio)


def by_responses(
    null: NullModel, theta: Floats, exposure: Floats, effects: Floats
) -> tuple[Floats, Floats]:
    """For rows of `effects` on several columns of records: the variance ratios for Hotelling's
    test, and the directions that it scores. A sample's responses to the columns are correlated, so
    the fitted direction is not the best one."""
    weights = null.scales**2
    plain = (exposure * weights) @ exposure.T / weights.sum()
    noise = null.family.by_sample(exposure * theta) / np.sqrt(theta @ theta or 1.0)
    axes, variances = robust_variance.sandwich_axes(noise, plain)
    scores = effects @ plain @ axes.T
    ratios = (np.vecdot(scores, scores) + 1e-300) / (np.vecdot(scores, scores / variances) + 1e-300)
    return ratios, (scores / variances) @ axes


def conclude(
    null: NullModel,
    scores: Scores,
    contrasts: Floats,
    sums: Floats,
    summands: Summands,
    df: Ints | int = 1,
    workers: Workers | None = None,
) -> np.ndarray:
    """Estimates from scores, and from the sums over the cells of (row, level, level) contrasts.

    Every published p ends here. Many rows go in blocks that fit the cache and share the threads.
    """

    noise = summands.noise
    of_noise = None if noise is None else cache(partial(empirical, noise))

    def of_block(block: slice) -> np.ndarray:
        def part(values: Any) -> Any:
            return values[block] if np.ndim(values) else values

        # With the rows last, sums over the few cells are quick.
        by_cell = np.ascontiguousarray(contrasts[block].transpose(1, 2, 0))
        totals = np.ascontiguousarray(sums[block].transpose(3, 1, 2, 0))
        of_rows = summands._replace(variance_ratio=part(summands.variance_ratio))
        figures = Scores(*map(part, scores))
        return _estimates(null, figures, by_cell, totals, of_rows, part(df), of_noise)

    blocks = spans(len(sums), CONCLUDED_ROWS)
    return np.concatenate(list((workers.map if workers else map)(of_block, blocks)))


def _estimates(
    null: NullModel,
    scores: Scores,
    contrasts: Floats,
    sums: Floats,
    summands: Summands,
    df: Ints | int,
    of_noise: Callable[[], Cumulants] | None,
) -> np.ndarray:
    """From (level, level, row) contrasts, and (summand, level, level, row) sums.

    With U = x'P y and I = x'P x, the effect is U / I. For least squares the term takes U^2 / I from
    y'P y, and what is left over its degrees of freedom is sigma^2. For other families sigma^2 is 1.
    U adds up one draw for each sample, times the contrast of that sample's cell, so the sums over
    the cells give its variance and its cumulants.
    """
    is_linear = null.family.is_linear
    is_estimable = (scores.information > 0) & (scores.residual_df > df)
    if is_linear:
        is_estimable &= scores.squares > null.family.exact_fit * null.total
    information = np.where(is_estimable, scores.information, np.nan)
    effect = scores.score / information
    residual_df = np.maximum(scores.residual_df - df, 1)
    variance = np.ones(len(effect))
    if is_linear:
        left = np.maximum(scores.squares - effect * scores.score, 1e-15 * scores.squares)
        variance = left / residual_df
    if isinstance(null.family, Clustered):
        # The sandwich has only the samples to learn from.
        by_records = residual_df / len(null.family)
        residual_df = np.maximum(np.full_like(effect, null.family.residual_df - 2) - df, 1)
        variance *= np.maximum(by_records * null.family.samples / residual_df, 1)
    if summands.noise is not None:
        noise_of_squares = robust_variance.variance_of_squares(summands.noise)
        variance *= robust_variance.variance_ratios(contrasts, sums, noise_of_squares)
        variance *= summands.variance_ratio
    rows = new_estimates(len(effect))
    rows["effect"] = effect
    rows["se"] = np.sqrt(variance / information)
    rows["df"] = df
    rows["variance"] = effect**2 * information / null.polygenic.variance_ratio / null.total

    chi = np.nan_to_num(np.abs(effect) / rows["se"])
    if is_linear:
        chi = _for_known_variance(chi, df, residual_df)
    signs = np.sign(effect)
    one_sided = chi.copy()
    if len(far := np.flatnonzero(chi > NORMAL_RANGE)):
        tables = (contrasts, sums[COUNT], sums[WEIGHT], sums[EXPECTED])
        flat, sizes, weights, expected = (each.reshape(-1, len(rows))[:, far] for each in tables)
        if of_noise is None:
            draws = null.family.cumulants(expected, weights, sizes)
        else:
            draws = Draws(sizes, np.zeros((1, 1)), of_noise())
        both, upper = saddlepoint(chi[far], flat * signs[far], draws)
        one_sided[far] = upper.clip(0, chi[far])
        chi[far] = both if of_noise is None else np.minimum(chi[far], both)
    rows["z_signed"] = signs * one_sided
    rows["z"] = rows["z_alone"] = chi_deviate(chi, rows["df"])
    return rows


def _for_known_variance(chi: Floats, df: Ints | int, residual_df: np.ndarray) -> Floats:
    """The root of a chi-square with the same tail as this one's F."""
    from scipy.special import chdtri, fdtrc

    if np.all(np.asarray(df) <= 1):
        return chi_deviate(chi, np.ones(1), residual_df)
    tail = fdtrc(df, residual_df, chi**2 / df)
    far = residual_df * np.log1p(chi**2 / residual_df)
    return np.sqrt(np.where(tail > 1e-300, chdtri(df, np.maximum(tail, 1e-300)), far))


def _refit(null: NullModel, term: Solved) -> tuple[float, float, float, float]:
    """The effect, its standard error, its deviate, and its share of the deviance.

    The fixed effects are refitted with the polygenic effect as an offset, and x is the term less
    its weighted fit by them. Rao's statistic is then x'(y - mu) / sqrt(k x'W x), where k is
    x'P x / x'W x. The effect is the term's coefficient in a second fit, divided by k.
    """
    family = null.family
    scales = null.scales
    rows = np.vstack([null.design, term.x])
    rows /= scales
    information = float(term.lengths())

    def less_design(gram: Floats) -> tuple[Floats, float]:
        """The term, and its information."""
        mixing = np.r_[-solve_normal(gram[:-1, :-1], gram[-1, :-1]), 1]
        return mixing @ rows, float(mixing @ gram @ mixing)

    # As an offset, the polygenic effect takes this share of the score and leaves the information.
    kept = information / less_design(weighted_gram(rows, scales**2))[1] if null.polygenic.h2 else 1
    start = null.eta + (family.residual(null.eta) / scales - null.residual.px) / scales
    eta = fit_glm(family, rows[:-1], start)[1]
    weights = family.curvature(eta)
    column, variance = less_design(family.information(rows, eta))
    score = column @ family.residual(eta)
    if variance <= 1e-4 * information:  # It varies only where the other columns leave no doubt.
        return np.nan, np.nan, 0.0, np.nan
    chi = np.array([abs(score) / np.sqrt(kept * variance)])
    draws = family.cumulants(family.expected(eta)[:, None], weights[:, None], np.ones(1))
    z = saddlepoint(chi, column[:, None], draws)[0][0]
    rows[-1] = column
    coefficients, fitted = fit_glm(family, rows, eta)
    share = (family.deviance(eta) - family.deviance(fitted)) / kept**2 / null.total
    effect = coefficients[-1]
    if abs(effect) < SEPARATED:
        variance = less_design(family.information(rows, fitted))[1]
    else:
        effect = score / variance
    return effect / kept, float(kept * variance) ** -0.5, z, float(share)
