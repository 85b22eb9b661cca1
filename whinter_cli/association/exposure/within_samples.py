"""Tests SNPs against an exposure that varies among each sample's own records.

A sample's records give it one vector of responses to the exposure. A SNP is tested against those
vectors by Hotelling's test, so the samples are the units, however many records each has. The test
must also hold for the vectors' normal scores, and relatives raise its variance as for a locus.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.exposure.tests import Slopes
from whinter_cli.association.multiple_testing import Thresholds
from whinter_cli.association.normal_scores import normal_scores
from whinter_cli.association.testing.score import new_estimates
from whinter_cli.association.testing.tails import chi_deviate
from whinter_cli.association.trait_model import TraitModel
from whinter_cli.association.verdicts import needed_beside_curve, verdicts_of
from whinter_cli.genetics.codings import ADDITIVE, feature_ids
from whinter_cli.lmm.design import DEPENDENT, orthonormal
from whinter_cli.lmm.families import Gaussian
from whinter_cli.lmm.null_model import NullModel

#: Cost limit: the responses whose heritability is estimated.
MOST_HERITABILITIES = 5


class Responses(NamedTuple):
    #: (exposure's column, sample): the sums of the centred records times the centred exposure.
    scores: Floats
    #: For each sample, the sum of squares of the exposure's first column.
    information: Floats

    @classmethod
    def of(cls, owners: Ints, y: Floats, weights: Floats, exposure: Floats) -> "Responses":
        def centred(values: Floats) -> Floats:
            means = np.bincount(owners, weights * values) / np.bincount(owners, weights)
            return values - means[owners]

        columns = np.array(list(map(centred, exposure)))
        products = weights * centred(y) * columns
        scores = np.array([np.bincount(owners, row) for row in products], float)
        return cls(scores, np.bincount(owners, weights * columns[0] ** 2).astype(np.float64))


class WithinSamples:
    def __init__(self, model: TraitModel, responses: Responses, thresholds: Thresholds):
        self._model = model
        self._panel = model.panel
        self._responses = responses
        self._thresholds = thresholds
        self._basis = orthonormal(np.vstack([np.ones(model.panel.samples), model.covariates.T]))
        spread = responses.scores - responses.scores @ self._basis.T @ self._basis
        _, sizes, axes = np.linalg.svd(spread, full_matrices=False)
        self._axes = axes[sizes**2 > DEPENDENT * sizes.max() ** 2]
        ranked = [normal_scores(axis) for axis in self._axes.round(12)]
        self._ranked = np.array(ranked).reshape(self._axes.shape)
        self._inflation = np.ones(len(model.panel))

    def slopes(self) -> Slopes:
        every = np.arange(len(self._panel))
        self._inflation = self._by_relatives(self._z(every, self._basis))
        rows = new_estimates(len(every))
        rows["key"][:, 0] = feature_ids(every, ADDITIVE)
        rows["df"] = len(self._axes)
        rows["z"] = self._z(every, self._basis)
        tallies = self._panel.tallies
        carriers = np.minimum(tallies[:, 0], tallies[:, 1:].sum(axis=1))
        rows["z"][carriers < self._thresholds.options.min_group] = np.nan
        rows["z_alone"] = rows["z"]
        if len(self._responses.scores) == 1:
            rows["effect"], rows["se"] = self._effects()
            rows["z_signed"] = np.sign(rows["effect"]) * rows["z"]
        leads, lead = self._select(rows["z"])
        beside_mean = self._z(leads, self._with([self._model.family.y]))
        needed = needed_beside_curve(rows["z"][leads], self._thresholds.z(len(leads))[0])
        verdict = verdicts_of(rows["z"], lead >= 0, leads, beside_mean < needed)
        lead[leads] = lead[np.isnan(rows["z"])] = -1
        z_scale = np.full(len(rows), np.nan)
        z_scale[leads] = beside_mean
        return Slopes(rows, verdict, lead, self._model.loci, z_scale, None)

    def _with(self, columns: list[Floats]) -> Floats:
        return orthonormal(np.vstack([self._basis, *columns]))

    def _z(self, snps: Ints, basis: Floats) -> Floats:
        """Hotelling's test, as the regression of a SNP on the samples' responses.

        Given the fixed effects `basis`, let R^2 be the share of the SNP that the responses explain.
        Then R^2 / (1 - R^2) x residual_df / df has an F distribution. R^2 is the lower of those for
        the responses and for their normal scores, over the inflation by relatives.
        """
        df = len(self._axes)
        residual_df = self._panel.samples - len(basis) - df
        if not len(snps) or not df or residual_df < constants.LEAST_RESIDUAL_DF:
            return np.zeros(len(snps))
        counts = self._panel.counts.of_snps(snps)
        lengths = counts.squares() - np.sum(counts.dot(basis) ** 2, axis=0)
        lengths[lengths <= 1e-6 * counts.squares()] = np.inf
        bases = [orthonormal(each - each @ basis.T @ basis) for each in (self._axes, self._ranked)]
        shares = [np.sum(counts.dot(each) ** 2, axis=0) / lengths for each in bases]
        share = np.minimum(np.minimum(*shares) / self._inflation[snps], 1 - 1e-12)
        chi = np.sqrt(residual_df * share / (1 - share))
        return chi_deviate(chi, np.full(len(snps), df), np.array(residual_df))

    def _by_relatives(self, z: Floats) -> Floats:
        relatedness = self._model.relatedness
        if relatedness.kinship is None or not len(self._axes):
            return np.ones(len(z))
        axes = self._axes[:MOST_HERITABILITIES]
        nulls = [NullModel.fit(Gaussian(axis), self._basis) for axis in axes]
        h2 = np.mean([null.reml(relatedness.kinship).h2 for null in nulls])
        strongest = np.argsort(-z, kind="stable")[: constants.MEASURED_SNPS[1]]
        return relatedness.inflations(float(h2), nulls[0], strongest)

    def _effects(self) -> tuple[Floats, Floats]:
        counts = self._panel.counts
        scores = self._responses.scores[0]
        scores = scores - scores @ self._basis.T @ self._basis
        lengths = np.maximum(counts.squares() - np.sum(counts.dot(self._basis) ** 2, axis=0), 1e-9)
        spread = np.sqrt(2 * counts.frequency * (1 - counts.frequency))
        per_allele = spread * self._responses.information.mean()
        slopes = counts.dot(scores[None])[0] / lengths
        noise = (scores @ scores - slopes**2 * lengths) / (len(scores) - len(self._basis) - 1)
        errors = np.sqrt(noise.clip(min=0) * self._inflation / lengths)
        return slopes / per_allele, errors / per_allele

    def _select(self, z: Floats) -> tuple[Ints, Ints]:
        """The leads, each of which passes beside the better ones, and the lead of every proxy."""
        leads: list[int] = []
        passing = np.flatnonzero(z >= self._thresholds.lowest_z(0)[0])
        while len(passing) and len(leads) < constants.MOST_FINDINGS:
            columns = [self._panel.genotype_columns(np.array([snp]))[0] for snp in leads]
            beside = np.minimum(z[passing], self._z(passing, self._with(columns)))
            if beside.max() < self._thresholds.z(len(leads) + 1)[0]:
                break
            leads.append(int(passing[beside.argmax()]))
            passing = passing[self._panel.r2(passing, leads[-1]) < constants.TAGGING_R2]
        chosen = np.array(leads, np.int64)
        if not leads:
            return chosen, np.full(len(z), -1)
        r2 = self._panel.r2(np.arange(len(z))[:, None], chosen)
        is_passing = z >= self._thresholds.z(len(leads) + 1)[0]
        is_proxy = (r2.max(axis=1) >= constants.TAGGING_R2) | is_passing
        return chosen, np.where(is_proxy, chosen[r2.argmax(axis=1)], -1)
