"""The verdicts that the pooled samples would give to SNPs by an exposure.

A curve of the trait's scale changes every SNP's effect by the same share k for one unit of the
exposure. So a SNP whose effect alone is a would have the interaction k a. k is estimated from the
other loci and findings, and from the curve that each cohort shows beside all of those products.
With over two labels, their own effects on the trait stand in for the exposure.
"""

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.testing.noise_curve import needed_beside_noise, share_of_bend
from whinter_cli.association.testing.scale import is_noise_alike
from whinter_cli.association.testing.tails import chi_deviate, chi_square, p_of, z_of
from whinter_cli.association.verdicts import needed_beside_curve, verdicts_of
from whinter_cli.io.results.columns import Columns
from whinter_cli.meta.combining import combine, combine_jointly, effects_alone, summed_deviates
from whinter_cli.meta.consortium import (
    Consortium,
    Figures,
    Judged,
    beside_rivals,
    by_own_curves,
    clump,
)
from whinter_cli.meta.gathering import Block, gather_exposures
from whinter_cli.meta.units import exposures_of

JOINT = ("effect", "se", "main_effect", "main_se", "covariance")


def judge_exposures(consortium: Consortium) -> tuple[Judged, Columns]:
    """With the table of the loci."""
    cohorts = consortium.cohorts
    names = exposures_of(cohorts)
    gathered = gather_exposures(cohorts, consortium.aligned, consortium.units, names)
    consortium.find_overlap(gathered)
    number, snps = gathered.keys.T
    labels = [[len(each.facts["labels"].get(name, ())) for each in cohorts] for name in names]
    has_no_sign = (np.max(labels, axis=1) > 2)[number]
    tests = np.full(len(snps), max(cohort.facts["tests"] for cohort in cohorts))
    needed = z_of(consortium.options.alpha / tests[0])
    figures = consortium.each_block(
        gathered, lambda block: _figures(consortium, block, has_no_sign[block.terms], tests[0])
    )
    z = figures["z"]
    findings, lead = clump(consortium, snps[:, None], number, -z, z, z >= needed)
    z_alone = np.nan_to_num(np.abs(figures["alone"] / figures["alone_se"]))
    z_scale = np.full(len(z), np.nan)
    block = Block(gathered, findings)
    z_scale[findings], is_scale = by_own_curves(block, z[findings], np.array(needed))
    for at, name in enumerate(names):
        signs = _signs_of_curve(consortium, name)
        own = (number[findings] == at) & np.isfinite(figures["along"][findings])
        if signs is not None and own.any():
            merits = np.where(number == at, z_alone, 0)
            merits[findings[own]] = np.inf
            others = consortium.clumped(snps, merits, needed, constants.MOST_LOCI + own.sum())
            given = figures, findings[own], others, signs, needed
            z_scale[findings[own]], is_scale[own] = _beside_curve(*given)
        if cohorts[0].family == "cox":
            trends = [each.facts.get("hazard_trends", {}).get(name, {}) for each in cohorts]
            consortium.review_hazards(trends)
    loci = consortium.clumped(snps, z_alone, needed, constants.MOST_LOCI)
    estimates = figures["alone"][loci], figures["alone_se"][loci], z_alone[loci]
    verdict = verdicts_of(z, lead >= 0, findings, is_scale)
    terms = gathered, snps[:, None], np.array(names, object)[number]
    judged = Judged(*terms, figures, tests, verdict, findings, lead, z_scale)
    return judged, consortium.loci_table(snps[loci], *estimates)


def _figures(consortium: Consortium, block: Block, has_no_sign: Flags, tests: float) -> Figures:
    correlations = consortium.correlations
    figures, scores = consortium.combined(block)
    left, support = scores.beside(block["rival_share"], block["rival_shift"])
    if has_no_sign.any():
        z = np.abs(block["z"][has_no_sign])
        weakened = np.abs(z - np.nan_to_num(block["rival_shift"][has_no_sign]))
        df = block["df"][has_no_sign]
        figures["z_alone"][has_no_sign] = summed_deviates(z, df, correlations)
        left[has_no_sign] = summed_deviates(weakened, df, correlations)
        support[has_no_sign] = 0
    figures["z"] = beside_rivals(figures["z_alone"], left, support, np.array(tests))
    effect, se, main, main_se, covariance = (block[name] for name in JOINT)
    alone = combine(*effects_alone(effect, se, main, main_se, covariance), correlations)
    inflation = figures["se"] ** 2 * np.nansum(se**-2, axis=1)
    *joint, z_joint = combine_jointly(effect, se, main, main_se, covariance, inflation).T
    figures |= dict(zip(JOINT[2:], joint, strict=True)) | {"p_joint": p_of(z_joint)}
    of_labels = combine(block["effect_along"], block["se_along"], correlations)
    figures["along"] = np.where(has_no_sign, of_labels.effect, figures["effect"])
    figures["along_se"] = np.where(has_no_sign, of_labels.se, figures["se"])
    figures["df"] = np.where(has_no_sign, np.nansum(block["df"], axis=1), 1)
    return figures | {"alone": alone.effect, "alone_se": alone.se}


def _signs_of_curve(consortium: Consortium, name: str) -> dict[str, tuple[float, float]] | None:
    """The cohorts' own, combined. None if they have none to give."""
    cohorts = consortium.cohorts
    is_within = any(name in cohort.facts.get("within_samples", ()) for cohort in cohorts)
    is_polygenic = name == "polygenic" and any(each.options.get("polygenic") for each in cohorts)
    if is_within or is_polygenic or not consortium.shares_scores:
        return None
    units = np.array([consortium.units.of_exposure(at, name)[1] for at in range(len(cohorts))])
    if any(len(cohort.facts["labels"].get(name, ())) > 2 for cohort in cohorts):
        units = np.array(consortium.units.of_trait)
    combined = {}
    for sign in ("slope", "bend", "noise"):
        own = [
            each.facts["signs_of_curve"].get(name, {}).get(sign, [np.nan] * 2) for each in cohorts
        ]
        value, se = (np.array(own) * units[:, None]).T[:, None]
        total = combine(value, se, consortium.correlations)
        if np.isfinite(total.effect[0]):
            combined[sign] = float(total.effect[0]), float(total.se[0])
    return combined


def _beside_curve(
    figures: Figures,
    findings: Ints,
    others: Ints,
    signs: dict[str, tuple[float, float]],
    needed: float,
) -> tuple[Floats, Flags]:
    """Each finding's z beside a curve, and whether the curve explains it, as in `check_scale`."""
    effect, se, alone, alone_se = (
        figures[name] for name in ("along", "along_se", "alone", "alone_se")
    )
    others = others[np.isfinite(effect[others] * alone[others])]
    weights = (others != findings[:, None]) * alone[others] / se[others] ** 2
    slope, slope_se = signs.get("slope", (0.0, np.inf))
    information = weights @ alone[others] + slope_se**-2 + 1e-300
    k = (weights @ effect[others] + slope * slope_se**-2) / information
    effect, se, alone, alone_se = (each[findings] for each in (effect, se, alone, alone_se))
    spread = np.sqrt(se**2 + alone**2 / information + (k * alone_se) ** 2)
    z = figures["z"][findings]
    df = figures["df"][findings]
    squares = chi_square(z, df)
    at_stake = np.where(df > 1, np.minimum((effect / se) ** 2, squares), squares)

    def left_of(kept: Floats) -> Floats:
        return chi_deviate(np.sqrt(squares - at_stake * (1 - kept.clip(0, 1) ** 2)), df)

    left = left_of((1 - k * alone / effect) * se / spread)
    least = needed_beside_curve(z, needed)
    shown_z = z_of(constants.CURVE_P)
    root = np.sqrt(information)
    is_explained = (np.abs(k) * root >= shown_z) & (left < least)
    bend, bend_se = signs.get("bend", (0.0, np.inf))
    share = share_of_bend(bend / bend_se, k * root, bend * root)
    by_noise = left_of(1 - share * bend * alone / effect)
    could_be_curve: Flags | bool = True
    if "noise" in signs and abs(slope) < shown_z * slope_se:
        growth, growth_se = signs["noise"]
        with_own = (k * information + effect * alone / se**2) / (information + (alone / se) ** 2)
        size = np.maximum(np.abs(with_own), 1e-300)
        could_be_curve = ~is_noise_alike(growth * np.sign(with_own) / size, growth_se / size)
    is_by_noise = could_be_curve & ~is_explained & (by_noise < needed_beside_noise(least))
    return np.where(is_by_noise, by_noise, left), could_be_curve & is_explained | is_by_noise
