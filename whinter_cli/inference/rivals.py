"""Simpler explanations that a passing pair must survive.

One SNP seldom tags a locus fully, and a pair can pick up what it leaves. And where a SNP's effect
differs by sex or ancestry, any SNP that tags those seems to change it.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.codings import VALUES, codings_of, snps_of
from whinter_cli.inference.background import Background, Solved
from whinter_cli.inference.exact_test import Reduced
from whinter_cli.inference.groundwork import Groundwork
from whinter_cli.inference.panel import Panel

#: The SNPs on each side of both of a pair's own, and the covariates that best modify each.
NEIGHBOURS, MODIFIERS = 5, 10
#: A rival is admitted if it has the chi-square SUPPORTED beside the pair, or leaves the pair less
#: than half of its own and less than DOUBTFUL. Admitting all would cost a small study much power.
SUPPORTED, DOUBTFUL = 7.0, 16.0
#: With this chi-square, covariates surely modify a SNP's effect. So many draws then judge the rest.
MODIFIED, RANDOMISED = 30.0, 9


class Challenge(NamedTuple):
    #: The share of its z that the pair keeps.
    kept: float
    #: The rival that took most: a SNP, and the covariate that multiplies it or -1.
    strongest: Ints
    admitted: Solved


def challenge(
    groundwork: Groundwork, model: Background, covariates: Floats, ids: Ints, reduced: Reduced
) -> Challenge:
    names, columns = _rivals(groundwork.panel, model, covariates, ids)
    solved = model.solve(columns)
    rivals = solved.less(reduced.own)
    every = Solved.join([reduced.term.pick(None), rivals])
    gram, scores = every.columns @ every.images.T, every.columns @ reduced.residual.images
    least = 1e-7 * np.r_[gram[0, 0], solved.lengths()] + 1e-300
    noise = model.variance
    if model.odds is None:
        noise = (
            max(reduced.residual.lengths() - scores[0] ** 2 / gram[0, 0], 1e-100) / model.freedom
        )
    alone = now = scores[0] ** 2 / gram[0, 0]
    taken: dict[int, float] = {}
    modified = dict.fromkeys(snps_of(ids).tolist(), 0.0)
    while now > 0:
        lengths = np.where(gram.diagonal() > least, gram.diagonal(), np.inf)
        left = gram[0, 0] - gram[0] ** 2 / lengths
        without = (scores[0] - gram[0] * scores / lengths) ** 2 / np.where(
            left > least[0], left, np.inf
        )
        own = scores**2 / lengths
        beside = own + without - now
        explains = without < min(now / 2, DOUBTFUL * noise)
        is_admitted = np.isfinite(lengths) & ((beside > SUPPORTED * noise) | explains)
        is_admitted[0] = False
        if not is_admitted.any():
            break
        best = int(np.argmax(np.where(is_admitted, own, -1)))
        taken[best - 1], now = now - without[best], without[best]
        if names[best - 1, 1] >= 0:
            modified[names[best - 1, 0]] += beside[best] / noise
        slopes = gram[best] / gram[best, best]
        scores, gram = scores - slopes * scores[best], gram - np.outer(slopes, gram[best])
    strongest = names[max(taken, key=taken.__getitem__)] if taken else np.full(2, -1)
    admitted = solved.pick(list(taken))
    for feature, partner in (ids, ids[::-1]):
        if modified[int(snps_of(feature))] > MODIFIED:
            known = Solved.join([reduced.own, admitted]).orthonormal()
            now /= _inflation(groundwork, model, known, feature, snps_of(partner))
    return Challenge(float(np.sqrt(min(now / alone, 1))), strongest, admitted)


def _inflation(
    groundwork: Groundwork, model: Background, known: Solved, own: Ints, partner: Ints
) -> float:
    """The covariates catch only some of an effect that differs by ancestry. The rest shows in the
    feature's products with SNPs all over the genome, as against those for randomised residuals."""
    panel, chrom = groundwork.panel, groundwork.kinship_chrom
    elsewhere = ~np.isin(chrom, panel.chrom[[snps_of(own), partner]])
    if groundwork.kinship is None or not elsewhere.any():
        return 1.0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (RANDOMISED + 1, len(model.y)))
    signs[0] = 1
    residuals = model.without_fixed(signs * model.residual.less(known).images)
    residuals -= residuals @ known.columns.T @ known.images
    vectors = (_centred_feature(panel, own) * model.scales * residuals).astype(np.float32)
    squares = np.sum(groundwork.kinship.counts.dot(vectors)[:, elsewhere] ** 2, axis=1)
    return max(float(squares[0] / squares[1:].mean()), 1.0)


def _centred_feature(panel: Panel, own: Ints) -> Floats:
    """0 where its call is missing."""
    (calls,) = panel.counts.genotypes[np.array([snps_of(own)])].calls()
    values = VALUES[codings_of(own), calls]
    return np.where(calls >= 0, values - values[calls >= 0].mean(), 0)


def _rivals(panel: Panel, model: Background, covariates: Floats, ids: Ints) -> tuple[Ints, Floats]:
    pair = snps_of(ids)
    near = np.setdiff1d(np.r_[tuple(panel.neighbours(snp, NEIGHBOURS) for snp in pair)], pair)
    names, columns = [(snp, -1) for snp in near.repeat(2)], [panel.genotype_columns(near)]
    modifiers = (covariates - covariates.mean(axis=0)).T
    for snp, own in zip(pair, ids, strict=True):
        feature = _centred_feature(panel, own)
        variances = modifiers**2 @ (feature * model.scales) ** 2
        merits = (modifiers @ (feature * model.theta)) ** 2 / np.maximum(variances, 1e-300)
        best = np.argsort(-merits, kind="stable")[:MODIFIERS]
        names += [(snp, column) for column in best]
        columns.append(feature * modifiers[best])
    return np.array(names, np.int64).reshape(-1, 2), np.vstack(columns)
