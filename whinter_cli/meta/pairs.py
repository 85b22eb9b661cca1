"""The verdicts that the pooled samples would give to pairs."""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.multiple_testing import TierSizes
from whinter_cli.association.testing.noise_curve import needed_beside_noise, share_of_bend
from whinter_cli.association.testing.tails import deviates, p_of, z_of
from whinter_cli.association.verdicts import needed_beside_curve, verdicts_of
from whinter_cli.genetics.codings import snps_of
from whinter_cli.io.results.columns import Columns
from whinter_cli.meta.combining import Scores
from whinter_cli.meta.consortium import (
    Consortium,
    Figures,
    Judged,
    beside_rivals,
    by_own_curves,
    clump,
)
from whinter_cli.meta.gathering import Block, deviates_of, gather_pairs, gather_single_snps
from whinter_cli.scan.screen import BOTH_SIDES

#: A row is checked against its rivals and a curve once this share of its information has scores.
MOSTLY_SCORED = 0.5
#: The shared figures that `share_of_bend` takes.
BY_NOISE = ("z_spread", "z_square", "spread_square")


class Tiers(NamedTuple):
    #: The SNPs that are loci in all cohorts together, strongest first, with their table.
    loci: Ints
    table: Columns
    #: By tier, what p is multiplied by.
    factors: Floats
    #: Whether every pair was searched, so that any pair with a locus may be asked for.
    are_all_searched: bool

    def of(self, snps: Ints) -> Ints:
        return np.isin(snps, self.loci).sum(axis=1)


def find_tiers(consortium: Consortium) -> Tiers:
    """The loci are the single SNPs that pass when combined, each the best within the reach of LD.
    A second round keeps those of the first."""
    cohorts = consortium.cohorts
    aligned = consortium.aligned
    singles = gather_single_snps(cohorts, aligned, consortium.units)
    consortium.find_overlap(singles)

    def of_block(block: Block) -> Figures:
        figures = consortium.combined(block)[0]
        largest = np.nan_to_num(np.abs(block["z"])).max(axis=1)
        return {name: figures[name] for name in ("effect", "se", "z_alone")} | {"largest": largest}

    effect, se, z, largest = consortium.each_block(singles, of_block).values()
    snps = singles.keys[:, 1]
    strongest = np.sort(np.argsort(-largest, kind="stable")[:10_000])
    consortium.review_signs(snps[strongest], Block(singles, strongest)["z"])
    asked = {
        at: each.facts["second_round"]
        for at, each in enumerate(cohorts)
        if "second_round" in each.facts
    }
    if asked:
        given = [aligned.places(at, np.array(each["loci"], np.int64)) for at, each in asked.items()]
        loci = np.searchsorted(snps, list(dict.fromkeys(np.concatenate(given).tolist())))
    else:
        needed = z_of(min(cohort.facts["locus_threshold"] for cohort in cohorts))
        merits = np.fmax(z, _own_loci(consortium)[snps])
        loci = consortium.clumped(snps, merits, needed, constants.MOST_LOCI)
    table = consortium.loci_table(snps[loci], effect[loci], se[loci], z[loci])
    known = [cohort.facts.get("tier_sizes") for cohort in cohorts]
    sizes = [TierSizes(**each) for each in known if each]
    are_all_searched = all(known) and not any(sum(each.snps[:2]) for each in sizes)
    if are_all_searched:
        sides = np.full(len(loci), BOTH_SIDES, np.uint8)
        factors = np.max([each.tests(sides[: int(each.snps[-1])]) for each in sizes], axis=0)
    elif len(asked) == len(cohorts):
        factors = np.max([each["tier_factors"] for each in asked.values()], axis=0)
    else:
        factors = np.full(3, max(max(cohort.facts["tier_factors"]) for cohort in cohorts))
    return Tiers(snps[loci], table, factors, are_all_searched)


def _own_loci(consortium: Consortium) -> Floats:
    """For each SNP, its combined z as a locus if that were 0 in the cohorts where it is none. Only
    this shows a locus whose effect is all in its heterozygotes."""
    z = np.zeros(len(consortium.aligned) + 1)
    for at, cohort in enumerate(consortium.cohorts):
        loci = cohort.result.arrays("loci", ["index", "neglog10_p"])
        share = np.sqrt(cohort.samples / consortium.sizes.sum())
        z[consortium.aligned.places(at, loci["index"])] += share * deviates_of(loci["neglog10_p"])
    return z


def judge_pairs(consortium: Consortium, tiers: Tiers) -> Judged:
    aligned = consortium.aligned
    gathered = gather_pairs(consortium.cohorts, aligned, consortium.units)
    snps = snps_of(gathered.keys)
    tier = tiers.of(snps)
    tests = tiers.factors[tier]
    needed = deviates(consortium.options.alpha / tiers.factors)[tier]

    fewest = min(cohort.options["min_group"] for cohort in consortium.cohorts)

    def of_block(block: Block) -> Figures:
        figures, scores = consortium.combined(block)
        left, support = scores.beside(block["rival_share"], block["rival_shift"])
        support = np.maximum(support, scores.total(block["z_products"]).clip(min=0) ** 2)
        z = beside_rivals(figures["z_alone"], left, support, tests[block.terms])
        is_controlled = z >= deviates(1 / tests[block.terms])
        figures["z"] = np.where(is_controlled, z / np.sqrt(_inflation(block, scores)), z)
        is_small = np.nan_to_num(block["n_smallest"], nan=0).sum(axis=1) < fewest
        figures["z"][is_small & (scores.known(block["n_smallest"]) > 0.999)] = np.nan
        could_test = aligned.has[:, snps[block.terms]].all(axis=2).T
        figures["is_incomplete"] = np.sum(could_test & ~block.is_listed, axis=1) > 0
        if consortium.shares_scores:
            is_unchecked = scores.known(block["rival_shift"]) < MOSTLY_SCORED
            figures["is_incomplete"] |= is_unchecked & (figures["z"] >= needed[block.terms])
        return figures

    figures = consortium.each_block(gathered, of_block)
    figures["tier"] = tier
    figures["is_locus1"], figures["is_locus2"] = np.isin(snps, tiers.loci).T
    z = figures["z"]
    is_passing = (z >= needed) & ~figures["is_incomplete"]
    findings, lead = clump(consortium, snps, 0 * tier, p_of(z) * tests, z, is_passing)
    block = Block(gathered, findings)
    scores = Scores(block["z"], block["weight"], consortium.correlations)
    z_scale = np.full(len(z), np.nan)
    z_scale[findings], is_scale = _beside_curve(block, scores, z[findings], needed[findings])
    is_linked = aligned.map.may_be_near(snps[findings], consortium.distance)
    is_linked |= scores.mean(block["r2"]) >= constants.TAGGING_R2
    verdict = verdicts_of(z, lead >= 0, findings, is_scale, is_linked, tier > 0)
    verdict[figures["is_incomplete"]] = "incomplete"
    if consortium.cohorts[0].family == "cox":
        consortium.review_hazards(
            [each.facts.get("hazard_trends", {}) for each in consortium.cohorts]
        )
    return Judged(gathered, snps, None, figures, tests, verdict, findings, lead, z_scale)


def _inflation(block: Block, scores: Scores) -> Floats:
    """Genomic control. What inflates a SNP's pairs in one cohort moves them the same way in the
    next, so the cohorts' excesses add up. A sum E with the se s keeps the share 1 - (k s / E)^2."""
    known = np.maximum(scores.known(block["excess"]), 1e-9)
    is_counted = scores.weights > 0
    excess = np.nansum(block["excess"] * is_counted, axis=1).clip(min=1e-9)
    variance = np.nansum(block["excess_se"] ** 2 * is_counted, axis=1)
    return 1 + np.maximum(excess - constants.CLEAR_EXCESS**2 * variance / excess, 0) / known * (
        variance > 0
    )


def _beside_curve(block: Block, scores: Scores, z: Floats, needed: Floats) -> tuple[Floats, Flags]:
    """Each finding's z beside a curve, and whether the curve explains it, as in `check_scale`."""
    left = z * scores.beside(block["curve_share"], block["curve_shift"])[0] / np.abs(scores.z)
    squares = scores.total(block["z_square"]) ** 2 + scores.total(block["z_cube"]) ** 2
    shows = np.exp(-squares / 2) <= constants.CURVE_P
    own_left, is_scale = by_own_curves(block, z, needed)
    is_scored = scores.known(block["curve_shift"]) >= MOSTLY_SCORED
    least = needed_beside_curve(z, needed)
    is_explained = shows & (left < least)
    share = share_of_bend(*(scores.total(block[name]) for name in BY_NOISE))
    known = np.maximum(scores.known(block["spread_shift"]), 1e-9)
    shift = scores.total(block["spread_shift"]) / known
    by_noise = z * np.clip(1 - share * shift / scores.z, 0, 1)
    is_by_noise = ~is_explained & (by_noise < needed_beside_noise(least))
    left = np.where(is_by_noise, by_noise, left)
    is_explained |= is_by_noise
    return np.where(is_scored, left, own_left), np.where(is_scored, is_explained, is_scale)
