"""The Python API: fit a path on an array, and predict from it."""

import operator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from whinter_cli.analysis.fit import solve
from whinter_cli.api.arrays import GivenMatrix, GivenTrait, running_on
from whinter_cli.api.keywords import build, in_python
from whinter_cli.arrays import Floats, Ints, Texts
from whinter_cli.errors import InputError
from whinter_cli.genetics.codings import CODINGS, codings_of, snps_of
from whinter_cli.genetics.encoding import among_snps, encode, ids_of_terms, places_of_terms
from whinter_cli.genetics.genotypes import Genotypes, KeptSnps
from whinter_cli.genetics.matching import Matches, match_variants
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.lasso.predict import LinearModels
from whinter_cli.lasso.state import weight_matrix
from whinter_cli.lmm.families import FAMILIES
from whinter_cli.lmm.kernel import KernelPart
from whinter_cli.pipeline.fit import prepare_fit
from whinter_cli.runtime.progress import listed
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.analysis import EvidenceOptions, PathOptions, SelectionOptions
from whinter_cli.settings.checks import require
from whinter_cli.settings.data import Encoding, FamilyName, VariantOptions
from whinter_cli.tuning.candidates import Freedom


@dataclass(frozen=True)
class _Training:
    """What X was like, and what became of its columns."""

    width: int
    has_counts: bool
    is_data_array: bool
    has_names: bool
    encoding: str
    snps: KeptSnps
    #: The covariates' names, if they had any.
    covariates: list[Any] | None

    def genotypes(self, matrix: GivenMatrix, kept: Ints) -> Genotypes:
        """Some of the kept SNPs in another X: by their names if both have some."""
        if matrix.is_data_array != self.is_data_array:
            raise InputError(
                "X must be a pandas-plink DataArray if, and only if, it was one in training."
            )
        by_name = self.has_names and matrix.has_snp_names
        if not by_name and len(matrix.variants) != self.width:
            raise InputError(
                f"X has {len(matrix.variants)} columns, but had {self.width} in training."
            )
        snps = self.snps[kept]
        matches = Matches.by_row(snps, matrix.variants) if not by_name else None
        if matches is None and self.is_data_array:
            matches = match_variants(snps, matrix.variants)
        elif matches is None:
            rows = {name: at for at, name in enumerate(matrix.variants.snp)}
            found = np.array([rows.get(name, -1) for name in snps.variants.snp], np.int64)
            matches = Matches.by_row(replace(snps, index=found), matrix.variants)
        if not matches.found.all():
            absent = listed(snps.variants.snp[~matches.found].tolist())
            raise InputError(f"X lacks the model's SNPs {absent}.")
        calls = matrix.calls(matches.row, np.arange(len(matrix.roster.samples)))
        return Genotypes.from_calls(matches.orient(np.arange(len(snps)), calls))


@dataclass(frozen=True, eq=False)
class LassoPath:
    """The result of `fit_path`. Every array but `terms` and `codings` has one row a step."""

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
    _training: _Training = field(repr=False)
    #: `terms` as feature IDs.
    _ids: Ints = field(repr=False)
    #: The settings that were given or tuned. Without pairs, the penalty is infinite.
    pair_penalty: float = 1.0
    mixed: bool = False
    free_terms: bool = False
    relaxation: float = 0.0
    blend: float = 0.0
    shrinkage: float = 0.0
    polygenic_share: float = 0.0
    #: The part of `polygenic_share` that is the kernel's. Above 0, this object holds X's genotypes.
    kernel_share: float = 0.0
    #: The step that `predict` uses by default: the best if tuned, and otherwise the last.
    selected: int = -1
    #: (step, kept SNP) weights on standardised counts.
    _polygenic: Floats | None = field(default=None, repr=False)
    _kernel: KernelPart | None = field(default=None, repr=False)

    @property
    def codings(self) -> Texts:
        """The coding of each column in `terms`, and "" where there is none."""
        return np.where(self._ids >= 0, np.array(CODINGS, object)[codings_of(self._ids)], "")

    def predict(
        self, X: Any, step: int | None = None, covariates: ArrayLike | None = None
    ) -> Floats:
        """The fitted mean, a probability for `binomial`, for X in the form it had in training."""
        count = len(self.lambdas)
        step = self.selected if step is None else step
        if not -count <= operator.index(step) < count:
            raise InputError(f"step is {step}, but the path has steps 0 to {count - 1}.")
        active = np.flatnonzero(self.coefficients[step])
        terms = self._ids[active]
        ids = np.unique(terms[terms >= 0])
        training = self._training
        matrix = GivenMatrix(X, training.has_counts)
        kept = np.unique(snps_of(ids))
        coded = (training.snps.fill[kept], training.encoding, among_snps(ids, kept))
        features = encode(training.genotypes(matrix, kept), *coded)
        if training.covariates and set(getattr(covariates, "columns", ())) == {
            *training.covariates
        }:
            covariates = covariates[training.covariates]  # type: ignore[index,call-overload]
        design = matrix.covariates(covariates)
        effects = self.covariate_coefficients[step]
        if design.shape[1] != len(effects):
            raise InputError(
                f"covariates has {design.shape[1]} columns, but the path was fitted with"
                f" {len(effects)}."
            )
        polygenic = np.zeros(features.samples)
        if self._polygenic is not None:
            genotypes = training.genotypes(matrix, np.arange(len(training.snps)))
            counts = Standardised(genotypes, training.snps.frequency, Workers())
            polygenic = counts.combine(self._polygenic[step][None])[0]
            if self._kernel:
                polygenic += self._kernel.scores(counts, np.array([step]))[0]
        weights = self.coefficients[step, active][None]
        places = places_of_terms(terms, ids)
        models = LinearModels(places, weights, self.intercepts[[step]], effects[None])
        eta = models.predict(features, design, polygenic, Workers()).eta[0]
        return FAMILIES[self.family].mean(eta)


def fit_path(
    X: Any,
    y: ArrayLike,
    *,
    covariates: ArrayLike | None = None,
    family: FamilyName = "gaussian",
    encoding: Encoding | None = None,
    maf: float = VariantOptions.maf,
    n_lambda: int | None = None,
    lambda_min_ratio: float = PathOptions.lambda_min_ratio,
    max_terms: int | None = None,
    max_order: int = PathOptions.max_order,
    tol: float = PathOptions.tol,
    threads: int | None = None,
    pair_penalty: float | None = None,
    mixed: bool | None = None,
    kernel: bool = False,
    tune: bool = False,
    cv: int = SelectionOptions.cv,
    seed: int = SelectionOptions.seed,
    weights: ArrayLike | None = None,
    records: ArrayLike | None = None,
    environments: ArrayLike | None = None,
) -> LassoPath:
    """Fit the exact lasso path over the columns of X, as (sample, SNP), and all their pairs.

    Without `encoding`, X holds features of 0, 1/2 or 1. With it, X holds allele counts and NaN,
    which are filtered at `maf` and encoded by minor allele; `any` gives each SNP its dominant and
    its recessive feature. A DataArray from pandas-plink always holds counts, and is `dominant` by
    default.

    `weights` are the relative precisions of `y`. With `records`, which gives each value's row of
    X, a sample may have several values, and they are adjusted for the labels in `environments`.

    With `tune`, `cv` folds choose the step, and those of `pair_penalty`, `mixed` and `max_terms`
    that are None. Bad input raises `InputError`.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    with in_python():
        require(cv >= 2, "cv", cv, "2 or more")
        selection = SelectionOptions(cv if tune else 0, seed=seed, tune=tune)
        matrix = GivenMatrix(X, bool(encoding))
        design = matrix.covariates(covariates)
        trait = GivenTrait(y, family, design, weights, records, environments)
        variants = VariantOptions(maf, encoding=encoding or "dominant", pcs=0)
        freedom = Freedom.of(given) if tune else None
        with running_on(matrix, trait, variants, EvidenceOptions(fill="commonest"), threads) as run:
            analysis, plan = prepare_fit(run, build(PathOptions, given), selection, freedom, False)
            solution = solve(analysis, plan)
    outcome = solution.outcome
    steps = outcome.steps
    options = outcome.options
    snps = solution.genotypes.dataset.snps
    terms, coefficients = weight_matrix(steps)
    ids = ids_of_terms(terms, solution.ids)
    effects = np.zeros((len(steps), design.shape[1]))
    effects[:, [int(name) for name in solution.design.names]] = [step.effects for step in steps]
    about = (matrix.has_counts, matrix.is_data_array, matrix.has_snp_names)
    titles = list(getattr(covariates, "columns", ()))
    return LassoPath(
        family=family,
        lambdas=np.array([step.penalty for step in steps]),
        terms=np.append(snps.index, -1)[snps_of(ids)],
        coefficients=coefficients,
        intercepts=np.array([step.intercept for step in steps]),
        covariate_coefficients=effects,
        objectives=np.array([step.objective for step in steps]),
        duality_gaps=np.array([step.duality_gap for step in steps]),
        _training=_Training(len(matrix.variants), *about, analysis.variants.encoding, snps, titles),
        _ids=ids,
        pair_penalty=options.pair_penalty if options.max_order > 1 else np.inf,
        mixed=outcome.is_mixed,
        free_terms=options.free_terms,
        relaxation=outcome.relaxation,
        blend=outcome.blend,
        shrinkage=outcome.shrinkage,
        polygenic_share=outcome.h2,
        kernel_share=outcome.kernel_share,
        selected=outcome.selected,
        _kernel=outcome.kernel,
        _polygenic=outcome.polygenic,
    )
