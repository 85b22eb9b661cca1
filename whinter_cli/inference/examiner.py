"""Takes pairs through the tests: the quick one, then the exact one, and then their rivals."""

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.codings import snps_of
from whinter_cli.inference.background import Background, Solved
from whinter_cli.inference.baseline import Baseline
from whinter_cli.inference.exact_test import OWN, Reduced, exact_estimates, pair_columns
from whinter_cli.inference.rivals import challenge
from whinter_cli.inference.table_test import TableTest
from whinter_cli.runtime.workers import spans

#: A pair gets the exact test if its quick z, at the least gain, is within this of what it needs.
NEARLY = 0.3
#: A pair with no position could only be called linked, so one with this much less z goes first.
UNPLACED = 1.5
#: Samples x pairs in one batch of exact tests.
BATCH_CELLS = 1 << 16


class Examiner:
    """Against one background, which holds the pairs reported so far."""

    def __init__(self, baseline: Baseline, model: Background, min_group: int, choose_pattern: bool):
        self._baseline, self.model, self._choose_pattern = baseline, model, choose_pattern
        self._min_group, self._test = min_group, TableTest(baseline.panel, model, min_group)

    def quick(self, ids: Ints) -> np.ndarray:
        return self._test.estimates(ids, self._choose_pattern)

    def is_near(self, rows: np.ndarray, needed: Floats) -> np.ndarray:
        """Whether the exact test could let each pass."""
        if self._baseline.is_slow or (self.model.odds is None and not self.model.share):
            return rows["z"] >= needed
        return rows["z"] * np.sqrt(self.model.gain / self.model.least_gain) >= needed - NEARLY

    def exact(self, rows: np.ndarray) -> np.ndarray:
        if not len(rows) or (self.model.odds is None and not self.model.share):
            return rows

        def batch(part: slice) -> np.ndarray:
            return self._exact(rows["ids"][part], self._solve(rows["ids"][part]))

        parts = spans(len(rows), BATCH_CELLS // len(self.model.y))
        return np.concatenate(list(self._baseline.panel.workers.map(batch, parts)))

    def settle(self, rows: np.ndarray, needed: Floats, until_one_passes: bool) -> int | None:
        """Complete the `rows` that are near passing, best first. Returns the best that passes."""
        waiting, best = self.is_near(rows, needed), None
        is_exact = np.zeros(len(rows), bool)
        # Under a matrix V, many near copies can be compared exactly at little cost.
        width = 16 if self.model.odds is None else 1
        unplaced = np.sum(~self._baseline.panel.is_placed[snps_of(rows["ids"])], axis=1) > 0

        def best_first(among: np.ndarray) -> Ints:
            places = np.flatnonzero(among)
            merits = rows["z"][places].round(9) - UNPLACED * unplaced[places]
            return places[np.lexsort((needed[places], -merits))]

        while waiting.any() and not (until_one_passes and best is not None):
            if not (waiting & is_exact).any():
                batch = best_first(waiting)[:width]
                rows[batch], is_exact[batch] = self.exact(rows[batch]), True
                waiting[batch] = rows["z"][batch] >= needed[batch]
                continue
            at = int(best_first(waiting & is_exact)[0])
            waiting[at] = False
            admitted = self._face_rivals(
                rows[at : at + 1], needed[at], self._solve(rows["ids"][at : at + 1])[0]
            )
            if rows["z"][at] >= needed[at]:
                best = at if best is None else best
            elif waiting.any() and rows["rival"][at, 0] >= 0:
                self._share_defeat(rows, needed, waiting, admitted, rows["rival"][at])
        return best

    def confirmed(self, ids: Ints, needed: float, solved: Solved) -> np.ndarray:
        """The whole test of one pair, from its `pair_columns` as solved against this background."""
        row = self._exact(ids[None], [solved])
        if row["z"][0] >= needed:
            self._face_rivals(row, needed, solved)
        return row

    def _solve(self, ids: Ints) -> list[Solved]:
        columns = [pair_columns(self._baseline.panel, pair) for pair in ids]
        solved = self.model.solve(np.vstack(columns))
        return [solved.pick(part) for part in spans(len(solved.columns), OWN.stop)]

    def _exact(self, ids: Ints, solved: list[Solved]) -> np.ndarray:
        reduced = [Reduced.of(self.model, own) for own in solved]
        return exact_estimates(self._test, self._test.tables(ids), reduced)

    def _face_rivals(self, row: np.ndarray, needed: float, solved: Solved) -> Solved:
        """Lowers the one `row`'s z by what its rivals take, and returns those. All other pairs are
        the last rival, as far as their scores are inflated."""
        baseline, model = self._baseline, self.model
        if baseline.is_slow:
            model = model.approximated()
            solved = Solved(solved.columns, model.gain * solved.columns)
        reduced = Reduced.of(model, solved)
        outcome = challenge(baseline.groundwork, model, baseline.covariates, row["ids"][0], reduced)
        row["z"] *= outcome.kept
        if row["z"][0] < needed:
            row["rival"] = outcome.strongest
        elif baseline.inflation:
            known = Solved.join([reduced.own, reduced.term.pick(None), outcome.admitted])
            row["z"] /= np.sqrt(baseline.inflation.of(model.residual.less(known.orthonormal())))
        return outcome.admitted

    def _share_defeat(
        self, rows: np.ndarray, needed: Floats, waiting: np.ndarray, admitted: Solved, rival: Ints
    ) -> None:
        """What explains one pair explains its near copies, which then need no tests of their
        own."""
        others = np.flatnonzero(waiting & (rows["z"] >= needed))
        test = TableTest(self._baseline.panel, self.model.extended(admitted), self._min_group)
        z = test.estimates(rows["ids"][others], choose_pattern=False)["z"]
        falls = z < needed[others]
        rows["z"][others[falls]], rows["rival"][others[falls]] = z[falls], rival
        waiting[others[falls]] = False
