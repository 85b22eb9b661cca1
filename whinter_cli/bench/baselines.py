"""The paper's rivals to WHInter. zeta + IL and SPP share whinter's restricted solver."""

from dataclasses import dataclass, field

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.bench.sparse import IndexLists, inverted_list_scores, shared_sum
from whinter_cli.lasso.pool import solve_on_pool, strongest, survey
from whinter_cli.lasso.problem import Problem
from whinter_cli.lasso.restricted import Solution, duality_gap, objective
from whinter_cli.lasso.tree import Tree, join_terms, merge_terms
from whinter_cli.lmm.families import Gaussian
from whinter_cli.packed.bits import unpack_bits
from whinter_cli.packed.features import Features
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.workers import Workers

ACCURACY = 1e-9
KEPT_PER_BRANCH = 16


@dataclass
class Trace:
    """What a method did at each lambda. Empty `opened` and `scored` mean that it does not say."""

    lambdas: list[float] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    opened: list[int] = field(default_factory=list)
    scored: list[int] = field(default_factory=list)


class BaselineSolver:
    """Row 0 of the tree is all ones, so (j, 0) is a main effect here too."""

    def __init__(self, features: Features, y: Floats):
        self.tree = Tree(features, Workers(), arrange=False)
        self.problem = Problem(Gaussian(y), np.zeros((len(y), 0)))
        self.matrix = unpack_bits(self.tree.bits[:, 0], len(y))
        self.lists = IndexLists(self.matrix)
        self.trace = Trace()
        self.solution = Solution.null(self.problem)

    def run(self, ratios: Floats) -> Trace:
        """Solve at lambda_max times each of `ratios`, the first of which is 1."""
        theta = self.solution.theta
        top = 0.0
        opened = 0
        zetas = self.zetas(theta)
        self.trace.scored.append(0)
        for branch in np.argsort(-zetas):
            if zetas[branch] > top:
                top = max(top, self.branch_maximum(int(branch), theta))
                opened = opened + 1
        for step, penalty in enumerate(top * ratios):
            if step:
                self.trace.scored.append(0)
                opened = self.solve(penalty)
            self.trace.lambdas.append(penalty)
            value = objective(self.problem, self.solution.fitted, self.solution.weights, penalty)
            self.trace.objectives.append(value)
            self.trace.opened.append(opened)
        return self.trace

    def zetas(self, theta: Floats) -> Floats:
        mains = self.tree.main_effects()
        sums = (self.tree.scores(mains, np.maximum(side, 0)) for side in (theta, -theta))
        return np.append(0.0, np.maximum(*sums))

    def solve_on(self, terms: Ints, penalty: float) -> None:
        start = survey(self.tree, terms, self.solution)
        solved = solve_on_pool(self.problem, self.tree, terms, start, penalty, ACCURACY)
        self.solution = solved.solution

    def branch_maximum(self, branch: int, theta: Floats) -> float:
        raise NotImplementedError

    def solve(self, penalty: float) -> int:
        """Move `solution` to the optimum, and return how many branches were opened first."""
        raise NotImplementedError


class ZetaIL(BaselineSolver):
    """A working set, with branches closed by zeta alone and scanned with inverted lists."""

    def __init__(self, features: Features, y: Floats):
        super().__init__(features, y)
        self._inverted = IndexLists(self.matrix.T)

    def branch_maximum(self, branch: int, theta: Floats) -> float:
        return float(self._sizes(branch, theta).max())

    def solve(self, penalty: float) -> int:
        working = self.solution.terms
        opened = []
        limit = penalty * (1 + 3 * ACCURACY)
        while True:
            self.solve_on(working, penalty)
            theta = self.solution.theta
            violators = []
            branches = np.flatnonzero(self.zetas(theta) > limit).tolist()
            opened.append(len(branches))
            for branch in branches:
                sizes = self._sizes(branch, theta)
                if len(partners := np.flatnonzero(sizes > limit)):
                    partners = partners[strongest(sizes[partners], KEPT_PER_BRANCH)]
                    terms = join_terms(np.maximum(partners, branch), np.minimum(partners, branch))
                    violators.append(terms)
            if not violators:
                return opened[0]
            working = merge_terms(working, *violators)

    def _sizes(self, branch: int, theta: Floats) -> Floats:
        scores = np.empty(len(self.tree))
        inverted_list_scores(*self.lists.arrays, *self._inverted.arrays, theta, branch, scores)
        self.trace.scored[-1] += len(scores)
        return np.abs(scores)


class SafePatternPruning(BaselineSolver):
    """Keeps every term that a gap-safe sphere cannot rule out, and solves on those."""

    def __init__(self, features: Features, y: Floats, breadth_first: bool):
        super().__init__(features, y)
        self._breadth_first = breadth_first
        self._bounds = np.empty(len(self.tree))
        self._everyone = np.ones(len(self.tree), bool)

    def branch_maximum(self, branch: int, theta: Floats) -> float:
        return float(self._upper_bounds(branch, theta, 0.0, self._everyone).max())

    def solve(self, penalty: float) -> int:
        # The last optimum's dual point, shrunk, is feasible at this lambda with no search.
        top = self.trace.lambdas[-1] * (1 + 3 * ACCURACY)
        radius = np.sqrt(2 * duality_gap(self.problem, self.solution, penalty, top))
        theta = self.solution.theta * (penalty / top)
        survives = self.zetas(theta) + radius * np.sqrt(self.tree.sums) >= penalty
        survives[0] = True
        # Breadth first, every pruned branch is known before any pair is visited.
        partners = survives if self._breadth_first else self._everyone
        safe = [self.solution.terms]
        for branch in np.flatnonzero(survives)[1:].tolist():
            kept = np.flatnonzero(self._upper_bounds(branch, theta, radius, partners) >= penalty)
            safe.append(branch << 32 | kept)
        self.solve_on(merge_terms(*safe), penalty)
        return len(safe) - 1

    def _upper_bounds(self, branch: int, theta: Floats, radius: float, partners: Flags) -> Floats:
        visited = _sphere_bounds(*self.lists.arrays, theta, radius, branch, partners, self._bounds)
        self.trace.scored[-1] += visited
        return self._bounds[:branch]


@kernel("i8(i8[::1], u4[::1], f8[::1], f8, i8, b1[::1], f8[::1])")
def _sphere_bounds(
    starts: Ints,
    samples: np.ndarray,
    theta: Floats,
    radius: float,
    branch: int,
    partners: Flags,
    bounds: Floats,
) -> int:
    carriers = samples[starts[branch] : starts[branch + 1]]
    visited = 0
    for partner in range(branch):
        bounds[partner] = 0.0
        if partners[partner]:
            other = samples[starts[partner] : starts[partner + 1]]
            score, count = shared_sum(carriers, other, theta)
            bounds[partner] = abs(score) + radius * np.sqrt(count - count * count / len(theta))
            visited += 1
    return visited
