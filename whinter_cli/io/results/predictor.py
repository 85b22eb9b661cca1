"""What a model needs to score a cohort. The stored dataclasses' fields are part of its format."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.ancestry.pca import Axes
from whinter_cli.genetics.codings import feature_ids, first_coding
from whinter_cli.genetics.covariates import Covariate
from whinter_cli.genetics.filling.nearest import FillRule
from whinter_cli.genetics.filling.regression import RegressionRule
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.io.results.archive import DAMAGE, read_archive
from whinter_cli.io.results.manifest import MODEL
from whinter_cli.lmm.kernel import KernelPart
from whinter_cli.lmm.reliability import Reliability

PREDICTOR_NAME = "predictor.npz"


@dataclass(frozen=True)
class Predictor:
    """All that scoring another cohort needs. Only a kernel or a reliability tells of one person."""

    family: str
    encoding: str
    selected: int
    trait: str
    missing_code: str
    bim_checksums: list[str]
    #: The SNPs of the terms, of their aliases and of the PCs. The arrays below index these.
    snps: KeptSnps
    #: Rows of feature IDs (first, second), with -1 second for a main effect.
    terms: Ints
    #: Rows (term, first, second).
    aliases: Ints
    #: One row a step. `effects` has the PCs, then each covariate's columns.
    weights: Floats
    intercepts: Floats
    effects: Floats
    axes: Axes
    covariates: list[Covariate]
    # The fields below are new in version 2. Their defaults are what a version 1 model means.
    #: (step, SNP) weights on standardised allele counts, for a mixed model.
    polygenic: np.ndarray | None = None
    #: Whether `trait` is a name made up for a column with no header.
    unnamed_trait: bool | None = None
    #: New in version 3: the training genotypes at `snps`, with a weight for each sample.
    kernel: KernelPart | None = None
    #: New in version 4: how a missing call is inferred, before `snps.fill` takes the rest.
    #: A `RegressionRule` is new in version 5.
    fill_rule: FillRule | RegressionRule | None = None
    #: New in version 5: with --reliability, and whether the training samples had no heterozygotes.
    reliability: Reliability | None = None
    is_inbred: bool = False


def read_predictor(path: Path, version: int) -> Predictor:
    try:
        model = read_archive(path, Predictor)
    except DAMAGE:
        raise MODEL.damaged(path, "cannot be read") from None
    if version >= 3:
        return model
    # Before version 3 a SNP had one feature, and terms held SNP numbers.
    coding = first_coding(model.encoding)
    aliases = np.hstack([model.aliases[:, :1], feature_ids(model.aliases[:, 1:], coding)])
    return replace(model, terms=feature_ids(model.terms, coding), aliases=aliases)
