"""The score test of every SNP's product with an exposure, from sums alone.

It is the one test, with P taken as a multiple of the identity in the information. Its noise is the
exposure times the null model's residual, without the term's own fit.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints, Words
from whinter_cli.association.panel import Panel
from whinter_cli.association.testing.robust_variance import smallest_credible, variance_of_squares
from whinter_cli.association.testing.score import (
    Scores,
    Summands,
    by_responses,
    conclude,
    new_estimates,
)
from whinter_cli.association.testing.tails import chi_deviate, chi_square
from whinter_cli.association.testing.terms import centred_values
from whinter_cli.genetics.codings import ADDITIVE, feature_ids
from whinter_cli.lmm.design import DEPENDENT, orthonormal, whitener
from whinter_cli.lmm.families import Clustered
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.packed.bits import count_bits, pack_bits
from whinter_cli.runtime.progress import Progress
from whinter_cli.runtime.workers import spans

#: SNPs x vectors whose products are held at once, and samples x vectors.
BLOCK_PRODUCTS = 1 << 22
MAIN_EFFECTS = 2
#: Covariates that explain less of an exposure than this could pass on only a tenth of their z.
SLIGHT_FIT = 0.01
SHARED = ("rival_share", "rival_shift", "effect_along", "se_along")


class Exposure(NamedTuple):
    #: Centred rows: its value, or an indicator for each label but the first.
    columns: Floats
    #: Each row's label, or for a number whether it is in the upper half.
    groups: Ints
    #: For a polygenic score: by chromosome, the row that leaves that chromosome out.
    elsewhere: dict[int, Floats] | None = None

    def on(self, chrom: int) -> Floats:
        return self.columns if self.elsewhere is None else self.elsewhere.get(chrom, self.columns)


def scan_exposure(
    panel: Panel,
    null: NullModel,
    exposure: Exposure,
    modifiers: Floats,
    on_trait: Floats,
    min_group: int,
    progress: Progress,
) -> tuple[np.ndarray, Floats]:
    """The estimates, and what `meta` needs as (SNP, `SHARED`).

    The share and the shift of the rivals are as for a pair. A SNP's products with the centred rows
    `modifiers` take from its product with the exposure just what its product with their fit of the
    exposure does. A curve would change its effect along the labels' own effects `on_trait`.
    """
    rows = new_estimates(len(panel))
    shared = np.zeros((len(panel), len(SHARED)))
    basis = orthonormal(modifiers)
    width = (2 * len(exposure.columns) + 1) * (len(null.design) + 2 * len(exposure.columns) + 1)
    stretches = [np.arange(len(panel))]
    if exposure.elsewhere is not None:
        chrom = panel.chrom[: len(panel)]
        stretches = [np.flatnonzero(chrom == number) for number in np.unique(chrom)]
    size = BLOCK_PRODUCTS // width
    is_member = exposure.groups == np.unique(exposure.groups)[:, None]
    members = pack_bits(null.family.by_sample(1.0 * is_member) > 0)
    done = 0
    for snps in (stretch[part] for stretch in stretches for part in spans(len(stretch), size)):
        columns = exposure.on(int(panel.chrom[snps[0]]))
        beside = null
        if exposure.elsewhere is not None:
            beside = null.given(null.approximated().solve_alone(columns))
        fitted = columns @ basis.T @ basis
        fitted = fitted[np.vecdot(fitted, fitted) >= SLIGHT_FIT * np.vecdot(columns, columns)]
        rows[snps], shared[snps] = _estimates(panel, beside, columns, fitted, on_trait, snps)
        done += len(snps)
        rows["key"][snps, 0] = feature_ids(snps, ADDITIVE)
        untestable = snps[_are_untestable(panel, snps, members, min_group)]
        for name in ("effect", "se", "z", "z_signed"):
            rows[name][untestable] = np.nan
        progress("Testing the SNPs", done / len(rows))
    return rows, shared


def _sums(panel: Panel, null: NullModel, exposure: Floats, snps: Ints) -> tuple[Floats, Floats]:
    """The Gram matrix and the scores of each SNP's heterozygotes, its count and its products.

    Each of those columns is a function of the genotype times a factor, which is 1 or a row of the
    exposure. So each entry is the product of one recoded genotype with a vector that is the same
    for all SNPs. The fixed effects are orthonormal, and are taken out by subtracting the products
    of the columns' sums along them.
    """
    counts = panel.counts.of_snps(snps)
    count, heterozygote = centred_values(panel.tallies[snps]).swapaxes(0, 1)
    factors = np.vstack([np.ones(len(null.family)), exposure])
    linear = np.vstack([null.theta, null.design * null.scales])
    weighted = factors * null.scales**2

    def dot(values: Floats, first: Floats, second: Floats) -> Floats:
        """(SNP, row of first, row of second), without holding all their products at once."""
        coded = counts.recoded(values)
        parts = []
        for part in spans(len(first), BLOCK_PRODUCTS // second.size):
            vectors = null.family.by_sample(first[part, None] * second).reshape(-1, panel.samples)
            parts.append(coded.dot(vectors).T.reshape(len(snps), -1, len(second)))
        return np.concatenate(parts, axis=1)

    sums = np.concatenate([dot(heterozygote, factors[:1], linear), dot(count, factors, linear)], 1)
    gram = np.empty((len(snps), len(factors) + 1, len(factors) + 1))
    gram[:, 1:, 1:] = dot(count**2, factors, weighted)
    gram[:, 0, 1:] = gram[:, 1:, 0] = dot(count * heterozygote, factors[:1], weighted)[:, 0]
    gram[:, 0, 0] = dot(heterozygote**2, factors[:1], weighted[:1])[:, 0, 0]
    along = sums[:, :, 1:]
    return gram - np.einsum("sak,sbk->sab", along, along), sums[:, :, 0]


def _estimates(
    panel: Panel, null: NullModel, exposure: Floats, fitted: Floats, on_trait: Floats, snps: Ints
) -> tuple[np.ndarray, Floats]:
    """Several columns are scored along their fitted direction b. The noise then has the shape of
    the exposure's length times theta, and its variance ratio is b'R b / b'S b, where S is the
    exposure's covariance and R is the same with the squares of theta as weights."""
    every_gram, every_score = _sums(panel, null, np.vstack([fitted, exposure]), snps)
    every_gram *= null.polygenic.variance_ratio
    own = np.r_[:MAIN_EFFECTS, MAIN_EFFECTS + len(fitted) : every_score.shape[1]]
    weights = null.scales**2
    plain = (exposure * weights) @ exposure.T / weights.sum()
    least = DEPENDENT * weights.sum() * np.r_[np.ones(MAIN_EFFECTS), plain.diagonal()]
    least *= null.polygenic.variance_ratio
    effects, squares, pivots = _eliminate(
        every_gram[:, own[:, None], own], every_score[:, own], least
    )
    by_mains, df = (each.sum(axis=1) for each in np.split(np.isfinite(pivots), [MAIN_EFFECTS], 1))
    if len(exposure) == 1:
        information = np.nan_to_num(pivots[:, -1], posinf=0)
        score = effects[:, 0] * information
        summands = Summands.by_exposure(null, null.theta, exposure[0])
    else:
        information = 1.0 * (df > 0)
        score = np.sqrt(squares[:, MAIN_EFFECTS:].sum(axis=1))
        noise = null.family.by_sample(exposure * null.theta)
        robust = noise @ noise.T / (null.theta @ null.theta or 1.0)
        seen, usual = (np.vecdot(effects @ each, effects) + 1e-300 for each in (robust, plain))
        uncertainty = max(map(variance_of_squares, noise)) / panel.samples
        ratios = np.maximum(seen / usual, smallest_credible(seen / usual, uncertainty))
        if isinstance(null.family, Clustered):
            ratios = by_responses(null, null.theta, exposure, effects)[0]
            # By Sherman and Morrison's formula, this takes the term's own fit out of the noise.
            ratios *= np.maximum(1 - score**2 / null.noise_variance / ratios / panel.samples, 0.1)
        length = np.linalg.norm(whitener(plain) @ noise, axis=0)
        summands = Summands.of_noise(np.copysign(length, null.family.by_sample(null.theta)), ratios)
    left = null.residual.lengths() - squares[:, :MAIN_EFFECTS].sum(axis=1)
    figures = Scores(score, information, left, null.residual_df - by_mains)
    sums = panel.counts.of_snps(snps).level_sums(np.array(summands.rows, np.float32))[:, :, None]
    contrasts = centred_values(panel.tallies[snps])[:, 0, :, None]
    rows = conclude(null, figures, contrasts, sums, summands, df, panel.workers)
    if len(exposure) > 1:
        rows["effect"] = rows["se"] = rows["z_signed"] = np.nan
    rivals = np.zeros((len(snps), 2))
    if len(fitted):
        least = np.insert(least, MAIN_EFFECTS, [least[MAIN_EFFECTS:].min()] * len(fitted))
        beside = _eliminate(every_gram, every_score, least)
        if len(exposure) == 1:
            kept = np.nan_to_num(beside[2][:, -1] / np.maximum(information, 1e-300), posinf=0)
            shift = (rows["effect"] - kept * beside[0][:, -1]) / rows["se"]
            rivals = np.column_stack([np.clip(1 - kept, 0, 0.999), shift])
        else:
            kept = beside[1][:, -len(exposure) :].sum(axis=1) / np.maximum(score**2, 1e-300)
            weakened = chi_deviate(np.sqrt(kept * chi_square(rows["z"], df)), df)
            rivals[:, 1] = rows["z"] - weakened
    along = np.full((len(snps), 2), np.nan)
    if len(exposure) > 1 and on_trait.any():
        mixing = np.zeros((MAIN_EFFECTS + 1, every_score.shape[1]))
        mixing[:, :MAIN_EFFECTS] = np.eye(MAIN_EFFECTS + 1, MAIN_EFFECTS)
        mixing[-1, -len(exposure) :] = on_trait
        lowest = np.r_[least[:MAIN_EFFECTS], on_trait**2 @ least[-len(exposure) :]]
        one, _, pivots = _eliminate(mixing @ every_gram @ mixing.T, every_score @ mixing.T, lowest)
        variances = score**2 / np.maximum(chi_square(rows["z"], df), 1e-9) / pivots[:, -1]
        along = np.column_stack([one, np.sqrt(variances)])
    return rows, np.hstack([rivals, along])


def _eliminate(gram: Floats, scores: Floats, least: Floats) -> tuple[Floats, Floats, Floats]:
    """The products' effects, and each column's squares and information given those before it.

    This is Gaussian elimination of every SNP's normal equations at once. A pivot under `least`
    marks a dependent column, which is skipped. Back-substitution gives the effects.
    """
    size = scores.shape[1]
    slopes = np.zeros(gram.shape)
    pivots = np.zeros(scores.shape)
    scores = scores.copy()
    for at in range(size):
        pivots[:, at] = np.where(gram[:, at, at] > least[at], gram[:, at, at], np.inf)
        slopes[:, at, at + 1 :] = gram[:, at, at + 1 :] / pivots[:, at, None]
        scores -= slopes[:, at] * scores[:, at, None]
        gram = gram - slopes[:, at, :, None] * gram[:, at, None]
    effects = scores / pivots
    for at in reversed(range(MAIN_EFFECTS, size - 1)):
        effects[:, at] -= np.vecdot(slopes[:, at], effects)
    return effects[:, MAIN_EFFECTS:], scores**2 / pivots, pivots


def _are_untestable(panel: Panel, snps: Ints, members: Words, min_group: int) -> np.ndarray:
    """Two of the exposure's groups must have enough carriers, and enough others."""
    filled = np.zeros(len(snps), np.int64)

    def count(block: slice) -> None:
        bits = panel.genotypes_of(snps[block]).bits
        others = ~(bits[:, 0] | bits[:, 1])
        for each in members:
            smaller = np.minimum(count_bits(bits[:, 0] & each), count_bits(others & each))
            filled[block] += smaller >= min_group

    panel.each_block(count, snps)
    return filled < 2
