"""Plans a staged screen: which samples to look at first, and which pairs may then be dropped.

A pair's score is a sum over the samples, weighted by their residuals theta. A first look uses other
weights u, which are 0 for most samples. If u and theta have the same length and the cosine rho, a
pair whose whole z is Z has the first z

    rho Z + e

where e comes from the part of u that is orthogonal to theta, and so is independent of Z. Its
variance would be 1 - rho^2 among strangers with common, unlinked SNPs. But ancestry, relatives,
small cells and rounding all change that, so e is measured on random pairs of the cohort itself.
Each is given a whole z of exactly Z, and the cut is the first z that nearly all of them then reach.
The same pairs, as they are, show how many null pairs would go on, and so what a look would cost.
"""

import logging
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Bytes, Flags, Floats, Ints, Words
from whinter_cli.association.testing.cells import less_main_effects
from whinter_cli.packed import scratch
from whinter_cli.packed.subset import of_samples
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan import screen
from whinter_cli.scan.contrast import COUNT, SUM, WEIGHT, Residual
from whinter_cli.scan.screen import Look

log = logging.getLogger(__name__)

#: The promise. A look is planned to lose half of that, since a test's z is not quite its screen's.
MOST_LOST = 0.01
PLANNED_LOSS = MOST_LOST / 2
SAMPLED_SNPS = 1024
SAMPLED_PAIRS = 8192
#: With fewer testable pairs than this, the loss cannot be measured.
FEWEST_PAIRS = 400
SHARES = np.geomspace(0.01, 0.8, 25)
#: Costs, which decide only how long a search takes. Their unit is one sample of one pair in the
#: vector pass. A pair costs so many beside its samples there, by tables and by counting. One that
#: goes on costs so many for each sample, without and with weights, and so many more. So does the
#: planning, once.
PAIR_COSTS = (200, 1000)
FOLLOWING_COSTS = (20, 40)
FLAG_COST = 30_000
PLANNING_COSTS = (1e6, 2e11)
#: A default search is staged if it then takes no more than this share of the time.
WORTH_STAGING = 0.75


class Scan(NamedTuple):
    pairs: int
    is_counted: bool
    #: The share of its cost that near copies leave.
    cost: float = 1.0


class _Sample(NamedTuple):
    """Random pairs, each with a random pattern. A table is (pair, level, level)."""

    bits: Words
    pairs: Ints
    #: (pair, side, row, level), as `screen.standard_rows` has them.
    rows: Floats
    #: Each pair's whole z, and what a further 1 in it would add to its table of the residual.
    z: Floats
    direction: Floats


class FirstLook:
    def __init__(
        self,
        bits: Words,
        sides: Bytes,
        residual: Residual,
        sample_ranks: Ints,
        scan: Scan,
        workers: Workers,
    ):
        self._bits = bits
        self._sides = sides
        self._residual = residual
        self._ranks = sample_ranks
        self._scan = scan
        self._workers = workers
        self._planes = screen.scanned_rows(bits, residual.codings).shape[1]

    def plan(self, protected: float, staged: bool | None = None) -> Look | None:
        """The cheapest look that keeps the pairs whose z is `protected`, or None for a full screen.
        With no word on `staged`, a look must repay its planning."""
        samples = len(self._residual.theta)
        full = self._cost(samples, 0.0)
        planning = PLANNING_COSTS[0] * samples * self._bits.shape[1] ** 2 + PLANNING_COSTS[1]
        most = np.inf if staged else WORTH_STAGING * full - planning / max(self._scan.pairs, 1)
        best = None
        if staged is not False and most > full / 2 and protected > 0:
            for weights in self._candidates():
                looked_at = int(np.count_nonzero(weights))
                if len(self._sample.pairs) < FEWEST_PAIRS or self._cost(looked_at, 0.0) >= most:
                    break
                chosen = weights != 0
                null, planted = self._first_z(weights, chosen, protected)
                cut = float(np.quantile(planted, PLANNED_LOSS, method="lower"))
                going_on = float(np.mean(null >= cut))
                if (cost := self._cost(looked_at, going_on)) < most:
                    most = cost
                    best = Look(weights, chosen, cut, protected)
        if staged and best is None:
            log.warning("--screen staged has no effect, as the pairs are too few to stage.")
        return best

    def still_holds(self, look: Look, protected: float) -> bool:
        """Whether a look that was planned for another residual keeps its promise for this one."""
        planted = self._first_z(look.weights, look.chosen, protected)[1]
        return bool(np.mean(planted < look.cut) <= (MOST_LOST + PLANNED_LOSS) / 2)

    def _cost(self, looked_at: int, going_on: float) -> float:
        products = self._bits.shape[1] ** 2
        scanned = looked_at * (1.0 if self._scan.is_counted else self._scan.cost)
        following = FOLLOWING_COSTS[len(self._residual.values) - 1] * len(self._residual.theta)
        scanned += PAIR_COSTS[self._scan.is_counted]
        return products * (scanned + going_on * (following + FLAG_COST))

    def _candidates(self) -> Iterator[Floats]:
        """Weights for more and more samples, of both kinds."""
        theta = self._residual.theta
        order = np.lexsort((self._ranks, theta.round(9)))
        for count in np.unique((SHARES * len(theta)).astype(np.int64).clip(min=2)):
            for kind in (_largest, _proportional):
                weights = np.zeros(len(theta))
                weights[order] = kind(theta[order], count)
                if weights.any():
                    yield weights * np.linalg.norm(theta) / np.linalg.norm(weights)

    def _first_z(self, weights: Floats, chosen: Flags, whole: float) -> tuple[Floats, Floats]:
        """The root of the vector pass's chi-square for each sampled pair: as it is, and if its
        whole z were `whole` or its negative."""
        sample = self._sample
        theta = self._residual.theta
        dual = screen.as_dual(weights[chosen], self._planes, self._scan.is_counted)
        rounded = dual.theta - dual.error
        bits = of_samples(sample.bits, chosen, self._workers)
        seen = Residual.of(bits, rounded[None], self._residual.codings, 0, self._workers)
        table = seen.tables(bits, sample.pairs, self._workers)[SUM]
        slope = rounded @ theta[chosen] / (theta @ theta)
        scores, shift = (
            (sample.rows[:, 0] @ each @ sample.rows[:, 1].mT).reshape(len(each), -1)
            for each in (table, slope * sample.direction)
        )
        planted = [scores + (sign * whole - sample.z)[:, None] * shift for sign in (1, -1)]
        return np.linalg.norm(scores, axis=1), np.linalg.norm(np.vstack(planted), axis=1)

    @cached_property
    def _sample(self) -> _Sample:
        random = np.random.default_rng(0)
        residual = self._residual
        ends = []
        for side in (screen.FIRST_SIDE, screen.SECOND_SIDE):
            snps = random.permutation(np.flatnonzero(self._sides & side))[: SAMPLED_SNPS // 2]
            ends.append(random.choice(snps, SAMPLED_PAIRS))
        pairs = np.unique(np.sort(np.column_stack(ends), axis=1), axis=0)
        snps, places = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], return_inverse=True)
        pairs = places.reshape(-1, 2)
        bits = scratch.rows_of(self._bits, snps)
        residual = residual._replace(margins=residual.margins[np.r_[snps, -1]])
        tables = residual.tables(bits, pairs, self._workers).reshape(3, -1, 9)
        weights = tables[WEIGHT if len(residual.values) > 1 else COUNT].clip(min=0)
        by_level = np.zeros((*residual.codings.shape[:2], 3))
        by_level[..., 1 : 1 + bits.shape[1]] = residual.codings.cumsum(axis=2)
        first, second = by_level[random.integers(len(by_level), size=(2, len(pairs)))]
        values = (first[:, 0, :, None] * second[:, 0, None]).reshape(-1, 1, 9)
        contrast = less_main_effects(weights, values)[:, 0]
        length = np.sqrt(np.vecdot(weights, contrast**2))
        groups = (2 * first[:, 1, :, None] + second[:, 1, None]).reshape(-1, 9)
        smallest = np.min([np.vecdot(tables[COUNT], groups == each) for each in range(4)], axis=0)
        kept = (smallest >= residual.min_group) & (length > 1e-3)
        contrast = contrast[kept] / length[kept, None]
        rows = screen.standard_rows(bits, residual)[pairs[kept]]
        direction = (weights[kept] * contrast).reshape(-1, 3, 3)
        return _Sample(bits, pairs[kept], rows, np.vecdot(contrast, tables[SUM, kept]), direction)


def describe(look: Look | None) -> str:
    if look is None:
        return "The screen is full: it looks at every sample for every pair"
    return (
        f"The screen is staged: it looks first at {look.chosen.mean():.1%} of the samples, and goes"
        f" on with the pairs whose z there is over {look.cut:.2f}. That loses at most 1 in 100 of"
        f" those whose whole z is {look.protected:.2f}"
    )


def _largest(theta: Floats, count: int) -> Floats:
    """For an ascending `theta`: so many from its two ends, less their mean. The ends share them so
    as to keep the largest sum of squares."""
    sums, squares = (np.r_[0, np.cumsum(each)] for each in (theta, theta**2))
    low = np.arange(count + 1)
    high = len(theta) - count + low
    totals = sums[low] + sums[-1] - sums[high]
    best = int(np.argmax(squares[low] + squares[-1] - squares[high] - totals**2 / count))
    weights = theta - totals[best] / count
    weights[best : high[best]] = 0
    return weights


def _proportional(theta: Floats, count: int) -> Floats:
    """About so many, each drawn with a chance in proportion to its size and then divided by that
    chance (Fithian and Hastie 2014). The largest residuals among controls would be those of one
    ancestry. These controls are instead like the cases in all that predicts the trait."""
    sizes = np.sort(np.abs(theta))
    # The largest are certain, and the others share the draws that are left.
    rates = (count - np.arange(count)) / np.maximum(np.cumsum(sizes)[::-1][:count], 1e-300)
    chances = np.minimum(rates.max() * np.abs(theta), 1.0)
    is_drawn = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    weights = np.zeros(len(theta))
    weights[is_drawn] = theta[is_drawn] / chances[is_drawn]
    return weights - is_drawn * weights.sum() / max(is_drawn.sum(), 1)
