"""The one selection loop, for loci, pairs and SNPs by exposure alike.

Terms join the null model one at a time, each tested given those before it. Then each must pass
given all the others, and the weakest is dropped until they do. This is the forward and backward
selection of GCTA-COJO (Yang et al. 2012) and of MLMM (Segura et al. 2012).
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association import constants
from whinter_cli.association.testing.score import new_estimates
from whinter_cli.association.testing.terms import Key
from whinter_cli.lmm.glm import fit_glm
from whinter_cli.lmm.null_model import NullModel, Solved

#: A term brings at most so many columns: a pair's main effects and its whole table.
WIDEST_TERM = 8


class Selection:
    """A null model, and the terms that have joined it."""

    def __init__(
        self, base: NullModel, columns: Callable[[Key], Floats], room: int, refits: bool = False
    ):
        """With `refits`, a trait that is not gaussian is linearised afresh as terms join."""
        self.base = self.null = base
        self._columns = columns
        self._room = room
        self._refits = refits and not base.family.is_linear
        self._rows: dict[Key, slice] = {}
        self._solved: dict[Key, Solved] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._rows)

    @property
    def ids(self) -> Ints:
        return np.array(list(self._rows), np.int64).reshape(-1, 2)

    @property
    def has_room(self) -> bool:
        is_roomy = self.null.residual_df > constants.LEAST_RESIDUAL_DF + WIDEST_TERM
        return len(self) < self._room and is_roomy and not self.null.leaves_no_noise

    def add(self, key: Key) -> None:
        self._join([key])

    def remove(self, key: Key) -> None:
        self.null = self.without(key)
        del self._rows[key]

    def without(self, key: Key) -> NullModel:
        return self.null.without(self._rows[key])

    def reset(self, keys: Iterable[Key]) -> None:
        """Hold these terms, in one order, so that no digit depends on how they were found."""
        keys = sorted(keys)
        if self._refits:
            self._linearise(keys)
        self.null = self.base
        self._rows = {}
        self._join(keys)

    def _join(self, keys: list[Key]) -> None:
        blocks = [self._solve(key) for key in keys]
        start = 0 if self.null.added is None else len(self.null.added.x)
        for key, block in zip(keys, blocks, strict=True):
            self._rows[key] = slice(start, start + len(block.x))
            start += len(block.x)
        if blocks:
            self.null = self.null.given(Solved.join(blocks))

    def _solve(self, key: Key) -> Solved:
        solved = self._solved.get(key) or self.base.solve_alone(self._columns(key))
        if self.base.project and not self.base.polygenic.is_approximated:
            self._solved[key] = solved
        return solved

    def _linearise(self, keys: list[Key]) -> None:
        base = self.base
        fixed = base.basis / base.scales
        design = np.vstack([fixed, *map(self._columns, keys)])
        # The last eta is a start only if it holds no term that has been dropped since.
        is_nested = self.null.is_included is None or self.null.is_included.all()
        start = base.eta if is_nested else np.full(len(base.eta), base.family.intercept())
        self.base = NullModel.at(base.family, fixed, fit_glm(base.family, design, start)[1])


class Hypotheses(Protocol):
    def examine(self, selection: Selection) -> Iterator[np.void]:
        """The estimates of promising terms, best first, each given the selection as it then is."""

    def test(self, null: NullModel, key: Key) -> np.void: ...

    def needed(self, key: Key, passing: int) -> float:
        """The z at which a term passes, if so many do."""


def key_of(row: np.void) -> Key:
    first, second = row["key"].tolist()
    return first, second


def forward(selection: Selection, hypotheses: Hypotheses) -> bool:
    """Add terms for as long as any passes. True if one did."""
    at_first = len(selection)
    while selection.has_room:
        before = len(selection)
        for row in hypotheses.examine(selection):
            if row["z"] >= hypotheses.needed(key_of(row), len(selection) + constants.STEP_UP):
                selection.add(key_of(row))
            if not selection.has_room:
                break
        if len(selection) == before:
            break
        selection.reset(selection)
    return len(selection) > at_first


def backward(selection: Selection, hypotheses: Hypotheses) -> np.ndarray:
    """Drop terms until all pass, and return their estimates in the selection's order."""

    def shortfalls(rows: Iterable[np.void]) -> dict[Key, float]:
        z = {key_of(row): row["z"] for row in rows}
        gaps = {key: hypotheses.needed(key, len(selection)) - z[key] for key in z}
        return {key: gap for key, gap in gaps.items() if not gap <= 0}

    def tested(keys: Iterable[Key]) -> list[np.void]:
        return [hypotheses.test(selection.without(key), key) for key in keys]

    while True:
        rows = tested(selection)
        failing = shortfalls(rows)
        if not failing:
            return np.array(rows) if rows else new_estimates(0)
        while failing:
            weakest = max(failing, key=failing.__getitem__)
            selection.remove(weakest)
            failing = shortfalls(tested(key for key in failing if key != weakest))
        selection.reset(selection)


def stepwise(selection: Selection, hypotheses: Hypotheses) -> np.ndarray:
    forward(selection, hypotheses)
    return backward(selection, hypotheses)
