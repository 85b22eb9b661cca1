"""Genomic control, for all pairs and for each SNP of a pair (Devlin and Roeder 1999; Hemani et al.
2021).

Relatives share the products of their SNPs too, and a locus's effect or its tagging can differ among
families. Then all of a SNP j's pairs are inflated. With u = (x_j theta) / |x_j theta|,

    lambda_j = |X u|^2 / its mean for traits drawn from the null model

over SNPs X from the whole genome. Pooled over many SNPs j, that is the lambda of all pairs. A
SNP's excess is what its own lambda clearly has over 1, and at least what the pooled one has. A
pair's chi-square is divided by 1 plus both SNPs' excess.
"""

from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.panel import Panel
from whinter_cli.association.testing.terms import centred_features
from whinter_cli.genetics.codings import feature_ids
from whinter_cli.genetics.standardised import ROUGH, Standardised
from whinter_cli.lmm.costs import random_probes
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.workers import spans

SAMPLED_SNPS = 2000
MOST_DRAWS = 19
#: The pooled lambda is from all pairs between so many SNPs from each half of the genome.
POOLED_SNPS = 80, 320
#: Of the first half, so many SNPs x samples are decoded at once.
POOLED_CELLS = 1 << 20
#: For a meta-analysis: the fewest and the most partners, and the samples x partners that decide.
SHARED_SNPS = 100, 500
SHARED_CELLS = 1 << 21


class GenomicControl:
    def __init__(self, kinship: Kinship, null: NullModel, sample_ranks: Ints):
        every = np.arange(len(kinship.counts))
        self._partners = _thinned(kinship.counts, every, SAMPLED_SNPS)
        halves = zip(np.array_split(every, 2), POOLED_SNPS, strict=True)
        self._pooled, self._pooled_partners = (_thinned(kinship.counts, *each) for each in halves)
        random = np.random.default_rng(0x6C01)
        count = min(random_probes(kinship.samples), MOST_DRAWS)
        traits = random.standard_normal((count, kinship.samples))[:, sample_ranks] / null.scales
        if h2 := null.polygenic.h2:
            traits += np.sqrt(null.ratio(h2)) * kinship.draw(count, random)
        exact = replace(null, polygenic=replace(null.polygenic, is_approximated=False))
        self._draws = exact.solve_alone(traits)
        drawn = [self._pooled_squares(px * null.scales) for px in self._draws.px]
        self._expected = float(np.mean(drawn))

    def inflation(self, null: NullModel, features: Floats) -> float:
        """Of the product of the centred rows `features`. `null` has that product in it.

        For each feature, the trait's sum of squared scores over the partners is compared with those
        of the drawn traits. What it has beyond their mean and standard deviation, as a share of
        that mean, is the feature's excess.
        """
        pooled = self._pooled_squares(null.theta) / (self._expected or np.inf) - 1
        thetas = np.vstack([null.theta, null.less_added(self._draws).px * null.scales])
        excess = 0.0
        for feature in features:
            seen, *drawn = _squared_scores(self._partners, thetas * feature)
            chance = np.mean(drawn) + constants.LARGER_BY * np.std(drawn, ddof=1)
            excess += max((seen - chance) / max(np.mean(drawn), 1e-300), pooled, 0.0)
        return 1 + excess

    def _pooled_squares(self, theta: Floats) -> float:
        unit = (theta / (np.linalg.norm(theta) or 1.0)).astype(np.float32)
        words = slice(0, self._pooled.genotypes.bits.shape[2])

        def squares(snps: slice) -> float:
            products = self._pooled.tile(snps, words, unit.dtype) * unit
            return float(_squared_scores(self._pooled_partners, products).sum())

        parts = spans(len(self._pooled), POOLED_CELLS // len(theta))
        return sum(self._pooled.workers.map(squares, parts))


def _thinned(counts: Standardised, snps: Ints, most: int) -> Standardised:
    return counts.of_snps(snps[:: max(-(-len(snps) // most), 1)])


def _squared_scores(partners: Standardised, products: np.ndarray) -> Floats:
    """For each row of `products`, which is scaled to a length of 1 in place."""
    lengths = np.linalg.norm(products, axis=1, keepdims=True)
    products /= np.maximum(lengths, np.finfo(products.dtype).tiny)
    scores = partners.dot(products.astype(np.float32, copy=False), ROUGH).astype(np.float64)
    return np.vecdot(scores, scores)


class SharedControl:
    """The same for a meta-analysis, which needs it for every row and decides for itself.

    Traits are not drawn. A SNP's sum of squares is compared with that of some SNPs over the whole
    genome. The pair's own term is taken out by regressing x_j theta on the pair's other feature.
    """

    def __init__(self, panel: Panel, kinship: Kinship, null: NullModel):
        self._panel = panel
        self._theta = null.theta.astype(np.float32)
        count = int(np.clip(SHARED_CELLS // panel.samples, *SHARED_SNPS))
        self._partners = _thinned(kinship.counts, np.arange(len(kinship.counts)), count)
        usual = panel.order[:: -(-len(panel) // SHARED_SNPS[0])]
        scores = self._scores(feature_ids(usual, panel.codings[0]))[0]
        squares = np.vecdot(scores, scores)
        self._usual = float(np.mean(np.minimum(squares, 2 * np.median(squares)))) or 1.0
        #: Of a pair's excess, from the median deviation of a SNP's.
        self.se = float(2**0.5 * 1.4826 * np.median(np.abs(squares / self._usual - 1)))

    def excess(self, keys: Ints) -> Floats:
        """Both SNPs' together. It is 0 on average where nothing inflates them."""
        ids, places = np.unique(keys, return_inverse=True)
        scores, overlaps = self._scores(ids)
        own = scores[places.reshape(-1, 2)]
        other = overlaps[places.reshape(-1, 2)[:, ::-1]]
        slopes = np.concatenate([self._slopes(keys[part]) for part in self._parts(len(keys))])
        left = own - slopes[..., None] * other
        return np.sum(np.vecdot(left, left) / self._usual - 1, axis=1)

    def _parts(self, count: int) -> list[slice]:
        return spans(count, max(POOLED_CELLS // self._panel.samples, 8))

    def _features(self, ids: Ints) -> tuple[np.ndarray, np.ndarray]:
        """Centred, and times theta at a length of 1."""
        features = centred_features(self._panel, ids).astype(np.float32)
        products = features * self._theta
        products /= np.linalg.norm(products, axis=1, keepdims=True) + np.float32(1e-30)
        return features, products

    def _scores(self, ids: Ints) -> np.ndarray:
        """(2, feature, partner): the sums of the partners with those products, and with it."""
        parts = (np.vstack(self._features(ids[part])[::-1]) for part in self._parts(len(ids)))
        sums = (self._partners.dot(rows, ROUGH) for rows in parts)
        return np.concatenate([each.reshape(2, -1, each.shape[1]) for each in sums], axis=1)

    def _slopes(self, keys: Ints) -> Floats:
        features, products = (
            each.reshape(len(keys), 2, -1) for each in self._features(keys.ravel())
        )
        others = features[:, ::-1]
        return np.vecdot(products, others) / np.maximum(np.vecdot(others, others), 1e-9)
