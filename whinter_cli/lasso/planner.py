"""Chooses the dual point at which open branches are scanned. Only speed depends on the choice.

Any vector can serve as a reference. The pool forecasts the coming steps well, and a bound that
interpolates between a reference behind and one ahead is much tighter than one that extrapolates.
So one scan at a forecast dual closes a branch for several steps. The constants were tuned on
real and simulated genotypes; the time is flat around them.
"""

from statistics import NormalDist

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lasso.bounds import JUDGED_SAMPLES, distance_from_span
from whinter_cli.lasso.pool import solve_on_pool
from whinter_cli.lasso.problem import Problem
from whinter_cli.lasso.references import AHEAD, BEHIND
from whinter_cli.lasso.state import PathState, Scan
from whinter_cli.lasso.tree import Tree
from whinter_cli.scan.rounding import COARSE, FINE, RoundedDual, SortedDual, round_dual
from whinter_cli.scan.tiles import Query
from whinter_cli.settings.analysis import PathOptions

# Shares of the penalty. A reference ahead goes as far as keeps the drift of the steps before it
# under REACH: more would reopen the branch too soon. 8-bit tables are twice as fast, and worth it
# until their rounding eats COARSE_ERROR of the room under the penalty.
REACH = 0.15
COARSE_ERROR = 0.3
# Pairs are pooled from a floor between these shares of the penalty. Lower floods the pool, and
# higher leaves branches' maxima too near the penalty for any bound to close them.
LOWEST_FLOOR = 0.7
HIGHEST_FLOOR = 0.8
# Between those, the floor lets this many pairs of a long branch pass, so the pool grows as p.
FINDS_PER_BRANCH = 2
# Pairs kept for a branch. When few branches are scanned, each can keep more for the same pool.
FEWEST_KEPT = 16
MOST_KEPT = 64
# In dense LD a pool would fill with copies of a few terms, and cost more to score than the scans
# that it saves. So little is pooled, and one branch in DENSE_STRIDE bounds those beside it. The
# maxima then stay so near the penalty that neither a forecast nor 8 bits would close a branch.
DENSE_FLOOR = 0.99
DENSE_KEPT = 2
DENSE_STRIDE = 5
# Counting bits has no 8-bit error to leave room for, so it reaches further. It sorts all partners
# for each scan, and so also takes the branches that would open within DUE_STEPS.
COUNTED_REACH = 0.25
DUE_STEPS = 6
# One branch in so many costs 3% of a pass, and its best score is already near lambda_max.
PROBE_EVERY = 32
# A forecast step costs about as much as scanning this many pairs for each term of the pool, plus
# a fixed part, in samples x terms, for its Python, and a cubic one for its factorisation.
FORECAST_COST = 50
FORECAST_OVERHEAD = 1e7
# Under a covariance it also solves for its newcomers, at this many pairs for each sample.
SOLVES_COST = 1000
# A scan that would pay for this many forecast steps gets fresh ones, from the pool as it now is.
FRESH_FORECASTS = 40
# A forecast is only a place to scan at, so it is solved loosely.
FORECAST_ACCURACY = 1e-3
# The root mean square of a typical pair's column, for one plane and for two.
TYPICAL_PRODUCT = {1: 0.5, 2: 0.28}


class Planner:
    def __init__(self, tree: Tree, problem: Problem, options: PathOptions, state: PathState):
        self.tree = tree
        self.problem = problem
        self.options = options
        self.state = state

    def plan(self, open_branches: Ints, penalty: float) -> Scan:
        """A step's first scan looks ahead, its second may be coarse, and the rest are exact."""
        state = self.state
        branches = open_branches
        is_dense = self.tree.is_dense
        theta = current = state.fit.solution.theta
        scans = state.round.scans if self.options.look_ahead else 2
        probing = scans == 0 and not len(state.penalties)
        if scans == 0 and state.steps and not is_dense:
            if ahead := self._look_ahead(branches):
                theta, penalty = self._forecast_at(ahead)
                branches = self._with_those_due(branches, ahead)
        elif probing:
            # A sample of the branches puts a floor under lambda_max, which closes the rarest.
            branches = branches[::PROBE_EVERY]
        penalty *= self.tree.pair_penalty
        dual = self._round(theta, branches, penalty, may_be_coarse=scans < 2 and not is_dense)
        kept = int(np.clip(len(self.tree) // len(branches), FEWEST_KEPT, MOST_KEPT))
        floor = self._floor(theta, penalty, probing)
        stride = 1
        if is_dense:
            kept = DENSE_KEPT
            floor = max(floor, DENSE_FLOOR * penalty)
            stride = DENSE_STRIDE if scans == int(not len(state.penalties)) else 1
        # Among near copies, rechecks cost far more than the scan. The first goes without.
        recheck = theta is current and (state.round.scanned_here or not self.options.look_ahead)
        return Scan(
            query=Query(dual, floor, kept, recheck, stride),
            branches=branches,
            slot=BEHIND if theta is current else AHEAD,
            final=branches is open_branches and dual.theta is current and recheck,
            rest=np.full(len(branches), np.nan),
        )

    def _round(
        self, theta: Floats, branches: Ints, penalty: float, may_be_coarse: bool
    ) -> RoundedDual | SortedDual:
        if self.tree.is_counted:
            return SortedDual.of(theta)
        fine = round_dual(theta, self.tree.planes, FINE)
        if may_be_coarse and len(branches) > fine.lanes:
            coarse = round_dual(theta, self.tree.planes, COARSE)
            if self._typical_zeta(branches, np.abs(coarse.error).sum()) <= COARSE_ERROR * penalty:
                return coarse.snapped()
        return fine

    def _floor(self, theta: Floats, penalty: float, probing: bool) -> float:
        """A score that a few pairs in each long branch pass, if scores are normal."""
        spread = np.linalg.norm(theta) * TYPICAL_PRODUCT[self.tree.planes]
        floor = -NormalDist().inv_cdf(min(FINDS_PER_BRANCH / len(self.tree), 0.25)) * spread
        highest = np.inf if probing else HIGHEST_FLOOR * penalty
        return float(np.clip(floor, LOWEST_FLOOR * penalty, highest))

    def _forecast_at(self, ahead: int) -> tuple[Floats, float]:
        """The dual point and the penalty, so many steps on."""
        fit = self.state.forecast[ahead - 1].restored(self.problem, self.tree)
        return fit.solution.theta, float(self.state.penalties[len(self.state.steps) + ahead])

    def _with_those_due(self, branches: Ints, ahead: int) -> Ints:
        """Add the branches that will soon open, if the scan's own cost is mostly its sorting."""
        soon = min(ahead // 2, DUE_STEPS)
        if not (self.tree.is_counted and soon):
            return branches
        theta, penalty = self._forecast_at(soon)
        others = np.setdiff1d(np.arange(1, len(self.tree)), branches)
        limit = self.tree.pair_penalty * penalty
        bounds = self.state.references.bound(self.tree, others, theta, self.options.bound, limit)
        return np.union1d(branches, others[bounds > limit])

    def _look_ahead(self, branches: Ints) -> int:
        """The steps to the furthest forecast from which those before it can still be bounded."""
        state = self.state
        problem = self.problem
        tree = self.tree
        forecast = state.forecast
        penalties = state.penalties[len(state.steps) :]
        # How many forecast steps this scan's own cost would pay for.
        terms = len(state.fit.solution.terms)
        overhead = (FORECAST_OVERHEAD + terms**3) / tree.samples
        cost = FORECAST_COST * (len(state.pool) + overhead)
        cost += SOLVES_COST * tree.samples * bool(self.options.mixed)
        budget = branches.sum() * tree.scan_cost / cost
        slots = state.references.slots[branches]
        judged = min(tree.samples, JUDGED_SAMPLES)
        scale = tree.samples / judged
        latest = np.where(slots[:, AHEAD] > 0, slots[:, AHEAD], slots[:, BEHIND])
        behind = state.references.duals[np.bincount(latest).argmax(), :judged]
        fit = state.fit
        thetas = [state.fit.solution.theta[:judged]]
        share = COUNTED_REACH if tree.is_counted else REACH
        reaches = share * tree.pair_penalty * penalties
        for ahead, penalty in enumerate(penalties[1:]):
            known = ahead < len(forecast)
            if len(fit.solution.terms) >= self.options.max_terms or (budget < 1 and not known):
                break
            if not known or budget > FRESH_FORECASTS:
                start = (forecast[ahead] if known else fit).restored(problem, tree)
                fit = solve_on_pool(problem, tree, state.pool, start, penalty, FORECAST_ACCURACY)
                forecast[ahead : ahead + 1] = [fit.shortened(problem)]
            else:
                fit = forecast[ahead]
            reference = fit.solution.theta[:judged]
            drifts = (distance_from_span(behind, reference, theta) for theta in thetas[::2])
            zetas = (self._typical_zeta(branches, drift * scale) for drift in drifts)
            if any(zeta > reach for zeta, reach in zip(zetas, reaches[::2], strict=False)):
                break
            thetas.append(forecast[ahead].solution.theta)
        return len(thetas) - 1

    def _typical_zeta(self, branches: Ints, size: float) -> float:
        """zeta for a middling branch, of a vector whose absolute values sum to `size`."""
        density = self.tree.sums[branches[len(branches) // 2]] / self.tree.samples
        return float(density * size / 2)
