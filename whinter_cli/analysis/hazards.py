"""Checks that hazards are proportional.

Two loci whose hazard ratios fade with time seem to interact, since the samples who have both leave
the study first.
"""

import logging

import numpy as np

from whinter_cli.analysis.tables.terms import term_name
from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.testing.tails import p_of
from whinter_cli.association.trait_model import TraitModel
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.lmm.cox import Cox
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.progress import listed

log = logging.getLogger(__name__)


def hazard_trends(
    model: TraitModel, names: list[str], snps: KeptSnps, found: Ints, terms: list[Floats]
) -> dict[str, dict[str, float]]:
    """For the manifest: the z of the trend with time for each covariate, and by its index for each
    SNP that is a locus or is `found` in a finding. It warns of those that change.

    `names` are those of the model's first covariates. The findings' `terms` are fitted too.
    """
    family = model.family
    if not isinstance(family, Cox):
        return {}
    tested = np.union1d(model.loci.snps, found).astype(np.int64)
    genotypes = model.panel.genotype_columns(tested)
    design = np.vstack([genotypes[::2], model.covariates.T, genotypes[1::2], *terms])
    design = design - design.mean(axis=1, keepdims=True)
    z = family.trends(design, NullModel.fit(family, design).eta) if len(design) else np.zeros(0)
    of_snps = z[: len(tested)].tolist()
    of_covariates = dict(zip(names, z[len(tested) :].tolist(), strict=False))
    named = [term_name([snp], snps) for snp in tested.tolist()]
    warn_of_trends(dict(zip(named, of_snps, strict=True)), of_covariates)
    by_index = dict(zip(map(str, snps.index[tested]), of_snps, strict=True))
    return {"snps": by_index, "covariates": of_covariates}


def warn_of_trends(snps: dict[str, float], covariates: dict[str, float]) -> None:
    def changing(z: dict[str, float]) -> str:
        p = p_of(np.abs(list(z.values())))
        least = constants.PROPORTIONAL_P / max(len(snps) + len(covariates), 1)
        return listed([f"{name} (p {p[at]:.1e})" for at, name in enumerate(z) if p[at] < least])

    if names := changing(snps):
        log.warning(
            f"The hazards are not proportional: the hazard ratio of {names} changes with time. That"
            " alone can make an interaction, so confirm any finding with such a SNP in an early and"
            " a late period, using --entry for the late one."
        )
    if names := changing(covariates):
        log.warning(
            f"The hazards are not proportional in {names}, whose hazard ratio changes with time."
            " Give its groups their own baseline hazards with --strata."
        )
