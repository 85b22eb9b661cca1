"""The Python API's search: test every pair of columns of an array."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from whinter_cli.api.array_input import (
    ArrayEncoder,
    as_covariates,
    as_panel,
    as_trait,
    learn_encoder,
)
from whinter_cli.arrays import Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.chromosomes import chromosome_namer
from whinter_cli.inference.judge import Judge, Verdicts, require_samples
from whinter_cli.inference.panel import number_chromosomes
from whinter_cli.inference.search import Search
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.runtime.resources import thread_count
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.scan.tiles import ThreadScanner
from whinter_cli.settings.analysis import EvidenceOptions, SearchOptions
from whinter_cli.settings.checks import require_choice
from whinter_cli.settings.data import Encoding, Family, VariantOptions
from whinter_cli.solver.problem import Problem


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
) -> Interactions:
    """Test every pair of columns of X, which is read as by `fit_path`.

    `chrom` and `pos` place the columns, and a DataArray brings its own. Without them, only
    correlated columns count as linked. Bad input raises `InputError`.
    """
    require_choice("family", family, Family)
    top = SearchOptions(top).top
    with Workers(thread_count(threads)) as workers, threadpool_limits(1):
        encoder, features, genotypes = learn_encoder(X, encoding, maf, workers)
        trait = as_trait(y, features.samples, family)
        design = as_covariates(covariates, features.samples)
        places = _places(encoder, chrom, pos)
        options = EvidenceOptions(
            alpha, min_group, linked_kb if places or encoder.labelled else 0.0
        )
        Problem(trait, design, family)
        require_samples(len(trait), design.shape[1], min_group)
        panel = as_panel(encoder, features, genotypes, places, workers)
        kinship = Kinship.of(panel.counts, np.float32) if mixed else None
        sides = np.full(len(panel), BOTH_SIDES, np.uint8)
        judge = Judge(panel, trait, family, design, options, kinship, sides)
        found = Search(judge, sides, top).run(ThreadScanner(workers))
    columns = np.append(encoder.columns, -1)
    renumbered = {"pairs": columns[found.pairs], "lead": columns[found.lead]}
    return Interactions(
        **vars(found) | renumbered,
        loci=columns[judge.loci.snps],
        polygenic_share=judge.base.share,
    )


def _places(
    encoder: ArrayEncoder, chrom: ArrayLike | None, pos: ArrayLike | None
) -> tuple[Ints, Ints] | None:
    if chrom is None and pos is None:
        return None
    names, positions = np.asarray(chrom).astype(str).astype(object), np.asarray(pos)
    if not names.shape == positions.shape == (encoder.width,) or positions.dtype.kind not in "iu":
        raise InputError(
            f"chrom and pos must both have a value for each of X's {encoder.width} columns, and"
            " pos must be integers."
        )
    common = np.array(list(map(chromosome_namer(names), names[encoder.columns])), object)
    return number_chromosomes(common), positions[encoder.columns].astype(np.int64)
