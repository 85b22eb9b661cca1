"""The score test of many pairs at once, from sums over the cells of each one's table.

It is exact for a gaussian trait with no polygenic effect. Otherwise it takes P as a multiple of the
identity in the information, as GRAMMAR-Gamma does, and gives other families a one-step effect.
"""

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association.panel import Panel
from whinter_cli.association.testing import cells
from whinter_cli.association.testing.cells import BASIS, COUNT, LEVELS, MISSING, SCORE, WEIGHT
from whinter_cli.association.testing.score import Scores, Summands, conclude, new_estimates
from whinter_cli.genetics.codings import codings_of, feature_ids, snps_of
from whinter_cli.lmm.design import DEPENDENT, pseudo_inverses
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.workers import spans

BATCH = 1024


class PairTables:
    def __init__(self, panel: Panel, null: NullModel, min_group: int):
        self._panel = panel
        self.null = null
        self._min_group = min_group
        self._summands = Summands.of(null)

    def _by_sample(self) -> Floats:
        null = self.null
        design = null.design
        width = BASIS + len(design)
        values = np.zeros((len(null.family), width + width % 2))
        values[:, :BASIS] = np.transpose(self._summands.rows)
        np.multiply(design.T, null.scales[:, None], out=values[:, BASIS:width])
        return values

    def test(self, keys: Ints, choose_pattern: bool) -> np.ndarray:
        """With `choose_pattern`, each row's key is that of the pattern which fits best."""
        rows = new_estimates(len(keys))
        by_sample = self._by_sample()
        for part in spans(len(keys), BATCH):
            rows[part] = self._test(keys[part], choose_pattern, by_sample)
        return rows

    def _test(self, keys: Ints, choose_pattern: bool, by_sample: Floats) -> np.ndarray:
        panel = self._panel
        null = self.null
        pairs = snps_of(keys)
        sums = cells.cell_sums(panel.counts.genotypes, pairs, by_sample, panel.workers)
        first, second = codings_of(keys).T[:, :, None]
        if choose_pattern:
            first = second = np.tile(panel.codings, (len(keys), 1))
        contrasts = cells.contrasts(sums[..., WEIGHT], first, second)
        score, information, explained, rank = self._beside_main_effects(pairs, contrasts, sums)
        smallest = cells.smallest_groups(sums[..., COUNT], first, second)
        is_testable = smallest >= self._min_group
        fits = np.where(is_testable, score**2 / np.where(information > 0, information, np.inf), -1)
        # Of patterns that coincide, the first is named.
        best = np.argmax(fits >= fits.max(axis=1, keepdims=True) * (1 - 1e-7), axis=1)
        each = np.arange(len(keys))
        ratio = null.polygenic.variance_ratio
        squares = null.residual.lengths() - explained / ratio
        df = null.residual_df - rank
        scores = Scores(score[each, best], ratio * information[each, best], squares, df)
        rows = conclude(null, scores, contrasts[each, best], sums[..., :BASIS], self._summands)
        rows["smallest_group"] = smallest[each, best]
        one, other = np.divmod(best, second.shape[1])
        rows["key"] = feature_ids(pairs, np.column_stack([first[each, one], second[each, other]]))
        for name in ("effect", "se", "z", "variance", "z_signed"):
            rows[name][~is_testable[each, best]] = np.nan
        return rows

    def _beside_main_effects(
        self, pairs: Ints, contrasts: Floats, sums: Floats
    ) -> tuple[Floats, Floats, Floats, Ints]:
        """Each pattern's score and information, and the squares and rank that main effects take.

        Let C be the cells' indicators, scaled by the roots of the weights, and B the orthonormal
        fixed effects. Then G = C'C - (C'B)(C'B)' is the cells' Gram matrix given the fixed effects,
        and the sums hold both of its parts. A column with the value t in each cell has the
        information t'G t and the score t'(C'theta). With the main effects as rows M, a contrast r
        is replaced by r - r G M'(M G M')^-1 M.
        """
        shape = (len(pairs), LEVELS**2, -1)
        weights = sums[..., WEIGHT].reshape(shape)
        theta = sums[..., SCORE].reshape(shape)
        along = sums[..., BASIS:].reshape(shape)
        gram = weights * np.eye(LEVELS**2) - along @ along.swapaxes(1, 2)
        levels = np.tile(np.arange(LEVELS), (len(pairs), 2, 1))
        levels[:, :, MISSING] = self._panel.commonest[pairs]
        by_cell = [levels[:, 0].repeat(LEVELS, axis=1), np.tile(levels[:, 1], LEVELS)]
        main = np.stack([each == level for each in by_cell for level in (1, 2)], axis=1) * 1.0
        cross = main @ gram
        main_scores = main @ theta
        inverses, rank = pseudo_inverses(cross @ main.swapaxes(1, 2), weights.sum(axis=(1, 2)))
        raw = contrasts.reshape(len(pairs), -1, LEVELS**2)
        terms = raw - raw @ cross.swapaxes(1, 2) @ inverses @ main
        information = np.vecdot(terms @ gram, terms)
        rounding = np.maximum(DEPENDENT * (raw**2 @ weights)[..., 0], 1e-9)
        information[information <= rounding] = 0
        explained = np.sum(main_scores * (inverses @ main_scores), axis=(1, 2))
        return (terms @ theta)[..., 0], information, explained, rank
