"""The tests of a random sample of unlinked pairs, nearly all of which are null.

They give the QQ plot, and lambda = median z^2 / 0.455 (Devlin and Roeder 1999). Each pair gets the
screen's z. Some get the test from their tables, which sets the scale of the rest, and so do the
strongest, for which skew and unequal variances matter most.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.pair.tables import PairTables
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.genetics.codings import feature_ids
from whinter_cli.scan.contrast import Residual

SAMPLED_SNPS = 1000
SAMPLED_PAIRS = 20_000
TESTED_PAIRS = 64
#: With many missing calls the screen is rougher, so more pairs are tested, up to these limits.
WELL_CALLED = 0.99
MOST_TESTED = 3000
TESTED_CELLS = 20_000_000
MEDIAN_CHI2 = 0.454936


class NullPairs(NamedTuple):
    z: Floats
    inflation: float


def null_pairs(tests: PairTests) -> NullPairs | None:
    """None if too few pairs can be tested."""
    panel = tests.panel
    null = tests.selection.null
    key = ("unlinked pairs", tests.linkage_distance)
    snps, places = tests.model.relatedness.once(key, lambda: _unlinked_pairs(tests))
    bits = panel.planes(snps)
    values = np.stack([null.theta, null.scales**2] if np.ptp(null.scales) else [null.theta])
    min_group = tests.options.min_group
    residual = Residual.of(bits, values, panel.plane_codings[:1], min_group, panel.workers)
    sizes = residual.contrasts(bits, places, panel.workers)
    places = places[sizes > 0]
    sizes = sizes[sizes > 0]
    if len(sizes) < 2 * TESTED_PAIRS:
        return None
    typical = TESTED_PAIRS
    if panel.screening_loss < WELL_CALLED:
        typical = min(max(TESTED_CELLS // panel.samples, typical), MOST_TESTED, len(sizes))
    tested = np.r_[:typical, np.argsort(-sizes, kind="stable")[:TESTED_PAIRS]]
    keys = feature_ids(snps[places[tested]], panel.codings[0])
    exact = PairTables(panel, null, min_group).test(keys, choose_pattern=False)["z"]
    is_typical = (np.arange(len(tested)) < typical) & (exact > 0)
    if not is_typical.any():
        return None
    z = sizes * exact[is_typical].sum() / sizes[tested[is_typical]].sum()
    z[tested] = exact
    z = z[~np.isnan(z)]
    return NullPairs(z, float(np.median(z**2) / MEDIAN_CHI2))


def _unlinked_pairs(tests: PairTests) -> tuple[Ints, Ints]:
    """Some SNPs, and rows of two places among them, in random order. With no map, all pairs of
    SNPs that are not in LD count."""
    panel = tests.panel
    random = np.random.default_rng(0)
    snps = panel.order[np.sort(random.permutation(len(panel))[:SAMPLED_SNPS])]
    every = np.column_stack(np.triu_indices(len(snps), 1))
    places = every[random.permutation(len(every))[:SAMPLED_PAIRS]]
    first, second = snps[places].T
    is_near = panel.are_near(first, second, tests.linkage_distance)
    return snps, places[~is_near & (panel.r2(first, second) < constants.TAGGING_R2)]
