"""The Python API's search: test every pair of columns of an array."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from whinter_cli.analysis.search import search_pairs
from whinter_cli.api.arrays import GivenMatrix, GivenTrait, running_on
from whinter_cli.api.keywords import in_python
from whinter_cli.arrays import Ints
from whinter_cli.association.verdicts import Verdicts
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.settings.analysis import EvidenceOptions, SearchOptions
from whinter_cli.settings.data import Encoding, FamilyName, VariantOptions
from whinter_cli.study.memory import Needs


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
    family: FamilyName = "gaussian",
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
    with in_python():
        matrix = GivenMatrix(X, bool(encoding))
        if chrom is not None or pos is not None:
            matrix.place(chrom, pos)
        elif not matrix.is_data_array:
            linked_kb = 0.0
        given = matrix.covariates(covariates)
        trait = GivenTrait(y, family, given, weights, records, environments)
        chosen: dict[str, Any] = {} if pcs is None else {"pcs": pcs, "pcs_given": True}
        variants = VariantOptions(maf, encoding=encoding or "dominant", **chosen)
        evidence = EvidenceOptions(alpha, min_group, linked_kb, fdr=fdr)
        with running_on(matrix, trait, variants, evidence, threads) as run:
            analysis = run.analysis({}, Needs.of_tests(mixed))
            sides = np.full(len(analysis.dataset.snps), BOTH_SIDES, np.uint8)
            tested = search_pairs(
                analysis, sides, SearchOptions(top, mixed=mixed), top != SearchOptions.top
            )
    found = tested.in_own_unit()
    model, design, _ = tested.baseline
    snps = np.append(analysis.dataset.all_snps.index, -1)
    width = given.shape[1]
    modifiers = [int(n) if n.isdecimal() else width + at for at, n in enumerate(design.names)]
    rival = np.column_stack([snps[found.rival[:, 0]], np.r_[modifiers, -1][found.rival[:, 1]]])
    renumbered = {"pairs": snps[found.pairs], "lead": snps[found.lead], "rival": rival.astype(int)}
    h2 = model.null.polygenic.h2
    return Interactions(**vars(found) | renumbered, loci=snps[model.loci.snps], polygenic_share=h2)
