"""The exact test of a term: generalised least squares, or a logistic refit."""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.codings import DOMINANT, RECESSIVE, codings_of, snps_of
from whinter_cli.inference import cells
from whinter_cli.inference.background import DEPENDENT, Background, Solved
from whinter_cli.inference.logistic import LOSS, deviance, fit_logistic, solve_normal
from whinter_cli.inference.panel import Panel
from whinter_cli.inference.table_test import Scores, Tables, TableTest
from whinter_cli.inference.tails import bernoulli, saddlepoint

#: A log odds ratio that has run this far has a group with no cases, or no controls.
SEPARATED = 8.0
#: The rows of `pair_columns`.
TERM, OWN = 0, slice(1, 5)


def pair_columns(panel: Panel, ids: Ints, whole_table: bool = False) -> Floats:
    """Rows: the pair's contrast, its SNPs' genotypes, and perhaps the contrasts of all patterns."""
    pair, genotypes = snps_of(ids), panel.counts.genotypes
    everyone = np.ones((genotypes.samples, 1))
    counts = cells.cell_sums(genotypes, pair[None], everyone, panel.workers)[..., 0]
    first, second = codings_of(ids).reshape(2, 1, 1)
    term = cells.in_samples(genotypes, pair, cells.contrasts(counts, first, second)[0])
    columns = [term, panel.genotype_columns(pair)]
    if whole_table:
        both = np.array([[DOMINANT, RECESSIVE]])
        columns.append(cells.in_samples(genotypes, pair, cells.contrasts(counts, both, both)[0]))
    return np.vstack(columns)


class Reduced(NamedTuple):
    """The basis of a term's own columns, and the term and the residual less them."""

    own: Solved
    term: Solved
    residual: Solved

    @classmethod
    def of(cls, model: Background, solved: Solved) -> "Reduced":
        """From solved `pair_columns`."""
        own, whole = solved.pick(OWN).orthonormal(), solved.pick(TERM)
        term = whole.less(own)
        if term.lengths() <= 10 * DEPENDENT * whole.lengths():
            term = Solved(0 * term.columns, 0 * term.images)
        return cls(own, term, model.residual.less(own))


def exact_estimates(test: TableTest, tables: Tables, reduced: list[Reduced]) -> np.ndarray:
    model = test.model
    rows = [
        (
            term.columns @ residual.images,
            term.lengths(),
            residual.lengths(),
            model.freedom - len(own.columns),
        )
        for own, term, residual in reduced
    ]
    result = test.estimate(tables, Scores(*np.array(rows).T))
    if model.odds is not None:
        for row, each in zip(result, reduced, strict=True):
            if row["z"] > 0:
                row["effect"], row["se"], row["z"], row["variance"] = refit_logistic(model, each)
    return result


def refit_logistic(model: Background, reduced: Reduced) -> tuple[float, float, float, float]:
    """The effect, its standard error, its deviate, and its share of the deviance.

    The polygenic part is an offset, whose pull on the score `kept` undoes.
    """
    y, scales, odds = model.y, model.scales, model.odds
    assert odds is not None
    own, term, residual = reduced
    information, column = float(term.lengths()), term.columns / scales
    design = np.vstack([model.basis, own.columns]) / scales

    def without_design(weights: Floats) -> Floats:
        return column - solve_normal(design, weights, design @ (weights * column)) @ design

    kept = information / (scales**2 @ without_design(scales**2) ** 2) if model.share else 1.0
    odds = fit_logistic(y, design, odds + (residual.columns - residual.images) / scales)[1]
    column = without_design(LOSS.curvature(odds))
    score, variance = column @ LOSS.residual(y, odds), LOSS.curvature(odds) @ column**2
    if variance <= 1e-4 * information:  # It varies only where the other columns leave no doubt.
        return np.nan, np.nan, 0.0, np.nan
    plain = np.array([abs(score) / np.sqrt(kept * variance)])
    z = saddlepoint(plain, column[None], np.ones(1), bernoulli(odds))[0]
    coefficients, fitted = fit_logistic(y, np.vstack([design, column]), odds)
    effect, share = (
        coefficients[-1],
        (deviance(y, odds) - deviance(y, fitted)) / kept**2 / model.total,
    )
    if abs(effect) < SEPARATED:
        variance = LOSS.curvature(fitted) @ without_design(LOSS.curvature(fitted)) ** 2
    else:
        effect = score / variance
    return effect / kept, float(kept * variance) ** -0.5, z, float(share)
