"""The loci, and those of their pairs that pass a lenient test, for a model to leave unpenalised."""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.panel import Panel
from whinter_cli.association.relatedness import Relatedness
from whinter_cli.association.trait_model import fit_trait_model
from whinter_cli.genetics.codings import feature_ids, snps_of
from whinter_cli.lmm.families import Family
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.settings.analysis import EvidenceOptions

#: For prediction, one false pair is a small price for the true ones that come with it.
LENIENT = EvidenceOptions(alpha=0.99, linked_kb=0.0)


class TestedTerms(NamedTuple):
    #: SNP numbers, and rows of two of them.
    loci: Ints
    pairs: Ints
    #: The heritability given the loci, which is 0 without a kinship.
    h2: float


def find_tested_terms(
    panel: Panel, family: Family, covariates: Floats, kinship: Kinship | None
) -> TestedTerms:
    model = fit_trait_model(Relatedness.plain(panel, kinship), family, covariates)
    tests = PairTests(model, LENIENT, np.full(len(panel), BOTH_SIDES, np.uint8), False)
    tests.discover(_pairs_with_a_locus(tests))
    # Terms that leave no noise would leave the lasso nothing to fit.
    kept = slice(0 if tests.selection.null.leaves_no_noise else None)
    pairs = snps_of(tests.selection.ids)
    return TestedTerms(model.loci.snps[kept], pairs[kept], model.null.polygenic.h2)


def _pairs_with_a_locus(tests: PairTests) -> Ints:
    """The lasso is left to find the others."""
    panel = tests.panel
    every = np.arange(len(panel))
    bits = panel.planes(every)
    residual = tests.screen_residual(bits)
    found = [np.zeros((0, 2), np.int64)]
    for locus in tests.model.loci.snps:
        pairs = np.column_stack([np.full(len(every), locus), every])
        keys = feature_ids(pairs, panel.codings[0])
        # Twice the margin, as the residual moves with each pair that passes.
        least = tests.needed_next()[tests.tiers(keys)] - 2 * constants.MARGIN
        found.append(keys[residual.contrasts(bits, pairs, panel.workers) > np.maximum(least, 0)])
    return np.unique(np.sort(np.vstack(found), axis=1), axis=0)
