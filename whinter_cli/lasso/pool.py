"""The lasso over the pool: the explicit list of terms that scans have found near the penalty.

Three nested sets keep it cheap. The working set is solved on, the shortlist is scored after each
solve, and the whole pool only once the shortlist holds no violator.
"""

from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lasso.bounds import JUDGED_SAMPLES
from whinter_cli.lasso.least_squares import least_squares
from whinter_cli.lasso.mixed_logistic import MixedLogistic
from whinter_cli.lasso.problem import Problem
from whinter_cli.lasso.restricted import PrecisionError, Solution, solve_restricted
from whinter_cli.lasso.tree import Tree

SHORTLIST = 256
NEWCOMERS = 48
#: The squared cosine from which two columns are much alike.
ALIKE = 0.9
# Terms x samples below which the whole pool is about as quick to score as the shortlist.
SMALL_SURVEY = 2e7


@dataclass(frozen=True)
class PoolFit:
    """A solution, the pool's leading terms at its dual point in order, and the top score."""

    solution: Solution
    shortlist: Ints
    top_score: float

    def shortened(self, problem: Problem) -> "PoolFit":
        """With only the first samples' values. Many whole forecasts would outweigh the features."""
        current = self.solution
        # A logistic random effect cannot be restored from the weights without a solve.
        if len(current.theta) <= JUDGED_SAMPLES or isinstance(problem, MixedLogistic):
            return self
        fitted, theta = (each[:JUDGED_SAMPLES].copy() for each in (current.fitted, current.theta))
        return replace(self, solution=replace(current, fitted=fitted, theta=theta))

    def restored(self, problem: Problem, tree: Tree) -> "PoolFit":
        current = self.solution
        if len(current.theta) == tree.samples:
            return self
        columns = tree.columns(current.terms)
        if problem.is_quadratic:
            return replace(self, solution=least_squares(problem, tree).at(columns, current))
        fitted = current.free @ problem.basis + columns.times(current.weights)
        theta = problem.project(problem.family.residual(fitted))
        return replace(self, solution=replace(current, fitted=fitted, theta=theta))


def strongest(sizes: Floats, count: int) -> Ints:
    """The places of the `count` largest sizes, ascending. Ties break alike on every CPU."""
    if len(sizes) <= count:
        return np.arange(len(sizes))
    cutoff = np.partition(sizes, -count)[-count]
    above = np.flatnonzero(sizes > cutoff)
    return np.sort(np.concatenate([above, np.flatnonzero(sizes == cutoff)[: count - len(above)]]))


def survey(tree: Tree, terms: Ints, solution: Solution) -> PoolFit:
    """Rank `terms` roughly, and score exactly those that could be the strongest for their cost."""
    sizes, error = tree.sizes(terms, solution.theta)
    if tree.pair_penalty != 1:
        sizes = sizes / tree.costs(terms)
        error = error / min(tree.pair_penalty, 1)
    leading = np.flatnonzero(sizes >= sizes.max(initial=0.0) - 2 * error)
    leaders = terms[leading]
    sizes[leading] = np.abs(tree.scores(leaders, solution.theta)) / tree.costs(leaders)
    best = strongest(sizes, SHORTLIST + 4 * len(solution.terms))
    best = best[np.argsort(-sizes[best], kind="stable")]
    return PoolFit(solution, terms[best], float(sizes.max(initial=0.0)))


def solve_on_pool(
    problem: Problem, tree: Tree, pool: Ints, start: PoolFit, penalty: float, accuracy: float
) -> PoolFit:
    """On return, no term of the pool scores more than (1 + 2 accuracy) times the penalty."""
    fit = start
    limit = penalty * (1 + 2 * accuracy)
    while True:
        solution = _solve_on_working_set(problem, tree, fit, penalty, accuracy)
        if fit is not start and solution.theta is fit.solution.theta:
            raise PrecisionError(penalty)
        worthwhile = len(pool) * tree.samples > SMALL_SURVEY
        if not worthwhile or (fit := survey(tree, fit.shortlist, solution)).top_score <= limit:
            fit = survey(tree, pool, solution)
        if fit.top_score <= limit:
            return fit


def _solve_on_working_set(
    problem: Problem, tree: Tree, fit: PoolFit, penalty: float, accuracy: float
) -> Solution:
    """Solve on the active terms and the strongest others, counting identical columns once."""
    active = fit.solution.terms
    room = max(NEWCOMERS, len(active) // 2)
    terms = np.concatenate([active, fit.shortlist[: 4 * room + 2 * len(active)]])
    if problem.has_covariance:
        terms = _worth_a_solve(tree, terms, fit.solution, penalty * (1 + accuracy))
    columns, terms = tree.distinct_columns(terms, len(active) + room)
    given = columns, terms, fit.solution, penalty, accuracy
    if problem.is_quadratic:
        return least_squares(problem, tree).solve(*given)
    if isinstance(problem, MixedLogistic):
        return problem.solve(*given)
    return solve_restricted(problem, *given)


def _worth_a_solve(tree: Tree, terms: Ints, solution: Solution, limit: float) -> Ints:
    """Under a covariance each newcomer costs a solve. So only violators come, strongest first,
    and none that is much like one before it."""
    active, others = np.split(terms, [len(solution.terms)])
    others = others[~np.isin(others, active)]
    sizes = np.abs(tree.scores(others, solution.theta)) / tree.costs(others)
    others = others[np.argsort(-sizes, kind="stable")[: np.sum(sizes > limit)]]
    columns = tree.columns(others)
    shared = columns.cross(columns)
    is_alike = shared**2 > ALIKE * np.outer(shared.diagonal(), shared.diagonal())
    blocked = np.zeros(len(others), bool)
    for at in range(len(others)):
        if not blocked[at]:
            blocked[at + 1 :] |= is_alike[at, at + 1 :]
    return np.concatenate([active, others[~blocked]])
