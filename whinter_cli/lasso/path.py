"""The exact lasso path over all main effects and pairs: WHInter's Algorithm 2."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.lasso.least_squares import least_squares
from whinter_cli.lasso.mixed_logistic import MixedLogistic
from whinter_cli.lasso.planner import Planner
from whinter_cli.lasso.pool import solve_on_pool, strongest, survey
from whinter_cli.lasso.problem import Problem
from whinter_cli.lasso.references import AHEAD, BEHIND, References
from whinter_cli.lasso.restricted import Solution, duality_gap
from whinter_cli.lasso.state import PathState, Round, Scan, Step
from whinter_cli.lasso.tree import Tree, join_terms, merge_terms
from whinter_cli.scan.tiles import Scanner, cut_tiles
from whinter_cli.settings.analysis import PathOptions

POOL_PER_BRANCH = 4
SMALLEST_POOL = 8192


class FlatError(InputError):
    """No term has a score, so there is no path."""


def _term_count(tree: Tree, options: PathOptions) -> int:
    return len(tree) * (len(tree) - 1) // 2 if options.max_order > 1 else len(tree) - 1


def new_state(
    tree: Tree, problem: Problem, options: PathOptions, penalties: Floats | None = None
) -> PathState:
    """The start of a path. Without `penalties`, it finds lambda_max and makes its own."""
    pool = tree.main_effects()
    if options.look_ahead and len(pool) < _term_count(tree, options) <= SMALLEST_POOL:
        # So few terms are quicker to list than to search.
        pool = join_terms(*np.tril_indices(len(tree), -1))
    fit = survey(tree, pool, Solution.null(problem))
    if tree.is_dense and tree.pair_penalty == 1 and len(pool) < _term_count(tree, options):
        # Scans cover main effects too. With no forecast to make, the weak ones need not be listed.
        pool = np.sort(fit.shortlist)
    grid = np.zeros(0) if penalties is None else penalties
    return PathState(pool, References.empty(tree), fit, grid)


@dataclass(eq=False)
class PathSolver:
    """Alternates solving on the pool with scanning the branches that no bound can close.

    `watch` is called after every tile and every step. The state is then complete: a solver
    started from a copy of it finishes with the same path. `scanner` holds the tree's features.
    """

    tree: Tree
    problem: Problem
    options: PathOptions
    state: PathState
    scanner: Scanner
    watch: Callable[[], None] = lambda: None
    refits: bool = False

    def __post_init__(self) -> None:
        # Scores at most (1 + 3 accuracy) times the penalty keep the relative gap under tol.
        self._accuracy = self.options.tol / 8

    def run(self, steps: float = np.inf) -> PathState:
        """Go on until the path ends, or has this many steps."""
        state = self.state
        planner = Planner(self.tree, self.problem, self.options, state)
        while not state.ending and len(state.steps) < steps:
            if state.scan:
                self._finish_scan(state.scan)
            penalty = self._solve()
            open_branches = self._open_branches(penalty)
            if len(open_branches):
                state.scan = planner.plan(open_branches, penalty)
            else:
                self._close_step(penalty)
            self.watch()
        return state

    def _pool_has_every_term(self) -> bool:
        return len(self.state.pool) == _term_count(self.tree, self.options)

    def _solve(self) -> float:
        state = self.state
        if not len(state.penalties):
            return state.fit.top_score
        penalty = float(state.penalties[len(state.steps)])
        if not state.round.scans or state.fit.top_score > penalty * (1 + 2 * self._accuracy):
            state.fit = solve_on_pool(
                self.problem, self.tree, state.pool, state.fit, penalty, self._accuracy
            )
            state.round.unsettled = None
            state.round.closed_top = 0.0
            state.round.scanned_here = False
        return penalty

    def _open_branches(self, penalty: float) -> Ints:
        if self._pool_has_every_term():
            return np.zeros(0, np.int64)
        references = self.state.references
        now = self.state.round
        branches = np.arange(1, len(self.tree)) if now.unsettled is None else now.unsettled
        limit = self.tree.pair_penalty * penalty * (1 + 3 * self._accuracy)
        theta = self.state.fit.solution.theta
        if self.options.look_ahead:
            bounds = references.bound(self.tree, branches, theta, self.options.bound, limit)
        else:
            bounds = references.eta(self.tree, branches, theta, self.options.bound, BEHIND)
        closed = bounds <= limit
        now.closed_top = max(now.closed_top, float(bounds[closed].max(initial=0.0)))
        now.unsettled = branches[~closed]
        if not now.scans:
            now.opened = len(now.unsettled)
        return now.unsettled

    def _finish_scan(self, scan: Scan) -> None:
        state = self.state
        waiting = scan.branches[np.isnan(scan.rest)]
        lanes = scan.query.dual.lanes * scan.query.stride * min(scan.query.stride, 3)
        tiles = cut_tiles(waiting, self.tree.samples * self.tree.scan_cost, lanes)
        for number, found in self.scanner.scan(scan.query, tiles):
            scan.rest[np.searchsorted(scan.branches, tiles[number])] = found.rest
            scan.found.append(join_terms(found.branches, found.partners))
            state.round.scored += found.scored
            self.watch()
        state.references.record(scan.branches, scan.query.dual.theta, scan.rest, scan.slot)
        leading = merge_terms(state.fit.shortlist, *scan.found)
        state.pool = merge_terms(state.pool, leading)
        state.fit = survey(self.tree, leading, state.fit.solution)
        state.scan = None
        state.round.scans += 1
        state.round.scanned_here |= scan.slot == BEHIND and scan.query.padded_dual[1].size > 0
        if scan.final:
            # What is left scores no more than the floor or the pairs just pooled.
            state.round.closed_top = max(state.round.closed_top, float(scan.rest.max()))
            state.round.unsettled = np.zeros(0, np.int64)

    def _close_step(self, penalty: float) -> None:
        state = self.state
        solution = self.state.fit.solution
        if not len(state.penalties):
            # The PCs are in single precision, so those that span a SNP leave it such a score.
            if penalty <= 1e-7 * np.abs(solution.theta).sum():
                raise FlatError(
                    "no SNP or pair is correlated with the trait once the covariates are fitted."
                    " The PCs may span all of the SNPs. Pass --pcs 0, or use fewer covariates."
                )
            powers = np.arange(self.options.n_lambda + 1) / self.options.n_lambda
            state.penalties = penalty * self.options.lambda_min_ratio**powers
        loss = self.problem.loss_at(solution.fitted, solution.theta)
        value = loss + penalty * float(np.abs(solution.weights).sum())
        top = max(state.fit.top_score, state.round.closed_top / self.tree.pair_penalty)
        gap = duality_gap(self.problem, solution, penalty, top) / value
        costs = self.tree.costs(solution.terms)
        unpenalised = None
        if self.refits:
            solver = least_squares(self.problem, self.tree)
            unpenalised = solver.unpenalised(solution, penalty) / costs
        terms = self.tree.pairs(solution.terms), solution.weights / costs
        free = self.problem.coefficients(solution.free)
        work = (state.round.opened, state.round.scored)
        theta = solution.theta if isinstance(self.problem, MixedLogistic) else None
        state.steps.append(Step(penalty, *terms, *free, value, gap, *work, unpenalised, theta))
        state.ending = self._ending(solution, loss)
        state.round = Round()
        if not state.ending:
            self._clean_pool()
            if state.forecast:
                state.fit = state.forecast.pop(0).restored(self.problem, self.tree)

    def _ending(self, solution: Solution, loss: float) -> str:
        if not self.options.with_terms:
            return "no_terms"
        if len(solution.terms) >= self.options.max_terms:
            return "max_terms"
        if loss < self.problem.family.saturation * self.problem.null_loss:
            return "saturated"
        return "last_lambda" if len(self.state.steps) == len(self.state.penalties) else ""

    def _clean_pool(self) -> None:
        """Drop the weakest terms once the pool outgrows its budget."""
        state = self.state
        tree = self.tree
        solution = self.state.fit.solution
        budget = POOL_PER_BRANCH * len(tree) + SMALLEST_POOL + 16 * len(solution.terms)
        if len(state.pool) <= budget or self._pool_has_every_term():
            return
        now, _ = tree.sizes(state.pool, solution.theta)
        sizes = np.maximum(now, state.references.sizes(tree, state.pool, AHEAD))
        # A branch's bound is held to the pairs' penalty, so with another the main effects stay.
        kept = tree.costs(state.pool) != tree.pair_penalty
        kept[strongest(sizes, budget // 2)] = True
        state.references.release(tree, state.pool[~kept])
        state.pool = state.pool[kept]
