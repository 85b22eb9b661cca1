"""How much a sample with several records counts for.

More records remove only the error of measuring. What is lasting in a sample and not genetic stays,
so its weight is 1 / (that variance + error variance / records).
"""

import logging
from dataclasses import replace

import numpy as np

from whinter_cli.genetics.standardised import Standardised
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.lmm.costs import SOLVES_OF_TESTS
from whinter_cli.lmm.design import Scale
from whinter_cli.lmm.families import Gaussian
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.null_model import NullModel, Polygenic
from whinter_cli.runtime.workers import Workers
from whinter_cli.study.assembly import Study

log = logging.getLogger(__name__)

ROUNDS = 2


def with_record_weights(study: Study, dataset: Dataset, workers: Workers) -> Study:
    """With V = h2 K + (1 - h2) I under weights w, the variance that the SNPs leave in a sample is
    1 / w. So what it is on average, less the mean of 1 / w, is added to the lasting variance."""
    records = study.records
    if records is None or np.ptp(records.precisions) < 1e-9 or not records.error_variance:
        return study
    genome = dataset.genome or dataset
    counts = Standardised(genome.genotypes, genome.snps.frequency, workers)
    kinship = Kinship.of(counts, SOLVES_OF_TESTS, np.float32)
    covariates = study.design.standard
    means = records.means(records.adjusted)
    scale = Scale.of(means)
    means = scale.standard(means)
    errors = records.error_variance / records.precisions / scale.unit**2
    lasting = 0.0
    for _ in range(ROUNDS):
        weights = 1 / (lasting + errors)
        null = NullModel.fit(Gaussian(means, weights / weights.mean()), covariates.T)
        mixed = null.with_polygenic(kinship, Polygenic(null.reml(kinship).h2, null.response))
        solved = mixed.solve_alone((null.response / null.scales)[None])
        left = solved.lengths()[0] / null.residual_df
        lasting = max(lasting + left - 1 / weights.mean(), 0.0)
        if not lasting:
            break
    weights = 1 / (lasting + errors)
    weights /= weights.mean()
    extent = f"from {weights.min():.2f} to {weights.max():.2f}"
    log.info("By their records, the samples get weights %s", extent)
    return replace(study, weights=weights)
