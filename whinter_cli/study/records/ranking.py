"""Warns where one value for each sample hides that the environments rank the samples differently.

Relatives' products give the genetic variance within a label, and the covariance between two, as in
Haseman and Elston's (1972) regression. Shuffling each sample's labels shows what chance gives.
"""

import logging

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.settings.analysis import MOST_JOINT
from whinter_cli.study.assembly import Study
from whinter_cli.study.records.environments import RECORDS_IN_ENVIRONMENT

log = logging.getLogger(__name__)

#: Below this genetic correlation, environments differ enough to matter (Robertson 1959).
ALIKE = 0.8
#: The standard errors by which it must be below 1.
CLEAR = 4.0
SHUFFLES = 30
#: Cost limits.
MOST_SAMPLES = 2000
MOST_SNPS = 2000


def review_ranking(study: Study, counts: Standardised) -> None:
    records = study.records
    assert records is not None
    chosen = np.arange(counts.samples) % -(-counts.samples // MOST_SAMPLES) == 0
    snps = np.arange(len(counts))[:: -(-len(counts) // MOST_SNPS)]
    counts = Standardised(counts.genotypes[snps], counts.frequency[snps], counts.workers)
    counts = counts.of_samples(chosen)
    everyone = slice(0, counts.genotypes.bits.shape[2])
    standard = counts.tile(slice(None), everyone, np.dtype(np.float32))
    kinship = standard.T @ standard
    np.fill_diagonal(kinship, 0)
    means = records.means(records.adjusted)
    residuals = records.adjusted - (means - study.design.residual(means))[records.owners]
    residuals /= residuals.std() or 1  # Any unit then fits single precision.
    found = {}
    for name, column in records.columns.items():
        labels, places = np.unique(column, return_inverse=True)
        is_large = len(column) >= RECORDS_IN_ENVIRONMENT * len(labels)
        if column.dtype == object and is_large and 1 < len(labels) <= MOST_JOINT:
            sums, sizes = np.zeros((2, len(labels), len(chosen)))
            np.add.at(sums, (places, records.owners), residuals)
            np.add.at(sizes, (places, records.owners), 1)
            by_label = np.divide(sums, sizes, out=np.full(sums.shape, np.nan), where=sizes > 0)
            found[name] = _genetic_correlation(by_label[:, chosen], kinship)
    if found and min(found.values()) < ALIKE:
        name = min(found, key=found.__getitem__)
        log.warning(
            f"{study.label}: the labels of {name} rank the samples differently, with a genetic"
            f" correlation of about {found[name]:.1f}, and this model predicts only their mean. To"
            f" predict each, pass --joint-by {name}."
        )


def _genetic_correlation(values: Floats, kinship: np.ndarray) -> float:
    """From (label, sample) values. It is 1 unless it is clearly lower."""
    random = np.random.default_rng(0)
    within = []
    between = []
    for shuffled in (values, *(random.permuted(values, axis=0) for _ in range(SHUFFLES))):
        sizes = np.sum(~np.isnan(shuffled), axis=1)
        known = np.nan_to_num(shuffled).astype(np.float32)
        products = known @ kinship @ known.T
        within.append(np.trace(products) / (sizes @ sizes))
        pairs = max(sizes.sum() ** 2 - sizes @ sizes, 1)
        between.append((products.sum() - np.trace(products)) / pairs)
    gaps = np.subtract(within, between)
    if within[0] <= 0 or gaps[0] <= gaps[1:].mean() + CLEAR * gaps[1:].std():
        return 1.0
    return float(np.clip(between[0] / within[0], -1, 1))
