"""GBLUP of all of a fit's traits at once, and what each trait's own model takes from it.

A trait keeps the terms T that it was tuned to. Given T, the other traits expect B T, where B is
their genetic regression on it, and the genetic covariance loses what T explains. The polygenic
effect is then that of all the traits, less those.
"""

import logging
from dataclasses import replace
from functools import cached_property
from threading import Lock

import numpy as np

from whinter_cli.analysis.fit_genotypes import FitGenotypes
from whinter_cli.analysis.setup import Analysis
from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.encoding import encode
from whinter_cli.io.results.columns import Columns
from whinter_cli.lasso.state import as_models
from whinter_cli.lmm.costs import LONGEST_SIDE, SOLVES_OF_PATH
from whinter_cli.lmm.covariances import estimate_covariances
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.multi_trait import Covariances, Traits
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.lmm.reliability import Reliabilities, Reliability
from whinter_cli.runtime.progress import counted, timed
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import Design, build_design
from whinter_cli.tuning.outcome import Outcome
from whinter_cli.tuning.random_effects import as_numbers

log = logging.getLogger(__name__)

#: Terms are estimates, so they leave at least this share of a trait's genetic variance unknown.
LEAST_LEFT = 0.1


class JointModel:
    def __init__(self, everyone: Analysis, genotypes: FitGenotypes, studies: list[Study]):
        """`everyone` has the samples of all the `studies`."""
        self.genotypes = genotypes
        self.names = [study.trait for study in studies]
        self._everyone = everyone
        self._panel = everyone.with_dataset(genotypes.dataset).panel("dominant")
        self._lock = Lock()
        dataset = genotypes.dataset
        pcs = dataset.pcs[:, : dataset.pcs.shape[1] * everyone.variants.pcs_given]
        self._nulls = []
        for study in studies:
            design = build_design(pcs[self._places(study)], study.covariates)
            self._nulls.append(NullModel.fit(as_numbers(study.response), design.standard.T))
        self._units = np.sqrt([null.noise_variance for null in self._nulls])
        shape = len(studies), len(dataset.rows)
        scales = np.zeros(shape)
        bases = np.zeros((shape[0], max(len(null.basis) for null in self._nulls), shape[1]))
        self._y = np.zeros(shape)
        for at, (study, null) in enumerate(zip(studies, self._nulls, strict=True)):
            places = self._places(study)
            scales[at, places] = null.scales
            bases[at, : len(null.basis), places] = null.basis.T
            self._y[at, places] = null.response / self._units[at]
        counts = self._panel.counts
        kinship = Kinship.of(
            counts, None if shape[1] <= LONGEST_SIDE else SOLVES_OF_PATH, np.float32
        )
        self._traits = Traits(kinship.in_order(self._panel.order), scales, bases)
        self._kinship = kinship
        self.covariances = self._estimate()

    def _places(self, study: Study) -> Ints:
        return np.searchsorted(self.genotypes.dataset.rows, study.rows)

    def _estimate(self) -> Covariances:
        if len(self.names) == 1:
            h2 = max(self._nulls[0].reml(self._kinship).h2, 1e-6)
            return Covariances(np.array([[h2]]), np.array([[1 - h2]]))
        with timed("Estimating the traits' covariances"):
            return estimate_covariances(self._traits, self._y, self._panel.sample_ranks)

    @cached_property
    def _reliabilities(self) -> Reliabilities:
        return Reliabilities(replace(self._traits, kinship=self._kinship), self.covariances)

    def reliability(self, trait: str) -> Reliability:
        with self._lock, timed("Preparing the reliabilities"):
            return self._reliabilities.for_new_samples(self.names.index(trait))

    def correlations(self) -> Columns:
        one, other = np.triu_indices(len(self.names), 1)
        names = np.array(self.names, object)
        table: Columns = {"trait1": names[one], "trait2": names[other]}
        for name, covariance in self.covariances._asdict().items():
            spreads = np.sqrt(covariance.diagonal())
            table[name] = covariance[one, other] / spreads[one] / spreads[other]
        return table

    def lend(
        self, study: Study, outcome: Outcome, ids: Ints, design: Design
    ) -> tuple[Outcome, Columns]:
        """The model of a standard trait with what it borrows, and the table of its values."""
        at = self.names.index(study.trait)
        places = self._places(study)
        unit = self._units[at]
        selected = outcome.selected
        step = outcome.steps[selected]
        dataset = self.genotypes.dataset
        counts = self._panel.counts
        features = encode(
            dataset.genotypes, dataset.snps.fill, self._everyone.variants.encoding, ids
        )
        terms = as_models([step]).term_sums(features, counts.workers)[0]
        covariances, y = self._given(at, terms / unit)
        weights, solved = self._solve(self._traits, covariances, y, at)
        own = (
            np.zeros((len(outcome.steps), len(counts)))
            if outcome.polygenic is None
            else outcome.polygenic
        )
        free = np.zeros(1 + len(step.effects))
        if outcome.kernel or outcome.options.mixture:
            # These are more than GBLUP, so they stay, and only what is borrowed is added.
            alone = Covariances(*(each[[at]][:, [at]] for each in covariances))
            change = unit * (weights - self._solve(self._traits.only(at), alone, y[[at]], 0)[0])
        else:
            change = unit * weights - own[selected]
            null = self._nulls[at]
            noise = unit * (covariances.residual[at] @ solved)[places] / null.scales
            rest = null.family.y - (terms + unit * counts.combine(weights[None])[0])[places] - noise
            rows = np.column_stack([np.ones(len(rest)), design.standard])
            free = np.linalg.lstsq(rows, rest)[0] - np.r_[step.intercept, step.effects]
            share = covariances.genetic[at, at]
            outcome = replace(outcome, h2=share / (share + covariances.residual[at, at]))
        steps = [
            replace(each, intercept=each.intercept + free[0], effects=each.effects + free[1:])
            for each in outcome.steps
        ]
        outcome = replace(outcome, steps=steps, polygenic=own + change)
        values = terms + counts.combine((own[selected] + change)[None])[0]
        values += unit * self._lasting(at, solved) + self._fixed(study, outcome, design)
        if outcome.kernel:
            values += outcome.kernel.scores(counts, np.array([selected]))[0]
        observed = np.full(len(values), np.nan)
        observed[places] = study.y
        samples = self._everyone.study.samples
        with self._lock:
            reliability = self._reliabilities.of_training(at)
        table: Columns = {
            "FID": samples.fid,
            "IID": samples.iid,
            "trait": [study.trait] * len(values),
        }
        table |= {"observed": observed, "value": study.scale.original(values)}
        return outcome, table | {"reliability": reliability}

    def describe(self, trait: str) -> str:
        others = counted(len(self.names) - 1, "other trait")
        return (
            f"Its polygenic effect then borrows from {others}, over {len(self._y.T):,} samples. The"
            f" held-out figures above are those of {trait} by itself."
        )

    def _given(self, at: int, terms: Floats) -> tuple[Covariances, Floats]:
        """The covariances and the scaled traits, once that trait's terms are known."""
        genetic, residual = self.covariances
        explained = terms.var()
        slopes = genetic[at] / max(genetic[at, at], explained)
        slopes[at] = 1
        taken = min(explained / genetic[at, at], 1 - LEAST_LEFT)
        left = genetic - taken * np.outer(genetic[at], genetic[at]) / genetic[at, at]
        return Covariances(left, residual), self._y - self._traits.scales * np.outer(slopes, terms)

    def _solve(
        self, traits: Traits, covariances: Covariances, y: Floats, at: int
    ) -> tuple[Floats, Floats]:
        """That trait's weights on the SNPs, and P y."""
        solved = traits.solve(covariances, y[None])[0]
        vector = covariances.genetic[at] @ (traits.scales * solved)
        return self._kinship.snp_weights(vector[None])[0], solved

    def _lasting(self, at: int, solved: Floats) -> Floats:
        """What a sample's residuals in the other traits predict of its residual in this one."""
        residual = self.covariances.residual
        precisions = self._traits.inverses(residual)[:, at, at]
        return residual[at] @ solved - solved[at] / np.where(precisions > 0, precisions, 1)

    def _fixed(self, study: Study, outcome: Outcome, design: Design) -> Floats:
        """A covariate that only this trait's own samples have is at its mean in the others."""
        step = outcome.steps[outcome.selected]
        pcs = self.genotypes.dataset.pcs
        known = self._everyone.study.covariates
        blocks = [pcs]
        for each in design.covariates:
            own = each.encode(study.covariates[each.name])
            block = np.tile(own.mean(axis=0), (len(pcs), 1))
            if each.name in known:
                block = each.encode(known[each.name])
            block[self._places(study)] = own
            blocks.append(block)
        return step.intercept + design.scale.standard(np.hstack(blocks)) @ step.effects
