"""Tests SNPs against an exposure that varies among a sample's records.

    record = null model + SNP + b SNP x E + sample + error

The sample's effect is random, so the test uses what differs between samples as well as within them.
Fuller and Battese's (1973) transformation makes that weighted least squares: a sample's records
keep their mean, and their differences from it are stretched. A genotype is the same in all of them,
so it needs no transforming, and the tests are those of any exposure. A sample may also respond in
its own way, so the variance is a sandwich over the samples, raised for what relatives share.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.exposure.scan import Exposure
from whinter_cli.association.exposure.tests import ExposureTests
from whinter_cli.association.multiple_testing import Thresholds
from whinter_cli.association.testing.scale import ScaleCheck
from whinter_cli.association.testing.score import score_test
from whinter_cli.association.testing.terms import exposure_term
from whinter_cli.association.testing.transformation import likeliest_scale
from whinter_cli.association.trait_model import TraitModel
from whinter_cli.association.verdicts import needed_beside_curve
from whinter_cli.genetics.codings import snps_of
from whinter_cli.lmm.design import whitener
from whinter_cli.lmm.families import Clustered, Gaussian
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.progress import Progress

#: Cost limit: the responses whose heritability is estimated.
MOST_HERITABILITIES = 5


class RecordModel(NamedTuple):
    """Each array has the records along its last axis."""

    #: Their samples in the panel.
    owners: Ints
    #: The standard trait less its environments, and what those add to it.
    adjusted: Floats
    shifts: Floats
    #: An error's precision, as a multiple of that of a sample's own effect.
    precisions: Floats
    #: The covariates, the exposure and their products.
    columns: Floats

    @property
    def weights(self) -> Floats:
        """Of the stretched records."""
        weights = self.precisions / (1 + np.bincount(self.owners, self.precisions))[self.owners]
        return weights / weights.mean()

    def stretched(self, rows: Floats) -> Floats:
        sizes = np.bincount(self.owners, self.precisions)
        totals = [np.bincount(self.owners, self.precisions * row) for row in rows]
        means = (np.reshape(totals, (len(rows), len(sizes))) / sizes)[:, self.owners]
        return means + np.sqrt(1 + sizes)[self.owners] * (rows - means)

    def exposure(self, columns: Floats) -> Floats:
        columns = self.stretched(columns)
        return columns - np.average(columns, axis=1, weights=self.weights, keepdims=True)

    def null(self, model: TraitModel) -> NullModel:
        """With the loci of the samples' own `model`."""
        y = self.stretched(self.adjusted[None])[0]
        family = Clustered(y, self.weights, owners=self.owners, residual_df=model.null.residual_df)
        loci = family.by_row(model.panel.genotype_columns(model.loci.snps))
        return NullModel.fit(family, np.vstack([self.stretched(self.columns), loci]))


class RecordTests(ExposureTests):
    def __init__(
        self,
        model: TraitModel,
        records: RecordModel,
        exposure: Exposure,
        modifiers: Floats,
        thresholds: Thresholds,
        progress: Progress,
    ):
        """`model` is that of the samples' means, and the rows of the others are for the records."""
        self._records = records
        self._plain_columns = exposure.columns
        self._null = records.null(model)
        stretched = exposure._replace(columns=records.exposure(exposure.columns))
        super().__init__(model, stretched, records.stretched(modifiers), thresholds, progress)

    @property
    def null(self) -> NullModel:
        return self._null

    def _by_relatives(self) -> Floats:
        """A sample's part in the scores is its response, which relatives share like any trait."""
        relatedness = self.model.relatedness
        responses = self.null.family.by_sample(self._exposure.columns * self.null.theta)
        lengths = np.full(len(responses), np.sum(responses**2))
        axes = whitener(responses @ responses.T, lengths)[::-1] @ responses
        if relatedness.kinship is None or not len(axes):
            return np.ones(len(self._rows))
        covariates = self.model.covariates.T
        nulls = [NullModel.fit(Gaussian(axis), covariates) for axis in axes[:MOST_HERITABILITIES]]
        h2 = np.mean([null.reml(relatedness.kinship).h2 for null in nulls])
        strongest = np.argsort(-self._rows["z"], kind="stable")[: constants.MEASURED_SNPS[1]]
        return relatedness.inflations(float(h2), nulls[0], strongest)

    def _check_scale(self, findings: np.ndarray, held: int) -> ScaleCheck:
        """A sample's records show the trait's scale themselves, as good samples gain more where a
        curve is steep. So each finding is tested again on the scale that suits the model best."""
        if not len(findings):
            return super()._check_scale(findings, held)
        given = self._records
        y = given.adjusted + given.shifts
        # A curve would be why the environments differ in spread, so the records count alike.
        alike = given._replace(
            adjusted=y,
            precisions=np.full(len(y), given.precisions.mean()),
            columns=np.vstack([given.columns, given.shifts, given.shifts**2]),
        )
        straight = alike.null(self.model)
        exposure = alike.exposure(self._plain_columns)
        snps = snps_of(findings["key"][:, 0]).tolist()
        terms = [exposure_term(self._panel, snp, exposure, straight.family) for snp in snps]
        rows = [part for term in terms[:held] for part in (term.main_effects, term.columns)]
        beside = straight.given(straight.solve_alone(np.vstack(rows)))
        transformed, shows = likeliest_scale(y, beside, alike.stretched)
        curved = alike._replace(adjusted=transformed).null(self.model)
        before = np.array([score_test(straight, term)["z"] for term in terms])
        after = np.array([score_test(curved, term)["z"] for term in terms])
        z = findings["z"] * after / np.maximum(before, 1e-9)
        needed = needed_beside_curve(findings["z"], self.needed((0, 0), len(findings)))
        return ScaleCheck(z, shows & (z < needed))

    def _signs_of_curve(self) -> dict[str, list[float]]:
        return {}
