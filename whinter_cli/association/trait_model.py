"""A trait's null model before any interaction: its covariates, loci and polygenic effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.association import constants
from whinter_cli.association.loci import Loci, find_loci
from whinter_cli.association.panel import Panel
from whinter_cli.association.relatedness import Relatedness
from whinter_cli.association.single_snps import single_snps
from whinter_cli.association.testing.genomic_control import GenomicControl
from whinter_cli.association.testing.terms import pair_term
from whinter_cli.errors import InputError
from whinter_cli.genetics.codings import feature_ids
from whinter_cli.lmm.costs import random_probes
from whinter_cli.lmm.families import Family, Gaussian
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.null_model import NullModel, Polygenic
from whinter_cli.packed.bits import count_bits
from whinter_cli.runtime.progress import Progress, listed, silent

STAGE = "Fitting the null model"
MOST_PROBES = 14


@dataclass(frozen=True)
class Fitted:
    """The costly part of a trait's model, which a checkpoint keeps."""

    loci: Loci
    polygenic: Polygenic


def fit_trait_model(
    relatedness: Relatedness,
    family: Family,
    covariates: Floats,
    min_group: int = 0,
    fitted: Fitted | None = None,
    progress: Progress = silent,
) -> "TraitModel":
    """The model of every route, with the copies of each genome merged. With a `min_group`, too few
    samples are refused. If loci decide who is a case, it is a model of the share of cases."""
    relatedness = relatedness.for_trait(family.y)
    if min_group:
        _require_samples(relatedness, covariates.shape[1], min_group)
    model = TraitModel(relatedness, family, covariates, fitted, progress)
    if family.name == "binomial" and model.null.leaves_no_noise and len(model.loci.snps) > 1:
        return TraitModel(relatedness, Gaussian(family.y), covariates, fitted, progress)
    return model


def _require_samples(relatedness: Relatedness, columns: int, min_group: int) -> None:
    samples = relatedness.panel.samples
    copies = " once the copies of each genome are merged" if relatedness.copies else ""
    if samples < 4 * min_group:
        raise InputError(
            f"no pair can be tested: four carrier groups of {min_group} (--min-group) need"
            f" {4 * min_group} samples, and there are {samples}{copies}. Use more samples."
        )
    if samples - columns - 6 < constants.LEAST_RESIDUAL_DF:
        raise InputError(
            f"no pair can be tested: {samples} samples are too few for {columns} covariate columns"
            " and PCs. Lower --pcs, or use fewer covariates."
        )


class TraitModel:
    def __init__(
        self,
        relatedness: Relatedness,
        family: Family,
        covariates: Floats,
        fitted: Fitted | None = None,
        progress: Progress = silent,
    ):
        """`family` and `covariates`, which hold any PCs, have a row for each sample."""
        self.relatedness = relatedness
        self.panel = relatedness.panel
        self.family, self.covariates = relatedness.by_line(family, covariates)
        kinship = relatedness.kinship
        progress(STAGE, 0.0)
        self.covariates_only = NullModel.fit(self.family, self.covariates.T)
        self.loci = fitted.loci if fitted else find_loci(relatedness, self.covariates_only)
        progress(STAGE, 0.4)
        null = self.covariates_only
        if len(self.loci.snps):
            columns = np.vstack([self.covariates.T, self.panel.genotype_columns(self.loci.snps)])
            null = NullModel.fit(self.family, columns, null.eta)
        if kinship and fitted and fitted.polygenic.h2:
            null = null.with_polygenic(kinship, fitted.polygenic)
        elif kinship and not fitted and not null.leaves_no_noise:
            null = self._with_polygenic(null, kinship, progress)
        self.null = null
        self.fitted = Fitted(self.loci, null.polygenic)
        #: Whether solving with V takes many passes over all the genotypes.
        self.is_slow = relatedness.is_solved_iteratively and bool(null.polygenic.h2)
        self._single_snps: np.ndarray | None = None
        progress(STAGE, 1.0)

    def single_snps(self) -> np.ndarray:
        # A cached property would have the traits of one run wait for each other.
        if self._single_snps is None:
            h2 = self.null.polygenic.h2
            self._single_snps = single_snps(self.relatedness, self.covariates_only, self.loci, h2)
        return self._single_snps

    def rough(self, null: NullModel) -> NullModel:
        """For the checks that only scale a z. It solves nothing, unless that is quick and the
        variance ratio differs among pairs."""
        polygenic = null.polygenic
        least = (1 - 2 * constants.UNIFORM_RATIO) * polygenic.variance_ratio
        is_uniform = polygenic.lowest_ratio > least
        is_needed = polygenic.h2 and not polygenic.is_approximated
        return null.approximated() if is_needed and (self.is_slow or is_uniform) else null

    @cached_property
    def genomic_control(self) -> GenomicControl | None:
        """None unless the cohort has structure. Without any, as in a cross, nothing but true
        interactions can raise the scores."""
        kinship = self.relatedness.kinship
        if kinship is None or not self.relatedness.has_structure:
            return None
        return GenomicControl(kinship, self.null, self.panel.sample_ranks)

    def require_noise(self, name: Callable[[int], str]) -> None:
        """`name` names a SNP."""
        if self.null.leaves_no_noise:
            loci = listed([name(snp) for snp in self.loci.snps.tolist()])
            raise InputError(
                f"single SNPs explain the trait exactly ({loci}), so no pair can be tested. If that"
                " is unexpected, check that the trait is not a copy of a genotype."
            )

    def _with_polygenic(self, null: NullModel, kinship: Kinship, progress: Progress) -> NullModel:
        """With h2 by restricted likelihood, and P y.

        The variance ratio is x'P x / x'x, averaged over the terms of some random pairs. Where it
        hardly differs among them and each solve is costly, P is taken as that multiple of the
        identity.
        """
        h2 = null.reml(kinship).h2
        progress(STAGE, 0.8)
        if not h2:
            return null
        probes = self.relatedness.once("probes", lambda: _random_pairs(self.panel))
        mixed = null.with_polygenic(kinship, Polygenic(h2, null.response))
        solved = mixed.solve_alone(np.vstack([null.response / null.scales, probes]))
        plain = np.vecdot(solved.x, solved.x)[1:]
        usable = plain > 0
        if not usable.any():
            return replace(mixed, polygenic=Polygenic(h2, solved.px[0].copy()))
        ratios = solved.lengths()[1:][usable] / plain[usable]
        is_uniform = ratios.std() < constants.UNIFORM_RATIO * ratios.mean()
        is_approximated = self.relatedness.is_solved_iteratively and bool(is_uniform)
        polygenic = Polygenic(h2, solved.px[0].copy(), ratios.mean(), ratios.min(), is_approximated)
        return replace(mixed, polygenic=polygenic)


def _random_pairs(panel: Panel) -> Floats:
    """The terms of those of some random pairs whose groups are the most even."""
    count = min(random_probes(panel.samples), MOST_PROBES)
    pairs = panel.order[np.random.default_rng(0).integers(len(panel), size=(2 * count, 2))]
    first, second = (panel.planes(side)[:, 0] for side in pairs.T)
    groups = [first & second, first & ~second, second & ~first]
    smallest = np.min([count_bits(group) for group in groups], axis=0)
    keys = feature_ids(pairs[np.argsort(-smallest, kind="stable")[:count]], panel.codings[0])
    return np.vstack([pair_term(panel, key).columns for key in keys.tolist()])
