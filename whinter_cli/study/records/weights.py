"""How much each sample counts for.

More records remove only the error of measuring. What is lasting in a sample and not genetic stays,
so its weight is 1 / (that variance + error variance / records). Weights that a user gives are taken
as such numbers of records.
"""

import logging
from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.lmm.components import lasting_and_error
from whinter_cli.lmm.costs import SOLVES_OF_TESTS
from whinter_cli.lmm.families import Gaussian
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.null_model import NullModel, Polygenic
from whinter_cli.runtime.workers import Workers
from whinter_cli.study.assembly import Study

log = logging.getLogger(__name__)

ROUNDS = 3


def with_lasting_variance(study: Study, dataset: Dataset, workers: Workers) -> Study:
    """With V = h2 K + (1 - h2) I under weights w, the variance that the SNPs leave in a sample is
    1 / w. So what it is on average, less the mean of 1 / w, is added to the lasting variance."""
    y = study.response.y
    covariates = study.design.standard.T
    if records := study.records:
        errors = records.error_variance / records.precisions / records.means(records.adjusted).var()
        errors *= y.var()
        lasting = max(y.var() - errors.mean(), 0.0)
    elif study.weights is not None:
        lasting, errors = _given_errors(y, covariates, study.weights)
        if not lasting:
            return study
    else:
        return study
    if not np.ptp(errors) > 1e-9 * errors.max():
        return replace(study, weights=None, given_weights=study.weights)
    genome = dataset.genome or dataset
    counts = Standardised(genome.genotypes, genome.snps.frequency, workers)
    kinship = Kinship.of(counts, SOLVES_OF_TESTS, np.float32)
    for _ in range(ROUNDS):
        weights = 1 / (lasting + errors)
        null = NullModel.fit(Gaussian(y, weights / weights.mean()), covariates)
        if h2 := null.reml(kinship).h2:
            null = null.with_polygenic(kinship, Polygenic(h2, null.response))
        left = null.solve_alone((null.response / null.scales)[None]).lengths()[0] / null.residual_df
        lasting = max(lasting + left - 1 / weights.mean(), 0.0)
        if not h2:
            break
    weights = 1 / (lasting + errors)
    weights /= weights.mean()
    extent = f"from {weights.min():.2f} to {weights.max():.2f}"
    log.info("Beside the variance that lasts in a sample, the samples get weights %s", extent)
    return replace(study, weights=weights, given_weights=study.weights)


def _given_errors(y: Floats, covariates: Floats, weights: Floats) -> tuple[float, Floats]:
    """All that lasts, genetic or not, and each sample's error variance."""
    null = NullModel.fit(Gaussian(y), covariates)
    df = np.maximum(1 - np.sum(null.basis**2, axis=0), 1e-9)
    lasting, error = lasting_and_error(null.response**2, df, weights)
    return lasting, error / weights
