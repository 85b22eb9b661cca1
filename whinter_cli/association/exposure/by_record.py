"""Tests SNPs against an exposure that varies among a sample's records.

    record = null model + SNP + b SNP x E + sample + error

The sample's effect is random, so the test uses what differs between samples as well as within them.
Fuller and Battese's (1973) transformation makes that weighted least squares: a sample's records
keep their mean, and their differences from it are stretched. A genotype is the same in all of them,
so it needs no transforming, and the tests are those of any exposure. A sample may also respond in
its own way, so the variance is a sandwich over the samples, raised for what relatives share.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.exposure.scan import Exposure
from whinter_cli.association.exposure.tests import ExposureTests
from whinter_cli.association.multiple_testing import Thresholds
from whinter_cli.association.testing.scale import ScaleCheck, check_scale
from whinter_cli.association.testing.terms import Key
from whinter_cli.association.trait_model import TraitModel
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
        self._plain_exposure = exposure
        #: For the check of scale, each record's sample as its other records show it.
        self._level = np.zeros(len(records.owners))
        self._sizes = np.bincount(records.owners, records.precisions)
        weights = records.precisions / (1 + self._sizes[records.owners])
        family = Clustered(
            self._stretched(records.adjusted[None])[0],
            weights / weights.mean(),
            owners=records.owners,
            residual_df=model.null.residual_df,
        )
        self._loci = family.by_row(model.panel.genotype_columns(model.loci.snps))
        fixed = np.vstack([self._stretched(records.columns), self._loci])
        self._null = NullModel.fit(family, fixed)
        columns = self._stretched(exposure.columns)
        columns -= np.average(columns, axis=1, weights=weights, keepdims=True)
        stretched = exposure._replace(columns=columns)
        super().__init__(model, stretched, self._stretched(modifiers), thresholds, progress)

    @property
    def null(self) -> NullModel:
        return self._null

    def _stretched(self, rows: Floats) -> Floats:
        owners = self._records.owners
        totals = [np.bincount(owners, self._records.precisions * row) for row in rows]
        means = (np.reshape(totals, (len(rows), len(self._sizes))) / self._sizes)[:, owners]
        return means + np.sqrt(1 + self._sizes)[owners] * (rows - means)

    def _inflations(self) -> Floats:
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
        """A curve bends the records as they are. What a sample's other records say of it is among
        the summed effects, which lets one SNP's response be told from that of all good samples."""
        if not len(findings):
            return super()._check_scale(findings, held)
        records = self._records
        weights = records.precisions / records.precisions.mean()
        family = replace(self.null.family, y=records.adjusted + records.shifts, weights=weights)
        columns = np.vstack([records.columns, records.shifts, self._loci])
        first = NullModel.fit(family, columns)
        parts = records.precisions * first.response / first.scales
        others = family.by_row(family.by_sample(parts)) - parts
        plain = copy(self)
        plain._level = others / (1 + self._sizes[records.owners] - records.precisions)
        plain._null = NullModel.fit(family, np.vstack([columns, plain._level]))
        plain._exposure = self._plain_exposure
        return check_scale(plain.null, plain, findings, held)

    def other_products(self, keys: list[Key]) -> Floats | None:
        products = super().other_products(keys)
        assert products is not None
        return np.vstack([products, self._level * self._exposure.columns])

    def _signs_of_curve(self) -> dict[str, list[float]]:
        return {}
