"""The restricted lasso for a gaussian loss, whose Gram matrix carries over from call to call."""

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lasso import active_set
from whinter_cli.lasso.problem import Problem
from whinter_cli.lasso.restricted import PrecisionError, Solution, largest_misfit
from whinter_cli.lasso.tree import Tree
from whinter_cli.packed.columns import TermColumns
from whinter_cli.runtime.workers import spans

MOST_REFINEMENTS = 20
# Columns go through the covariance in batches of one shape. BLAS then rounds a column alike in any
# company, and a resumed fit matches to the last digit.
BATCH = 16
#: Terms outside the working set that are remembered, in case they come back.
SPARE_TERMS = 256


def least_squares(problem: Problem, tree: Tree) -> "LeastSquares":
    if problem.memory is None or problem.memory.tree is not tree:
        problem.memory = LeastSquares(problem, tree)
    return problem.memory


class LeastSquares:
    def __init__(self, problem: Problem, tree: Tree):
        self.problem = problem
        self.tree = tree
        #: Each term's fit by the covariates. Under a covariance, the dual point it leaves follows.
        self._known: dict[int, Floats] = {}
        self._places: dict[int, int] = {}
        self._gram = np.zeros((0, 0))

    def solve(
        self, columns: TermColumns, terms: Ints, start: Solution, penalty: float, accuracy: float
    ) -> Solution:
        """Solve on `terms`, which begin with start's, until each score is within `accuracy`."""
        slack = accuracy * penalty
        current = start
        weights = np.concatenate([start.weights, np.zeros(len(terms) - len(start.terms))])
        for _ in range(MOST_REFINEMENTS):
            scores = columns.dot(current.theta[None])[:, 0]
            if largest_misfit(scores, weights, penalty) <= slack:
                return current
            if current is start:
                rows = self._rows(columns, terms)
                gram = self._update_gram(columns, terms, rows)
            weights = active_set.minimise(gram, scores, terms, weights, penalty, slack / 2)
            current = self._solution(columns, terms, weights, rows)
        raise PrecisionError(penalty)

    def at(self, columns: TermColumns, solution: Solution) -> Solution:
        """The solution as its terms' weights alone give it."""
        if not len(solution.terms):
            return Solution.null(self.problem)
        rows = self._rows(columns, solution.terms)
        return self._solution(columns, solution.terms, solution.weights, rows)

    def _solution(
        self, columns: TermColumns, terms: Ints, weights: Floats, rows: Floats
    ) -> Solution:
        problem = self.problem
        active = weights != 0
        removed = weights[active] @ rows[active]
        free = problem.null_free - removed[: len(problem.basis)]
        fitted = free @ problem.basis + columns.times(weights)
        if problem.has_covariance:
            theta = problem.null_theta - removed[len(problem.basis) :]
        else:
            theta = problem.y - fitted
        return Solution(terms[active], weights[active], free, fitted, theta)

    def unpenalised(self, solution: Solution, penalty: float) -> Floats:
        """The weights that the solution's terms get with no penalty."""
        terms = solution.terms
        columns = self.tree.columns(terms)
        if not len(terms):
            return solution.weights
        gram = self._update_gram(columns, terms, self._rows(columns, terms))
        ridge = 1e-10 * gram.diagonal().max() * np.eye(len(gram))
        return solution.weights + np.linalg.solve(gram + ridge, penalty * np.sign(solution.weights))

    def _rows(self, columns: TermColumns, terms: Ints) -> Floats:
        keys = terms.tolist()
        known = self._known
        problem = self.problem
        new = np.flatnonzero([key not in known for key in keys])
        if len(new) and not problem.has_covariance:
            fits = columns[new].dot(problem.padded_basis)
            known.update(zip(terms[new].tolist(), fits, strict=True))
        for part in spans(len(new) if problem.has_covariance else 0, BATCH):
            values = np.zeros((BATCH, columns.samples))
            values[: len(new[part])] = columns[new[part]].values()
            free, thetas = problem.regress(values)
            rows = map(np.copy, np.hstack([free, thetas]))
            known.update(zip(terms[new[part]].tolist(), rows, strict=False))
        for key in keys:
            known[key] = known.pop(key)
        for key in list(known)[: -len(keys) - SPARE_TERMS]:
            del known[key]
        return np.array([known[key] for key in keys])

    def _update_gram(self, columns: TermColumns, terms: Ints, rows: Floats) -> Floats:
        """The Gram matrix with the covariates eliminated. Only its new terms' entries are new."""
        places = np.array([self._places.get(key, -1) for key in terms.tolist()])
        new = np.flatnonzero(places < 0)
        width = len(self.problem.basis)
        gram = self._gram[places][:, places] if len(self._gram) else np.empty((len(terms),) * 2)
        if self.problem.has_covariance:
            # The mean of both ways round does not depend on which term came first.
            one_way = columns[new].dot(rows[:, width:])
            gram[new] = (one_way + columns.dot(rows[new, width:]).T) / 2
        else:
            gram[new] = columns[new].cross(columns)
        gram[:, new] = gram[new].T
        self._gram = gram
        self._places = {key: at for at, key in enumerate(terms.tolist())}
        return np.ascontiguousarray(gram if self.problem.has_covariance else gram - rows @ rows.T)
