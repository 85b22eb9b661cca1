"""A trait's background before any pair: its covariates, its loci and its polygenic effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.genetics.codings import feature_ids
from whinter_cli.inference.background import Background, Solved
from whinter_cli.inference.exact_test import TERM, pair_columns
from whinter_cli.inference.groundwork import Groundwork
from whinter_cli.inference.inflation import Inflation, SampledInflation
from whinter_cli.inference.loci import Loci, find_loci
from whinter_cli.inference.panel import Panel
from whinter_cli.packed.bits import count_bits
from whinter_cli.runtime.progress import Progress, listed, silent

#: Residual degrees of freedom that the background must leave.
LEAST_FREEDOM = 10
#: Random pairs show how much information P leaves a pair. Fewer serve where solving is slow, as
#: pairs vary less among many samples.
PROBES, SLOW_PROBES = 16, 4
STAGE = "Fitting the background"


@dataclass(frozen=True)
class Fitted:
    """The costly part of a baseline, which a checkpoint keeps."""

    loci: Loci
    share: float
    #: P times the residual, and the mean and the least gain of a pair.
    images: Floats
    gain: float
    least_gain: float


def require_samples(groundwork: Groundwork, columns: int, min_group: int) -> None:
    samples = groundwork.panel.doses.samples
    copies = " once the copies of each genome are merged" if groundwork.copies else ""
    if samples < 4 * min_group:
        raise InputError(
            f"no pair can be tested: four carrier groups of {min_group} (--min-group) need"
            f" {4 * min_group} samples, and there are {samples}{copies}. Use more samples."
        )
    if samples - columns - 6 < LEAST_FREEDOM:
        raise InputError(
            f"no pair can be tested: {samples} samples are too few for {columns} covariate columns"
            " and PCs. Lower --pcs, or use fewer covariates."
        )


class Baseline:
    def __init__(
        self,
        groundwork: Groundwork,
        y: Floats,
        family: str,
        covariates: Floats,
        fitted: Fitted | None = None,
        progress: Progress = silent,
    ):
        """`y` and `covariates`, which hold any PCs, have a row for each sample of the cohort."""
        self.groundwork, self.panel, self.family = groundwork, groundwork.panel, family
        self.covariates = groundwork.by_line(covariates, family)
        y, kinship = groundwork.by_line(y, family), groundwork.kinship
        progress(STAGE, 0.0)
        #: The model of the covariates alone.
        self.null = Background.fit(y, family, self.covariates.T)
        self.loci = fitted.loci if fitted else find_loci(groundwork, self.null, self.covariates)
        progress(STAGE, 0.3)
        own = self.panel.genotype_columns(self.loci.snps)
        model = Background.fit(y, family, np.vstack([self.covariates.T, own]), self.null.odds)
        share = fitted.share if fitted else 0.0
        if kinship and not fitted and not model.is_exact:
            share = model.polygenic_share(kinship)
        progress(STAGE, 0.7)
        #: Whether solving with V takes passes over all the genotypes.
        self.is_slow = bool(kinship and share and kinship.matrix is None)
        model = model.with_polygenes(kinship, share) if kinship and share else model
        self.fitted = fitted = fitted or self._solve(model)
        residual = Solved(model.residual.columns, fitted.images)
        self.model = replace(
            model, residual=residual, gain=fitted.gain, least_gain=fitted.least_gain
        )
        progress(STAGE, 1.0)

    @cached_property
    def inflation(self) -> Inflation | SampledInflation | None:
        """None unless the cohort has structure. Without any, as in a cross, nothing but true
        interactions can raise the scores."""
        kinship = self.groundwork.kinship
        if kinship is None or not self.groundwork.has_structure:
            return None
        if (matrix := kinship.matrix) is None:
            return SampledInflation(self.panel.counts.genotypes, self.model)
        squared = self.groundwork.once(
            "squared kinship", lambda: np.square(matrix, dtype=np.float32)
        )
        return Inflation(squared, self.model)

    def require_noise(self, name: Callable[[int], str]) -> None:
        """`name` names a SNP."""
        if self.model.is_exact:
            loci = listed([name(snp) for snp in self.loci.snps.tolist()])
            raise InputError(
                f"single SNPs explain the trait exactly ({loci}), so no pair can be tested. If that"
                " is unexpected, check that the trait is not a copy of a genotype."
            )

    def _solve(self, model: Background) -> Fitted:
        count = SLOW_PROBES if self.is_slow else PROBES
        probes = self.groundwork.once(("probes", count), lambda: _probes(self.panel, count))
        solved = model.solve(np.vstack([model.residual.columns / model.scales, probes]))
        plain, kept = np.sum(solved.columns[1:] ** 2, axis=1), solved.lengths()[1:]
        usable = plain > 0
        gain = least = 1.0
        if usable.any():
            gain = float(np.mean(kept[usable] / plain[usable]))
            whole = np.sum(probes[usable] ** 2, axis=1) * np.mean(model.scales**2)
            least = float(
                np.min(kept[usable] / whole if model.odds is None else kept[usable] / plain[usable])
            )
        return Fitted(self.loci, model.share, solved.images[0], gain, least)


def _probes(panel: Panel, count: int) -> Floats:
    """The contrasts of those of some random pairs whose groups are the most even."""
    pairs = np.random.default_rng(0).integers(len(panel), size=(2 * count, 2))
    first, second = (panel.planes(side)[:, 0] for side in pairs.T)
    smallest = np.min(
        [count_bits(own) for own in (first & second, first & ~second, second & ~first)], axis=0
    )
    ids = feature_ids(pairs[np.argsort(-smallest, kind="stable")[:count]], panel.codings[0])
    return np.array([pair_columns(panel, pair)[TERM] for pair in ids])
