"""Tests whether each SNP's effect changes with one exposure.

A SNP's terms are its centred allele count times the exposure's columns, and are 0 where its call is
missing. Their score is the count's with the exposure times the residual. So that product is taken
as a trait of its own for the variance and the tail, which allows the spread to follow the exposure.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.inference import cells
from whinter_cli.inference.background import DEPENDENT, Background
from whinter_cli.inference.deviates import variance_ratios
from whinter_cli.inference.exact_test import Reduced, refit_logistic
from whinter_cli.inference.panel import Panel
from whinter_cli.inference.tails import chi_deviate, empirical, saddlepoint
from whinter_cli.packed.bits import count_bits, pack_bits
from whinter_cli.runtime.progress import Progress
from whinter_cli.runtime.workers import spans

#: A SNP's test. `z` is its normal deviate, or NaN if its groups are too small.
SLOPE = np.dtype([("effect", float), ("se", float), ("df", np.int64), ("z", float)])
#: SNPs x vectors whose products are held at once.
BLOCK_PRODUCTS = 1 << 22
OWN = 2


class Exposure(NamedTuple):
    #: Centred rows: its value, or an indicator for each label but the first.
    columns: Floats
    #: Each sample's label, or for a number whether it is in the upper half.
    groups: Ints


class ExposureTest:
    def __init__(self, panel: Panel, model: Background, exposure: Exposure, min_group: int):
        self._panel, self._model, self.exposure, self._min_group = panel, model, exposure, min_group
        tallies = panel.counts.genotypes.tallies()
        shares = tallies / np.maximum(tallies.sum(axis=1, keepdims=True), 1)
        #: (SNP, column, level): the allele count and the heterozygotes, centred and 0 if missing.
        self._values = np.zeros((len(panel), OWN, cells.LEVELS))
        for column, values in enumerate(([0, 1, 2], [0, 1, 0])):
            self._values[:, column, : cells.MISSING] = values - (shares @ values)[:, None]
        columns, squares = exposure.columns, model.theta**2
        weights = model.scales**2
        self._plain = (columns * weights) @ columns.T / weights.sum()
        self._robust = (columns * squares) @ columns.T / squares.sum()

    def every_snp(self, progress: Progress, stage: str) -> np.ndarray:
        """From sums alone, with P as a multiple of the identity and a normal tail."""
        model, result = self._model, np.zeros(len(self._panel), SLOPE)
        factors = np.vstack([np.ones(len(model.y)), self.exposure.columns])
        linear = np.vstack([model.theta, model.basis * model.scales])
        vectors = (factors[:, None] * linear).reshape(-1, len(model.y))
        weighted = (factors[:, None] * factors * model.scales**2).reshape(-1, len(model.y))
        for part in spans(len(result), BLOCK_PRODUCTS // len(vectors)):
            gram, scores = self._sums(np.arange(part.start, part.stop), vectors, weighted)
            result[part] = self._conclude(model, model.gain * gram, scores)[0]
            progress(stage, part.stop / len(result))
        for name in ("effect", "se", "z"):
            result[name][self._is_untestable()] = np.nan
        return result

    def columns(self, snp: int) -> Floats:
        """Rows: its own two, and then its terms."""
        own = self._values[snp][:, self._levels(snp)]
        return np.vstack([own, own[0] * self.exposure.columns])

    def exactly(self, snp: int, model: Background, refit: bool) -> np.ndarray:
        """One row. Without `refit`, cases and controls get a one-step effect."""
        solved = model.solve(self.columns(snp))
        gram, scores = solved.columns @ solved.images.T, solved.columns @ model.residual.images
        row, (effects,), (chi,), (plain,) = self._conclude(model, gram[None], scores[None])
        if not chi > 0:
            return row
        own = solved.pick(slice(OWN)).orthonormal()
        terms, residual = solved.pick(slice(OWN, None)).less(own), model.residual.less(own)
        if model.odds is not None and refit and len(effects) == 1:
            reduced = Reduced(own, terms.pick(0), residual)
            row["effect"], row["se"], plain, _ = refit_logistic(model, reduced)
        product = (effects @ self.exposure.columns) * model.scales * residual.images
        levels, contrast = self._levels(snp), np.zeros((1, cells.LEVELS, cells.LEVELS))
        sums = np.zeros((*contrast.shape, 5))
        for at, values in enumerate((None, None, product, product**2, None)):
            sums[0, :, 0, at] = np.bincount(levels, values, cells.LEVELS)
        contrast[0, :, 0] = self._values[snp, 0]
        z = np.array([chi]) / np.sqrt(variance_ratios(contrast, sums))
        z = np.minimum(z, saddlepoint(z, contrast[:, :, 0], sums[:, :, 0, 0], empirical(product)))
        row["z"] = np.minimum(chi_deviate(z, row["df"]), plain)
        return row

    def _levels(self, snp: int) -> Ints:
        return self._panel.counts.genotypes[snp : snp + 1].calls()[0] & cells.MISSING

    def _sums(self, snps: Ints, vectors: Floats, weighted: Floats) -> tuple[Floats, Floats]:
        """The Gram matrix and the scores of each SNP's `columns`, less the fixed effects."""
        counts, width = self._panel.counts.of_snps(snps), len(self.exposure.columns) + 1
        count, het = self._values[snps].swapaxes(0, 1)

        def dot(values: Floats, rows: Floats) -> Floats:
            return counts.recoded(values).dot(rows).T

        # The count comes second, as it is also the first of the products.
        linear = dot(count, vectors).reshape(len(snps), width, -1)
        linear = np.concatenate([dot(het, vectors[: linear.shape[2]])[:, None], linear], axis=1)
        gram = np.empty((len(snps), width + 1, width + 1))
        gram[:, 1:, 1:] = dot(count**2, weighted).reshape(-1, width, width)
        gram[:, 0, 1:] = gram[:, 1:, 0] = dot(count * het, weighted[:width])
        gram[:, 0, 0] = dot(het**2, weighted[:1])[:, 0]
        along = linear[:, :, 1:]
        return gram - np.einsum("sak,sbk->sab", along, along), linear[:, :, 0]

    def _conclude(
        self, model: Background, gram: Floats, scores: Floats
    ) -> tuple[np.ndarray, Floats, Floats, Floats]:
        """The rows; and their effects, their robust chi, and their deviates for equal variances."""
        size, least = scores.shape[1], DEPENDENT * np.sum(model.scales**2) * model.gain
        least = least * np.r_[np.ones(OWN), self._plain.diagonal()]
        squares, is_kept = np.zeros(scores.shape), np.zeros(scores.shape, bool)
        slopes, scores, pivots = np.zeros(gram.shape), scores.copy(), np.zeros(scores.shape)
        for at in range(size):
            is_kept[:, at] = gram[:, at, at] > least[at]
            pivots[:, at] = np.where(is_kept[:, at], gram[:, at, at], np.inf)
            squares[:, at] = scores[:, at] ** 2 / pivots[:, at]
            slopes[:, at, at + 1 :] = gram[:, at, at + 1 :] / pivots[:, at, None]
            scores -= slopes[:, at] * scores[:, at, None]
            gram = gram - slopes[:, at, :, None] * gram[:, at, None]
        effects = scores / pivots
        for at in reversed(range(OWN, size - 1)):
            effects[:, at] -= np.sum(slopes[:, at] * effects, axis=1)
        effects, row = effects[:, OWN:], np.zeros(len(gram), SLOPE)
        row["df"], freedom, noise = is_kept[:, OWN:].sum(axis=1), None, np.ones(len(gram))
        if model.odds is None:
            freedom = np.maximum(model.freedom - is_kept.sum(axis=1), 1)
            left = model.residual.lengths() - squares.sum(axis=1)
            noise = np.maximum(left, DEPENDENT * model.total) / freedom
        is_single = (size == OWN + 1) & is_kept[:, -1]
        row["effect"] = np.where(is_single, effects[:, -1], np.nan)
        row["se"] = np.where(is_single, np.sqrt(noise / pivots[:, -1]), np.nan)
        plain = np.sqrt(squares[:, OWN:].sum(axis=1) / noise)
        spreads = [np.sum(effects @ own * effects, axis=1) for own in (self._robust, self._plain)]
        chi = plain / np.sqrt(np.maximum(spreads[0] / np.maximum(spreads[1], 1e-300), 1))
        row["z"] = chi_deviate(chi, row["df"], freedom)
        return row, effects, chi, row["z"] if model.odds is None else np.full(len(row), np.inf)

    def _is_untestable(self) -> np.ndarray:
        """Two of the exposure's groups must have enough carriers, and enough others."""
        bits, filled = self._panel.counts.genotypes.bits, np.zeros(len(self._panel), np.int64)
        others = ~(bits[:, 0] | bits[:, 1])
        for group in np.unique(self.exposure.groups):
            own = pack_bits(self.exposure.groups == group)
            sizes = count_bits(bits[:, 0] & own), count_bits(others & own)
            filled += np.minimum(*sizes) >= self._min_group
        return filled < 2
