"""The lasso restricted to a working set, for any loss: proximal Newton steps with screening."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.errors import ConvergenceError
from whinter_cli.lasso import active_set
from whinter_cli.lasso.problem import Problem
from whinter_cli.packed.columns import TermColumns

MAX_NEWTON_STEPS = 200
# A Hessian is reused for as long as each step cuts the error by at least this factor.
FAST_PROGRESS = 0.25


class PrecisionError(ConvergenceError):
    def __init__(self, penalty: float):
        super().__init__(
            f"rounding error keeps the fit at lambda = {penalty:.6g} from reaching the tolerance."
            " Raise --tol or --lambda-min-ratio."
        )


@dataclass(frozen=True)
class Solution:
    """The terms with nonzero weights, the covariates' part, and the dual point they give."""

    terms: Ints
    weights: Floats
    free: Floats
    fitted: Floats
    theta: Floats

    @classmethod
    def null(cls, problem: Problem) -> "Solution":
        fitted = problem.null_free @ problem.basis
        no_terms = np.zeros(0, np.int64)
        return cls(no_terms, np.zeros(0), problem.null_free, fitted, problem.null_theta)


def objective(problem: Problem, fitted: Floats, weights: Floats, penalty: float) -> float:
    return float(problem.family.losses(fitted).sum() + penalty * np.abs(weights).sum())


def duality_gap(problem: Problem, solution: Solution, penalty: float, top_score: float) -> float:
    """The absolute gap, given a bound on every absolute score. No large terms cancel in it."""
    shrinkage = penalty / max(top_score, penalty)
    fit_gap = problem.fenchel_gap(solution.fitted, solution.theta, shrinkage)
    along = shrinkage * solution.fitted @ solution.theta
    return max(fit_gap + penalty * np.abs(solution.weights).sum() - along, 0.0)


def largest_misfit(scores: Floats, weights: Floats, penalty: float) -> float:
    """How far the scores are from what they are at the optimum."""
    if_active = np.abs(scores - penalty * np.sign(weights))
    misfit = np.where(weights != 0, if_active, np.abs(scores) - penalty)
    return float(misfit.max(initial=0.0))


class _Quadratic:
    """The loss to second order, with the covariates eliminated."""

    def __init__(self, problem: Problem, columns: TermColumns, fitted: Floats):
        curvature = problem.family.curvature(fitted)
        weighted = problem.basis * curvature
        cross = columns.dot(weighted)
        self.inverse = np.linalg.inv(weighted @ problem.basis.T)
        self.regression = cross @ self.inverse
        self.gram = columns.gram(curvature) - self.regression @ cross.T


def solve_restricted(
    problem: Problem,
    columns: TermColumns,
    terms: Ints,
    start: Solution,
    penalty: float,
    accuracy: float,
) -> Solution:
    """Solve on `terms`, which begin with start's, until each score is right within `accuracy`."""
    weights = np.concatenate([start.weights, np.zeros(len(terms) - len(start.terms))])
    free = start.free
    fitted = start.fitted
    slack = accuracy * penalty
    quadratic = None
    last_error = np.inf
    for _ in range(MAX_NEWTON_STEPS):
        residual = problem.family.residual(fitted)
        free_scores = problem.basis @ residual
        theta = residual - free_scores @ problem.basis
        scores = columns.dot(theta[None])[:, 0]
        active = weights != 0
        current = Solution(terms[active], weights[active], free, fitted, theta)
        error = max(largest_misfit(scores, weights, penalty), np.abs(free_scores).max())
        if error <= slack:
            return start if fitted is start.fitted else current
        if quadratic is None or error > FAST_PROGRESS * last_error:
            kept = active | _may_enter(problem, columns, current, scores, penalty)
            if quadratic is not None:
                kept[:] = True
            terms = terms[kept]
            weights = weights[kept]
            columns = columns[kept]
            quadratic = _Quadratic(problem, columns, fitted)
        last_error = error
        reduced = columns.dot(residual[None])[:, 0] - quadratic.regression @ free_scores
        target = active_set.minimise(quadratic.gram, reduced, terms, weights, penalty, slack / 2)
        moved = target - weights
        free_target = free + quadratic.inverse @ free_scores - moved @ quadratic.regression
        ceiling = objective(problem, fitted, weights, penalty) * (1 + 1e-12)
        for _ in range(40):
            fitted = free_target @ problem.basis + columns.times(target)
            if objective(problem, fitted, target, penalty) <= ceiling:
                break
            target = (target + weights) / 2
            free_target = (free_target + free) / 2
        weights = target
        free = free_target
    raise PrecisionError(penalty)


def _may_enter(
    problem: Problem, columns: TermColumns, current: Solution, scores: Floats, penalty: float
) -> np.ndarray:
    """The gap-safe sphere test: False for a term that is zero in the restricted optimum."""
    top = max(np.abs(scores).max(initial=0.0), penalty)
    radius = np.sqrt(2 * problem.family.smoothness * duality_gap(problem, current, penalty, top))
    return np.abs(scores) * (penalty / top) + radius * columns.norm_bounds() >= penalty * (1 - 1e-6)
