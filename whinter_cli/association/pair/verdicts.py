"""Gives each tested pair its verdict."""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import clumping, constants
from whinter_cli.association.multiple_testing import q_values
from whinter_cli.association.pair.tables import PairTables
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.stepwise import key_of
from whinter_cli.association.testing.scale import check_scale
from whinter_cli.association.testing.tails import deviates, neglog10_p, p_of
from whinter_cli.association.verdicts import Verdicts, verdicts_of
from whinter_cli.genetics.codings import CODINGS, codings_of, snps_of


class Conclusion(NamedTuple):
    verdicts: Verdicts
    #: The curve of the trait's scale, if it explains any finding.
    curve: Floats | None


def give_verdicts(tests: PairTests, keys: Ints, is_screened: bool = False) -> Conclusion:
    """For these pairs, which hold the reported ones and may add to them."""
    rows, findings = tests.conclude(keys, is_screened)
    held = len(tests.selection)
    leads = _leads(tests, rows["key"], findings)
    for at, lead in enumerate(findings[:held]):
        _test_without_lead(tests, rows, lead, np.flatnonzero(leads == at))
    scale = check_scale(tests.model.null, tests, rows[findings], held)
    is_explained = scale.is_explained
    pairs = snps_of(rows["key"])
    lead = _tagged_loci(tests, pairs)
    tags_locus = lead[:, 0] >= 0
    lead[leads >= 0] = pairs[findings[leads[leads >= 0]]]
    z = rows["z"]
    lead[np.isnan(z)] = lead[findings] = -1
    is_linked = tests.model.relatedness.is_linked(pairs[findings], tests.linkage_distance)
    tiers = tests.tiers(rows["key"])
    needed = tests.thresholds.z(len(findings) + 1)[tiers]
    is_defeated = (rows["z_alone"] >= needed) & (z < needed) & (leads < 0)
    expected = p_of(z) * tests.thresholds.tests[tiers]
    p_scale = np.full(len(rows), np.nan)
    p_scale[findings] = p_of(scale.z)
    verdicts = Verdicts(
        pairs=pairs,
        effect=rows["effect"],
        se=rows["se"],
        p=p_of(z),
        p_adjusted=np.minimum(expected, 1.0),
        tier=tiers,
        verdict=verdicts_of(z, leads >= 0, findings, is_explained, is_linked, tags_locus),
        lead=lead,
        codings=np.array(CODINGS, object)[codings_of(rows["key"])],
        neglog10_p=neglog10_p(z),
        variance=rows["variance"],
        rival=np.where(is_defeated[:, None], rows["rival"], -1),
        q=q_values(expected, findings) if tests.options.fdr else np.full(len(rows), np.nan),
        p_scale=p_scale,
    )
    return Conclusion(verdicts, scale.drawn if is_explained.any() else None)


def _leads(tests: PairTests, keys: Ints, findings: Ints) -> Ints:
    """The place among the findings of the one that each other pair tags, or -1."""
    held = len(tests.selection)
    leads = tests.leads_of(keys, keys[findings[:held]])
    others = clumping.leads_of(tests.panel, keys, keys[findings[held:]], np.zeros(1), 0.0)
    leads = np.where((leads < 0) & (others >= 0), held + others, leads)
    leads[findings] = -1
    return leads


def _test_without_lead(tests: PairTests, rows: np.ndarray, lead: int, proxies: Ints) -> None:
    """A proxy shows what it would in place of its lead, for a cohort that lacks the lead's SNPs."""
    if not len(proxies):
        return
    null = tests.selection.without(key_of(rows[lead]))
    tables = PairTables(tests.panel, null, tests.options.min_group)
    rough = tables.test(rows["key"][np.r_[lead, proxies]], tests.chooses_pattern)
    rows[proxies] = rough[1:]
    clumping.correct_like(rows, proxies, rough[0], rows[lead])
    # It must not outrank its lead, in its own tier or in the lead's.
    counts = tests.thresholds.tests[tests.tiers(rows["key"][np.r_[lead, proxies]])]
    level = deviates(p_of(rows["z"][lead]) * counts[0] / counts[1:])
    most = np.minimum(level, rows["z"][lead]) * (1 - 1e-12)  # Nor tie with it, but for rounding.
    rows["z"][proxies] = np.minimum(rows["z"][proxies], most)


def _tagged_loci(tests: PairTests, pairs: Ints) -> Ints:
    """Rows of the locus that each pair tags best or -1, and -1."""
    lead = np.full((len(pairs), 2), -1)
    if len(loci := tests.model.loci.snps):
        snps, places = np.unique(pairs, return_inverse=True)
        r2 = tests.panel.r2(snps[:, None], loci)[places.reshape(-1, 2)].max(axis=1)
        tags = r2.max(axis=1) >= constants.TAGGING_R2
        lead[tags, 0] = loci[r2.argmax(axis=1)[tags]]
    return lead
