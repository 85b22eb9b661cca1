"""The one prediction, for the command, the Python API and the folds.

    eta = intercept + covariates . effects + terms . weights + polygenic part

Every sum is taken in one order, so no sample's rounding depends on who else is scored.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.packed.columns import TermColumns
from whinter_cli.packed.features import Features
from whinter_cli.runtime.workers import Workers


class Prediction(NamedTuple):
    """Each is (step, sample). The score is the genotypes' part of eta."""

    score: Floats
    eta: Floats


class LinearModels(NamedTuple):
    #: Rows of feature numbers (first, second), with -1 second for a single SNP.
    terms: Ints
    #: One row a step.
    weights: Floats
    intercepts: Floats
    effects: Floats

    def term_sums(self, features: Features, workers: Workers) -> Floats:
        columns = TermColumns.of_pairs(features, self.terms, workers)
        return np.array([columns.times(weights) for weights in self.weights])

    def predict(
        self, features: Features, covariates: Floats, polygenic: Floats | float, workers: Workers
    ) -> Prediction:
        score = self.term_sums(features, workers) + polygenic
        eta = score + self.intercepts[:, None]
        for effects, column in zip(self.effects.T, covariates.T, strict=True):
            eta += effects[:, None] * column
        return Prediction(score, eta)
