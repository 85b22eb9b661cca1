"""The logistic loss with a random effect g on the log odds, whose covariance is tau K.

The loss of a linear predictor u is the least, over g, of logistic(u + g) + g' (tau K)^-1 g / 2.
That is convex in u. Its dual point is the residual theta, and g = tau K theta, so the bounds and
the scan serve it unchanged.
"""

from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lasso import active_set
from whinter_cli.lasso.problem import Problem
from whinter_cli.lasso.restricted import MAX_NEWTON_STEPS, PrecisionError, Solution, largest_misfit
from whinter_cli.lmm.families import Family
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.solvers import inverse_of
from whinter_cli.packed.columns import TermColumns

#: The Hessian only chooses a direction, so its solves can be loose and its weights floored.
TOLERANCE = 1e-4
SMALLEST_WEIGHT = 1e-9
#: A Hessian costs as much as dozens of steps, so it is kept while each cuts the error this much.
SLOW_PROGRESS = 0.6
NULL_SLACK = 1e-11


class _Hessian:
    """Solves with I + W tau K, for the logistic weights W at some log odds."""

    def __init__(self, problem: "MixedLogistic", odds: Floats):
        self.weights = np.maximum(problem.family.curvature(odds), SMALLEST_WEIGHT)
        self._roots = np.sqrt(self.weights)
        self._inverse = inverse_of(problem.kinship, problem.variance, self._roots, TOLERANCE)
        self._basis = problem.basis
        self._images = self._solve(problem.basis * self.weights)
        self._fitter = np.linalg.inv(problem.basis @ self._images.T)

    def _solve(self, rows: Floats) -> Floats:
        return self._roots * self._inverse(rows / self._roots)

    def regress(self, rows: Floats) -> tuple[Floats, Floats]:
        """For each row of residuals: the covariates' step, and the change left for theta."""
        solved = self._solve(rows) if len(rows) else rows
        free = solved @ self._basis.T @ self._fitter.T
        return free, solved - free @ self._images


class MixedLogistic(Problem):
    """`h2` is the polygenic share of the trait's variance, with cases as 1 and controls as 0."""

    def __init__(self, family: Family, covariates: Floats, kinship: Kinship, h2: float):
        super().__init__(family, covariates)
        start = replace(Solution.null(self), theta=np.zeros(len(family)))
        self.h2 = h2
        self.kinship = kinship
        self.has_covariance = True
        # To first order, this shrinks the effect as the linear mixed model of that h2 does.
        self.variance = h2 / (1 - h2) / float(self.family.curvature(start.fitted).mean())
        self._hessian = _Hessian(self, start.fitted)
        slack = NULL_SLACK * np.sqrt(len(family))
        null, self._hessian = self._minimise(np.zeros((0, len(family))), start, 0.0, slack)
        self.null_free = null.free
        self.null_theta = null.theta
        self.null_loss = self.loss_at(null.fitted, null.theta)

    def effect(self, theta: Floats) -> Floats:
        return self.variance * self.kinship.times(theta[None])[0]

    def loss_at(self, fitted: Floats, theta: Floats) -> float:
        return self._loss(fitted, theta, self.effect(theta))

    def fenchel_gap(self, fitted: Floats, theta: Floats, shrinkage: float) -> float:
        effect = self.effect(theta)
        logistic = self.family.fenchel_gap(fitted + effect, shrinkage * theta)
        return logistic + (1 - shrinkage) ** 2 * float(theta @ effect) / 2

    def solve(
        self, columns: TermColumns, terms: Ints, start: Solution, penalty: float, accuracy: float
    ) -> Solution:
        """Solve on `terms`, which begin with start's, until each score is within `accuracy`."""
        weights = np.concatenate([start.weights, np.zeros(len(terms) - len(start.terms))])
        padded = replace(start, terms=terms, weights=weights)
        found, _ = self._minimise(columns.values(), padded, penalty, accuracy * penalty)
        active = found.weights != 0
        return replace(found, terms=terms[active], weights=found.weights[active])

    def _loss(self, fitted: Floats, theta: Floats, effect: Floats) -> float:
        return float(self.family.losses(fitted + effect).sum() + theta @ effect / 2)

    def _minimise(
        self, values: Floats, now: Solution, penalty: float, slack: float
    ) -> tuple[Solution, _Hessian]:
        """Proximal Newton steps in the weights, the covariates and the random effect at once."""
        hessian = self._hessian
        effect = self.effect(now.theta)
        gram = None
        last_error = np.inf
        for _ in range(MAX_NEWTON_STEPS):
            excess = self.family.residual(now.fitted + effect) - now.theta
            misfit = largest_misfit(values @ now.theta, now.weights, penalty)
            error = max(misfit, float(np.linalg.norm(excess)))
            if error <= slack:
                return now, hessian
            if error > SLOW_PROGRESS * last_error:
                hessian = _Hessian(self, now.fitted + effect)
                gram = None
            if gram is None:
                regression, images = hessian.regress(values * hessian.weights)
                gram = values @ images.T
                gram = (gram + gram.T) / 2
            last_error = error
            (free,), (change,) = hessian.regress(excess[None])
            scores = values @ (now.theta + change)
            target = active_set.minimise(gram, scores, now.terms, now.weights, penalty, slack / 2)
            moved = target - now.weights
            free = free - moved @ regression
            fitted = free @ self.basis + moved @ values
            step = Solution(now.terms, moved, free, fitted, change - moved @ images)
            now, effect = self._line_search(now, effect, penalty, step)
        raise PrecisionError(penalty)

    def _line_search(
        self, now: Solution, effect: Floats, penalty: float, step: Solution
    ) -> tuple[Solution, Floats]:
        """Take the longest of the step's halves that does not raise the objective."""

        def objective(trial: Solution, own_effect: Floats) -> float:
            size = float(np.abs(trial.weights).sum())
            return self._loss(trial.fitted, trial.theta, own_effect) + penalty * size

        change = self.effect(step.theta)
        ceiling = objective(now, effect) * (1 + 1e-12)
        for length in 0.5 ** np.arange(40):
            tried = Solution(
                now.terms,
                now.weights + length * step.weights,
                now.free + length * step.free,
                now.fitted + length * step.fitted,
                now.theta + length * step.theta,
            )
            if objective(tried, effect + length * change) <= ceiling:
                break
        return tried, effect + length * change
