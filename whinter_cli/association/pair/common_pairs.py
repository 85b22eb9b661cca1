"""Pairs that any cohort picks alike without seeing its trait, for `meta` to compare cohorts by.

Nearly all are null, so their z are correlated between two cohorts only if those share samples or
relatives. Single SNPs would be correlated by a polygenic trait too.
"""

import zlib
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints, Texts
from whinter_cli.association import constants
from whinter_cli.association.testing.terms import centred_features
from whinter_cli.association.trait_model import TraitModel
from whinter_cli.genetics.codings import ADDITIVE, feature_ids
from whinter_cli.runtime.workers import spans

SNPS = 64
#: Fewer samples with the minor allele would make a product's z far from normal.
COMMON = 0.2
#: Multiplying by this odd number scrambles the order of positions.
SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)


class CommonPairs(NamedTuple):
    pairs: Ints
    #: Of the product of their centred allele counts.
    z: Floats


def common_pairs(model: TraitModel, names: Texts, distance: float) -> CommonPairs:
    """All unlinked pairs of the SNPs whose scrambled positions come first. With no map, their
    `names` stand in for those."""
    panel = model.panel
    null = model.null
    snps = model.relatedness.once("common SNPs", lambda: _common_snps(model, names))
    sums = np.zeros((2, len(snps), len(snps)))
    ids = feature_ids(snps, ADDITIVE)
    parts = spans(len(snps), max((1 << 20) // panel.samples, 1))
    features = np.empty((len(snps), panel.samples), np.float32)
    for part in parts:
        features[part] = centred_features(panel, ids[part])
    for part in spans(panel.samples, 1 << 13):
        block = features[:, part].astype(float)
        sums[0] += (block * null.theta[part]) @ block.T
        block *= block * null.scales[part]
        sums[1] += block @ block.T
    places = np.column_stack(np.triu_indices(len(snps), 1))
    first, second = snps[places].T
    is_in_ld = panel.r2(first, second) >= constants.TAGGING_R2
    places = places[~(is_in_ld | panel.are_near(first, second, distance))]
    scores, lengths = sums[:, places[:, 0], places[:, 1]]
    variances = np.maximum(lengths * null.noise_variance * null.polygenic.variance_ratio, 1e-300)
    return CommonPairs(snps[places], scores / np.sqrt(variances))


def _common_snps(model: TraitModel, names: Texts) -> Ints:
    panel = model.panel
    snps = panel.order[panel.tallies[panel.order, 1:].sum(axis=1) >= COMMON * panel.samples]
    numbers = panel.pos[snps]
    if np.sum(numbers > 0) < len(snps) / 2:
        numbers = np.array([zlib.crc32(ascii(name).encode()) + 1 for name in names[snps]])
    scrambled = ~(numbers.astype(np.uint64) * SCRAMBLER)
    return snps[np.sort(np.argsort(scrambled, kind="stable")[:SNPS])]
