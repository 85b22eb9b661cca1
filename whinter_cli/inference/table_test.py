"""The quick test of a pair, from sums over its table's cells alone.

It is exact for a quantitative trait with no polygenic effect. Otherwise it takes P as a multiple of
the identity, and gives cases and controls a score test with a one-step effect.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.codings import codings_of, feature_ids, snps_of
from whinter_cli.inference import cells
from whinter_cli.inference.background import DEPENDENT, Background
from whinter_cli.inference.deviates import BASIS, COUNT, SCORE, WEIGHT, deviates, summands
from whinter_cli.inference.panel import Panel
from whinter_cli.runtime.workers import spans

#: A pair's test. `z` is its normal deviate, or NaN if a group is too small. `rival` is a SNP, and
#: the covariate that multiplies it or -1.
ESTIMATE = np.dtype(
    [
        ("ids", np.int64, 2),
        ("effect", float),
        ("se", float),
        ("z", float),
        ("variance", float),
        ("rival", np.int64, 2),
    ]
)
BATCH = 1024


class Scores(NamedTuple):
    """For each term, given the background and its own SNPs' genotypes."""

    score: Floats
    information: Floats
    #: The residual's squared length under P, and its degrees of freedom, without the term.
    squares: Floats
    freedom: np.ndarray


class Tables(NamedTuple):
    """For each pair: its pattern, its contrast, and the sums over its cells."""

    ids: Ints
    contrast: Floats
    sums: Floats
    is_testable: np.ndarray
    scores: Scores


class TableTest:
    def __init__(self, panel: Panel, model: Background, min_group: int):
        self.panel, self.model, self._min_group = panel, model, min_group

    @cached_property
    def _summands(self) -> Floats:
        return summands(self.model)

    def estimates(self, ids: Ints, choose_pattern: bool) -> np.ndarray:
        result = np.zeros(len(ids), ESTIMATE)
        for part in spans(len(ids), BATCH):
            tables = self.tables(ids[part], choose_pattern)
            result[part] = self.estimate(tables, tables.scores)
        return result

    def tables(self, ids: Ints, choose_pattern: bool = False) -> Tables:
        panel, model, pairs = self.panel, self.model, snps_of(ids)
        sums = cells.cell_sums(panel.counts.genotypes, pairs, self._summands, panel.workers)
        first, second = codings_of(ids).T[:, :, None]
        if choose_pattern:
            first = second = np.tile(panel.codings, (len(ids), 1))
        contrasts = cells.contrasts(sums[..., WEIGHT], first, second)
        score, information, explained, rank = self._given_own(pairs, contrasts, sums)
        is_testable = cells.smallest_groups(sums[..., COUNT], first, second) >= self._min_group
        fits = np.where(is_testable, score**2 / np.where(information > 0, information, np.inf), -1)
        # Of patterns that coincide, the first is named.
        best = np.argmax(fits >= fits.max(axis=1, keepdims=True) * (1 - 1e-7), axis=1)
        rows, (one, other) = np.arange(len(ids)), np.divmod(best, second.shape[1])
        ids = feature_ids(pairs, np.column_stack([first[rows, one], second[rows, other]]))
        squares = model.residual.lengths() - explained / model.gain
        scores = Scores(
            score[rows, best], model.gain * information[rows, best], squares, model.freedom - rank
        )
        return Tables(
            ids, contrasts[rows, best], sums[..., :BASIS], is_testable[rows, best], scores
        )

    def estimate(self, tables: Tables, scores: Scores) -> np.ndarray:
        """A term that the background determines has no effect, and a z of 0."""
        model, result = self.model, np.zeros(len(tables.ids), ESTIMATE)
        result["ids"], result["rival"] = tables.ids, -1
        effect, se, t = least_squares(model, scores)
        result["z"] = deviates(
            model, t, np.maximum(scores.freedom - 1, 1), tables.contrast, tables.sums
        )
        result["effect"], result["se"] = effect, se
        result["variance"] = effect**2 * tables.scores.information / model.gain / model.total
        for name in ("effect", "se", "z", "variance"):
            result[name][~tables.is_testable] = np.nan
        return result

    def _given_own(
        self, pairs: Ints, contrasts: Floats, sums: Floats
    ) -> tuple[Floats, Floats, Floats, Ints]:
        """Each pattern's score and information, and the squares and rank that own genotypes
        take."""
        count, size = len(pairs), cells.LEVELS**2
        weights, theta = (sums[..., at].reshape(count, size, 1) for at in (WEIGHT, SCORE))
        along = sums[..., BASIS:].reshape(count, size, -1)
        gram = weights * np.eye(size) - along @ along.swapaxes(1, 2)
        levels = np.tile(np.arange(cells.LEVELS), (count, 2, 1))
        levels[:, :, cells.MISSING] = self.panel.filled[pairs]
        spread = levels[:, 0].repeat(cells.LEVELS, axis=1), np.tile(levels[:, 1], cells.LEVELS)
        own = np.stack([each == level for each in spread for level in (1, 2)], axis=1) * 1.0
        cross, own_scores = own @ gram, own @ theta
        least = DEPENDENT * weights.sum(axis=(1, 2))
        inverses, rank = cells.pseudo_inverses(cross @ own.swapaxes(1, 2), least)
        raw = contrasts.reshape(count, -1, size)
        terms = raw - raw @ cross.swapaxes(1, 2) @ inverses @ own
        information = np.sum(terms @ gram * terms, axis=2)
        information[
            information <= np.maximum(10 * DEPENDENT * (raw**2 @ weights)[..., 0], 1e-9)
        ] = 0
        explained = np.sum(own_scores * (inverses @ own_scores), axis=(1, 2))
        return (terms @ theta)[..., 0], information, explained, rank


def least_squares(model: Background, scores: Scores) -> tuple[Floats, Floats, Floats]:
    """The effect, its standard error, and their ratio. Where there is none: NaN, NaN and 0."""
    is_estimable = (scores.information > 0) & (scores.freedom > 1)
    if model.odds is None:
        is_estimable &= scores.squares > DEPENDENT * model.total
    information = np.where(is_estimable, scores.information, np.nan)
    effect, noise = scores.score / information, np.ones(len(information))
    if model.odds is None:
        left = np.maximum(scores.squares - effect * scores.score, 1e-15 * scores.squares)
        noise = left / np.maximum(scores.freedom - 1, 1)
    se = np.sqrt(noise / information)
    return effect, se, np.nan_to_num(effect / se)
