"""The Python API's search: test every pair of columns of an array."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from whinter_cli.api.array_input import (
    ArrayEncoder,
    as_covariates,
    as_panel,
    learn_encoder,
)
from whinter_cli.api.trait_input import GivenTrait
from whinter_cli.arrays import Flags, Ints
from whinter_cli.association.pair.scan import Search, require_testable
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.panel import number_chromosomes
from whinter_cli.association.relatedness import Genome, Relatedness
from whinter_cli.association.trait_model import TraitModel, require_samples
from whinter_cli.association.verdicts import Verdicts
from whinter_cli.errors import InputError
from whinter_cli.genetics.ancestry.pca import components_of
from whinter_cli.genetics.chromosomes import chromosome_namer
from whinter_cli.lasso.problem import Problem
from whinter_cli.runtime.resources import thread_count
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.scan.tiles import ThreadScanner
from whinter_cli.settings.analysis import EvidenceOptions, SearchOptions
from whinter_cli.settings.checks import require_choice
from whinter_cli.settings.data import Encoding, Family, VariantOptions


@dataclass(frozen=True, eq=False)
class Interactions(Verdicts):
    """The result of `find_interactions`, whose SNPs are column numbers of X.

    Every array but `loci` has one row a pair, best first.
    """

    loci: Ints
    polygenic_share: float


def find_interactions(
    X: Any,
    y: ArrayLike,
    *,
    covariates: ArrayLike | None = None,
    family: Family = "gaussian",
    encoding: Encoding | None = None,
    maf: float = VariantOptions.maf,
    chrom: ArrayLike | None = None,
    pos: ArrayLike | None = None,
    alpha: float = EvidenceOptions.alpha,
    top: int = SearchOptions.top,
    min_group: int = EvidenceOptions.min_group,
    linked_kb: float | None = None,
    mixed: bool = True,
    threads: int | None = None,
    pcs: int | None = None,
    fdr: float | None = None,
    weights: ArrayLike | None = None,
    records: ArrayLike | None = None,
    environments: ArrayLike | None = None,
) -> Interactions:
    """Test every pair of columns of X, which is read as by `fit_path`.

    `chrom` and `pos` place the columns, and a DataArray brings its own. Without them, only
    correlated columns count as linked. Without `pcs`, the test chooses among the first ten.
    Bad input raises `InputError`.
    """
    require_choice("family", family, Family)
    with _naming_arguments(), Workers(thread_count(threads)) as workers, threadpool_limits(1):
        top = SearchOptions(top).top
        count = VariantOptions().pcs if pcs is None else VariantOptions(pcs=pcs).pcs
        encoder, features, genotypes = learn_encoder(X, encoding, maf, workers)
        given = as_covariates(covariates, features.samples)
        trait = GivenTrait(y, family, weights, records, environments).checked(
            genotypes, given, workers
        )
        places, is_autosomal = _places(encoder, chrom, pos)
        options = EvidenceOptions(
            alpha, min_group, linked_kb if places or encoder.labelled else 0.0, fdr=fdr
        )
        Problem(trait, given)
        panel = as_panel(encoder, features, genotypes, places, workers)
        panel = panel.with_fill_rule() if genotypes.missing_share() else panel
        scores = components_of(panel.counts, is_autosomal, count)[1]
        genome = Genome(panel.counts, panel.chrom, is_autosomal)
        relatedness = Relatedness.of(panel, genome, scores, pcs is None, mixed).for_trait(trait.y)
        design = np.hstack([given, relatedness.pcs])
        require_samples(relatedness, design.shape[1], min_group)
        model = TraitModel(relatedness, trait, design)
        model.require_noise(lambda snp: f"column {encoder.columns[snp]}")
        sides = np.full(len(panel), BOTH_SIDES, np.uint8)
        tests = PairTests(model, options, sides, choose_pattern=True)
        found = Search(tests, sides, max(top, 1)).run(ThreadScanner(workers)).verdicts
        require_testable(found, min_group)
    found = found.best(top)
    columns = np.append(encoder.columns, -1)
    renumbered = {"pairs": columns[found.pairs], "lead": columns[found.lead]}
    renumbered["rival"] = np.column_stack([columns[found.rival[:, 0]], found.rival[:, 1]])
    return Interactions(
        **vars(found) | renumbered,
        loci=columns[model.loci.snps],
        polygenic_share=model.null.polygenic.h2,
    )


@contextmanager
def _naming_arguments() -> Iterator[None]:
    """The shared code's messages name the command's flags."""
    try:
        yield
    except InputError as error:
        message = re.sub(r"--([a-z][a-z-]*)", lambda flag: flag[1].replace("-", "_"), str(error))
        raise InputError(message) from None


def _places(
    encoder: ArrayEncoder, chrom: ArrayLike | None, pos: ArrayLike | None
) -> tuple[tuple[Ints, Ints] | None, Flags]:
    """The kept columns' chromosome numbers and positions if given, and which are autosomal."""
    if chrom is None and pos is None:
        snps = encoder.snps
        return None, snps.variants.is_autosomal() if snps else np.ones(len(encoder.columns), bool)
    names, positions = np.asarray(chrom).astype(str).astype(object), np.asarray(pos)
    if not names.shape == positions.shape == (encoder.width,) or positions.dtype.kind not in "iu":
        raise InputError(
            f"chrom and pos must both have a value for each of X's {encoder.width} columns, and"
            " pos must be integers."
        )
    common = np.array(list(map(chromosome_namer(names), names[encoder.columns])), object)
    places = number_chromosomes(common), positions[encoder.columns].astype(np.int64)
    return places, ~np.isin(common, ("X", "Y", "MT"))
