"""Gathers what scoring another cohort needs from a finished path."""

from dataclasses import replace

import numpy as np

from whinter_cli.genetics.covariates import NAMED, OWN_SEX, UNNAMED
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.model_folder import Predictor
from whinter_cli.selection.job import Job, Outcome
from whinter_cli.solver.state import weight_matrix
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import Design
from whinter_cli.study.inputs import Inputs


def build_predictor(
    job: Job, outcome: Outcome, inputs: Inputs, dataset: Dataset, design: Design
) -> Predictor:
    steps, polygenic = outcome.steps, outcome.polygenic
    terms, weights = weight_matrix(steps)
    equal = [pairs[1:] for pairs in job.aliases.of(terms)]
    aliases = np.concatenate([np.zeros((0, 2), np.int64), *equal])
    needed = np.full(len(dataset.snps) + 1, polygenic is not None)
    needed[np.concatenate([terms.ravel(), aliases.ravel(), dataset.axes.snps])] = True
    # The extra last place keeps the -1 of a main effect as it is.
    renumbered = np.append(np.cumsum(needed[:-1]) - 1, -1)
    owners = np.arange(len(terms)).repeat([len(pairs) for pairs in equal])
    return Predictor(
        family=job.data.family,
        encoding=inputs.variant_options.encoding,
        selected=outcome.selected,
        trait=inputs.study.trait,
        missing_code=inputs.sample_options.missing_code,
        bim_checksums=inputs.variant_checksums(),
        snps=dataset.snps[needed[:-1]],
        terms=renumbered[terms],
        aliases=np.column_stack([owners, renumbered[aliases]]),
        weights=weights,
        intercepts=np.array([step.intercept for step in steps]),
        effects=np.array([step.effects for step in steps]),
        axes=replace(dataset.axes, snps=renumbered[dataset.axes.snps]),
        covariates=[
            replace(each, origin=_origin(each.name, inputs.study)) for each in design.covariates
        ],
        unnamed_trait=inputs.study.unnamed_trait,
        polygenic=None if polygenic is None else polygenic.astype(np.float32, order="C"),
    )


def _origin(name: str, study: Study) -> str:
    if name == "sex" and study.has_own_sex:
        return OWN_SEX
    return UNNAMED if study.unnamed_covariates else NAMED
