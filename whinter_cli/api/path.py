"""The Python API: fit a path on an array, and predict from it."""

import operator
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from whinter_cli.api.array_input import ArrayEncoder, as_covariates, as_trait, learn_encoder
from whinter_cli.arrays import Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.runtime.resources import thread_count
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.tiles import ThreadScanner
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.settings.checks import require_choice
from whinter_cli.settings.data import Encoding, Family, VariantOptions
from whinter_cli.solver.job import Job
from whinter_cli.solver.losses import LOSSES
from whinter_cli.solver.problem import independent_columns
from whinter_cli.solver.state import weight_matrix


@dataclass(frozen=True, eq=False)
class LassoPath:
    """The result of `fit_path`. Every array but `terms` has one row a step."""

    family: str
    lambdas: Floats
    #: Column numbers (first, second) of X, with -1 second for a main effect.
    terms: Ints
    #: (step, term).
    coefficients: Floats
    intercepts: Floats
    #: (step, covariate).
    covariate_coefficients: Floats
    objectives: Floats
    duality_gaps: Floats
    _encoder: ArrayEncoder = field(repr=False)

    def predict(self, X: Any, step: int = -1, covariates: ArrayLike | None = None) -> Floats:
        """The fitted mean, a probability for `binomial`, for X in the form it had in training."""
        count = len(self.lambdas)
        if not -count <= operator.index(step) < count:
            raise InputError(f"step is {step}, but the path has steps 0 to {count - 1}.")
        active = np.flatnonzero(self.coefficients[step])
        terms = self.terms[active]
        columns = np.unique(terms[terms >= 0])
        features = self._encoder.encode(X, columns)
        design = as_covariates(covariates, features.samples)
        effects = self.covariate_coefficients[step]
        if design.shape[1] != len(effects):
            raise InputError(
                f"covariates has {design.shape[1]} columns, but the path was fitted with"
                f" {len(effects)}."
            )
        values = features.term_values(np.where(terms >= 0, np.searchsorted(columns, terms), -1))
        linear = self.intercepts[step] + design @ effects + self.coefficients[step, active] @ values
        return LOSSES[self.family].mean(linear)


def fit_path(
    X: Any,
    y: ArrayLike,
    *,
    covariates: ArrayLike | None = None,
    family: Family = "gaussian",
    encoding: Encoding | None = None,
    maf: float = VariantOptions.maf,
    n_lambda: int = PathOptions.n_lambda,
    lambda_min_ratio: float = PathOptions.lambda_min_ratio,
    max_terms: int = PathOptions.max_terms,
    max_order: int = PathOptions.max_order,
    tol: float = PathOptions.tol,
    threads: int | None = None,
) -> LassoPath:
    """Fit the exact lasso path over the columns of X, as (sample, SNP), and all their pairs.

    Without `encoding`, X holds features of 0, 1/2 or 1. With it, X holds allele counts and NaN,
    which are filtered at `maf` and encoded by minor allele. A DataArray from pandas-plink always
    holds counts, and is `dominant` by default. Bad input raises `InputError`.
    """
    require_choice("family", family, Family)
    options = PathOptions(n_lambda, lambda_min_ratio, max_terms, max_order, tol)
    with Workers(thread_count(threads)) as workers, threadpool_limits(1):
        encoder, features = learn_encoder(X, encoding, maf, workers)
        trait = as_trait(y, features.samples, family)
        design = as_covariates(covariates, features.samples)
        if idle := sorted(set(range(design.shape[1])) - set(independent_columns(design))):
            warnings.warn(
                f"covariates {idle} are constant or collinear, and get no weight", stacklevel=2
            )
        steps = (
            Job(features, trait, design, family, [], options, workers)
            .run(ThreadScanner(workers))
            .steps
        )
    terms, weights = weight_matrix(steps)
    return LassoPath(
        family=family,
        lambdas=np.array([step.penalty for step in steps]),
        terms=np.append(encoder.columns, -1)[terms],
        coefficients=weights,
        intercepts=np.array([step.intercept for step in steps]),
        covariate_coefficients=np.array([step.effects for step in steps]),
        objectives=np.array([step.objective for step in steps]),
        duality_gaps=np.array([step.duality_gap for step in steps]),
        _encoder=encoder,
    )
