"""The test of a single SNP. A polygenic effect would absorb it, so relatives raise its variance."""

from functools import cached_property

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.inference.background import DEPENDENT, Background, Solved
from whinter_cli.inference.cells import LEVELS, cell_sums
from whinter_cli.inference.deviates import WEIGHT, deviates, summands
from whinter_cli.inference.exact_test import SEPARATED, Reduced, refit_logistic
from whinter_cli.inference.groundwork import Groundwork
from whinter_cli.inference.panel import LINKED_R2
from whinter_cli.inference.table_test import Scores, least_squares
from whinter_cli.polygenic.reml import SHARES

#: By coding, a locus's column at each level of a genotype.
VALUES = np.array([[0.0, 1, 2, 0], [0, 1, 0, 0]])
#: Each locus of cases and controls is refitted while samples x columns^2 x loci is under this.
REFITTING_WORK = 1e9
#: Random vectors, from which the trace of K squared is estimated.
PROBES = 4


class LocusTest:
    """Its results are rows of effect, se and normal deviate."""

    def __init__(self, groundwork: Groundwork, null: Background, covariates: Floats):
        self._groundwork, self._panel = groundwork, groundwork.panel
        self._y, self._covariates = null.y, covariates
        self._family = "gaussian" if null.odds is None else "binomial"

    def model(self, snps: Ints, start: Floats | None = None) -> Background:
        columns = np.vstack([self._covariates, self._panel.genotype_columns(snps)])
        return Background.fit(self._y, self._family, columns, start)

    def beside(self, model: Background, snps: Ints, codings: Ints) -> Floats:
        """Of SNPs that the model lacks, each on its own."""
        own = self._panel.genotype_columns(snps)[2 * np.arange(len(snps)) + codings]
        terms, squares = model.solve(own), np.full(len(snps), model.residual.lengths())
        scores = terms.columns @ model.residual.images
        result = self._linear(
            model,
            snps,
            codings,
            Scores(scores, terms.lengths(), squares, np.full(len(snps), model.freedom)),
        )
        if (
            model.odds is not None
            and len(self._y) * len(model.basis) ** 2 * len(snps) < REFITTING_WORK
        ):
            result = np.array([_refit(model, terms.pick(at)) for at in range(len(snps))])
        return self._inflated(result, snps, terms.columns * model.scales)

    def among(self, model: Background, snps: Ints, codings: Ints) -> Floats:
        """Of the model's own loci, each given the others."""
        if not len(snps):
            return np.zeros((0, 3))
        columns, scores = self._each_given_others(model, snps, codings)
        result = self._linear(model, snps, codings, scores)
        if model.odds is not None:
            is_cheap = len(self._y) * len(model.basis) ** 2 * len(snps) < REFITTING_WORK
            for at in np.flatnonzero(is_cheap | ~(np.abs(result[:, 0]) < SEPARATED / 2)):
                others = self.model(np.delete(snps, at))
                term = others.solve(self._panel.genotype_columns(snps[at : at + 1]))
                result[at] = _refit(others, term.pick(codings[at]))
                columns[at] = term.columns[codings[at]] * others.scales / model.scales
        return self._inflated(result, snps, columns * model.scales)

    def _each_given_others(
        self, model: Background, snps: Ints, codings: Ints
    ) -> tuple[Floats, Scores]:
        """Each locus's column less all the others, from one inverse of their Gram matrix."""
        rows = np.vstack([self._panel.genotype_columns(snps), self._covariates])
        rows = np.vstack([rows - rows.mean(axis=1, keepdims=True), np.ones(len(self._y))])
        places = (rows * model.scales) @ model.basis.T
        lengths = np.maximum(np.linalg.norm(places, axis=1), 1e-100)
        places /= lengths[:, None]
        inverse = np.linalg.inv(places @ places.T + DEPENDENT / 10 * np.eye(len(places)))
        fitted = model.basis @ (
            self._y - self._y.mean() if model.odds is None else model.odds * model.scales
        )
        directions, sums = np.zeros((len(snps), len(fitted))), np.zeros((2, len(snps)))
        for at, coding in enumerate(codings):
            own = slice(2 * at, 2 * at + 2)
            rest = np.linalg.solve(inverse[own, own], inverse[own] @ places)
            directions[at] = rest[coding] * lengths[own][coding]
            _, sizes, axes = np.linalg.svd(rest, full_matrices=False)
            added = axes[sizes**2 > 10 * DEPENDENT] @ fitted
            sums[:, at] = added @ added, len(added)
        information = np.where(sums[1] > 0, np.sum(directions**2, axis=1), 0)
        scores = Scores(
            directions @ fitted,
            information,
            model.residual.lengths() + sums[0],
            model.freedom + sums[1],
        )
        return directions @ model.basis, scores

    def _linear(self, model: Background, snps: Ints, codings: Ints, scores: Scores) -> Floats:
        panel, alone = self._panel, np.column_stack([snps, np.full(len(snps), -1)])
        filled = Genotypes(panel.doses.bits, panel.doses.samples)
        sums = cell_sums(filled, alone, summands(model, with_basis=False), panel.workers)
        weights, contrast = sums[:, :, 0, WEIGHT], np.zeros((len(snps), LEVELS, LEVELS))
        contrast[:, :, 0] = VALUES[codings] - np.average(VALUES[codings], 1, weights, keepdims=True)
        effect, se, t = least_squares(model, scores)
        return np.column_stack([effect, se, deviates(model, t, scores.freedom - 1, contrast, sums)])

    def _inflated(self, result: Floats, snps: Ints, columns: Floats) -> Floats:
        """The polygenes elsewhere in the genome raise the variance of a SNP's score."""
        kinship, panel = self._groundwork.kinship, self._panel
        if kinship is None:
            return result
        units = columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-100)
        overlaps = kinship.counts.dot(units.astype(np.float32)).astype(np.float64) ** 2
        chrom = self._groundwork.kinship_chrom
        for row, snp, own in zip(result, snps, overlaps, strict=True):
            elsewhere = (chrom != panel.chrom[snp]) & (chrom >= 0) & (panel.chrom[snp] >= 0)
            if not elsewhere.any():
                elsewhere = own < LINKED_R2 * own.max()
            excess = kinship.scale * own[elsewhere].sum() - elsewhere.mean()
            if excess > 0:
                factor = np.sqrt(1 + self._share * excess)
                row[1:] *= factor, 1 / factor
        return result

    @cached_property
    def _share(self) -> float:
        """On the trait's own scale. Where REML is slow, Haseman and Elston's moments serve."""
        kinship, plain = (
            self._groundwork.kinship,
            Background.fit(self._y, "gaussian", self._covariates),
        )
        assert kinship is not None
        if kinship.matrix is not None:
            return plain.polygenic_share(kinship)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(self._y)))
        rows = plain.without_fixed(np.vstack([plain.residual.columns, probes]))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        images = plain.without_fixed(kinship.times(rows.astype(np.float32)).astype(np.float64))
        forms = np.sum(rows * images, axis=1)
        spread = np.sum(images[1:] ** 2) / PROBES - forms[1:].mean() ** 2
        return float(np.clip((forms[0] - forms[1:].mean()) / spread, 0, SHARES[-1]))


def _refit(model: Background, term: Solved) -> tuple[float, ...]:
    if not term.columns.any():
        return np.nan, np.nan, 0.0
    nothing = term.pick(None).pick(slice(0))
    return refit_logistic(model, Reduced(nothing, term, model.residual))[:3]
