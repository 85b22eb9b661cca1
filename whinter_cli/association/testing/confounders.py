"""Simpler explanations that a term must survive, by a conditional test.

One SNP seldom tags a locus fully, and a pair can pick up what it leaves (Wood et al. 2014). Where a
SNP's effect differs with a covariate, whatever goes with that covariate seems to change it too
(Keller 2014). So a term competes with neighbouring SNPs and with its SNPs' products with the
covariates. For a term t and a confounder c,

    chi2(t | c) = chi2(t) + chi2(c | t) - chi2(c)
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.panel import Panel
from whinter_cli.association.testing.score import Projection
from whinter_cli.association.testing.terms import centred_features
from whinter_cli.genetics.codings import snps_of
from whinter_cli.lmm.design import DEPENDENT, orthonormal, whitener
from whinter_cli.lmm.null_model import NullModel, Solved
from whinter_cli.runtime.workers import spans

SOLVED_CELLS = 1 << 20


class Confounders(NamedTuple):
    #: For each of `columns`: a SNP, and the covariate that multiplies it or -1.
    names: Ints
    #: A SNP's are bytes, as a large cohort's many columns would fill its memory.
    columns: list[np.ndarray]

    def joined(self, other: "Confounders") -> "Confounders":
        return Confounders(np.vstack([self.names, other.names]), self.columns + other.columns)


class Challenge(NamedTuple):
    #: The share of its z that the term keeps.
    kept: float
    #: The name of the confounder that took most, and the rows of all that were admitted.
    strongest: Ints
    admitted: Floats


def neighbouring_snps(panel: Panel, snps: Ints) -> Confounders:
    near = [panel.neighbours(snp, constants.NEIGHBOURS) for snp in snps]
    others = np.setdiff1d(np.concatenate(near), snps)
    names = np.column_stack([others.repeat(2), np.full(2 * len(others), -1)])
    return Confounders(names, list(panel.genotype_columns(others, np.uint8)))


def products_with(panel: Panel, null: NullModel, ids: Ints, modifiers: Floats) -> Confounders:
    """Of each feature with those of the centred rows `modifiers` that modify it most."""
    names = []
    columns: list[np.ndarray] = []
    features = null.family.by_row(centred_features(panel, ids))
    for snp, feature in zip(snps_of(ids), features, strict=True):
        best = np.arange(len(modifiers))
        if len(best) > constants.MODIFIERS:
            variances = np.einsum("mi,mi,i->m", modifiers, modifiers, (feature * null.scales) ** 2)
            merits = (modifiers @ (feature * null.theta)) ** 2 / np.maximum(variances, 1e-300)
            best = np.argsort(-merits, kind="stable")[: constants.MODIFIERS]
        names += [(snp, column) for column in best]
        columns += list(feature * modifiers[best])
    return Confounders(np.array(names, np.int64).reshape(-1, 2), columns)


def without_snps(panel: Panel, modifiers: Floats, distance: float) -> Floats:
    """The centred rows `modifiers`, with zeros for any that is a SNP's genotype. Such a covariate's
    product with another SNP is the very pair that is tested."""
    modifiers = modifiers.copy()
    lengths = np.maximum(np.linalg.norm(modifiers, axis=1, keepdims=True), 1e-300)
    tallies = panel.tallies
    sizes = np.abs(panel.counts.dot((modifiers / lengths).astype(np.float32)))
    sizes /= np.sqrt(np.maximum(panel.counts.squares(), 1e-300))
    for modifier, size in zip(modifiers, sizes, strict=True):
        best = np.array([size.argmax()])
        columns = panel.genotype_columns(best)
        basis = orthonormal(columns - columns.mean(axis=1, keepdims=True))
        explained = np.sum((basis @ modifier) ** 2)
        is_genotype = explained >= constants.NEAR_COPY_R2 * modifier @ modifier
        # Ancestry has tags all over the genome, and sex has haploid ones on Y.
        tags = np.flatnonzero(size**2 >= size.max() ** 2 / 2)
        may_be_near = panel.are_near(tags, best, distance) | ~panel.is_placed(tags)
        is_local = np.all(may_be_near | (tags == best))
        is_haploid = tallies[:, 1].any() and not tallies[best, 1].any()
        if is_genotype and is_local and not is_haploid:
            modifier[:] = 0
    return modifiers


def challenge(projection: Projection, confounders: Confounders, usual_z: float) -> Challenge:
    """A confounder is admitted if it has support beside the term, or if it leaves the term under
    half of the chi-square that `usual_z` asks for.

    `alone` holds the Gram matrix and the scores of the term and the confounders under P, and
    `beside` holds the same with the term swept out. Sweeping a row out conditions all the others on
    it, so a diagonal entry and its score give any conditional chi-square. The identity at the top
    of this module then gives what each confounder would leave of the term. The strongest admitted
    one is swept out of both, until none is left.
    """
    null, term = projection
    term = term.mixed(whitener(term.gram()))
    size = len(term.x)
    alone = _gram_and_scores(null, term, confounders.columns)
    least = 10 * DEPENDENT * alone.diagonal() + 1e-300
    at_first = now = float(alone[-1, :size] @ alone[-1, :size])
    beside = alone
    for row in range(size):
        beside = _swept(beside, row)
    noise = 1.0
    if null.family.is_linear:
        noise = max(float(null.residual.lengths()) - at_first, 1e-100) / null.residual_df
    taken: dict[int, float] = {}
    while now > 0:
        by_itself = _chi_squares(alone, least)
        support = _chi_squares(beside, least)
        left = np.maximum(now + support - by_itself, 0)
        explains = 2 * left < min(now, noise * usual_z**2)
        is_admitted = (support > constants.SUPPORTED * noise) | explains
        is_admitted[:size] = False
        if not is_admitted.any():
            break
        best = int(np.argmax(np.where(is_admitted, by_itself, -1)))
        taken[best - size] = now - left[best]
        now = float(left[best])
        alone = _swept(alone, best)
        beside = _swept(beside, best) if beside[best, best] > least[best] else beside
    strongest = confounders.names[max(taken, key=taken.__getitem__)] if taken else np.full(2, -1)
    kept = float(np.sqrt(min(now / at_first, 1))) if at_first else 1.0
    admitted = np.array([confounders.columns[at] for at in taken], float)
    return Challenge(kept, strongest, admitted.reshape(-1, len(null.family)))


def _gram_and_scores(null: NullModel, term: Solved, columns: list[np.ndarray]) -> Floats:
    """Of the term and the columns under P, with the scores in a last row. They are solved a few at
    a time, since solving makes several copies of them."""
    count = len(term.x) + len(columns)
    gram = np.zeros((count, count))
    parts = spans(len(columns), max(SOLVED_CELLS // len(null.family), 4))
    rest = (null.solve(np.array(columns[part], float)) for part in parts)
    rows: list[Floats] = []
    for solved in chain([term], rest):
        rows.append(solved.x)
        block = np.hstack([solved.px @ each.T for each in rows])
        gram[block.shape[1] - len(block) : block.shape[1], : block.shape[1]] = block
    scores = np.concatenate([each @ null.residual.px for each in rows])
    return np.vstack([np.tril(gram) + np.tril(gram, -1).T, scores])


def _chi_squares(sums: Floats, least: Floats) -> Floats:
    lengths = sums.diagonal()
    return sums[-1] ** 2 / np.where(lengths > least, lengths, np.inf)


def _swept(sums: Floats, row: int) -> Floats:
    return sums - np.outer(sums[:, row], sums[row] / sums[row, row])
