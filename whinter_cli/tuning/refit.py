"""The coefficients that some terms get with no penalty."""

from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.lasso.least_squares import BATCH
from whinter_cli.lasso.restricted import PrecisionError
from whinter_cli.lmm.design import independent, independent_columns
from whinter_cli.packed.columns import TermColumns
from whinter_cli.runtime.workers import spans
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.tuning.sample_fit import SampleFit


def refit(columns: TermColumns, fit: SampleFit, options: PathOptions) -> Floats:
    """Beside the model's covariates and random effect. NaN where a coefficient does not exist."""
    result = np.full(len(columns), np.nan)
    if not len(columns):
        return result
    if not fit.family.is_linear:
        return _refit_logistic(columns, fit, options)
    problem = fit.problem(replace(options, free_terms=False))
    cross = columns.dot(problem.basis)
    gram = columns.cross(columns) - cross @ cross.T
    used = independent(gram, gram.diagonal() + np.vecdot(cross, cross))
    if problem.has_covariance:
        batches = spans(len(columns), 4 * BATCH)
        parts = (problem.regress(columns[batch].values())[1] for batch in batches)
        gram = np.hstack([columns.dot(part) for part in parts])
    scores = columns.dot(problem.null_theta[None])[:, 0]
    result[used] = np.linalg.solve(gram[np.ix_(used, used)], scores[used])
    return result


def _refit_logistic(columns: TermColumns, fit: SampleFit, options: PathOptions) -> Floats:
    values = columns.values()
    design = np.column_stack([fit.covariates(options), values.T])
    used = independent_columns(design)
    effects = np.full(design.shape[1], np.nan)
    try:
        problem = fit.problem_with(values, options)
        effects[used] = problem.coefficients(problem.null_free)[1][used]
    except (InputError, PrecisionError):
        pass  # The terms separate cases from controls.
    return effects[-len(columns) :]
