"""Gathers what scoring another cohort needs from a finished path."""

from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.genetics.ancestry.pca import Axes
from whinter_cli.genetics.codings import snps_of
from whinter_cli.genetics.covariates import NAMED, OWN_DIRECTION, OWN_SEX, UNNAMED
from whinter_cli.genetics.encoding import among_snps, ids_of_terms
from whinter_cli.genetics.filling.regression import RegressionRule
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.predictor import Predictor
from whinter_cli.lasso.state import weight_matrix
from whinter_cli.settings.data import SampleOptions
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import Design
from whinter_cli.tuning.job import Job
from whinter_cli.tuning.outcome import Outcome


def build_predictor(
    job: Job,
    outcome: Outcome,
    study: Study,
    encoding: str,
    ids: Ints,
    design: Design,
    dataset: Dataset,
    rule: RegressionRule | None,
    with_polygenic: bool,
) -> Predictor:
    """It has no checksums and the default code for a missing value, for want of any file.
    `with_polygenic` keeps every SNP, even if no polygenic effect was chosen."""
    steps = outcome.steps
    polygenic = outcome.polygenic
    if polygenic is None and with_polygenic:
        polygenic = np.zeros((len(steps), len(dataset.snps)))
    places, weights = weight_matrix(steps)
    equal = [pairs[1:] for pairs in job.aliases.of(places)]
    terms = ids_of_terms(places, ids)
    aliases = ids_of_terms(np.concatenate([np.zeros((0, 2), np.int64), *equal]), ids)
    features = np.vstack([terms, aliases])
    axes = dataset.axes
    effects = np.array([step.effects for step in steps])
    if not outcome.options.with_pcs:
        effects = effects[:, len(axes) :]
        axes = Axes.none()
    needed = np.union1d(snps_of(features[features >= 0]), axes.snps)
    needed = rule.with_neighbours(needed) if rule else needed
    if polygenic is not None:
        needed = np.arange(len(dataset.snps))
    # Single precision halves the file, but cannot hold a trait in any unit.
    precision = np.float32 if 1e-20 < study.scale.unit < 1e20 else np.float64
    owners = np.arange(len(terms)).repeat([len(pairs) for pairs in equal])
    return Predictor(
        family=job.data.family.name,
        encoding=encoding,
        selected=outcome.selected,
        trait=study.trait,
        missing_code=SampleOptions.missing_code,
        bim_checksums=[],
        snps=dataset.snps[needed],
        terms=among_snps(terms, needed),
        aliases=np.column_stack([owners, among_snps(aliases, needed)]),
        weights=weights,
        intercepts=np.array([step.intercept for step in steps]),
        effects=effects,
        axes=replace(axes, snps=np.searchsorted(needed, axes.snps)),
        covariates=[replace(each, origin=_origin(each.name, study)) for each in design.covariates],
        unnamed_trait=study.unnamed_trait,
        polygenic=None if polygenic is None else polygenic.astype(precision, order="C"),
        kernel=outcome.kernel,
        fill_rule=rule.among(needed) if rule else None,
    )


def _origin(name: str, study: Study) -> str:
    if name in study.own_covariates:
        return OWN_SEX if name == "sex" else OWN_DIRECTION
    return UNNAMED if study.unnamed_covariates else NAMED
