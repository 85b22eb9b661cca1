"""Each branch's two reference duals, and the largest score outside the pool against each."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lasso import bounds
from whinter_cli.lasso.tree import Tree, split_terms
from whinter_cli.packed.bits import padded
from whinter_cli.packed.masked_sums import short_limit

BEHIND = 0
AHEAD = 1
# A branch's own alpha gains only a little on the shared one, so only near misses get it.
NEARLY = 1.05
# A block of the drift stays in the L2 cache, and a task has branches enough to repay making it.
DRIFT_SAMPLES = 1 << 15
FEWEST_BRANCHES = 512


@dataclass
class References:
    """No term of branch j outside the pool scores above maxima[j, s] against duals[slots[j, s]].

    Each distinct dual is stored once. Dual 0 is the zero vector, which needs no scan: with it
    every bound is plain zeta.
    """

    duals: Floats
    slots: np.ndarray
    maxima: Floats

    @classmethod
    def empty(cls, tree: Tree) -> "References":
        duals = padded(np.zeros((1, tree.samples)))
        return cls(duals, np.zeros((len(tree), 2), np.int32), np.zeros((len(tree), 2)))

    def record(self, branches: Ints, dual: Floats, maxima: Floats, slot: int) -> None:
        """Note a scan. A new reference ahead moves the old one behind."""
        if slot == AHEAD:
            moved = branches[self.slots[branches, AHEAD] != 0]
            self.slots[moved, BEHIND] = self.slots[moved, AHEAD]
            self.maxima[moved, BEHIND] = self.maxima[moved, AHEAD]
        self.slots[branches, slot] = len(self.duals)
        self.maxima[branches, slot] = maxima
        dual = padded(dual)
        for row in np.flatnonzero(self.duals[:, 0] == dual[0]).tolist():
            if row and np.array_equal(self.duals[row], dual):
                self.slots[branches, slot] = row
                return
        used = np.bincount(self.slots.ravel())[1:]
        # Reuse the row of a dual that no branch refers to any more.
        row = int(used.argmin()) + 1
        if used[row - 1]:
            row = len(self.duals)
            self.duals = _one_row_longer(self.duals)
        self.duals[row] = dual
        self.slots[branches, slot] = row

    def release(self, tree: Tree, terms: Ints) -> None:
        """The upkeep of m_ref: terms that leave the pool come back under their branch's maxima."""
        branches, _ = split_terms(terms)
        for slot in (BEHIND, AHEAD):
            np.maximum.at(self.maxima[:, slot], branches, self.sizes(tree, terms, slot))

    def sizes(self, tree: Tree, terms: Ints, slot: int) -> Floats:
        """A tight bound on each term's absolute score against its branch's reference."""
        result = np.zeros(len(terms))
        numbers = self.slots[split_terms(terms)[0], slot]
        for number in _present(numbers):
            sharing = numbers == number
            rough, error = tree.sizes(terms[sharing], self.duals[number])
            result[sharing] = rough + error
        return result

    def bound(self, tree: Tree, branches: Ints, theta: Floats, kind: str, enough: float) -> Floats:
        """A bound for each branch, tightened by the `kind` of eta where it is above `enough`."""
        result = self._between(tree, branches, padded(theta), enough)
        # Those two scans are cheap enough to leave a near miss to.
        for slot in () if tree.is_dense or tree.is_counted else (AHEAD, BEHIND):
            loose = np.flatnonzero((result > enough) & (result < NEARLY * enough))
            etas = self.eta(tree, branches[loose], theta, kind, slot)
            result[loose] = np.minimum(result[loose], etas)
        return result

    def eta(self, tree: Tree, branches: Ints, theta: Floats, kind: str, slot: int) -> Floats:
        """The paper's bound from one reference, or infinity where the slot is empty."""
        result = np.full(len(branches), np.inf)
        numbers = self.slots[branches, slot]
        theta = padded(theta)
        for number in _present(numbers):
            sharing = np.flatnonzero(numbers == number)

            def bound_part(part: slice, sharing: Ints = sharing, number: int = number) -> None:
                chosen = branches[sharing[part]]
                known = self.duals[number], self.maxima[chosen, slot]
                result[sharing[part]] = bounds.eta(kind, tree.bits, chosen, theta, *known)

            tree.workers.each(bound_part, len(sharing), tree.task_size)
        return result

    def _between(self, tree: Tree, branches: Ints, theta: Floats, enough: float) -> Floats:
        slots = self.slots.take(branches, axis=0)
        # Only for grouping, so 16 bits will do, and they sort in linear time.
        keys = (slots[:, BEHIND] * len(self.duals) + slots[:, AHEAD]).astype(np.uint16)
        order = np.argsort(keys, kind="stable")
        grouped = branches[order]
        result = np.empty(len(branches))
        block = min(len(theta), DRIFT_SAMPLES)
        known = self.duals, self.slots, self.maxima, short_limit(block), enough

        def bound_part(part: slice) -> None:
            row = np.empty(part.stop - part.start)
            scratch = np.empty(block), np.empty(block, np.int16)
            lists = np.empty((2, len(row)), np.int64), np.empty((2, len(row)))
            bounds.bound_between(tree.bits, grouped[part], theta, *known, *scratch, *lists, row)
            result[order[part]] = row

        tree.workers.each(bound_part, len(branches), max(2 * tree.task_size, FEWEST_BRANCHES))
        return result


def _present(numbers: np.ndarray) -> list[int]:
    """The nonzero values among small whole numbers."""
    return (np.flatnonzero(np.bincount(numbers)[1:]) + 1).tolist()


def _one_row_longer(rows: Floats) -> Floats:
    """In spare room behind `rows`, which costs nothing until it is written to."""
    room = rows.base
    if room is None or room.ndim != 2 or len(room) <= len(rows):
        room = np.empty((max(2 * len(rows), 64), rows.shape[1]))
        room[: len(rows)] = rows
    return room[: len(rows) + 1]
